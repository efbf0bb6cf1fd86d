// Exact transport among a growing set of pairs.
//
// Mass may also stay behind in its row, or be missing from its column, at a price: the first guess
// of that line's dual, plus a *penalty*. So there is always a plan, and no dual rises further above
// its guess than the penalty. That grows only for as long as mass stays behind, which keeps huge
// costs out of the duals unless the plan has to pay them. If the first guess was itself misled by
// them, the solve starts over on the scale of the plan that it has found.
//
// The caller alternates `optimise`, a `Pricing` of all pairs, and `extend`, until that is false.
#pragma once

#include "../kernels/scans.hpp"
#include "../tuning.hpp"
#include "network.hpp"
#include "supplies.hpp"

namespace pot_accel::exact {

/// Sums of costs up to this size do not overflow.
inline constexpr double largest_cost = 1e300;

/// The scales of a problem's costs.
struct Scales {
    double spread;  // without the offsets of rows and columns
    double penalty; // about how far the first guess of the duals is off
    double widest;  // no finite cost of a row exceeds another by more; infinite if all are finite
};

/// A plan at the caller's mass, and what its duals prove of it.
struct Vertex {
    std::vector<std::int64_t> rows, columns; // of its positive entries
    std::vector<double> masses;
    Buffer<> f, g; // feasible despite their rounding, and with <b, g> = 0

    double cost = 0;
    double gap = 0;      // No plan with the same marginals costs less by more than this.
    double scale = 0;    // against which to judge the gap; offsets do not enlarge it
    double rounding = 0; // of the cost
    double error = 0;    // the l2 distance of the marginals from the weights, over the mass
    double stranded = 0; // the share of the mass that no plan can move
    Index rounds = 0;    // of pricing
    /// Whether it pays costs so large that the duals have no digits left for the smaller ones.
    bool hides_costs = false;

    /// Whether it is feasible, and optimal to within `rtol` in all of its costs.
    bool is_proved(double rtol) const {
        return error <= tuning::most_vertex_error && stranded == 0 && !hides_costs &&
               gap <= larger(rounding, rtol * scale);
    }

    void scale_costs(double factor) {
        pot_accel::scale(f, factor);
        pot_accel::scale(g, factor);
        for (double *figure : {&cost, &gap, &scale, &rounding}) {
            *figure *= factor;
        }
    }
};

class Simplex {
  public:
    /// For positive weights of equal mass, and a first guess of the duals.
    Simplex(In a, In b, In f, In g, Scales scales)
        : n_(checked_count(a.size(), "points")),
          nodes_(checked_count(a.size() + b.size(), "points")), supplies_(a, b), scales_(scales),
          network_(nodes_), duals_(nodes_), artificial_costs_(nodes_), parts_(2, nodes_) {
        constexpr std::size_t usual_pairs = 6; // for each node
        network_.arcs.reserve((usual_pairs + 1) * nodes_);
        costs_.reserve(usual_pairs * nodes_);
        const Node root = network_.tree.root;
        for (Node node = 0; node < nodes_; ++node) {
            network_.arcs.push_back({node < n_ ? node : root, node < n_ ? root : node, 0});
        }
        const Out all = supplies_.all;
        heaviest_ = static_cast<Node>(std::max_element(all.begin(), all.end()) - all.begin());
        const Arc &own = network_.arcs[heaviest_];
        network_.arcs.push_back({own.head, own.tail, infinity});
        const double longest_way = 4.0 * nodes_ * (scales.widest + scales.spread);
        largest_penalty_ = smaller(longest_way + 4 * largest_size(g), largest_cost);
        start_from(f, g);
    }

    Index rows() const { return n_; }
    Index columns() const { return nodes_ - n_; }

    /// A pair whose reduced cost is above minus this is not worth using.
    double tolerance() const { return tolerance_; }

    /// Those of the basis, as of the last `optimise`.
    Potentials duals() const {
        return {parts_[0].first(n_), parts_[0].from(n_), parts_[1].first(n_), parts_[1].from(n_)};
    }

