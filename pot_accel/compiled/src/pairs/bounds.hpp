// A lower bound on the cost of balanced transport, in a small part of the time of a solve.
//
// Each row fills its cheapest columns up to their weights, as if no other row used them (Atasu and
// Mittelholzer, "Linear-Complexity Data-Parallel Earth Mover's Distance Approximations").
#pragma once

#include "../base/vectors.hpp"

namespace pot_accel::pairs {

class LowerBound {
  public:
    /// The larger of the bounds from the rows and from the columns.
    double operator()(Matrix<const double> costs, In a, In b) {
        transposed_.resize(b.size(), a.size());
        for (Index i = 0; i < a.size(); ++i) {
            for (Index j = 0; j < b.size(); ++j) {
                transposed_[j][i] = costs[i][j];
            }
        }
        return larger(by_columns(costs, a, b), by_columns(transposed_, b, a));
    }

  private:
    static constexpr int visits = 3; // after which a column's rest goes at its last price

    /// All columns move together, so that the loops vectorise.
    double by_columns(Matrix<const double> costs, In a, In b) {
        const Index m = b.size();
        state_.resize(4, m);
        const Out left = state_[0], paid = state_[1], price = state_[2], room = state_[3];
        left.copy_from(b);
        paid.fill(-infinity);
        double total = 0;
        for (int visit = 1; visit <= visits; ++visit) {
            price.fill(infinity);
            room.fill(0);
            for (Index i = 0; i < a.size(); ++i) {
                const In row = costs[i];
                const double weight = a[i];
#pragma omp simd
                for (Index j = 0; j < m; ++j) { // The next price, and all the weight that has it.
                    const double cost = row[j] > paid[j] ? row[j] : infinity;
                    const double tied = cost == price[j] ? room[j] + weight : room[j];
                    room[j] = cost < price[j] ? weight : tied;
                    price[j] = smaller(cost, price[j]);
                }
            }
            for (Index j = 0; j < m; ++j) {
                paid[j] = price[j] < infinity ? price[j] : paid[j];
                const double moved = visit < visits ? smaller(room[j], left[j]) : left[j];
                total += moved > 0 ? moved * paid[j] : 0;
                left[j] -= moved;
            }
        }
        return total;
    }

    MatrixBuffer<> transposed_, state_;
};

} // namespace pot_accel::pairs
