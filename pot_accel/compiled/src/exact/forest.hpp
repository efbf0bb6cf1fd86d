// Exact unbalanced transport with KL penalties, among a growing set of pairs.
//
// The optimal plan is a forest. On each tree the duals are fixed by `f + g = cost`, up to a
// constant. They call for the marginals `a exp(-f / rho_a)` and `b exp(-g / rho_b)`, whose balance
// gives that constant, and then the flows. So this is an active-set method: a pair that the duals
// violate joins the forest, and the flows move towards the new ones, dropping each pair that runs
// dry.
//
// It is used as `Simplex` is.
#pragma once

#include "simplex.hpp"

#include <numeric>

namespace pot_accel::exact {

class Forest {
  public:
    /// For positive weights. One penalty may be infinite.
    Forest(In a, In b, double rho_a, double rho_b)
        : n_(checked_count(a.size(), "points")),
          nodes_(checked_count(a.size() + b.size(), "points")), softness_{1 / rho_a, 1 / rho_b},
          log_weights_(nodes_), duals_(nodes_), masses_(nodes_, 0), zeros_(nodes_, 0), raw_(nodes_),
          excess_(nodes_), order_(nodes_), places_(nodes_) {
        take_logs(a, log_weights_.first(n_));
        take_logs(b, log_weights_.from(n_));
        for (Node node = 0; node < nodes_; ++node) {
            places_[node] = {none, none, node, 0};
            duals_[node] = ceiling(node);
        }
    }

    Index rows() const { return n_; }
    Index columns() const { return nodes_ - n_; }
    double tolerance() const { return tolerance_; }

    Potentials duals() const {
        return {duals_.first(n_), duals_.from(n_), zeros_.first(n_), zeros_.from(n_)};
    }

    /// Allow a pair. Returns whether it would lower the value.
    bool add(Index i, Index j, double cost) {
        checked_count(static_cast<Index>(pairs_.size()) + 1, "candidate pairs");
        pairs_.push_back({{static_cast<Node>(i), n_ + static_cast<Node>(j)}, cost});
        flows_.emplace_back();
        return reduced(pairs_.back()) < -tolerance_;
    }

    /// Before any `optimise`: start from these flows on the pairs so far, less any that closes a
    /// cycle.
    void plant(In flows) {
        std::vector<Node> leaders(static_cast<std::size_t>(nodes_));
        std::iota(leaders.begin(), leaders.end(), 0);
        const auto leader = [&](Node node) {
            while (leaders[node] != node) {
                node = leaders[node] = leaders[leaders[node]];
            }
            return node;
        };
        for (Number k = 0; k < flows.size(); ++k) {
            const Node row = leader(pairs_[k].ends[0]), column = leader(pairs_[k].ends[1]);
            if (row != column) {
                leaders[row] = column;
                link(k, flows[k]);
            }
        }
        for (Node node = 0; node < nodes_; ++node) {
            if (leaders[node] == node) {
                unsettled_.push_back(node);
            }
        }
    }

    Index count() const { return static_cast<Index>(pairs_.size()); }

    /// Returns false if it must be called again, having used up its `work`.
    bool optimise(Index work) {
        constexpr Index patience = 20; // pivots for each node, beyond which they may be cycling
        for (bool is_fresh = false; work > 0;) {
            if (noise_ == 0 && unsettled_.empty()) {
                measure_noise();
            }
            if (!unsettled_.empty()) {
                work -= settle_next();
            } else if (entered_ != none) {
                const bool was_noise = !flows_[std::exchange(entered_, none)].is_used;
                caution_ *= was_noise || ++pivots_ % (patience * nodes_) == 0 ? 2 : 1;
                tolerance_ = caution_ * noise_;
            } else if (const Number k = find_entering(work); k != none) {
                enter(k);
                is_fresh = false;
            } else if (std::exchange(is_fresh, true)) {
                return true;
            } else {
                measure_noise();
            }
        }
        return false;
    }

