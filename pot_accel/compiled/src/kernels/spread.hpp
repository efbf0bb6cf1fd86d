// The scale of a cost, from which annealing starts.
#pragma once

#include "../base/vectors.hpp"
#include "../tuning.hpp"

namespace pot_accel {

/// Some costs less each row's least, and then less each column's least.
class ReducedSample {
  public:
    /// It overwrites the costs. Forbidden pairs become infinite, and ties zero: those
    /// differences that are less than `tie` of their terms, or than the costs' own rounding.
    ReducedSample(Matrix<double> sample, double tie) : entries_(sample.flat()), tie_(tie) {
        Buffer<> column_lows(sample.columns(), infinity);
        for (Index i = 0; i < sample.rows(); ++i) {
            subtract_least(sample[i], column_lows);
        }
        for (Index i = 0; i < sample.rows(); ++i) {
            subtract(column_lows, sample[i]);
        }
    }

    /// A multiple of the mean, without the huge costs that stand for forbidden pairs.
    double spread() const {
        constexpr double spread_per_mean = 3; // Outliers move the mean little.
        if (least_ == infinity) { // It is all offsets, but a few outliers may break the pattern.
            return widest_;
        }
        const double limit = huge * lowest_decile();
        double total = 0, count = 0;
#pragma omp simd reduction(+ : total, count)
        for (Index k = 0; k < entries_.size(); ++k) {
            total += entries_[k] <= limit ? entries_[k] : 0;
            count += entries_[k] <= limit ? 1.0 : 0.0;
        }
        return spread_per_mean * total / count;
    }

  private:
    static constexpr double huge = 1e5; // times the lowest decile

    void subtract_least(Out row, Out column_lows) {
        const double least = lowest(row), low = least < infinity ? least : 0;
        double widest = widest_;
#pragma omp simd reduction(max : widest)
        for (Index j = 0; j < row.size(); ++j) {
            row[j] -= low;
            column_lows[j] = smaller(row[j], column_lows[j]);
            widest = larger(row[j] < infinity ? row[j] : 0, widest);
        }
        widest_ = widest;
        rounding_ = larger(4 * epsilon * std::abs(low), rounding_);
    }

    void subtract(In column_lows, Out row) {
        double least = least_;
#pragma omp simd reduction(min : least)
        for (Index j = 0; j < row.size(); ++j) {
            const double entry = row[j] - column_lows[j];
            const bool counts = entry > tie_ * row[j] + rounding_;
            least = smaller(counts ? entry : infinity, least);
            row[j] = counts ? entry : (row[j] < infinity ? 0 : infinity);
        }
        least_ = least;
    }

    /// Of the positive entries, to within a factor of two. It stops early if no entry is huge.
    double lowest_decile() const {
        double decile = least_;
        if (huge * decile < widest_) {
            const Index tenth = count_below(infinity) / 10;
            while (huge * decile < widest_ && count_below(2 * decile) <= tenth) {
                decile *= 2;
            }
        }
        return decile;
    }

    Index count_below(double limit) const {
        Index count = 0;
#pragma omp simd reduction(+ : count)
        for (Index k = 0; k < entries_.size(); ++k) {
            count += (entries_[k] > 0 ? entries_[k] : infinity) < limit ? 1 : 0;
        }
        return count;
    }

    In entries_;
    double tie_;
    double rounding_ = 0;     // of the offset of the row that has the largest
    double widest_ = 0;       // the largest finite range of a row
    double least_ = infinity; // the least positive entry
};

/// The spread of a matrix, from about `side` evenly spaced rows and columns, as in `Cost.sample`.
inline double spread_of(Matrix<const double> costs, double tie, Index side = tuning::sample_side) {
    const Index down = std::max<Index>(1, costs.rows() / side) | 1;
    const Index across = std::max<Index>(1, costs.columns() / side) | 1;
    MatrixBuffer<> sample((costs.rows() + down / 2) / down,
                          (costs.columns() + across / 2) / across);
    for (Index i = 0; i < sample.rows(); ++i) {
        const In row = costs[down / 2 + i * down];
        for (Index j = 0; j < sample.columns(); ++j) {
            sample[i][j] = row[across / 2 + j * across];
        }
    }
    return ReducedSample(sample, tie).spread();
}

} // namespace pot_accel
