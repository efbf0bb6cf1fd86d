// The weights of exact transport, in a form in which the simplex adds them with the least error.
#pragma once

#include "../base/double_double.hpp"
#include "../base/vectors.hpp"

namespace pot_accel::exact {

/// Positive weights, rows first, whose two sums are equal to rounding.
///
/// Weights such as `1 / n`, or counts over their total, become the whole numbers that they stand
/// for. Their rounding would otherwise show in the plan, as entries near 1e-17.
class Supplies {
  public:
    Supplies(In a, In b) : all(a.size() + b.size()), row_weights_(a) {
        const Out rows = all.first(a.size()), columns = all.from(a.size());
        const double mass = accurate_sum(a), other = accurate_sum(b);
        if (!(mass == other && are_whole(a) && are_whole(b)) && count_in_least(a, rows) &&
            count_in_least(b, columns)) {
            const double row_total = sum(rows), column_total = sum(columns);
            if (row_total * column_total < most_exact) {
                scale(rows, column_total);
                scale(columns, row_total);
                are_counts_ = true;
            }
        }
        if (!are_counts_) {
            rows.copy_from(a);
            columns.copy_from(b);
            scale(columns, std::abs(mass - other) > 2 * epsilon * mass ? mass / other : 1);
        }
        total = accurate_sum(rows);
    }

    /// A flow out of row `i`, at the caller's mass. A row that is not split keeps its very weight.
    double to_mass(Index i, double flow) const {
        return are_counts_ ? row_weights_[i] * (flow / all[i]) : flow;
    }

    Buffer<> all;
    double total = 0; // of either side

  private:
    static constexpr double most_exact = 0x1p53;

    static bool are_whole(In weights) {
        return std::all_of(weights.begin(), weights.end(),
                           [](double x) { return x < most_exact && fraction_of(x) == 0; });
    }

    /// Write the weights as multiples of the least, and return whether they are whole ones.
    static bool count_in_least(In weights, Out counts) {
        const double least = lowest(weights);
        for (Index k = 0; k < weights.size(); ++k) {
            const double ratio = weights[k] / least;
            if (!(ratio < most_exact)) {
                return false;
            }
            counts[k] = ratio + 0.5 - fraction_of(ratio + 0.5);
            if (std::abs(ratio - counts[k]) > 4 * epsilon * ratio) {
                return false;
            }
        }
        return true;
    }

    Buffer<> row_weights_;
    bool are_counts_ = false;
};

} // namespace pot_accel::exact