    bool extend(bool has_violated) {
        ++rounds_;
        return has_violated;
    }

    /// The present plan, judged by each row's least reduced cost. Its `cost` has no penalties.
    Vertex finish(In least) const {
        constexpr double hardest = 1e6; // times the least cost: a penalty whose noise is excused
        Vertex vertex;
        Buffer<> duals(In{duals_}), sums(nodes_, 0);
        for (Node i = 0; i < n_; ++i) {
            duals[i] += smaller(least[i], 0.0);
        }
        double cheapest = infinity;
        for (Number k = 0; k < count(); ++k) {
            const auto [ends, cost] = pairs_[k];
            cheapest = cost == 0 ? cheapest : smaller(std::abs(cost), cheapest);
            if (const double flow = flows_[k].flow; flow > 0) {
                vertex.rows.push_back(ends[0]);
                vertex.columns.push_back(ends[1] - n_);
                vertex.masses.push_back(flow);
                sums[ends[0]] += flow;
                sums[ends[1]] += flow;
                vertex.cost += flow * cost;
                vertex.scale += flow * std::abs(cost);
                vertex.gap += flow * larger(cost - duals[ends[0]] - duals[ends[1]], 0.0);
            }
        }
        const double mass = sum(sums.first(n_));
        vertex.gap += penalty_gap(duals, sums);
        vertex.rounding =
            rounding * mass * (usual_size() + smaller(stiffness(), hardest * cheapest));
        vertex.rounding += std::exp(-deepest / 2) * stiffness() * std::exp(highest(log_weights_));
        vertex.error = l1_distance(sums, masses_) / larger(mass, 1e-280) / std::sqrt(1.0 * nodes_);
        vertex.f = Buffer<>(In{duals.first(n_)});
        vertex.g = Buffer<>(In{duals.from(n_)});
        vertex.rounds = rounds_;
        return vertex;
    }

  private:
    using Number = std::int32_t; // of a pair
    static constexpr Number none = -1;
    static constexpr double rounding = 64 * epsilon;
    /// Nats below its weight, at which a point's mass no longer counts and its dual rises no more.
    static constexpr double deepest = 500;

    struct Pair {
        std::array<Node, 2> ends; // the row, and the column
        double cost;
    };

    struct Flow {
        double flow = 0;
        std::array<Number, 2> next{}; // in the list of either end
        bool is_used = false;
    };

    struct Place {
        Number first, up; // the start of the node's list, and the pair to its parent
        Node root, depth;
    };

    int side(Node node) const { return node < n_ ? 0 : 1; }
    Node parent(Node node) const { return pairs_[places_[node].up].ends[1 - side(node)]; }
    double stiffness() const { return 1 / (softness_[0] + softness_[1]); }
    double ceiling(Node node) const { return smaller(deepest / softness_[side(node)], 1e200); }

    double reduced(const Pair &pair) const {
        return pair.cost - duals_[pair.ends[0]] - duals_[pair.ends[1]];
    }

    /// The mean size of the duals under the plan.
    double usual_size() const {
        const double mass = sum(masses_);
        const In masses = masses_, duals = duals_;
        const auto term = [=](auto at) { return at(masses) * magnitude(at(duals)); };
        return mass > 0 ? 2 * sum_of(nodes_, term) / mass : 0;
    }

    void measure_noise() {
        constexpr double least = std::numeric_limits<double>::min();
        noise_ = larger(rounding * (stiffness() + usual_size()), least); // also in place of NaN
        tolerance_ = caution_ * noise_;
    }

    /// What the penalties add to the gap: their KL from the duals' marginals is at most this.
    double penalty_gap(In duals, In sums) const {
        double gap = 0;
        for (Node node = 0; node < nodes_; ++node) {
            const double softness = softness_[side(node)];
            const double target = std::exp(log_weights_[node] - softness * duals[node]);
            if (const double miss = sums[node] - target; softness > 0 && miss != 0) {
                gap += miss * (miss / target) / softness;
            } else if (std::abs(miss) > target / 2) { // A fixed point without a partner.
                return infinity;
            }
        }
        return gap;
    }

