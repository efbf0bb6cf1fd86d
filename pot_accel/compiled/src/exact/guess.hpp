// A first guess of a small problem's duals, from a loose entropic solve.
#pragma once

#include "../small/balanced.hpp"

namespace pot_accel::exact {

struct Ties {
    bool leave_choices; // The points of the longer side have two tight pairs or more, on average.
    bool are_wide;      // Each row has so many that annealing could not tell among them.
};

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

    /// The slack up to which a pair counts as tight.
    double tie() const { return 1e-9 * error; }

    /// What a few rows show of the tight pairs.
    Ties ties(Matrix<const double> costs) const {
        constexpr Index many = 16;
        const Index n = costs.rows(), m = costs.columns();
        Index total = 0, fewest = m;
        for (Index k = 0; k < probed; ++k) {
            const Index i = probe(k, n);
            Index tight = 0;
            for (Index j = 0; j < m; ++j) {
                tight += costs[i][j] - f[i] - g[j] <= tie() ? 1 : 0;
            }
            total += tight;
            fewest = std::min(tight, fewest);
        }
        return {total * n >= 2 * probed * std::max(n, m), fewest >= std::min(many, m / 32) + m / 4};
    }

    /// Go on with a few stages of annealing, for as long as they reach their goal and rule out
    /// pairs. RNA takes the steps: so loose a goal does not repay Newton's factors.
    void refine(Matrix<const double> costs, In a, In b, double spread) {
        constexpr double first_sharpness = 24, error_per_reg = 3;
        constexpr int least_stages = 2, most_stages = 4;
        constexpr Index budget = 20; // of iterations in a stage

        Buffer<> rows = without_tails(a), columns = without_tails(b), start(b.size());
        const Index n = a.size(), m = b.size();
        // The mass of two points is moved sooner by pivots than by iterations.
        const double l1 = larger(0.02, 4 / static_cast<double>(n + m));
        const small::Inputs in{
            {costs.flat().begin(), 1, n, m}, {rows.begin(), 1, n}, {columns.begin(), 1, m}};
        const small::Options options;
        const small::Outputs none;
        small::Balanced problem(in, options, none, infinity);
        small::Iteration<small::Balanced> run(problem, budget, small::Steps::rna);
        double reg = spread / first_sharpness;
        const bool is_usual = problem.load(0);
        for (int stage = 0; is_usual && stage < most_stages; ++stage) {
            if (stage >= least_stages && !has_doubtful_pairs(costs)) {
                break;
            }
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
    static constexpr Index probed = 8; // rows, by which all are judged

    /// The k-th of `probed` places that are spread over a line.
    static Index probe(Index k, Index size) { return (2 * k + 1) * size / (2 * probed); }

    /// Whether each of the longer side's points has a few pairs that are only just within `error`,
    /// which a colder stage would rule out. It would not help a row whose costs take few values.
    bool has_doubtful_pairs(Matrix<const double> costs) const {
        constexpr Index few = 3;
        const Index n = costs.rows(), m = costs.columns();
        Index count = 0;
        Buffer<> above(m);
        for (Index k = 0; k < probed; ++k) {
            const In row = costs[probe(k, n)];
            if (std::count(row.begin(), row.end(), row[probe(k, m)]) > few) {
                continue;
            }
            above.copy_from(row);
            add_multiple(-1, g, above);
            const double limit = lowest(above) + error;
            count += std::count_if(above.begin(), above.end(), [&](double cost) {
                return limit - error / 2 <= cost && cost < limit;
            });
        }
        return count * n >= few * probed * std::max(n, m);
    }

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
