// A whole solve by `auto`: the usual case of `engine/stages.py`.
#pragma once

#include "stage.hpp"

namespace pot_accel::small {

/// The spread over reg beyond which truncated kernels and restarts are needed.
inline constexpr double sharpest = 2e4;
/// A few plain iterations need neither. Up to this, their exponents are right to about 1e-7.
inline constexpr double sharpest_for_plain = 1e9;

/// The column potentials of the last two stages, as a function of `gamma = 1 / reg`.
class Path {
  public:
    explicit Path(In at_zero) : earlier_(at_zero), latest_(at_zero), guess_(at_zero.size()) {}

    /// A last step in the columns is free, and removes noise that extrapolation would magnify.
    void add(double gamma, In anchor, const Point &point) {
        std::swap(earlier_, latest_);
        earlier_gamma_ = std::exchange(latest_gamma_, gamma);
        for (Index j = 0; j < anchor.size(); ++j) {
            latest_[j] = anchor[j] + point.g[j] + point.step[j];
        }
    }

    /// Eq. 14 of Kemertas et al.
    In guess(double gamma) {
        const double known = latest_gamma_ - earlier_gamma_;
        const double reach = known > 0 ? (gamma - latest_gamma_) / known : 0;
        for (Index j = 0; j < guess_.size(); ++j) {
            guess_[j] = latest_[j] + reach * (latest_[j] - earlier_[j]);
        }
        return guess_;
    }

  private:
    Buffer<> earlier_, latest_, guess_;
    double earlier_gamma_ = 0, latest_gamma_ = 0;
};

/// With forbidden pairs, only the general engine can tell why a solve did not converge.
template <class Problem> bool is_given_up(const Problem &problem, Outcome outcome) {
    return outcome == Outcome::unfinished || (outcome != Outcome::converged && problem.forbids());
}

/// Begin the last stage at the warm start. Returns whether that is close to the solution.
template <class Problem> bool start_warm(Iteration<Problem> &run, double reg) {
    run.start(1 / reg, run.problem.warm_start());
    for (int k = 0; k < tuning::trial_sweeps && !(run.point.l1 <= tuning::trial_error); ++k) {
        run.sinkhorn_step();
    }
    return run.point.l1 <= tuning::trial_error;
}

/// Begin the last stage after that many early ones. Returns false if one of them is given up.
template <class Problem>
bool start_cold(Iteration<Problem> &run, double reg, int stages, double spread) {
    Problem &problem = run.problem;
    run.counts.n_stages = 0;
    if (stages == 0) {
        run.start(1 / reg, problem.log_weights());
        return true;
    }
    if (!problem.anneals()) {
        return false;
    }
    Path path(problem.log_weights());
    Outcome outcome = Outcome::converged;
    for (int stage = stages; stage > 0 && outcome == Outcome::converged; --stage) {
        const double gamma = 1 / (reg * std::pow(tuning::ratio, stage));
        const double l1 = tuning::tau * problem.entropy() / (gamma * spread); // their eq. 16
        run.start(gamma, path.guess(gamma));
        outcome = run.converge({l1 + 1e3 * epsilon, true});
        if (is_given_up(problem, outcome)) {
            return false;
        }
        path.add(gamma, problem.anchor(), run.point);
    }
    run.start(1 / reg, path.guess(1 / reg));
    return true;
}

/// Sweep, and take Sinkhorn's steps while it `goes_on()` from the point's `l2`.
template <class Problem, class Test>
void iterate_plainly(Problem &problem, Point &point, Test goes_on) {
    for (problem.sweep(point); goes_on(); problem.sweep(point)) {
        add_multiple(1, point.step, point.g);
    }
}

/// A solve that runs out of iterations must not trail as many of POT's: see `engine/baseline.py`.
/// Returns false if those cannot be made here.
template <class Problem> bool keep_up_with_sinkhorn(Iteration<Problem> &run) {
    const double l1 = run.point.l1, l2 = run.point.l2;
    run.problem.start_as_pot(run.point);
    iterate_plainly(run.problem, run.point, [left = run.budget]() mutable { return left-- > 0; });
    run.counts.n_sweeps += 2 + run.budget;
    if (run.point.l1 < l1 || run.point.l2 < l2) {
        run.problem.keep(run.point);
        run.counts.plain_sinkhorn = true;
    }
    return !std::isnan(run.point.l1);
}

struct Verdict {
    Outcome outcome = Outcome::unfinished;
    double error = not_a_number;
};

/// POT's own iterations, for a budget in which no other steps gain enough to pay for themselves.
template <class Problem> Verdict solve_plainly(Iteration<Problem> &run, double reg) {
    Problem &problem = run.problem;
    problem.build(1 / reg, problem.log_weights(), run.point);
    problem.start_as_pot(run.point);
    run.counts.n_stages = 1;
    const auto goes_on = [&] {
        if (run.counts.n_sweeps++ > 0) {
            run.record();
        }
        return run.counts.n_iter < run.budget && run.point.l2 > tuning::aim * problem.tolerance();
    };
    iterate_plainly(problem, run.point, goes_on);
    run.counts.plain_sinkhorn = true;
    problem.keep(run.point);
    const double error = std::isnan(run.point.l2) ? not_a_number : problem.measure();
    if (error <= problem.tolerance()) {
        return {Outcome::converged, error};
    }
    const bool is_cut_off =
        error < infinity && run.counts.n_iter == run.budget && !problem.forbids();
    return is_cut_off ? Verdict{Outcome::out_of_iterations, error} : Verdict{};
}

template <class Problem> Verdict solve(Iteration<Problem> &run, double reg, Index extra) {
    Problem &problem = run.problem;
    const double spread = problem.spread(), tol = problem.tolerance();
    if (run.steps == Steps::plain) {
        return spread <= sharpest_for_plain * reg ? solve_plainly(run, reg) : Verdict{};
    }
    if (!(spread <= sharpest * reg)) {
        return {};
    }
    const double sharpness = larger(spread / (tuning::first_sharpness * reg), 1.0);
    const int stages = static_cast<int>(std::lround(std::log(sharpness) / std::log(tuning::ratio)));
    const bool is_warm = !problem.warm_start().empty() && (start_warm(run, reg) || stages == 0);
    if (!is_warm && !start_cold(run, reg, stages, spread)) {
        return {};
    }
    // A start that already meets the tolerance needs no iteration.
    const Outcome outcome = run.converge({run.point.l2 <= tol ? tol : tuning::aim * tol, false});
    if (is_given_up(problem, outcome)) {
        return {};
    }
    const Index further = is_warm && run.counts.n_iter == 0 ? tuning::warm_extra : extra;
    if (extra > 0 && outcome == Outcome::converged &&
        run.converge({tuning::tight, true}, further) == Outcome::unfinished) {
        return {};
    }
    problem.keep(run.point);
    const bool is_cut_off = outcome == Outcome::out_of_iterations;
    if (is_cut_off && run.budget > 0 && !keep_up_with_sinkhorn(run)) {
        return {};
    }
    const double error = problem.measure();
    if (error <= tol) {
        return {Outcome::converged, error};
    }
    return is_cut_off && error < infinity ? Verdict{outcome, error} : Verdict{};
}

} // namespace pot_accel::small
