// The weights by which RNA combines its last few steps.
#pragma once

#include "../base/arrays.hpp"

#include <cmath>

namespace pot_accel {

/// Solves eq. 17 of Thibault et al., for residuals that are kept in a ring.
class Mixer {
  public:
    explicit Mixer(Index order) : factor_(order, order), weights_(order) {}

    /// Give each of the first `count` slots of `out` the total weight of the residuals that are
    /// older than its own. All slots are zero if the Gram matrix is singular.
    void weigh(Matrix<const double> gram, Index newest, Index count, double ridge, Out out) {
        out.fill(0);
        if (!factorise(gram, count, ridge)) {
            return;
        }
        const double total = solve_for_ones(count);
        double older = 0;
        for (Index slot = newest, age = 0; age < count; ++age) {
            slot = slot + 1 < count ? slot + 1 : 0;
            out[slot] = older / total;
            older += weights_[slot];
        }
    }

  private:
    /// Cholesky's method, with the ridge relative to the trace. The diagonal is kept inverted.
    bool factorise(Matrix<const double> gram, Index count, double ridge) {
        double trace = 0;
        for (Index i = 0; i < count; ++i) {
            trace += gram[i][i];
        }
        for (Index i = 0; i < count; ++i) {
            for (Index j = 0; j <= i; ++j) {
                double entry = gram[i][j] + (i == j ? ridge * trace : 0);
                for (Index k = 0; k < j; ++k) {
                    entry -= factor_[i][k] * factor_[j][k];
                }
                if (j == i && !(entry > 0)) {
                    return false;
                }
                factor_[i][j] = j < i ? entry * factor_[j][j] : 1 / std::sqrt(entry);
            }
        }
        return true;
    }

    /// Returns the sum of the solution.
    double solve_for_ones(Index count) {
        for (Index i = 0; i < count; ++i) {
            double entry = 1;
            for (Index j = 0; j < i; ++j) {
                entry -= factor_[i][j] * weights_[j];
            }
            weights_[i] = entry * factor_[i][i];
        }
        double total = 0;
        for (Index i = count - 1; i >= 0; --i) {
            double entry = weights_[i];
            for (Index j = i + 1; j < count; ++j) {
                entry -= factor_[j][i] * weights_[j];
            }
            weights_[i] = entry * factor_[i][i];
            total += weights_[i];
        }
        return total;
    }

    MatrixBuffer<> factor_;
    Buffer<> weights_;
};

} // namespace pot_accel
