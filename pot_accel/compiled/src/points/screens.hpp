// Which columns a group of rows can reach.
//
// A screen leaves out column `j` only if, in every row, its logit `g[j] - gamma * cost` is below
// the row's largest by more than `Reach::at(j)`.
#pragma once

#include "../kernels/scans.hpp"
#include "distances.hpp"
#include "panels.hpp"

namespace pot_accel {

struct Reach {
    double depth;
    double log_a; // of the heaviest row
    In log_b;

    double at(Index j) const { return depth + larger(log_a - log_b[j], 0.0); }
};

/// The box around some points.
struct Box {
    Buffer<> centre, half_sides;

    explicit Box(Matrix<const double> X) : centre(X.columns()), half_sides(X.columns()) {
        for (Index axis = 0; axis < X.columns(); ++axis) {
            double low = infinity, high = -infinity;
            for (Index i = 0; i < X.rows(); ++i) {
                low = smaller(X[i][axis], low);
                high = larger(X[i][axis], high);
            }
            centre[axis] = (high + low) / 2;
            half_sides[axis] = (high - low) / 2;
        }
    }

    double radius(Metric metric) const {
        return metric == Metric::cityblock ? sum(half_sides)
                                           : std::sqrt(dot(half_sides, half_sides));
    }
};

/// Screen by the box around the rows' points, against the best column at its centre.
inline Buffer<std::int64_t> screen_by_box(const Distances &costs, double gamma, In g,
                                          const Reach &reach) {
    const Box box(costs.X);
    Buffer<> bound(g.size());
    double top = write_logits(costs.from(box.centre), gamma, g, bound);
    const Index best = std::find(bound.begin(), bound.end() - 1, top) - bound.begin();
    if (costs.metric == Metric::sqeuclidean) {
        // The gap between two columns is linear in the row's point.
        for (Index axis = 0; axis < box.centre.size(); ++axis) {
            const In y = costs.Yt[axis];
            const double slope = 2 * std::abs(gamma) * box.half_sides[axis], origin = y[best];
#pragma omp simd
            for (Index j = 0; j < g.size(); ++j) {
                bound[j] += slope * std::abs(y[j] - origin);
            }
        }
    } else { // The triangle inequality, once for each of the two columns.
        top -= 2 * std::abs(gamma) * box.radius(costs.metric);
    }
    Buffer<std::int64_t> kept(g.size());
    Index count = 0;
    for_each_hit(
        g.size(), [&](Index j) { return !(top - bound[j] > reach.at(j)); },
        [&](Index j) { kept[count++] = j; });
    kept.resize(count);
    return kept;
}

/// Screen squared distances by every pair's logit in float32, with a bound on its error.
///
/// The points have a norm of at most one, and `X` fits in a panel. `norms` are those of `Y`. Up to
/// a term for each row, a logit over `2 * gamma` is `x . y + bias`.
inline Buffer<std::int64_t> screen_in_float32(Matrix<const float> X, Matrix<const float> Y,
                                              In norms, double gamma, In g, const Reach &reach) {
    constexpr Index width = Panel<float>::width;
    constexpr double rounding = std::numeric_limits<float>::epsilon();
    constexpr double underflow = 1e-30; // more than it can take from a sum
    constexpr Index first_look = 16;    // one column in this many gives first bounds on the maxima

    Panel<float> panel(X.columns());
    for (Index slot = 0; slot < width; ++slot) {
        panel.set(slot, X[std::min(slot, X.rows() - 1)]);
    }
    Buffer<float> sums(width), tops(width, -std::numeric_limits<float>::infinity());
    const double unit = 0.5 / gamma, terms = static_cast<double>(X.columns() + 4);

    // It also raises the lower bounds on the rows' maxima.
    const auto is_in_reach = [&](Index j) {
        panel.inner_products(Y[j], sums);
        const double bias = unit * g[j] - 0.5 * norms[j] * norms[j], slack = unit * reach.at(j);
        const double error =
            rounding * (terms * norms[j] + 2 * (std::abs(bias) + slack)) + underflow;
        const auto low = static_cast<float>(bias - error);
        const auto high = static_cast<float>(bias + error + slack);
        Pack<float> lead = load<float>(sums, 0) - load<float>(tops, 0);
        for (Index k = lanes<float>; k < width; k += lanes<float>) {
            lead = larger(load<float>(sums, k) - load<float>(tops, k), lead);
        }
        if (largest_lane<float>(lead) < -high) {
            return false;
        }
#pragma omp simd
        for (Index k = 0; k < width; ++k) {
            tops[k] = larger(sums[k] + low, tops[k]);
        }
        return true;
    };
    Buffer<std::int64_t> kept(g.size());
    Index count = 0;
    for (const Index stride : {first_look, Index{1}}) {
        count = 0;
        for (Index j = 0; j < g.size(); j += stride) {
            if (is_in_reach(j)) {
                kept[count++] = j;
            }
        }
    }
    kept.resize(count);
    return kept;
}

} // namespace pot_accel