    /// Allow a pair. Returns whether it would lower the cost.
    bool add(Index i, Index j, double cost) {
        const Node row = static_cast<Node>(i), column = n_ + static_cast<Node>(j);
        const double reduced = reduced_cost(cost, duals_[row], duals_[column]);
        checked_count(static_cast<Index>(network_.arcs.size()) + 1, "points and candidate pairs");
        network_.arcs.push_back({row, column, reduced});
        costs_.push_back(cost);
        return reduced < -tolerance_;
    }

    /// Before any `optimise`: fill the pairs so far, in their order, each as far as it goes.
    ///
    /// Given the pairs of a good plan, this spares a search and a pivot for each.
    void fill_greedily() {
        Tree &tree = network_.tree;
        Buffer<Node> parents(nodes_, tree.root), order(nodes_);
        Buffer<> lost(nodes_, 0); // to the rounding of a flow from which very many are taken
        Index count = 0;
        for (auto arc = first_pair(); arc < static_cast<Index>(network_.arcs.size()); ++arc) {
            const Node row = network_.arcs[arc].tail, column = network_.arcs[arc].head;
            if (parents[row] == tree.root && parents[column] == tree.root) {
                // The one that is used up becomes the child. Only a row is ever left empty.
                const bool is_row = tree.link(row).flow < tree.link(column).flow;
                const Node child = order[count++] = is_row ? row : column;
                parents[child] = is_row ? column : row;
                double &left = tree.link(parents[child]).flow;
                const DoubleDouble rest =
                    DoubleDouble{left, lost[parents[child]]} + -tree.link(child).flow;
                left = rest.high > 0 ? rest.high : left - tree.link(child).flow;
                lost[parents[child]] = rest.high > 0 ? rest.low : 0;
                tree.link(child).arc = static_cast<std::int32_t>(arc);
            }
        }
        for (Node node = 0; node < nodes_; ++node) {
            if (parents[node] == tree.root) {
                order[count++] = node;
            }
        }
        tree.rebuild(order, parents);
        settle_duals();
    }

    /// The mean of `costs - f - g` under the present plan.
    double mean_slack(Matrix<const double> costs, In f, In g) const {
        double total = 0;
        for_each_flow([&](const Arc &arc, double flow, double /*cost*/) {
            const Index i = arc.tail, j = arc.head - n_;
            total += flow * (costs[i][j] - f[i] - g[j]);
        });
        return total / supplies_.total;
    }

    /// Keep the plan and its basis for other costs, with a new guess of the duals that is off by
    /// about `penalty`. Pairs outside the basis are forgotten.
    void change_costs(Matrix<const double> costs, In f, In g, double penalty) {
        const std::vector<Arc> arcs = network_.arcs;
        network_.arcs.resize(first_pair());
        costs_.clear();
        for (Node node = 0; node < nodes_; ++node) {
            if (Link &link = network_.tree.link(node); link.arc >= first_pair()) {
                const Arc &arc = network_.arcs.emplace_back(arcs[link.arc]);
                costs_.push_back(costs[arc.tail][arc.head - n_]);
                link.arc = static_cast<std::int32_t>(network_.arcs.size() - 1);
            }
        }
        set_artificial_costs(f, g, penalty);
    }

    /// Find the best plan among the pairs so far. Returns false if it must be called again, having
    /// used up its `work`, which is about nanoseconds.
    bool optimise(Index work) {
        while (work > 0) {
            if (network_.pivot_all(tolerance_, work)) {
                settle_duals();
            } else if (!is_anchored_ && has_only_roundoff_left()) {
                anchor();
            } else {
                return true;
            }
        }
        return false;
    }

    /// After the violated pairs have been added, if there were any: whether to go on.
    bool extend(bool has_violated) {
        ++rounds_;
        const bool is_hopeless = !(penalty_ < largest_penalty_);
        if (!lacks_mass() || is_hopeless) {
            return has_violated || restart_if_costs_are_hidden();
        }
        raise_artificial_costs((has_violated ? 3 : 15) * penalty_);
        return true;
    }

