// Approximate Cholesky factors of a graph Laplacian plus a diagonal.
//
// The method is that of Gao, Kyng and Spielman, "Robust and Practical Solution of Laplacian
// Equations by Approximate Elimination": eliminating a node joins its neighbours by a random tree,
// whose expectation is the clique that exact elimination would leave.
#pragma once

#include "../base/vectors.hpp"

#include <numeric>
#include <vector>

namespace pot_accel {

/// The graph that is left as nodes are eliminated.
///
/// Edge `e` has the halves `2 * e` and `2 * e + 1`. A half `h` leads to `ends[h]`, and lies in the
/// linked list of the node at the other end, `ends[h ^ 1]`. A removed edge has zero weight.
class ShrinkingGraph {
  public:
    /// The edges of a node, from the lightest to the heaviest. Parallel ones are merged.
    struct Star {
        Span<const std::int32_t> halves;
        In weights;
    };

    ShrinkingGraph(Span<const std::int32_t> ends, In weights, Index nodes)
        : ends_(ends), weights_(weights), next_(ends.size()), first_(nodes, none),
          degrees_(nodes, 0), slots_(nodes, none), found_(nodes), sorted_(nodes),
          found_weights_(nodes), sorted_weights_(nodes) {
        for (std::int32_t half = 0; half < ends.size(); ++half) {
            enlist(half);
        }
    }

    Index degree(Index node) const { return degrees_[node]; }
    std::int32_t end(std::int32_t half) const { return ends_[half]; }

    /// Take out a node's edges. Each must then be bent or dropped.
    Star take_star(Index node) {
        std::int32_t count = 0;
        for (std::int32_t half = first_[node]; half != none; half = next_[half]) {
            const double weight = std::exchange(weights_[half / 2], 0.0);
            if (!(weight > 0)) {
                continue;
            }
            if (std::int32_t &slot = slots_[ends_[half]]; slot == none) {
                slot = count++;
                found_[slot] = half;
                found_weights_[slot] = weight;
            } else {
                found_weights_[slot] += weight;
                drop(half);
            }
        }
        for (Index k = 0; k < count; ++k) {
            slots_[ends_[found_[k]]] = none;
            const Index rank = rank_of(k, found_weights_.first(count));
            sorted_[rank] = found_[k];
            sorted_weights_[rank] = found_weights_[k];
        }
        return {sorted_.first(count), sorted_weights_.first(count)};
    }

    /// Move an edge's end from the eliminated node to another.
    void bend(std::int32_t half, std::int32_t partner, double weight) {
        ends_[half ^ 1] = partner;
        weights_[half / 2] = weight;
        enlist(half);
    }

    void drop(std::int32_t half) { --degrees_[ends_[half]]; }

  private:
    static constexpr std::int32_t none = -1;

    void enlist(std::int32_t half) {
        const std::int32_t node = ends_[half ^ 1];
        next_[half] = std::exchange(first_[node], half);
        ++degrees_[node];
    }

    /// Stars are small, so counting ranks is quicker than a sort with its mispredicted branches.
    static Index rank_of(Index k, In keys) {
        const double key = keys[k];
        Index rank = 0;
#pragma omp simd reduction(+ : rank)
        for (Index j = 0; j < keys.size(); ++j) {
            rank += Index{keys[j] < key} | (Index{keys[j] == key} & Index{j < k});
        }
        return rank;
    }

