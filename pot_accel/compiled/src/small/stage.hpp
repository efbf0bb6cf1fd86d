// One stage of `auto`: RNA for as long as it keeps a good pace, and Newton's method from then on.
#pragma once

#include "rna.hpp"

#include <chrono>

namespace pot_accel::small {

/// A solve that needs more is left to the general engine.
inline constexpr Index most_iterations = 1000;

/// The error at which a stage ends.
struct Goal {
    double error;
    bool in_l1;

    double error_of(const Point &point) const { return in_l1 ? point.l1 : point.l2; }
};

/// The lowest error up to each iteration of a stage.
class Pace {
  public:
    static constexpr Index watch = 5; // the fewest iterations by which to judge it

    explicit Pace(double error) { least_[0] = error; }

    void record(double error) {
        since_best_ = error < least_[age_] ? 0 : since_best_ + 1;
        least_[age_ + 1] = smaller(error, least_[age_]);
        ++age_;
    }

    Index age() const { return age_; }
    Index since_best() const { return since_best_; }

    /// At the pace of the latter half of the stage, as RNA's errors fall in fits and starts.
    double iterations_to(double error) const {
        const Index span = std::max(watch, age_ / 2);
        const double gained = std::log(least_[age_ - span] / least_[age_]);
        return static_cast<double>(span) * std::log(least_[age_] / error) / gained;
    }

  private:
    std::array<double, most_iterations + 1> least_; // NOLINT(*-member-init): filled as it goes
    Index age_ = 0, since_best_ = 0;
};

/// The iterations on one problem. Its memory serves each problem of a batch in turn.
template <class Problem> class Iteration {
  public:
    Iteration(Problem &problem, Index budget, Steps steps = Steps::automatic)
        : problem(problem), budget(budget), steps(steps) {
        constexpr std::size_t usual_iterations = 64;
        history.reserve(usual_iterations);
    }

    void reset() {
        counts = {};
        history.clear();
        began_ = is_timed ? Clock::now() : began_;
        point.resize(problem.rows(), problem.columns());
        trial_.resize(problem.rows(), problem.columns());
        move_.resize(problem.columns());
        best_.resize(problem.columns());
    }

    /// Begin a stage at `1 / reg = gamma`, from the column potential `g`.
    void start(double gamma, In g) {
        problem.build(gamma, g, point);
        ++counts.n_stages;
        sweep(point);
    }

    void sinkhorn_step() {
        add_multiple(1, point.step, point.g);
        sweep(point);
    }

    /// Iterate to the goal, at most `limit` times. Unless that is left unfinished, `point` is then
    /// the best one.
    Outcome converge(Goal goal, Index limit = std::numeric_limits<Index>::max()) {
        Pace pace(goal.error_of(point));
        rna_.reset(problem.columns());
        radius_ = tuning::first_radius;
        plain_sweeps_ = 0;
        while (!(goal.error_of(point) <= goal.error)) {
            if (!(goal.error_of(point) < infinity) || pace.since_best() > patience ||
                counts.n_iter == most_iterations) {
                return Outcome::unfinished;
            }
            if (pace.since_best() == 0) {
                best_.copy_from(point.g);
            }
            if (counts.n_iter >= budget || pace.age() == limit) {
                return stop_at_best(pace);
            }
            if (!counts.in_newton && !choose_method(pace, goal, limit)) {
                return Outcome::unfinished;
            }
            step();
            pace.record(goal.error_of(point));
            record();
        }
        return Outcome::converged;
    }

    /// Since the `reset`.
    double seconds() const {
        return is_timed ? std::chrono::duration<double>(Clock::now() - began_).count() : 0;
    }

    void record() {
        history.push_back({point.l2, counts.n_sweeps, seconds()});
        ++counts.n_iter;
    }

    Problem &problem;
    const Index budget; // of iterations, over all stages
    const Steps steps;
    Point point;
    Counts counts;
    History history;
    bool is_timed = false; // A look at the clock takes as long as a tiny sweep.

  private:
    using Clock = std::chrono::steady_clock;

    static constexpr Index patience = 30; // iterations without a lower error

    void sweep(Point &at) {
        problem.sweep(at);
        ++counts.n_sweeps;
    }

    Outcome stop_at_best(const Pace &pace) {
        if (pace.since_best() > 0) {
            point.g.copy_from(best_);
            problem.sweep(point);
        }
        return Outcome::out_of_iterations;
    }

    /// Go over to Newton's method if RNA is slow, and enough of the `limit` is left to repay that.
    /// Returns false if it needs the general engine.
    bool choose_method(const Pace &pace, Goal goal, Index limit) {
        if (steps == Steps::newton) {
            if constexpr (Problem::has_hessian) {
                counts.in_newton = problem.is_narrow();
            }
            return counts.in_newton;
        }
        if (steps == Steps::rna || pace.age() < Pace::watch) {
            return true;
        }
        const double price = problem.newton_sweeps();
        const bool is_slow =
            pace.iterations_to(goal.error) > price && static_cast<double>(limit) > price;
        if constexpr (Problem::has_hessian) {
            if (problem.is_narrow()) {
                counts.in_newton = is_slow;
                return true;
            }
        }
        return !(is_slow && pace.age() >= 2 * Pace::watch);
    }

    void step() {
        if constexpr (Problem::has_hessian) {
            if (counts.in_newton) {
                newton_step();
                return;
            }
        }
        rna_step();
    }

    /// Go along `move_`, backtracking while the dual falls. The last resort is Sinkhorn's step.
    /// Returns the share of the move that was made.
    double search(int tries) {
        double length = 1;
        for (int attempt = 0; attempt < tries; ++attempt) {
            trial_.g.copy_from(point.g);
            add_multiple(length, move_, trial_.g);
            sweep(trial_);
            if (trial_.dual + trial_.noise >= point.dual) {
                std::swap(point, trial_);
                return length;
            }
            length /= 3;
        }
        sinkhorn_step();
        return 0;
    }

    void rna_step() {
        if (rna_.is_empty() ||
            (Problem::has_moving_weights && point.l1 < tuning::reweigh * weighed_at_)) {
            rna_.restart(problem.weights(point));
            weighed_at_ = point.l1;
        }
        rna_.extrapolate(point, move_);
        ++counts.n_rna;
        if (search(1) == 0) {
            rna_.forget();
            ++counts.n_rejected;
        }
    }

    /// That of `solvers/newton.py`, with an exact factor.
    void newton_step() {
        if (point.longest_step > tuning::long_step && plain_sweeps_ < tuning::plain_sweeps) {
            ++plain_sweeps_;
            sinkhorn_step();
            return;
        }
        plain_sweeps_ = 0;
        ++counts.n_newton;
        if (!problem.newton_step(point, radius_, move_)) {
            sinkhorn_step();
            return;
        }
        const double length = search(Problem::backtracks), moved = length * largest_size(move_);
        radius_ = length == 1 ? larger(radius_, tuning::growth * moved)
                              : larger(moved, tuning::least_radius);
    }

    Clock::time_point began_;
    Point trial_;
    Buffer<> move_, best_;
    Rna rna_;
    double weighed_at_ = 0; // the l1 error when RNA got its weights
    double radius_ = 0;     // nats: how far Newton's step may move a potential
    int plain_sweeps_ = 0;  // since Newton's last step
};

} // namespace pot_accel::small
