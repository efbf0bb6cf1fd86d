// Costs between points in few dimensions, computed a row at a time.
#pragma once

#include "../base/arrays.hpp"

#include <cmath>

namespace pot_accel {

enum class Metric : std::uint8_t { sqeuclidean, euclidean, cityblock };

/// Stands in for a `Matrix` of costs, of which only the latest row is valid.
class Distances {
  public:
    /// One pass over a row covers this many coordinates. Points are padded to a multiple of it.
    static constexpr Index axes_per_pass = 3;

    Distances() = default;
    /// `X` has a row for each point, and `Yt` a row for each axis.
    Distances(Matrix<const double> X, Matrix<const double> Yt, Metric metric)
        : X(X), Yt(Yt), metric(metric), row_(Yt.columns()) {}

    Index rows() const { return X.rows(); }
    Index columns() const { return Yt.columns(); }
    In operator[](Index i) const { return from(X[i]); }

    /// The costs from any point to the columns.
    In from(In point) const {
        if (metric == Metric::cityblock) {
            sum_over_axes(point, [](double offset) { return std::abs(offset); });
        } else {
            sum_over_axes(point, [](double offset) { return offset * offset; });
        }
        if (metric == Metric::euclidean) {
#pragma omp simd
            for (Index j = 0; j < row_.size(); ++j) {
                row_[j] = std::sqrt(row_[j]);
            }
        }
        return row_;
    }

    Matrix<const double> X, Yt;
    Metric metric = Metric::sqeuclidean;

  private:
    template <class Term> void sum_over_axes(In point, Term term) const {
        add_axes<true>(point, 0, term);
        for (Index axis = axes_per_pass; axis < point.size(); axis += axes_per_pass) {
            add_axes<false>(point, axis, term);
        }
    }

    template <bool is_first, class Term> void add_axes(In point, Index axis, Term term) const {
        const In xs = Yt[axis], ys = Yt[axis + 1], zs = Yt[axis + 2];
        const double x = point[axis], y = point[axis + 1], z = point[axis + 2];
        const Out row = row_;
#pragma omp simd
        for (Index j = 0; j < row.size(); ++j) {
            const double terms = term(xs[j] - x) + term(ys[j] - y) + term(zs[j] - z);
            row[j] = is_first ? terms : row[j] + terms;
        }
    }

    mutable Buffer<> row_; // a cache of the latest row
};

} // namespace pot_accel
