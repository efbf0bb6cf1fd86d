// The caller's arrays for a batch of small problems, and the loop over them.
#pragma once

#include "solver.hpp"

namespace pot_accel::small {

struct Options {
    double reg = 0, tol = 0;
    bool absolute_tol = false; // whether `tol` must also hold at the caller's mass
    double mass_slack = 0;     // the relative difference of masses that rounding explains
    Index budget = 0;          // of iterations
    Index extra = 0;           // iterations to make once a loose `tol` is met
    bool rows_first = false;   // whether POT's iteration starts with the rows
    bool single = false;       // whether plans are to be rounded as float32 would

    double rounding() const { return single ? 0x1p-23 : epsilon; }
    /// The error, over the weights' norm, that rounding alone may leave.
    double least_error() const { return larger(rounding(), tuning::floor * epsilon); }
};

/// How the solves went.
struct Reports {
    Matrix<double> figures;  // a row of `n_figures` for each problem
    Stack<double> histories; // none, if they are not kept
};

/// What a problem reports beside its arrays.
struct Values {
    double mass = 0, value = 0, value_linear = 0;
};

inline constexpr Index n_figures = 14;

/// In the order of `Figures` in `tasks/small_reports.py`.
inline void write_figures(const Counts &counts, Verdict verdict, double tol, Values values,
                          Out row) {
    const auto number = [](auto x) { return static_cast<double>(x); };
    const std::array<double, n_figures> figures{number(verdict.outcome),
                                                verdict.error,
                                                tol,
                                                values.mass,
                                                values.value,
                                                values.value_linear,
                                                number(counts.n_iter),
                                                number(counts.n_sweeps),
                                                number(counts.n_stages),
                                                number(counts.n_rna),
                                                number(counts.n_rejected),
                                                number(counts.n_newton),
                                                number(counts.in_newton),
                                                number(counts.plain_sinkhorn)};
    row.copy_from({figures.data(), n_figures});
}

/// Solve the problems from `first` to `last`. Beyond what `point.hpp` lists, the problem has
/// `bool load(k)`, which is false for unusual input, and `Values store(k)`.
template <class Problem>
void solve_each(Problem &problem, const Options &options, const Reports &out, Index first,
                Index last) {
    Iteration<Problem> run(problem, options.budget);
    for (Index k = first; k < last; ++k) {
        Verdict verdict;
        if (problem.load(k)) {
            run.reset(out.histories.count() > 0 ? out.histories[k] : Matrix<double>());
            verdict = solve(run, options.reg, options.extra);
        }
        const Values values = verdict.outcome == Outcome::unfinished ? Values{} : problem.store(k);
        write_figures(run.counts, verdict, problem.tolerance(), values, out.figures[k]);
    }
}

} // namespace pot_accel::small
