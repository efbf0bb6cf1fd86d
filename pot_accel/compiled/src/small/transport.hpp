// What all small problems with one plan share: their input, their kernel and their check.
#pragma once

#include "../kernels/spread.hpp"
#include "../linalg/cholesky.hpp"
#include "batch.hpp"
#include "kernel.hpp"
#include "marginal.hpp"

namespace pot_accel::small {

/// An input of length one serves all problems of a batch.
struct Inputs {
    Stack<const double> costs;
    Matrix<const double> a, b;
    bool warm = false; // whether the potentials of the outputs hold a start
};

struct Outputs {
    Stack<double> plans; // none, if they are not kept
    Matrix<double> f, g;
};

/// A cost matrix between the points of positive weight. A subclass gives the objective.
class Transport {
  public:
    static constexpr bool has_hessian = true, has_moving_weights = false;
    static constexpr int backtracks = tuning::backtracks;

    Transport(const Inputs &in, const Options &options, const Outputs &out)
        : in_(in), options_(options), out_(out) {}

    Index rows() const { return a_.size(); }
    Index columns() const { return b_.size(); }
    In weights(const Point & /*point*/) const { return b_.weights; }
    In log_weights() const { return b_.logs; }
    In anchor() const { return kernel_->anchor; }
    In warm_start() const { return in_.warm ? In(start_g_) : In(); }
    double entropy() const { return smaller(a_.entropy(), b_.entropy()); }
    double spread() const { return spread_; }
    double tolerance() const { return tol_; }
    bool forbids() const { return forbids_; }

    bool is_narrow() const { return columns() <= tuning::direct_columns; }
    bool anneals() const { return is_narrow(); }

    double newton_sweeps() const {
        constexpr double per_column = 0.7, with_sparse_factors = 100;
        const double with_dense_factors = Pace::watch + per_column * static_cast<double>(columns());
        return is_narrow() ? with_dense_factors : with_sparse_factors;
    }

    void build(double gamma, In g, Point &point) {
        // Problems with the same cost that need no annealing can all use one kernel.
        const bool is_cold = g.begin() == log_weights().begin();
        if (is_cold && is_whole() && in_.costs.count() < out_.f.rows()) {
            share_kernel(gamma);
            point.g.copy_from(g);
        } else {
            build_own_kernel(gamma, g);
            point.g.fill(0);
        }
    }

    void keep(const Point &point) {
        const auto assign = [](Buffer<> &target, In values) {
            target.resize(values.size());
            target.copy_from(values);
        };
        assign(f_, kernel_->top);
        scale(f_, -1);
        assign(g_, kernel_->anchor);
        assign(df_, point.f);
        assign(dg_, point.g);
        kept_kernel_ = kernel_;
    }

  protected:
    bool is_whole() const { return a_.is_whole && b_.is_whole; }

    /// Take problem `k` of the batch. Returns false if it is unusual.
    bool load_arrays(Index k) {
        if (!a_.load(in_.a.of_problem(k)) || !b_.load(in_.b.of_problem(k))) {
            return false;
        }
        if (in_.warm && !(a_.gather(out_.f[k], start_f_) && b_.gather(out_.g[k], start_g_))) {
            return false;
        }
        choose_plan(k);
        return load_costs(in_.costs.of_problem(k));
    }

    /// The l2 error to reach for a plan of mass one, if the caller's has this mass.
    double tolerance_for(double mass) const {
        const double norm = std::sqrt(dot(a_.weights, a_.weights) + dot(b_.weights, b_.weights));
        const double wanted = options_.tol / larger(options_.absolute_tol ? mass : 1, 1.0);
        return larger(wanted, norm * options_.least_error);
    }

    void build_own_kernel(double gamma, In g) {
        const bool plan_has_room = plan_.rows() == rows(); // The plan is written last.
        if (!plan_has_room) {
            kernel_memory_.resize(rows(), columns());
        }
        own_kernel_.build(costs_, gamma, g, plan_has_room ? plan_ : Matrix<double>(kernel_memory_));
        kernel_ = &own_kernel_;
        kept_kernel_ = nullptr;
    }

    /// Write the kept point's plan and sums. Its whole potentials are then `f_` and `g_`.
    void measure_plan() {
        row_sums_.resize(rows());
        column_sums_.resize(columns());
        column_sums_.fill(0);
        options_.single ? write_plan<float>() : write_plan<double>();
        add_multiple(1, df_, f_);
        add_multiple(1, dg_, g_);
    }

    /// The l2 distance of the measured sums from their targets.
    double distance_from(In row_target, In column_target) const {
        return std::sqrt(squared_distance(row_sums_, row_target) +
                         squared_distance(column_sums_, column_target));
    }

