// Balanced entropic transport as a small problem. See `problems/entropic.py`.
#pragma once

#include "transport.hpp"

namespace pot_accel::small {

/// The objective is `<a, f> + <b, g> - sum(P)`, with the rows balanced.
class Balanced : public Transport {
  public:
    /// The masses may differ by `mass_slack` of themselves, which is put down to rounding.
    Balanced(const Inputs &in, const Options &options, const Outputs &out, double mass_slack)
        : Transport(in, options, out), mass_slack_(mass_slack) {}

    bool load(Index k) {
        if (!load_arrays(k) || !(std::abs(a_.mass - b_.mass) <= mass_slack_ * a_.mass)) {
            return false;
        }
        tol_ = tolerance_for(a_.mass);
        return true;
    }

    void sweep(Point &point) const {
        const In a = a_.weights, b = b_.weights;
        if (!kernel_->multiply(a, -1, point)) {
            point.invalidate();
            return;
        }
#pragma omp simd
        for (Index i = 0; i < a.size(); ++i) {
            point.f[i] = a[i] / point.kv[i];
        }
        take_logs(point.f, point.f);
        raise_to_floor(point.columns, b, column_floor);
        point.take(summarise({a, point.f, a}, {b, point.g, point.columns}, point.step));
    }

    /// That of `solver.hpp`, in the scalings. Most of a tiny sweep is its `exp` and `log`.
    template <class Test> friend void iterate_plainly(Balanced &self, Point &point, Test goes_on) {
        const In a = self.a_.weights, b = self.b_.weights;
        const Out v = point.v, columns = point.columns;
        scaling(point.g, v);
        while (true) {
            self.kernel_->multiply_scaling(a, -1, point);
            point.l2 = std::sqrt(squared_distance(columns, b));
            if (!goes_on()) {
                break;
            }
#pragma omp simd
            for (Index j = 0; j < b.size(); ++j) {
                v[j] *= b[j] / columns[j];
            }
        }
        take_logs(v, point.g);
        self.sweep(point); // It finds a kernel that is no longer valid.
    }

    bool newton_step(const Point &point, double radius, Out move) {
        roots_.resize(rows());
        diagonal_.resize(columns());
        for (Index i = 0; i < rows(); ++i) {
            roots_[i] = std::sqrt(a_.weights[i]) / point.kv[i];
        }
        for (Index j = 0; j < columns(); ++j) {
            move[j] = b_.weights[j] - point.columns[j];
            diagonal_[j] = point.columns[j] + damping(b_.weights[j], move[j], point.l1, radius);
        }
        return solve_hessian(point, radius, move);
    }

    /// After POT's first update of the columns, from zero potentials or from the warm start.
    void start_as_pot(Point &point) {
        Buffer<> f(rows(), 0);
        if (options_.rows_first) {
            Buffer<> zeros(columns(), 0);
            balance_rows(in_.warm ? start_g_ : zeros, point, f);
        } else if (in_.warm) {
            f.copy_from(start_f_);
        }
        if (!balance_columns(f, point)) {
            Buffer<> g(columns(), -infinity);
            column_tops(costs_, kernel_->gamma, f, g);
            scale(g, -1);
            build_own_kernel(kernel_->gamma, g);
            balance_columns(f, point);
        }
    }

    /// A plan that is cut off has the marginal exact that POT's iteration updates last.
    // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): callers know the exact type
    void keep(const Point &point) {
        Transport::keep(point);
        if (options_.rows_first && point.l2 > tol_) {
            add_multiple(1, point.step, dg_);
        }
    }

    double measure() {
        measure_plan();
        return distance_from(a_.weights, b_.weights);
    }

    Values store(Index k) const {
        // Since log P = f + g - M / reg, the costs cancel in <P, M> / reg + KL(P | a x b).
        double value = 0;
        for (Index i = 0; i < rows(); ++i) {
            value += row_sums_[i] * (f_[i] - a_.logs[i]);
        }
        for (Index j = 0; j < columns(); ++j) {
            value += column_sums_[j] * (g_[j] - b_.logs[j]);
        }
        const double mass = a_.mass, log_mass = std::log(mass);
        const double shift = (dot(b_.weights, g_) - dot(a_.weights, f_)) / 2; // <a, f> = <b, g>
        store_arrays(k, mass, log_mass / 2 + shift, log_mass / 2 - shift);
        return {mass, options_.reg * mass * (value - log_mass), mass * linear_};
    }

  private:
    /// Write the row potential that balances the rows against `g`. The point is used up.
    void balance_rows(In g, Point &point, Out f) {
        point.g.copy_from(g);
        add_multiple(-1, anchor(), point.g);
        if (!kernel_->multiply(a_.weights, -1, point)) {
            build_own_kernel(kernel_->gamma, g);
            point.g.fill(0);
            kernel_->multiply(a_.weights, -1, point);
        }
        for (Index i = 0; i < rows(); ++i) {
            f[i] = fast_log(a_.weights[i] / point.kv[i]) - kernel_->top[i];
        }
    }

    /// Place the point where the columns are balanced against `f`, up to a constant. Returns
    /// whether the kernel is valid there, and leaves room for the iterations to come.
    bool balance_columns(In f, Point &point) const {
        const Out u = point.f;
        u.copy_from(f);
        add_multiple(1, kernel_->top, u);
        exponentiate(u, highest(u), u);
        point.g.fill(0);
        kernel_->multiply(u, 0, point);
#pragma omp simd
        for (Index j = 0; j < columns(); ++j) {
            point.g[j] = fast_log(b_.weights[j] / point.columns[j]);
        }
        return scaling(point.g, point.v) <= max_drift / 2;
    }

    double mass_slack_;
};

} // namespace pot_accel::small
