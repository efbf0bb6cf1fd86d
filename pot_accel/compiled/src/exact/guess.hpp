// A first guess of a small problem's duals, from a loose entropic solve.
#pragma once

#include "../small/balanced.hpp"

namespace pot_accel::exact {

/// Feasible duals, of which each row and each column has a tight pair.
struct Guess {
    Buffer<> f, g;
    double error;               // about how far they are off
    bool has_dead_line = false; // one whose pairs are all forbidden

    /// From the least cost of each row, and then of each column.
    Guess(Matrix<const double> costs, double spread)
        : f(costs.rows()), g(costs.columns(), 0), error(spread / 4) {
        fit_rows(costs);
        g.fill(-infinity);
        column_tops(costs, 1, f, g);
        negate(g);
    }

    /// Whether a row has so many tight pairs that annealing could not tell among them.
    bool is_widely_tied(Matrix<const double> costs) const {
        constexpr Index probed = 8, many = 16;
        Index count = 0;
        for (Index k = 0; k < probed; ++k) {
            const Index i = (2 * k + 1) * costs.rows() / (2 * probed);
            Index tight = 0;
            for (Index j = 0; j < costs.columns(); ++j) {
                tight += costs[i][j] - f[i] - g[j] <= 1e-9 * error ? 1 : 0;
            }
            count += tight >= std::min(many, costs.columns() / 32) + costs.columns() / 4 ? 1 : 0;
        }
        return count == probed;
    }

    /// Go on with a few stages of annealing, for as long as they reach their goal.
    void refine(Matrix<const double> costs, In a, In b, double spread) {
        constexpr double first_sharpness = 24, l1 = 0.02, error_per_reg = 3;
        constexpr int stages = 2;
        constexpr Index budget = 20; // of iterations in a stage

        Buffer<> rows = without_tails(a), columns = without_tails(b), start(b.size());
        const Index n = a.size(), m = b.size();
        const small::Inputs in{
            {costs.flat().begin(), 1, n, m}, {rows.begin(), 1, n}, {columns.begin(), 1, m}};
        const small::Options options;
        const small::Outputs none;
        small::Balanced problem(in, options, none, infinity);
        small::Iteration<small::Balanced> run(problem, budget);
        double reg = spread / first_sharpness;
        const bool is_usual = problem.load(0);
        for (int stage = 0; is_usual && stage < stages; ++stage) {
            start.copy_from(problem.log_weights());
            add_multiple(1 / reg, g, start);
            run.reset();
            run.start(1 / reg, start);
            if (run.converge({l1, true}) == small::Outcome::unfinished) {
                break;
            }
            add_multiple(reg, run.point.g, g);
            add_multiple(reg, run.point.step, g);
            error = error_per_reg * reg;
            reg /= tuning::ratio;
        }
        fit_rows(costs);
    }

  private:
    void fit_rows(Matrix<const double> costs) {
        row_tops(costs, 1, g, f);
        negate(f);
    }

    void negate(Out tops) {
        for (double &top : tops) {
            has_dead_line = has_dead_line || top == -infinity;
            top = top > -infinity ? -top : 0;
        }
    }

    /// Points that light have no say in the guess, and would only slow it.
    static Buffer<> without_tails(In weights) {
        Buffer<> raised(weights);
        const double floor = 1e-12 * highest(weights);
        for (double &weight : raised) {
            weight = larger(weight, floor);
        }
        return raised;
    }
};

} // namespace pot_accel::exact
