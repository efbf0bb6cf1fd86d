// The caller's arrays for a batch of small problems, and the loop over them.
#pragma once

#include "solver.hpp"

namespace pot_accel::small {

struct Options {
    double reg = 0, tol = 0;
    bool absolute_tol = false; // whether `tol` must also hold at the caller's mass
    double least_error = 0;    // over the weights' norm: what rounding alone may leave
    Index budget = 0;          // of iterations
    Index extra = 0;           // iterations to make once a loose `tol` is met
    bool rows_first = false;   // whether POT's iteration starts with the rows
    bool single = false;       // whether plans are to be rounded as float32 would
    Steps steps = Steps::automatic;

    double rounding() const { return single ? 0x1p-23 : epsilon; }
};

/// What a problem reports beside its arrays.
struct Values {
    double mass = 0, value = 0, value_linear = 0;
};

/// How the solve of problem `index` went.
struct Report : Verdict, Values, Counts {
    Index index = -1;
    double tol = 0, seconds = 0; // A batch is not timed.
    History history;

    /// Whether it has more to tell than an earlier one: it is the first to fail, or took longer.
    bool is_worse_than(const Report &earlier) const {
        return earlier.outcome == Outcome::unfinished ||
               (earlier.outcome == Outcome::converged && outcome != Outcome::unfinished &&
                (outcome != Outcome::converged || n_iter > earlier.n_iter));
    }
};

/// A few figures for each of some problems, and the whole report of the worst.
struct Reports {
    std::vector<std::uint8_t> outcomes;
    std::vector<std::int64_t> iterations;
    std::vector<double> values, linear_values;
    Report worst;
};

/// Solve the problems from `first` to `last`. Beyond what `point.hpp` lists, the problem has
/// `bool load(k)`, which is false for unusual input, and `Values store(k)`.
template <class Problem>
Reports solve_each(Problem &problem, const Options &options, Index first, Index last) {
    Iteration<Problem> run(problem, options.budget, options.steps);
    Reports reports;
    run.is_timed = last - first == 1;
    for (Index k = first; k < last; ++k) {
        Verdict verdict;
        if (problem.load(k)) {
            run.reset();
            verdict = solve(run, options.reg, options.extra);
        }
        const Values values = verdict.outcome == Outcome::unfinished ? Values{} : problem.store(k);
        reports.outcomes.push_back(static_cast<std::uint8_t>(verdict.outcome));
        reports.iterations.push_back(run.counts.n_iter);
        reports.values.push_back(values.value);
        reports.linear_values.push_back(values.value_linear);
        if (const Report own{
                verdict, values, run.counts, k, problem.tolerance(), run.seconds(), {}};
            own.is_worse_than(reports.worst)) {
            reports.worst = own;
            reports.worst.history = run.history;
        }
    }
    return reports;
}

} // namespace pot_accel::small