    void link(Number k, double flow) {
        const auto [row, column] = pairs_[k].ends;
        flows_[k] = {flow, {places_[row].first, places_[column].first}, true};
        places_[row].first = places_[column].first = k;
    }

    void unlink(Number k) {
        for (const int end : {0, 1}) {
            Number *at = &places_[pairs_[k].ends[end]].first;
            while (*at != k) {
                at = &flows_[*at].next[end];
            }
            *at = flows_[k].next[end];
        }
        flows_[k] = {};
    }

    /// The most violated pair in the next block that has one.
    Number find_entering(Index &work) {
        const Index block = count() / 8 + 16; // A pivot is dear, so it pays to choose well.
        Number best = none;
        double least = -tolerance_;
        for (Index seen = 0; seen < count() && best == none;) {
            const Index start = cursor_ < count() ? cursor_ : 0;
            cursor_ = std::min(start + block, count());
            for (Index k = start; k < cursor_; ++k) {
                if (const double own = reduced(pairs_[k]); own < least && !flows_[k].is_used) {
                    least = own;
                    best = static_cast<Number>(k);
                }
            }
            seen += cursor_ - start;
            work -= cursor_ - start;
        }
        return best;
    }

    /// Call `visit(pair, loses)` on the way between the ends of a pair, within their tree. If flow
    /// goes round by that pair, every other one of these loses it.
    template <class Visit> void around(Number k, Visit visit) const {
        for (auto ends = pairs_[k].ends; ends[0] != ends[1];) {
            const int end = places_[ends[0]].depth >= places_[ends[1]].depth ? 0 : 1;
            visit(places_[ends[end]].up, side(ends[end]) == end);
            ends[end] = parent(ends[end]);
        }
    }

    void enter(Number k) {
        const Node root = places_[pairs_[k].ends[0]].root, other = places_[pairs_[k].ends[1]].root;
        double flow = 0;
        if (root == other) {
            Number leaving = none;
            around(k, [&](Number own, bool loses) {
                if (loses && (leaving == none || flows_[own].flow < flow)) {
                    flow = flows_[own].flow;
                    leaving = own;
                }
            });
            around(k, [&](Number own, bool loses) { flows_[own].flow += loses ? -flow : flow; });
            unlink(leaving);
        }
        link(k, flow);
        entered_ = k;
        unsettled_.push_back(masses_[root] < masses_[other] ? other : root);
    }

    /// List a tree's nodes, parents first, with duals that are zero at the root.
    Span<const Node> walk(Node root) {
        Index size = 1;
        order_[0] = root;
        raw_[root] = 0;
        places_[root] = {places_[root].first, none, root, 0};
        for (Index done = 0; done < size; ++done) {
            const Node node = order_[done];
            const Place place = places_[node];
            const int own = side(node);
            for (Number k = place.first; k != none; k = flows_[k].next[own]) {
                if (k != place.up) {
                    const Node child = order_[size++] = pairs_[k].ends[1 - own];
                    places_[child] = {places_[child].first, k, root, place.depth + 1};
                    raw_[child] = pairs_[k].cost - raw_[node];
                }
            }
        }
        return order_.first(size);
    }

