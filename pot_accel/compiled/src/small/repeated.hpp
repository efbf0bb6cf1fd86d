// The kernels of several plans on one cost. See `costs/repeated.py`.
#pragma once

#include "../kernels/gibbs.hpp"
#include "kernel.hpp"

namespace pot_accel::small {

/// The plans share one kernel for as long as their potentials fit in its range, and else each has
/// its own. Vectors have the plans' entries end to end.
class RepeatedKernel {
  public:
    RepeatedKernel(const Summands &summands, Index count, Index n, Index m)
        : anchor(count * m), top(count * n), summands_(summands), count_(count), n_(n), m_(m),
          scalings_(count * m), scaled_(count * m), row_scalings_(count * n) {}

    /// Returns false if the plans' own kernels are needed, and would be too large.
    bool build(double gamma, In g) {
        constexpr double widest_shared = 350; // nats; with the drift, all sums stay far above zero
        constexpr Index most_entries = 1 << 21;
        anchor.copy_from(g);
        is_shared_ = true;
        for (Index k = 0; k < count_; ++k) {
            const In own = by_plan(anchor)[k];
            is_shared_ = is_shared_ && highest(own) - lowest(own) <= widest_shared;
        }
        if (is_shared_) {
            build_shared(gamma);
        } else if (count_ * n_ * m_ <= most_entries) {
            build_each(gamma);
        } else {
            return false;
        }
        return true;
    }

    /// As `Kernel::multiply`, with the rows balanced to `a`.
    bool multiply(In a, Point &point) {
        if (!(scaling(point.g, point.v) <= max_drift)) {
            return false;
        }
        constexpr Index few = 4; // plans, which gain nothing from a product of matrices
        if (is_shared_) {
            write_products(scalings_, point.v, scaled_);
        }
        const In v = is_shared_ ? scaled_ : point.v;
        if (is_shared_ && (count_ > few || summands_.size() > 1)) {
            gibbs_.apply(by_plan(v), false, by_plan(point.kv));
#pragma omp simd
            for (Index i = 0; i < a.size(); ++i) {
                row_scalings_[i] = a[i] / point.kv[i];
            }
            gibbs_.apply(by_plan(row_scalings_), true, by_plan(point.columns));
        } else {
            point.columns.fill(least_sum);
            for (Index k = 0; k < count_; ++k) {
                const RowScaling row_scaling{by_plan(a)[k], -1, by_plan(point.kv)[k]};
                dense_product<double, double>(
                    is_shared_ ? gibbs_.matrix() : Matrix<const double>(each(k)), by_plan(v)[k],
                    row_scaling, by_plan(point.columns)[k]);
            }
        }
        write_products(point.columns, v, point.columns);
        return true;
    }

    /// A vector as a matrix with a row for each plan.
    template <class T> Matrix<T> by_plan(Span<T> all) const {
        return {all.begin(), count_, all.size() / count_};
    }
    Matrix<double> by_plan(Buffer<> &all) const { return by_plan(all.span()); }

    Buffer<> anchor, top; // as in `Kernel`

  private:
    Matrix<double> each(Index k) { return Stack(entries_.begin(), count_, n_, m_)[k]; }

    void build_shared(double gamma) {
        if (gibbs_.gamma != gamma) {
            gibbs_.build(summands_, gamma);
        }
        for (Index k = 0; k < count_; ++k) {
            const double peak = highest(by_plan(anchor)[k]);
            exponentiate(by_plan(anchor)[k], peak, by_plan(scalings_)[k]);
            by_plan(top)[k].fill(peak);
            add_multiple(1, gibbs_.top, by_plan(top)[k]);
        }
    }

    void build_each(double gamma) {
        entries_.resize(count_ * n_ * m_);
        if (summands_.size() > 1 && whole_cost_.rows() == 0) {
            write_whole_cost();
        }
        const Matrix<const double> costs =
            summands_.size() > 1 ? Matrix<const double>(whole_cost_) : summands_[0];
        for (Index k = 0; k < count_; ++k) {
            fill_kernel(costs, gamma, by_plan(anchor)[k], by_plan(top)[k], each(k));
        }
    }

    void write_whole_cost() {
        whole_cost_.resize(n_, m_);
        for (Index i = 0; i < n_; ++i) {
            Buffer<> row(1, 0);
            Index stride = n_;
            for (const Matrix<const double> &costs : summands_) {
                stride /= costs.rows();
                add_axis(row, costs[i / stride % costs.rows()]);
            }
            whole_cost_[i].copy_from(row);
        }
    }

    const Summands &summands_;
    Index count_, n_, m_;
    bool is_shared_ = true;
    Gibbs gibbs_;
    Buffer<> scalings_; // of the anchor, over each plan's largest
    Buffer<> scaled_, row_scalings_;
    MatrixBuffer<> whole_cost_;
    Buffer<> entries_; // of the plans' own kernels
};

} // namespace pot_accel::small