    Buffer<std::int32_t> ends_;
    Buffer<> weights_;
    Buffer<std::int32_t> next_, first_, degrees_;
    Buffer<std::int32_t> slots_; // where each neighbour is in the star being collected
    Buffer<std::int32_t> found_, sorted_;
    Buffer<> found_weights_, sorted_weights_;
};

/// The factor of `Laplacian + diag(ground)`. Edge `e` joins `ends[2 * e]` and `ends[2 * e + 1]`.
class LaplacianFactor {
  public:
    LaplacianFactor(Span<const std::int32_t> ends, In weights, In ground)
        : order_(ground.size()), pivots_(ground.size()), starts_(ground.size() + 1, 0) {
        constexpr Index usual_fill = 5; // entries for each edge
        neighbours_.reserve(usual_fill * weights.size());
        multipliers_.reserve(usual_fill * weights.size());
        std::iota(order_.begin(), order_.end(), 0);
        Elimination state{{ends, weights, size()}, Buffer<>(ground), Buffer<>(size())};
        for (Index done = 0; done < size();) {
            // A round takes the nodes of low degree: leaves and chains go first, and exactly.
            const Index limit = low_degree(state.graph, order_.from(done));
            for (Index position = done; position < size(); ++position) {
                if (state.graph.degree(order_[position]) <= limit) {
                    std::swap(order_[position], order_[done]);
                    eliminate(state, done++);
                }
            }
        }
    }

    Index size() const { return order_.size(); }

    /// Overwrite a right side with its solution.
    void solve(Out x) const {
        for (Index step = 0; step < size(); ++step) {
            const double source = x[order_[step]];
            for (Index k = starts_[step]; k < starts_[step + 1]; ++k) {
                x[neighbours_[k]] += multipliers_[k] * source;
            }
        }
        for (Index step = size() - 1; step >= 0; --step) {
            double total = x[order_[step]] / pivots_[step];
            for (Index k = starts_[step]; k < starts_[step + 1]; ++k) {
                total += multipliers_[k] * x[neighbours_[k]];
            }
            x[order_[step]] = total;
        }
    }

  private:
    struct Elimination {
        ShrinkingGraph graph;
        Buffer<> ground;
        Buffer<> heavier; // for each edge of a star, the total weight of those after it
        double chance = 0;
    };

    /// Halfway between the least degree and the mean.
    static Index low_degree(const ShrinkingGraph &graph, Span<const std::int32_t> nodes) {
        Index least = std::numeric_limits<Index>::max(), total = 0;
        for (const std::int32_t node : nodes) {
            least = std::min(least, graph.degree(node));
            total += graph.degree(node);
        }
        return (least + total / nodes.size() + 1) / 2;
    }

    void eliminate(Elimination &state, Index step) {
        auto &[graph, ground, heavier, chance] = state;
        const Index node = order_[step];
        const auto [halves, weights] = graph.take_star(node);
        double total = 0;
        for (Index k = halves.size() - 1; k >= 0; --k) {
            heavier[k] = total;
            total += weights[k];
        }
        pivots_[step] = total + ground[node];
        starts_[step + 1] = starts_[step] + halves.size();
        for (Index k = 0; k < halves.size(); ++k) {
            const std::int32_t neighbour = graph.end(halves[k]);
            const double multiplier = weights[k] / pivots_[step];
            neighbours_.push_back(neighbour);
            multipliers_.push_back(multiplier);
            ground[neighbour] += multiplier * ground[node];
            if (k + 1 == halves.size()) {
                graph.drop(halves[k]);
                break;
            }
            // The edge is bent to a heavier neighbour, which is drawn by its weight.
            chance = fraction_of(chance + golden);
            const Index drawn = count_above(chance * heavier[k], heavier.first(halves.size()));
            const std::int32_t partner = graph.end(halves[std::max(drawn, k + 1)]);
            graph.bend(halves[k], partner, multiplier * heavier[k]);
        }
    }

    static Index count_above(double limit, In values) {
        Index count = 0;
#pragma omp simd reduction(+ : count)
        for (Index k = 0; k < values.size(); ++k) {
            count += values[k] > limit ? 1 : 0;
        }
        return count;
    }

    // Step `k` eliminates `order_[k]`, and has the entries from `starts_[k]` to `starts_[k + 1]`.
    Buffer<std::int32_t> order_;
    Buffer<> pivots_;
    Buffer<Index> starts_;
    std::vector<std::int32_t> neighbours_;
    std::vector<double> multipliers_;
};

} // namespace pot_accel
