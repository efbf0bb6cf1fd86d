// From inner products that BLAS has computed, to distances.
#pragma once

#include "points.hpp"
#include "screens.hpp"

#include <vector>

namespace pot_accel {

/// In place, with the roundings of `ot.dist`. The norms are squared.
template <class T>
void products_to_distances(Span<const T> x_norms, Span<const T> y_norms, bool take_roots,
                           Matrix<T> products) {
    for (Index i = 0; i < products.rows(); ++i) {
        const Span<T> row = products[i];
        const T own = x_norms[i];
#pragma omp simd
        for (Index j = 0; j < row.size(); ++j) {
            constexpr T overflow = std::numeric_limits<T>::infinity(); // A fused product has none.
            const T twice = row[j] + row[j];
            const T square = (twice == overflow ? own - overflow : own - twice) + y_norms[j];
            row[j] = square < 0 ? 0 : square;
        }
        if (take_roots) {
#pragma omp simd
            for (Index j = 0; j < row.size(); ++j) {
                row[j] = std::sqrt(row[j]);
            }
        }
    }
}

/// Compute directly each squared distance that is below its row's limit.
inline void mend_cancelled(Matrix<const double> X, const Points &Y, In limits,
                           Matrix<double> squares) {
    for (Index i = 0; i < X.rows(); ++i) {
        const Out row = squares[i];
        const double limit = limits[i];
        for_each_hit(
            row.size(), [=](Index j) { return row[j] < limit; },
            [&](Index j) { row[j] = squared_distance(X[i], Y[j]); });
    }
}

/// Points, and the norms that they have once they are centred and divided by a common radius.
struct NormedPoints {
    const Points &points;
    In norms;
};

/// Computes in float64 the Euclidean costs that may matter, given float32 products of all pairs.
class Sieve {
  public:
    /// The logits are `g - gamma * cost`, for a positive `gamma`.
    Sieve(const NormedPoints &Y, double radius, bool take_roots, double gamma, In g,
          const Reach &reach)
        : Y_(Y), take_roots_(take_roots), unit_(take_roots ? radius : radius * radius),
          biases_(g.size()), slacks_(g.size()), bounds_(g.size()) {
        for (Index j = 0; j < g.size(); ++j) {
            biases_[j] = g[j] / gamma / unit_;
            slacks_[j] = reach.at(j) / gamma / unit_ + 8 * epsilon * std::abs(biases_[j]);
        }
    }

    /// Write one point's costs, with infinity for those that are proved to be out of reach.
    /// Returns how many are not. Beyond `most` of them it only counts.
    Index sift(In x, double norm, Span<const float> products, Index most, Out costs) {
        write_bounds(norm, products);
        const In bounds = bounds_, slacks = slacks_;
        const double least = lowest(bounds);
        const Index best = std::find(bounds.begin(), bounds.end() - 1, least) - bounds.begin();
        const double own = cost(x, best) / unit_, bias = biases_[best];
        const double top = own - bias + 8 * epsilon * (own + std::abs(bias));
        Index count = 0;
        costs.fill(infinity);
        for_each_hit(
            costs.size(), [=](Index j) { return !(bounds[j] - slacks[j] > top); },
            [&](Index j) { costs[j] = ++count <= most ? cost(x, j) : infinity; });
        return count;
    }

    /// Write the columns whose bounds are the lowest, and their costs. There must be twice as many
    /// columns in all. Returns a lower bound on `cost - bias` for the others.
    double pick(In x, double norm, Span<const float> products, Span<std::int64_t> columns,
                Out costs) {
        write_bounds(norm, products);
        const In bounds = bounds_;
        const Index count = columns.size(), classes = 2 * count;
        // More than `count` bounds are at or below the median of these, and seldom many more.
        Buffer<> minima(classes, infinity);
        for (Index first = 0; first + classes <= bounds.size(); first += classes) {
#pragma omp simd
            for (Index k = 0; k < classes; ++k) {
                minima[k] = smaller(minima[k], bounds[first + k]);
            }
        }
        std::nth_element(minima.begin(), minima.begin() + count, minima.end());
        const double limit = minima[count];
        std::vector<std::pair<double, Index>> low;
        for_each_hit(
            bounds.size(), [=](Index j) { return !(bounds[j] > limit); },
            [&](Index j) { low.emplace_back(bounds[j], j); });
        std::nth_element(low.begin(), low.begin() + count, low.end());
        for (Index k = 0; k < count; ++k) {
            columns[k] = low[k].second;
            costs[k] = cost(x, low[k].second);
        }
        return unit_ * low[count].first;
    }

  private:
    double cost(In x, Index j) const {
        const double square = squared_distance(x, Y_.points[j]);
        return take_roots_ ? std::sqrt(square) : square;
    }

    /// Lower bounds on `cost - bias`. Whatever the order of its sum, a product is off by at most
    /// one rounding of float32 for each term, and two for the rounding of the points.
    void write_bounds(double norm, Span<const float> products) {
        constexpr double rounding = std::numeric_limits<float>::epsilon();
        constexpr double underflow = 1e-30; // more than it can take from a sum
        const auto terms = static_cast<double>(Y_.points.columns() + 4);
        const double shrunk = 1 - 4 * terms * epsilon, own = shrunk * norm * norm - underflow;
        const double error = 1.01 * terms * rounding * norm;
        const In norms = Y_.norms, biases = biases_;
        const Out bounds = bounds_;
        const auto write = [=](auto finish) {
            at_full_width(bounds.size(), [=](auto /*bytes*/) {
#pragma omp simd
                for (Index j = 0; j < bounds.size(); ++j) {
                    const double square =
                        own + norms[j] * (shrunk * norms[j] - error) - 2.0 * products[j];
                    bounds[j] = finish(square) - biases[j];
                }
            });
        };
        if (take_roots_) {
            write([](double square) {
                return (1 - 2 * rounding) *
                       std::sqrt(static_cast<float>(square > underflow ? square : 0));
            });
        } else {
            write([](double square) { return square; });
        }
    }

    NormedPoints Y_;
    bool take_roots_;
    double unit_; // of the costs, in the three below
    Buffer<> biases_, slacks_, bounds_;
};

} // namespace pot_accel