    /// Write the plan times `mass` and the shifted potentials, for all of the caller's points.
    void store_arrays(Index k, double mass, double f_shift, double g_shift) const {
        a_.scatter(f_, f_shift, out_.f[k]);
        b_.scatter(g_, g_shift, out_.g[k]);
        if (out_.plans.count() == 0) {
            return;
        }
        if (std::abs(mass - 1) > options_.rounding()) {
            scale(plan_.flat(), mass);
        }
        if (!is_whole()) {
            const Matrix<double> whole = out_.plans[k];
            whole.flat().fill(0);
            for (Index i = 0; i < rows(); ++i) {
                for (Index j = 0; j < columns(); ++j) {
                    whole[a_.support[i]][b_.support[j]] = plan_[i][j];
                }
            }
        }
    }

    /// The damping of a column in Newton's step. The Hessian is a Laplacian, so by the maximum
    /// principle it keeps every potential within the radius.
    static double damping(double target, double residual, double l1, double radius) {
        return (std::abs(residual) + (tuning::even * l1 + epsilon) * target) / radius;
    }

    /// Overwrite `x` with its solution for `diag(diagonal_) - R' R`, where `R` is the kernel with
    /// the scalings `roots_` and the point's `v`. No entry is left beyond the radius.
    bool solve_hessian(const Point &point, double radius, Out x) {
        if (!factor_.factorise<double>(kernel_->entries, roots_, point.v, diagonal_)) {
            return false;
        }
        factor_.solve(x);
        for (double &entry : x) {
            entry = std::clamp(entry, -radius, radius);
        }
        return true;
    }

    const Inputs &in_;
    const Options &options_;
    const Outputs &out_;

    Marginal a_, b_;
    Buffer<> start_f_, start_g_;
    Matrix<const double> costs_;
    double tol_ = 0;
    const Kernel *kernel_ = nullptr;
    Buffer<> roots_, diagonal_;
    Cholesky factor_;

    Buffer<> f_, g_, df_, dg_; // the kept point
    Buffer<> row_sums_, column_sums_;
    double linear_ = 0;

  private:
    /// The kernel has every entry, so the plan needs no further `exp` as long as that stands.
    template <class Rounded> void write_plan() {
        if (kept_kernel_ == nullptr) {
            linear_ = pot_accel::measure<Rounded>(costs_, 1 / options_.reg, {f_, g_, df_, dg_},
                                                  plan_, row_sums_, column_sums_);
            return;
        }
        Buffer<> u(rows()), v(columns()), entries(columns());
        exponentiate(df_, 0, u);
        exponentiate(dg_, 0, v);
        linear_ = 0;
        if (out_.plans.count() == 0 && !forbids_) {
            write_sums(u, v);
            return;
        }
        for (Index i = 0; i < rows(); ++i) {
            const In K = kept_kernel_->entries[i];
#pragma omp simd
            for (Index j = 0; j < columns(); ++j) {
                entries[j] = u[i] * v[j] * K[j];
            }
            linear_ += record_row<Rounded>(entries, costs_[i], plan_.of_problem(i), row_sums_[i],
                                           column_sums_);
        }
    }

    /// The same for a plan that is not kept.
    void write_sums(In u, In v) {
        const Matrix<const double> kernel = kept_kernel_->entries;
        dense_product<double, double>(kernel, v, {u, 0, row_sums_}, column_sums_);
        write_products(row_sums_, u, row_sums_);
        write_products(column_sums_, v, column_sums_);
        for (Index i = 0; i < rows(); ++i) {
            const In K = kernel[i], M = costs_[i];
            linear_ += u[i] * sum_of(v.size(), [=](auto at) { return at(K) * at(M) * at(v); });
        }
    }

    bool load_costs(Matrix<const double> whole) {
        if (is_whole() && whole.flat().begin() == costs_.flat().begin()) {
            return true; // The last problem had the same.
        }
        const Survey found = survey(whole);
        if (found.invalid) {
            return false;
        }
        forbids_ = found.forbidden;
        costs_ = whole;
        if (!is_whole()) {
            cost_memory_.resize(rows(), columns());
            for (Index i = 0; i < rows(); ++i) {
                for (Index j = 0; j < columns(); ++j) {
                    cost_memory_[i][j] = whole[a_.support[i]][b_.support[j]];
                }
            }
            costs_ = cost_memory_;
        }
        spread_ = spread_of(costs_, tuning::tie);
        return true;
    }

    void choose_plan(Index k) {
        const bool is_kept = out_.plans.count() > 0;
        if (is_kept && is_whole()) {
            plan_ = out_.plans[k];
        } else {
            plan_memory_.resize(is_kept ? rows() : 1, columns());
            plan_ = plan_memory_;
        }
    }

    void share_kernel(double gamma) {
        if (shared_kernel_.gamma != gamma) {
            shared_memory_.resize(rows(), columns());
            shared_kernel_.build(costs_, gamma, Buffer<>(columns(), 0), shared_memory_);
        }
        kernel_ = &shared_kernel_;
    }

    double spread_ = 0;
    bool forbids_ = false;
    Matrix<double> plan_;                 // One row stands for all if plans are not kept.
    const Kernel *kept_kernel_ = nullptr; // that of the kept point, until it is built again
    Kernel own_kernel_, shared_kernel_;
    MatrixBuffer<> cost_memory_, plan_memory_, kernel_memory_, shared_memory_;
};

} // namespace pot_accel::small