    /// The present plan, judged by each row's least reduced cost over all pairs.
    Vertex finish(In least) const {
        Vertex vertex;
        Buffer<DoubleDouble> moved_by(nodes_, {});
        vertex.rows.reserve(nodes_);
        vertex.columns.reserve(nodes_);
        vertex.masses.reserve(nodes_);
        DoubleDouble cost;
        double mass = 0, size = 0, gap = 0, noise = 0, dearest = 0, cheapest = scales_.spread;
        for_each_flow([&](const Arc &arc, double flow, double unit_cost) {
            const double moved = supplies_.to_mass(arc.tail, flow);
            const double slack = reduced_cost(unit_cost, duals_[arc.tail], duals_[arc.head]);
            vertex.rows.push_back(arc.tail);
            vertex.columns.push_back(arc.head - n_);
            vertex.masses.push_back(moved);
            moved_by[arc.tail] = moved_by[arc.tail] + flow;
            moved_by[arc.head] = moved_by[arc.head] + flow;
            gap += moved * (slack - smaller(0.0, least[arc.tail]));
            cost = cost + moved * unit_cost;
            size += moved * std::abs(unit_cost);
            mass += moved;
            dearest = larger(std::abs(unit_cost), dearest);
            cheapest = unit_cost == 0 ? cheapest : smaller(std::abs(unit_cost), cheapest);
            noise += moved * dual_roundoff *
                     (std::abs(parts_[0][arc.tail]) + std::abs(parts_[0][arc.head]));
        });
        const double harmless =
            smaller(larger(noise, mass * dual_error_), mass * harmless_share * usual_cost());
        vertex.cost = cost.high;
        vertex.gap = larger(0.0, gap) + (noise > harmless ? 4 * noise : 0);
        vertex.scale = smaller(size, mass * smaller(scales_.spread, mean_reduced_cost()));
        vertex.rounding = 2 * (rounding * size + harmless);
        vertex.error = error_of(moved_by);
        vertex.stranded = stranded() / supplies_.total;
        vertex.rounds = rounds_;
        vertex.hides_costs = dual_roundoff * dearest > harmless_share * cheapest;
        write_feasible_duals(least, vertex);
        return vertex;
    }

  private:
    /// A cycle is a tie if it gains less than this share of the spread of the costs, and less than
    /// their rounding too. Solving on among ties would take long, and gain nothing.
    static constexpr double tie = 1e-13, rounding = 8 * epsilon;
    /// Huge costs that are paid must not make ties of all others, so nor may it gain this share of
    /// the least that is paid.
    static constexpr double of_cheapest = 1e-7;
    /// The round-off in a dual over its size, and the share of the costs up to which it is
    /// harmless.
    static constexpr double dual_roundoff = 0x1p-96, harmless_share = 0x1p-36;

    // Each node has an artificial arc to or from the root, with its own number. The next arc is the
    // heaviest node's in the other direction, and the rest are pairs.
    Index first_pair() const { return nodes_ + 1; }

    template <class Visit> void for_each_flow(Visit visit) const {
        for (Node node = 0; node < nodes_; ++node) {
            if (const Link &link = network_.tree.link(node);
                link.arc >= first_pair() && link.flow > 0) {
                const Arc &arc = network_.arcs[link.arc];
                visit(arc, link.flow, costs_[link.arc - first_pair()]);
            }
        }
    }

    double error_of(Span<const DoubleDouble> sums) const {
        double square = 0;
        for (Node node = 0; node < nodes_; ++node) {
            const double miss = (sums[node].high - supplies_.all[node]) / supplies_.total;
            square += miss * miss;
        }
        return std::sqrt(square);
    }

    /// Leave all mass behind. The tree must be a star.
    void start_from(In f, In g) {
        for (Node node = 0; node < nodes_; ++node) {
            network_.tree.link(node) = {supplies_.all[node], node, node < n_};
        }
        is_anchored_ = false;
        set_artificial_costs(f, g, scales_.penalty);
    }

