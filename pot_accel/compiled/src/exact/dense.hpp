// A whole exact solve, for a matrix that is too small to gain from the engine or from threads.
#pragma once

#include "forest.hpp"
#include "guess.hpp"
#include "repeats.hpp"

#include <numeric>
#include <optional>

namespace pot_accel::exact {

inline double largest_finite_size(In costs) {
    return max_of(costs.size(), [=](auto at) {
        const auto cost = at(costs), size = cost < 0 ? -cost : cost;
        return size < infinity ? size : 0;
    });
}

/// The scales of a matrix, for a guess of its duals that is not yet made.
inline Scales scales_of(Matrix<const double> costs, bool forbids, double largest) {
    const Index side =
        std::clamp<Index>(std::min(costs.rows(), costs.columns()) / 4, 8, tuning::sample_side);
    const double spread = spread_of(costs, tuning::exact_tie, side);
    const double fallback = largest > 0 ? largest : 1;
    return {spread > 0 ? spread : fallback, 0, forbids ? 2 * largest : infinity};
}

inline void add_all_pairs(Simplex &simplex, Matrix<const double> costs) {
    for (Index i = 0; i < costs.rows(); ++i) {
        for (Index j = 0; j < costs.columns(); ++j) {
            if (costs[i][j] < infinity) {
                simplex.add(i, j, costs[i][j]);
            }
        }
    }
}

/// Add the pairs that a pricing picks. Returns whether any would lower the cost.
template <class Solver>
bool add_picked_pairs(Solver &simplex, Matrix<const double> costs, Pricing pricing,
                      const Potentials &duals, Out least) {
    pricing.scan(costs, 0, {}, duals, least);
    return add_pairs(simplex, costs, pricing.finish());
}

/// Take a `Simplex` or a `Forest` to the optimum over all pairs.
template <class Solver> Vertex solve_to_the_end(Solver &simplex, Matrix<const double> costs) {
    Buffer<> least(costs.rows());
    for (bool goes_on = true; goes_on;) {
        simplex.optimise(std::numeric_limits<Index>::max());
        Pricing pricing(costs.columns(), -simplex.tolerance(), 0, Pricing::usual_classes);
        goes_on = simplex.extend(
            add_picked_pairs(simplex, costs, std::move(pricing), simplex.duals(), least));
    }
    return simplex.finish(least);
}

inline constexpr Index tiny = 256; // entries, of which the simplex gets all at once

/// Add about `classes` pairs of each line, among those whose cost is within `limit` of `f + g`.
inline void add_first_pairs(Simplex &simplex, Matrix<const double> costs, In f, In g, double limit,
                            Index classes) {
    if (costs.flat().size() <= tiny) {
        add_all_pairs(simplex, costs);
        return;
    }
    Buffer<> df(f.size(), 0), dg(g.size(), 0);
    add_picked_pairs(simplex, costs, Pricing(g.size(), limit, 0, classes), {f, g, df, dg},
                     Buffer<>(f.size()));
}

inline std::optional<Simplex> start_simplex(Matrix<const double> costs, In a, In b, Scales scales);

/// A simplex with the solution between the distinct lines, if those are few.
inline std::optional<Simplex> start_merged(Matrix<const double> costs, In a, In b, Scales scales) {
    constexpr Index least_gain = 4; // in entries
    const auto [rows, columns] = group_lines(costs);
    if (least_gain * rows.count() * columns.count() > costs.flat().size()) {
        return std::nullopt;
    }
    MatrixBuffer<> merged(rows.count(), columns.count());
    for (Index i = 0; i < rows.count(); ++i) {
        for (Index j = 0; j < columns.count(); ++j) {
            merged[i][j] = costs[rows.first_of(i)][columns.first_of(j)];
        }
    }
    std::optional<Simplex> simplex = start_simplex(merged, rows.sums(a), columns.sums(b), scales);
    if (!simplex) {
        return std::nullopt;
    }
    return start_from_groups(costs, a, b, rows, columns, solve_to_the_end(*simplex, merged),
                             scales);
}

/// A simplex with the pairs that a guess of the duals favours; none if a line has no finite cost.
inline std::optional<Simplex> start_simplex(Matrix<const double> costs, In a, In b, Scales scales) {
    constexpr Index classes = 8, merged_from = 4096; // entries, for which a search costs little
    if (scales.widest == infinity && costs.flat().size() > tiny && is_monge(costs, scales.spread)) {
        Buffer<Index> order(std::max(a.size(), b.size()));
        std::iota(order.begin(), order.end(), 0);
        scales.penalty = scales.spread / 4;
        return start_in_order(costs, a, b, order.first(a.size()), order.first(b.size()), scales);
    }
    Guess guess(costs, scales.spread);
    if (guess.has_dead_line) {
        return std::nullopt;
    }
    const Index few = std::min(a.size(), b.size()), many = std::max(a.size(), b.size());
    // A thin start searches all pairs of the few for each path. That pays only later, or sooner if
    // clusters leave annealing little to tell.
    const auto pays = [&] {
        return many >= 3 * few * few || (many > few * few && has_clusters(costs, scales.spread));
    };
    if (is_thin(few, many) && pays()) {
        return start_thin(costs, a, b, scales);
    }
    if (scales.widest == infinity && costs.flat().size() >= merged_from && may_repeat(costs)) {
        if (std::optional<Simplex> simplex = start_merged(costs, a, b, scales)) {
            return simplex;
        }
    }
    std::optional<Pairs> dealt;
    if (costs.flat().size() > tiny) {
        const Ties ties = guess.ties(costs);
        dealt = ties.leave_choices ? deal_among_ties(costs, a, b, guess) : std::nullopt;
        if (!dealt && !ties.are_wide) {
            guess.refine(costs, a, b, scales.spread);
        }
    }
    scales.penalty = guess.error;
    std::optional<Simplex> simplex(std::in_place, a, b, guess.f, guess.g, scales);
    if (dealt) {
        add_pairs(*simplex, costs, *dealt);
        simplex->fill_greedily();
    }
    add_first_pairs(*simplex, costs, guess.f, guess.g, guess.error, classes);
    return simplex;
}

/// For costs of at most `largest` in size, which is far from overflow and underflow.
inline std::optional<Vertex> solve_moderate(Matrix<const double> costs, In a, In b, bool forbids,
                                            double largest) {
    if (std::min(a.size(), b.size()) == 1 && !forbids) {
        return only_plan(costs.flat(), a, b);
    }
    std::optional<Simplex> simplex = start_simplex(costs, a, b, scales_of(costs, forbids, largest));
    return simplex ? std::optional(solve_to_the_end(*simplex, costs)) : std::nullopt;
}

/// There is no answer unless the weights are positive, their masses agree but for a relative
/// `mass_slack`, no cost is NaN or -inf, and each line has a finite one.
inline std::optional<Vertex> solve_dense(Matrix<const double> costs, In a, In b,
                                         double mass_slack) {
    const Survey found = survey(costs);
    const double mass = sum(a);
    const bool agree = mass < infinity && std::abs(mass - sum(b)) <= mass_slack * mass;
    if (found.invalid || !(agree && lowest(a) > 0 && lowest(b) > 0)) {
        return std::nullopt;
    }
    const double largest = largest_finite_size(costs.flat());
    if (largest == 0 || (0x1p-900 < largest && largest < 0x1p900)) {
        return solve_moderate(costs, a, b, found.forbidden, largest);
    }
    const double unit = largest > 1 ? 0x1p128 : 0x1p-256;
    Buffer<> scaled(costs.flat());
    scale(scaled, 1 / unit);
    std::optional<Vertex> vertex =
        solve_moderate({scaled.begin(), a.size(), b.size()}, a, b, found.forbidden, largest / unit);
    if (vertex) {
        vertex->scale_costs(unit);
    }
    return vertex;
}

/// Unbalanced transport, from each line's cheapest pair. The weights must be positive.
inline Vertex solve_dense_unbalanced(Matrix<const double> costs, In a, In b, double rho_a,
                                     double rho_b) {
    Forest forest(a, b, rho_a, rho_b);
    Buffer<Index> cheapest(b.size(), 0);
    const auto add = [&](Index i, Index j) {
        return costs[i][j] < infinity && forest.add(i, j, costs[i][j]);
    };
    for (Index i = 0; i < a.size(); ++i) {
        add(i, std::min_element(costs[i].begin(), costs[i].end()) - costs[i].begin());
        for (Index j = 0; j < b.size(); ++j) {
            cheapest[j] = costs[i][j] < costs[cheapest[j]][j] ? i : cheapest[j];
        }
    }
    for (Index j = 0; j < b.size(); ++j) {
        add(cheapest[j], j);
    }
    forest.plant(Buffer<>(forest.count(), 0));
    return solve_to_the_end(forest, costs);
}

} // namespace pot_accel::exact
