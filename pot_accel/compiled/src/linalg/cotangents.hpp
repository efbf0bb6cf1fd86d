// The backward pass from a plan to its cost: `autodiff/rules/common.py`, fused.
#pragma once

#include "../base/arrays.hpp"

namespace pot_accel {

/// One plan, with the cotangents of itself and of its linear cost.
template <class T> class Backward {
  public:
    /// `plan_bar` has no columns if it is zero.
    Backward(Matrix<const T> plan, Matrix<const T> costs, Matrix<const T> plan_bar,
             double linear_bar)
        : plan_(plan), costs_(costs), plan_bar_(plan_bar), linear_bar_(linear_bar),
          row_(plan.columns()) {}

    /// Write the cotangents of the two potentials.
    void to_potentials(Out p, Out q) const {
        q.fill(0);
        for (Index i = 0; i < p.size(); ++i) {
            const Span<const T> P = plan_[i];
            const In bar = total_cotangent(i);
            double total = 0;
#pragma omp simd reduction(+ : total)
            for (Index j = 0; j < q.size(); ++j) {
                total += P[j] * bar[j];
                q[j] += P[j] * bar[j];
            }
            p[i] = total;
        }
    }

    /// Write the cotangent of the cost, from the implicit system's solution `(x, y)` for those.
    void to_cost(In x, In y, double value_bar, double reg, Matrix<T> out) const {
        const double gamma = 1 / reg, direct = linear_bar_ + value_bar;
        for (Index i = 0; i < x.size(); ++i) {
            const Span<const T> P = plan_[i];
            const Span<T> target = out[i];
            const In bar = total_cotangent(i);
            const double own = x[i];
#pragma omp simd
            for (Index j = 0; j < y.size(); ++j) {
                target[j] = static_cast<T>(P[j] * (gamma * (own + y[j] - bar[j]) + direct));
            }
        }
    }

  private:
    /// That of one row of the plan. It is dropped where the plan is zero, as it may be infinite.
    In total_cotangent(Index i) const {
        const Span<const T> P = plan_[i], costs = costs_[i], own = plan_bar_[i];
        const double linear_bar = linear_bar_;
#pragma omp simd
        for (Index j = 0; j < P.size(); ++j) {
            const double entry = P[j], bar = linear_bar * costs[j];
            row_[j] = entry > 0 ? bar : 0;
        }
#pragma omp simd
        for (Index j = 0; j < own.size(); ++j) {
            const double entry = P[j], bar = own[j];
            row_[j] += entry > 0 ? bar : 0;
        }
        return row_;
    }

    Matrix<const T> plan_, costs_, plan_bar_;
    double linear_bar_;
    mutable Buffer<> row_; // scratch space
};

} // namespace pot_accel