    void set_artificial_costs(In f, In g, double penalty) {
        constexpr double least_share = 0x1p-60; // of the duals: well above their round-off
        const double least = least_share * larger(largest_size(f), largest_size(g));
        penalty_ = larger(penalty, larger(least, std::numeric_limits<double>::min()));
        largest_penalty_ = larger(largest_penalty_, penalty_);
        for (Node node = 0; node < nodes_; ++node) {
            const double margin = is_anchored_ && node == heaviest_ ? 0 : penalty_;
            artificial_costs_[node] = DoubleDouble{node < n_ ? f[node] : g[node - n_]} + margin;
        }
        settle_duals();
    }

    /// The mean size of the costs that the plan pays or, if it pays none, the least that it could.
    double usual_cost() const {
        double paid = 0, least = infinity;
        for_each_flow([&](const Arc & /*arc*/, double flow, double cost) {
            paid += larger(flow, mass_roundoff()) / supplies_.total * std::abs(cost);
        });
        for (std::size_t k = 0; k < costs_.size() && paid == 0; ++k) {
            least = costs_[k] == 0 ? least : smaller(std::abs(costs_[k]), least);
        }
        return paid > 0 ? paid : least;
    }

    /// Where nearly all costs are huge, so are the spread and the duals, whose round-off may then
    /// hide the costs that decide the plan. A few huge costs can do that to a first guess too.
    /// Returns whether it has started over.
    bool restart_if_costs_are_hidden() {
        const double usual = usual_cost();
        const bool may_gain = !has_restarted_ || usual < harmless_share * scales_.spread;
        if (!(dual_error_ > harmless_share * usual && may_gain)) {
            return false;
        }
        has_restarted_ = true;
        Buffer<> guess(nodes_, infinity);
        const Arc *pairs = &network_.arcs[first_pair()];
        for (std::size_t k = 0; k < costs_.size(); ++k) {
            guess[pairs[k].tail] = smaller(costs_[k], guess[pairs[k].tail]);
            guess[pairs[k].head] = 0;
        }
        std::replace(guess.begin(), guess.end(), infinity, 0.0);
        scales_.spread = scales_.penalty = usual;
        network_.tree = Tree(nodes_);
        start_from(guess.first(n_), guess.from(n_));
        return true;
    }

    /// Offsets cancel in it, even where forbidden pairs hide them from the spread.
    double mean_reduced_cost() const {
        double total = 0;
        for (std::size_t k = 0; k < costs_.size(); ++k) {
            total += std::abs(network_.arcs[first_pair() + k].cost);
        }
        return total / larger(static_cast<double>(costs_.size()), 1.0);
    }

    void write_feasible_duals(In least, Vertex &vertex) const {
        // Measured from one of themselves, duals that are all equal come out as exact zeros.
        const DoubleDouble origin = duals_[n_];
        double mean = 0;
        for (Node node = n_; node < nodes_; ++node) {
            mean += supplies_.all[node] / supplies_.total * difference(duals_[node], origin);
        }
        const auto round_down = [](DoubleDouble x) { return x.high - epsilon * std::abs(x.high); };
        vertex.f.resize(rows());
        vertex.g.resize(columns());
        for (Index i = 0; i < rows(); ++i) {
            vertex.f[i] = round_down(duals_[i] + origin + mean + smaller(least[i], 0.0));
        }
        for (Index j = 0; j < columns(); ++j) {
            vertex.g[j] = round_down(duals_[n_ + j] + -origin + -mean);
        }
    }

    /// Work out the duals of the basis anew, and give the network the costs less those. Its own
    /// potentials then start from zero, so each call gains some thirty bits.
    void settle_duals() {
        const Tree &tree = network_.tree;
        double paid = 0, cheapest = infinity, largest = 0;
        for (Node node = tree.next(tree.root); node != tree.root; node = tree.next(node)) {
            const Link &link = tree.link(node);
            if (link.arc < first_pair()) {
                duals_[node] = artificial_costs_[node];
            } else {
                const double cost = costs_[link.arc - first_pair()];
                duals_[node] = -duals_[tree.parent(node)] + cost;
                paid += link.flow / supplies_.total * std::abs(cost);
                cheapest =
                    link.flow > 0 && cost != 0 ? smaller(std::abs(cost), cheapest) : cheapest;
            }
            parts_[0][node] = duals_[node].high;
            parts_[1][node] = duals_[node].low;
            largest = larger(std::abs(duals_[node].high), largest);
        }
        dual_error_ = dual_roundoff * largest;
        const double tied = smaller(tie * scales_.spread, rounding * paid);
        tolerance_ = larger(smaller(tied, of_cheapest * cheapest), dual_error_);
        reduce_costs();
    }