    /// Write the duals at which a tree's rows and columns call for the same mass, and those masses.
    void balance(Span<const Node> tree) {
        const Out shares = excess_.first(tree.size());
        std::array<double, 2> tops{-infinity, -infinity}, sums{}, logs{};
        for (Index k = 0; k < tree.size(); ++k) {
            const int own = side(tree[k]);
            shares[k] = log_weights_[tree[k]] - softness_[own] * raw_[tree[k]];
            tops = {larger(own == 0 ? shares[k] : -infinity, tops[0]),
                    larger(own == 1 ? shares[k] : -infinity, tops[1])};
        }
        for (Index k = 0; k < tree.size(); ++k) {
            shares[k] -= tops[side(tree[k])];
        }
        exponentiate(shares, 0, shares);
        for (Index k = 0; k < tree.size(); ++k) {
            const double of_row = tree[k] < n_ ? shares[k] : 0;
            sums = {sums[0] + of_row, sums[1] + (shares[k] - of_row)};
        }
        logs = {tops[0] + std::log(sums[0]), tops[1] + std::log(sums[1])};
        const double shift = (logs[0] - logs[1]) * stiffness();
        const double mass =
            std::exp(stiffness() * (softness_[1] * logs[0] + softness_[0] * logs[1]));
        const std::array<double, 2> shifts{shift, -shift}, factors{mass / sums[0], mass / sums[1]};
        const std::array<double, 2> ceilings{ceiling(0), ceiling(n_)};
        for (Index k = 0; k < tree.size(); ++k) {
            const int own = side(tree[k]);
            const double dual = raw_[tree[k]] + shifts[own];
            duals_[tree[k]] = smaller(dual - 4 * epsilon * std::abs(dual), ceilings[own]);
            masses_[tree[k]] = factors[own] * shares[k];
        }
    }

    /// Move the flows of one tree towards those that balance it, until one runs dry. Returns a
    /// measure of the work.
    Index settle_next() {
        constexpr double too_light = 1e-2; // of the heaviest: for a root, which takes up rounding
        constexpr Index work_per_node = 20;
        Node root = unsettled_.back();
        if (places_[root].first == none) {
            unsettled_.pop_back();
            places_[root] = {none, none, root, 0};
            duals_[root] = ceiling(root);
            masses_[root] = 0;
            return work_per_node;
        }
        const Span<const Node> tree = walk(root);
        balance(tree);
        const Node heaviest = *std::max_element(
            tree.begin(), tree.end(), [&](Node p, Node q) { return masses_[p] < masses_[q]; });
        if (masses_[root] < too_light * masses_[heaviest]) {
            root = unsettled_.back() = heaviest;
            balance(walk(root));
        }
        if (const Node dry = move_flows(tree); dry == root) {
            unsettled_.pop_back();
        } else {
            unlink(places_[dry].up);
            unsettled_.push_back(dry);
        }
        return work_per_node * tree.size();
    }

    /// Returns the node whose pair to its parent has run dry, or else the root.
    Node move_flows(Span<const Node> tree) {
        for (const Node node : tree) {
            excess_[node] = masses_[node];
        }
        Node dry = tree[0];
        double length = 1;
        for (Index k = tree.size() - 1; k > 0; --k) {
            const double target = excess_[tree[k]];
            excess_[parent(tree[k])] -= target;
            if (target < 0) {
                const double flow = flows_[places_[tree[k]].up].flow, own = flow / (flow - target);
                dry = own <= length ? tree[k] : dry;
                length = smaller(own, length);
            }
        }
        for (const Node node : tree.from(1)) {
            double &flow = flows_[places_[node].up].flow;
            flow = larger((1 - length) * flow + length * excess_[node], 0.0);
        }
        return dry;
    }

    Node n_, nodes_;                 // The rows come first, and then the columns.
    std::array<double, 2> softness_; // 1 / rho, of the rows and of the columns
    std::vector<Pair> pairs_;
    std::vector<Flow> flows_;
    Buffer<> log_weights_, duals_, masses_, zeros_;
    Buffer<> raw_, excess_; // within the tree that is being settled
    Buffer<Node> order_;
    Buffer<Place> places_;
    std::vector<Node> unsettled_; // a node of each tree whose flows are not yet its best
    Number entered_ = none;
    double noise_ = 0, tolerance_ = 0;
    double caution_ = 1; // It grows whenever rounding seems to have caused a pivot.
    Index cursor_ = 0, pivots_ = 0, rounds_ = 0;
};

} // namespace pot_accel::exact
