// The primal network simplex, without capacities. It keeps its basis when arcs or costs change.
//
// Flows are doubles. None exceeds the weight of either of its ends, so each node's balance is
// accurate relative to its own weight, however small. Whole weights give whole flows.
#pragma once

#include "../base/packs.hpp"
#include "tree.hpp"

#include <cmath>
#include <vector>

namespace pot_accel::exact {

struct Arc {
    Node tail, head;
    double cost;
};

class Network {
  public:
    explicit Network(Node leaves) : tree(leaves), potentials_(leaves + 1, 0) {}

    /// For when the costs have been replaced by reduced costs.
    void clear_potentials() { potentials_.fill(0); }

    /// Pivot until no reduced cost is below `-tolerance`, or until `work` is used up. Returns
    /// whether it pivoted. Reduced costs that are lost in the potentials' rounding are left alone.
    bool pivot_all(double tolerance, Index &work) {
        constexpr double resolution = 0x1p-32; // of a shift: the rounding of very many of them
        bool has_pivoted = false;
        for (; work > 0; has_pivoted = true) {
            const auto [arc, reduced] = find_entering(tolerance, work);
            if (!(reduced < -tolerance)) {
                break;
            }
            work -= pivot(arc, reduced);
            tolerance = larger(-reduced * resolution, tolerance);
        }
        return has_pivoted;
    }

    std::vector<Arc> arcs;
    /// Its links without flow must point up. The choice of the leaving arc keeps them so, which
    /// rules out cycling (Cunningham, "A network simplex method").
    Tree tree;

  private:
    /// The lowest reduced cost in the next block of arcs that has a negative one.
    std::pair<std::int32_t, double> find_entering(double tolerance, Index &work) {
        const auto total = static_cast<Index>(arcs.size());
        const auto block = static_cast<Index>(std::sqrt(static_cast<double>(total))) / 2 + 8;
        const Arc *all = arcs.data();
        const In potentials = potentials_;
        Index best = 0;
        double least = -tolerance;
        for (Index seen = 0; seen < total && !(least < -tolerance);) {
            const Index start = cursor_ < total ? cursor_ : 0;
            const Index stop = std::min(start + block, total);
            for (Index k = start; k < stop; ++k) {
                const Arc &arc = all[k];
                const double reduced = arc.cost - (potentials[arc.tail] - potentials[arc.head]);
                best = reduced < least ? k : best;
                least = smaller(reduced, least);
            }
            cursor_ = stop;
            seen += stop - start;
            work -= stop - start;
        }
        return {static_cast<std::int32_t>(best), least};
    }

    /// The cycle that an arc closes: down from the apex to its tail, and up from its head.
    struct Cycle {
        Node apex;
        Node blocked; // the node whose link runs dry first, or last along the cycle among ties
        bool is_on_tail_side;
        double flow;
    };

    Cycle find_cycle(const Arc &arc) const {
        Cycle tail_side{0, 0, true, infinity}, head_side{0, 0, false, infinity};
        Node down = arc.tail, up = arc.head;
        while (down != up) {
            if (tree.size(down) < tree.size(up)) {
                if (const Link &link = tree.link(down);
                    link.points_up && link.flow < tail_side.flow) {
                    tail_side.flow = link.flow;
                    tail_side.blocked = down;
                }
                down = tree.parent(down);
            } else {
                if (const Link &link = tree.link(up);
                    !link.points_up && link.flow <= head_side.flow) {
                    head_side.flow = link.flow;
                    head_side.blocked = up;
                }
                up = tree.parent(up);
            }
        }
        tail_side.apex = head_side.apex = up;
        return tail_side.flow < head_side.flow ? tail_side : head_side;
    }

    /// Send flow from a node up to the apex, or down to it if the flow is negative.
    void push_up(Node node, Node apex, double flow) {
        for (; node != apex; node = tree.parent(node)) {
            Link &link = tree.link(node);
            link.flow += link.points_up ? flow : -flow;
        }
    }

    /// Add to the potentials of a subtree, or take from all others if they are fewer. Returns how
    /// many were changed.
    Node shift(Node top, double change) {
        const Node inside = tree.size(top), outside = tree.size(tree.root) - inside;
        Node node = inside <= outside ? top : tree.next(tree.last(top));
        change = inside <= outside ? change : -change;
        for (Node left = std::min(inside, outside); left > 0; --left) {
            potentials_[node] += change;
            node = tree.next(node);
        }
        return std::min(inside, outside);
    }

    /// Bring an arc into the basis. Returns a measure of the work.
    Index pivot(std::int32_t entering, double reduced) {
        const Arc arc = arcs[entering];
        const Cycle cycle = find_cycle(arc);
        assert(cycle.flow < infinity); // No directed cycle has a negative cost.
        if (cycle.flow > 0) {
            push_up(arc.tail, cycle.apex, -cycle.flow);
            push_up(arc.head, cycle.apex, cycle.flow);
        }
        const bool up = cycle.is_on_tail_side;
        const Node top = up ? arc.tail : arc.head, host = up ? arc.head : arc.tail;
        tree.move(cycle.blocked, top, host, cycle.apex, {cycle.flow, entering, up});
        return shift(top, up ? reduced : -reduced);
    }

    Buffer<> potentials_; // An arc of the basis costs its tail's less its head's.
    Index cursor_ = 0;    // where the next search for an entering arc begins
};

} // namespace pot_accel::exact