    void reduce_costs() {
        std::vector<Arc> &arcs = network_.arcs;
        for (Node node = 0; node < nodes_; ++node) {
            arcs[node].cost = difference(artificial_costs_[node], duals_[node]);
        }
        arcs[nodes_].cost = is_anchored_ ? -arcs[heaviest_].cost : infinity;
        for (std::size_t k = 0; k < costs_.size(); ++k) {
            Arc &arc = arcs[first_pair() + k];
            arc.cost = reduced_cost(costs_[k], duals_[arc.tail], duals_[arc.head]);
        }
        network_.clear_potentials();
    }

    double left_at(Node node) const {
        const Link &link = network_.tree.link(node);
        return link.arc < first_pair() ? link.flow : 0;
    }

    /// The mass that stays behind in the rows, and that which the columns miss.
    std::pair<double, double> left_over() const {
        double rows = 0, columns = 0;
        for (Node node = 0; node < nodes_; ++node) {
            (node < n_ ? rows : columns) += left_at(node);
        }
        return {rows, columns};
    }

    /// The mass that has found no way yet, unless that is only round-off.
    double stranded() const {
        const auto [rows, columns] = left_over();
        return is_anchored_ || smaller(rows, columns) <= mass_roundoff() ? 0
                                                                         : smaller(rows, columns);
    }

    bool has_only_roundoff_left() const {
        const auto [rows, columns] = left_over();
        return rows + columns > 0 && smaller(rows, columns) <= mass_roundoff();
    }

    /// The mass that the rounding of the weights can explain.
    double mass_roundoff() const { return 64 * epsilon * supplies_.total; }

    /// Once only round-off is left, have the heaviest node take it up in either direction, for
    /// nothing. On a light node it could be the whole weight.
    void anchor() {
        constexpr double nudge = 1e-3; // of the penalty: it need only break the tie
        is_anchored_ = true;
        artificial_costs_[heaviest_] = duals_[heaviest_];
        raise_artificial_costs(nudge * penalty_);
    }

    /// Round-off may stay where it hardly shows. Moving it could take a pair that is as good as
    /// forbidden, between groups of points whose masses agree but for rounding.
    bool lacks_mass() const {
        constexpr double unseen = 1e-10; // of a weight
        for (Node node = 0; node < nodes_ && is_anchored_; ++node) {
            const double allowed = smaller(mass_roundoff(), unseen * supplies_.all[node]);
            if (node != heaviest_ && left_at(node) > allowed) {
                return true;
            }
        }
        return stranded() > 0;
    }

    void raise_artificial_costs(double rise) {
        penalty_ += rise;
        for (Node node = 0; node < nodes_; ++node) {
            if (!(is_anchored_ && node == heaviest_)) {
                artificial_costs_[node] = artificial_costs_[node] + rise;
            }
        }
        settle_duals();
    }

    Node n_, nodes_; // The rows come first, and then the columns.
    Supplies supplies_;
    Scales scales_;
    double penalty_ = 0;
    double largest_penalty_ = 0; // With it, mass takes any way that there is.
    Network network_;
    std::vector<double> costs_; // of the pairs, as given
    Buffer<DoubleDouble> duals_, artificial_costs_;
    MatrixBuffer<> parts_; // the high and the low parts of the duals
    double tolerance_ = 0, dual_error_ = 0;
    Node heaviest_ = 0;
    bool is_anchored_ = false, has_restarted_ = false;
    Index rounds_ = 0;
};

} // namespace pot_accel::exact
