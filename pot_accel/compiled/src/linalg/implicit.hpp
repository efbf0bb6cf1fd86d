// The linear system of implicit differentiation, for a small plan. See `linalg/implicit.py`.
#pragma once

#include "../kernels/products.hpp"
#include "../tuning.hpp"
#include "cholesky.hpp"

namespace pot_accel {

/// Conjugate gradients on the columns' potential, once the rows' is eliminated.
template <class T> class ImplicitSystem {
  public:
    ImplicitSystem(Index n, Index m)
        : row_inverses_(n), row_work_(n), columns_(m), column_inverses_(m), y_(m), residual_(m),
          direction_(m), image_(m) {}

    /// Overwrite `p` and `q` with the solution for this plan. If it returns false they are spoilt.
    bool solve(Matrix<const T> plan, Out p, Out q, double rtol) {
        plan_ = plan;
        find_marginals();
        const double goal = rtol * rtol * eliminate_rows(p, q);
        if (!iterate(goal) || !(goal < infinity)) {
            return false;
        }
        for (Index j = 0; j < q.size(); ++j) { // Light columns hardly count in the residual's norm.
            q[j] = y_[j] + column_inverses_[j] * residual_[j];
        }
        for (Index i = 0; i < p.size(); ++i) {
            p[i] -= row_inverses_[i] * dot(plan[i], q);
        }
        return true;
    }

  private:
    static constexpr double empty = 1e-290;    // a line with a smaller sum is left out
    static constexpr Index cg_iterations = 40; // after which a factorisation is quicker

    /// Write `P x` to `row_work_`, and `P' (w * (P x)^power)` to `out`.
    void multiply(In x, In w, double power, Out out) {
        out.fill(0);
        dense_product(plan_, x, {w, power, row_work_}, out);
    }

    void find_marginals() {
        const auto inverse = [](double sum) { return sum > empty ? 1 / sum : 0; };
        row_inverses_.fill(1);
        column_inverses_.fill(1);
        multiply(column_inverses_, row_inverses_, 0, columns_);
        std::transform(row_work_.begin(), row_work_.end(), row_inverses_.begin(), inverse);
        std::transform(columns_.begin(), columns_.end(), column_inverses_.begin(), inverse);
    }

    /// Write the reduced right side to `residual_`, and return the squared size of its terms.
    double eliminate_rows(Out p, In q) {
        double terms = 0;
        for (Index i = 0; i < p.size(); ++i) {
            terms += row_inverses_[i] > 0 ? p[i] * p[i] : 0;
            p[i] *= row_inverses_[i];
        }
        multiply(column_inverses_, p, 0, image_);
        for (Index j = 0; j < q.size(); ++j) {
            terms += column_inverses_[j] > 0 ? q[j] * q[j] : 0;
            residual_[j] = column_inverses_[j] > 0 ? q[j] - image_[j] : 0;
        }
        add_multiple(-sum(residual_) / sum(columns_), columns_, residual_);
        return terms;
    }

    /// Returns whether the squared residual has reached the goal.
    bool iterate(double goal) {
        const Index m = y_.size();
        const Index exact_step = m <= tuning::direct_columns ? std::min(m / 4, cg_iterations) : -1;
        double energy = 0;
        y_.fill(0);
        direction_.fill(0);
        for (Index k = 0; k < 2 * cg_iterations && dot(residual_, residual_) > goal; ++k) {
            if (k != exact_step) {
                energy = turn_direction(energy);
            } else if (solve_directly()) { // CG starts afresh if rounding leaves this step short.
                energy = 0;
            } else {
                return false;
            }
            if (!step()) {
                return false;
            }
        }
        return dot(residual_, residual_) <= goal;
    }

    /// CG's next direction, under the diagonal preconditioner. Returns the residual's energy.
    double turn_direction(double previous) {
        double energy = 0;
#pragma omp simd reduction(+ : energy)
        for (Index j = 0; j < y_.size(); ++j) {
            energy += column_inverses_[j] * residual_[j] * residual_[j];
        }
        const double kept = previous != 0 ? energy / previous : 0;
#pragma omp simd
        for (Index j = 0; j < y_.size(); ++j) {
            direction_[j] = column_inverses_[j] * residual_[j] + kept * direction_[j];
        }
        return energy;
    }

    bool solve_directly() {
        Buffer<> ones(y_.size(), 1);
        for (Index i = 0; i < row_work_.size(); ++i) {
            row_work_[i] = std::sqrt(row_inverses_[i]);
        }
        for (Index j = 0; j < y_.size(); ++j) {
            image_[j] = column_inverses_[j] > 0 ? columns_[j] : 1;
        }
        if (!factor_.factorise(plan_, row_work_, ones, image_)) {
            return false;
        }
        direction_.copy_from(residual_);
        factor_.solve(direction_);
        return true;
    }

    /// Go to the minimum along the direction, or return false if rounding has left no curvature.
    bool step() {
        multiply(direction_, row_inverses_, 1, image_);
#pragma omp simd
        for (Index j = 0; j < y_.size(); ++j) {
            image_[j] = columns_[j] * direction_[j] - image_[j];
        }
        const double curvature = dot(direction_, image_);
        const double length = dot(direction_, residual_) / curvature;
        add_multiple(length, direction_, y_);
        add_multiple(-length, image_, residual_);
        return curvature > 0;
    }

    Matrix<const T> plan_;
    Buffer<> row_inverses_, row_work_;
    Buffer<> columns_, column_inverses_, y_, residual_, direction_, image_;
    Cholesky factor_;
};

} // namespace pot_accel
