// Exact transport between the same weights, for one finite cost matrix after another.
#pragma once

#include "dense.hpp"

#include <numeric>
#include <stdexcept>

namespace pot_accel::exact {

/// A solve goes on from the basis of the one before, unless the costs have changed too much.
class Sequence {
  public:
    /// For positive weights of equal mass.
    Sequence(In a, In b) : a_(a), b_(b) {}

    Vertex solve(Matrix<const double> costs) {
        if (!(simplex_ && resume(*simplex_, costs))) {
            scales_ = scales_of(costs, false, largest_size(costs.flat()));
            simplex_ = start_simplex(costs, a_, b_, scales_);
        }
        if (!simplex_) {
            throw std::invalid_argument("the costs must be finite");
        }
        return finish(*simplex_, costs);
    }

    /// For costs that are a negative multiple of `x y'`. Their plan pairs the points in order.
    Vertex solve_by_sorting(Matrix<const double> costs, In x, In y) {
        scales_ = scales_of(costs, false, largest_size(costs.flat()));
        scales_.penalty = scales_.spread;
        Simplex &simplex =
            simplex_.emplace(start_in_order(costs, a_, b_, order_of(x), order_of(y), scales_));
        return finish(simplex, costs);
    }

  private:
    /// Returns false if a new start is quicker.
    bool resume(Simplex &simplex, Matrix<const double> costs) {
        // The slack is what the last plan pays beyond the last duals, as a share of the spread.
        constexpr double most_slack = 0.05, penalty_per_slack = 4, least_penalty = 5e-3;
        constexpr Index classes = 4, always = 1000; // entries, for which resuming is the quicker

        Buffer<> f(a_.size());
        row_tops(costs, 1, g_, f);
        scale(f, -1);
        const double slack = simplex.mean_slack(costs, f, g_) / scales_.spread;
        if (costs.flat().size() > always && !(slack < most_slack)) {
            return false;
        }
        const double penalty = scales_.spread * larger(penalty_per_slack * slack, least_penalty);
        simplex.change_costs(costs, f, g_, penalty);
        add_first_pairs(simplex, costs, f, g_, penalty, classes);
        return true;
    }

    Vertex finish(Simplex &simplex, Matrix<const double> costs) {
        Vertex vertex = solve_to_the_end(simplex, costs);
        g_ = Buffer<>(In{vertex.g});
        return vertex;
    }

    static Buffer<Index> order_of(In keys) {
        Buffer<Index> order(keys.size());
        std::iota(order.begin(), order.end(), 0);
        std::sort(order.begin(), order.end(),
                  [=](Index p, Index q) { return std::pair(keys[p], p) < std::pair(keys[q], q); });
        return order;
    }

    Buffer<> a_, b_;
    Scales scales_{};
    std::optional<Simplex> simplex_;
    Buffer<> g_; // the column duals of the last solve
};

} // namespace pot_accel::exact
