// Starts from which the simplex has next to nothing left to do.
#pragma once

#include "guess.hpp"
#include "pricing.hpp"
#include "simplex.hpp"
#include "thin.hpp"

#include <optional>

namespace pot_accel::exact {

/// Returns whether any of them would lower the cost.
template <class Solver>
bool add_pairs(Solver &simplex, Matrix<const double> costs, const Pairs &pairs) {
    bool has_violated = false;
    for (std::size_t k = 0; k < pairs.rows.size(); ++k) {
        const Index i = pairs.rows[k], j = pairs.columns[k];
        has_violated = simplex.add(i, j, costs[i][j]) || has_violated;
    }
    return has_violated;
}

inline bool is_thin(Index n, Index m) {
    const Index few = std::min(n, m);
    return few <= tuning::thin_side && std::max(n, m) >= tuning::thin_aspect * (few + 2);
}

/// A simplex that has about the right plan already. Every line must have a finite cost.
inline Simplex start_thin(Matrix<const double> costs, In a, In b, Scales scales) {
    const bool is_tall = costs.rows() >= costs.columns();
    const PointCosts view = PointCosts::of(costs, is_tall);
    const In points = is_tall ? a : b, sites = is_tall ? b : a;
    SiteAssignment found(view, points, sites);
    Buffer<> duals(points.size(), infinity);
    std::array<Pairs, 2> pairs; // of the points that are not split, and of those that are
    for (Index i = 0; i < points.size(); ++i) {
        for (Index j = 0; j < sites.size(); ++j) {
            duals[i] = smaller(view(i, j) - found.g[j], duals[i]);
            if (found.flows[i][j] > 0) {
                Pairs &own = pairs[found.flows[i][j] == points[i] ? 0 : 1];
                own.rows.push_back(is_tall ? i : j);
                own.columns.push_back(is_tall ? j : i);
            }
        }
    }
    found.flows = {};
    scales.penalty = tuning::close_guess * scales.spread;
    Simplex simplex(a, b, is_tall ? duals : found.g, is_tall ? found.g : duals, scales);
    for (const Pairs &own : pairs) {
        add_pairs(simplex, costs, own);
    }
    simplex.fill_greedily();
    return simplex;
}

/// Each point of the longer side goes to the partner that lacks the most, among its tight pairs.
/// There are no pairs unless that places most of the mass.
inline std::optional<Pairs> deal_among_ties(Matrix<const double> costs, In a, In b,
                                            const Guess &guess) {
    constexpr double most_left = 0.25; // of the mass
    const bool is_tall = costs.rows() >= costs.columns();
    const PointCosts view = PointCosts::of(costs, is_tall);
    const In points = is_tall ? a : b;
    const In point_duals = is_tall ? guess.f : guess.g, site_duals = is_tall ? guess.g : guess.f;
    Buffer<> lacks(is_tall ? b : a), offers(lacks.size());
    double may_be_left = most_left * sum(points);
    Pairs pairs;
    for (Index i = 0; i < points.size() && may_be_left >= 0; ++i) {
        const double limit = point_duals[i] + guess.tie();
        for (Index j = 0; j < lacks.size(); ++j) {
            offers[j] = view(i, j) - site_duals[j] <= limit ? lacks[j] : 0;
        }
        const Index best = std::max_element(offers.begin(), offers.end()) - offers.begin();
        const double moved = smaller(points[i], offers[best]);
        may_be_left -= points[i] - moved;
        if (moved > 0) {
            lacks[best] -= moved;
            pairs.rows.push_back(is_tall ? i : best);
            pairs.columns.push_back(is_tall ? best : i);
        }
    }
    return may_be_left >= 0 ? std::optional(std::move(pairs)) : std::nullopt;
}

/// For one row or one column.
inline Vertex only_plan(In costs, In a, In b) {
    const bool is_row = a.size() == 1;
    const double mass = accurate_sum(a), other = accurate_sum(b);
    const double factor = is_row && std::abs(mass - other) > 2 * epsilon * mass ? mass / other : 1;
    Vertex vertex;
    DoubleDouble cost;
    for (Index k = 0; k < costs.size(); ++k) {
        vertex.rows.push_back(is_row ? 0 : k);
        vertex.columns.push_back(is_row ? k : 0);
        vertex.masses.push_back(factor * (is_row ? b : a)[k]);
        cost = cost + vertex.masses.back() * costs[k];
        vertex.scale += vertex.masses.back() * std::abs(costs[k]);
    }
    const double mean = is_row ? cost.high / mass : 0;
    Buffer<> &many = is_row ? vertex.g : vertex.f;
    (is_row ? vertex.f : vertex.g) = Buffer<>(1, mean);
    many.resize(costs.size());
    for (Index k = 0; k < costs.size(); ++k) {
        many[k] = costs[k] - mean - 2 * epsilon * std::abs(costs[k] - mean);
    }
    vertex.cost = cost.high;
    vertex.rounding = 16 * epsilon * vertex.scale;
    return vertex;
}

/// Whether pairing the points in order is about optimal, as on a line. One row can spoil that.
inline bool is_monge(Matrix<const double> costs, double spread) {
    for (Index i = 0; i + 1 < costs.rows(); ++i) {
        const In above = costs[i], below = costs[i + 1];
        double gain = 0; // the most from exchanging the partners of two neighbours
#pragma omp simd reduction(max : gain)
        for (Index j = 1; j < costs.columns(); ++j) {
            gain = larger((above[j - 1] - above[j]) - (below[j - 1] - below[j]), gain);
        }
        if (gain > 1e-9 * spread) {
            return false;
        }
    }
    return true;
}

/// The plan of the north-west corner rule, with the points in these orders.
inline Simplex start_in_order(Matrix<const double> costs, In a, In b, Span<const Index> rows,
                              Span<const Index> columns, Scales scales) {
    Pairs steps;
    Buffer<> f(a.size()), g(b.size());
    f[rows[0]] = costs[rows[0]][columns[0]];
    g[columns[0]] = 0;
    double ahead = a[rows[0]] - b[columns[0]]; // of the rows so far, over the columns
    for (Index i = 0, j = 0; i < rows.size();) {
        steps.rows.push_back(rows[i]);
        steps.columns.push_back(columns[j]);
        if (j + 1 < columns.size() && (ahead >= 0 || i + 1 == rows.size())) {
            ahead -= b[columns[++j]];
            g[columns[j]] = costs[rows[i]][columns[j]] - f[rows[i]];
        } else if (++i < rows.size()) {
            ahead += a[rows[i]];
            f[rows[i]] = costs[rows[i]][columns[j]] - g[columns[j]];
        }
    }
    Simplex simplex(a, b, f, g, scales);
    add_pairs(simplex, costs, steps);
    simplex.fill_greedily();
    return simplex;
}

} // namespace pot_accel::exact
