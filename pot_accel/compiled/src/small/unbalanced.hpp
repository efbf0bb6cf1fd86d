// Unbalanced transport as a small problem. See `problems/unbalanced.py` for the notation.
#pragma once

#include "transport.hpp"

namespace pot_accel::small {

/// The pull on one marginal, with `k = rho / reg`. An infinite one fixes it.
struct Penalty {
    double rho, k, kappa;
    double tau; // the power in Sinkhorn's update

    Penalty(double rho, double reg)
        : rho(rho), k(rho / reg), kappa(1 / (1 + k)), tau(k < infinity ? k * kappa : 1) {}

    /// Beyond these limits the general engine takes more care of rounding.
    bool is_usual() const { return rho == infinity || (tuning::least_k <= tau && k <= 1e8); }

    /// Write Sinkhorn's step in the potential `phi`, and the target of mass one for the sums.
    void write_step(const Marginal &side, In sums, In phi, Out step, Out target) const {
        const double own = kappa / tau;
        take_logs(sums, step);
#pragma omp simd
        for (Index j = 0; j < step.size(); ++j) {
            target[j] = side.logs[j] - own * phi[j];
            step[j] = target[j] - step[j];
        }
        add_constant(step, -normalised_exp(target, target));
        scale(step, tau);
    }

    /// `-k log <weights, exp(-phi / k)>`, and the size of its terms. It overwrites `phi`.
    std::pair<double, double> soft_minimum(In weights, Out phi) const {
        const double low = lowest(phi), high = highest(phi);
        if (high - low < tuning::series_below * k) {
            const double mean = dot(weights, phi);
            add_constant(phi, -mean);
            const double rest = sum_of(phi.size(), [=, k = k](auto at) {
                return at(weights) * at(phi) * at(phi) * (0.5 - at(phi) * (1 / (6 * k)));
            });
            return {mean - rest / k, larger(-low, high)};
        }
        add_constant(phi, -low);
        scale(phi, -1 / k);
        exponentiate(phi, 0, phi);
        return {low - k * std::log(dot(weights, phi)), std::abs(low) + k};
    }
};

struct Penalties {
    double rho_a, rho_b;
    double same_mass;    // the relative difference within which the two masses count as equal
    bool reference_mass; // whether the value has the term `reg * sum(a x b)`
};

/// The objective is `softmin(phi) + softmin(psi)`, for a plan of mass one.
class Unbalanced : public Transport {
  public:
    Unbalanced(const Inputs &in, const Options &options, const Outputs &out, Penalties penalties)
        : Transport(in, options, out), on_rows_(penalties.rho_a, options.reg),
          on_columns_(penalties.rho_b, options.reg), given_(penalties) {}

    bool load(Index k) {
        set_reg(options_.reg); // The problem before may have been given up at an early stage.
        if (!(on_rows_.is_usual() && on_columns_.is_usual() && load_arrays(k)) || forbids()) {
            return false;
        }
        for (Buffer<> *vector : {&log_w_, &phi_, &row_work_}) {
            vector->resize(rows());
        }
        psi_.resize(columns());
        tol_ = tolerance_for(larger(a_.mass, b_.mass));
        return true;
    }

    // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): callers know the exact type
    void build(double gamma, In g, Point &point) {
        Transport::build(gamma, g, point);
        set_reg(1 / gamma);
        log_w_.copy_from(a_.logs);
        add_multiple(on_rows_.kappa, kernel_->top, log_w_);
        add_constant(log_w_, -highest(log_w_));
    }

    void sweep(Point &point) {
        if (!kernel_->multiply_rows(point)) {
            point.invalidate();
            return;
        }
        const Out log_kv = row_work_;
        take_logs(point.kv, log_kv);
        point.f.copy_from(log_w_);
        add_multiple(-on_rows_.tau, log_kv, point.f);
        add_multiple(1, point.f, log_kv);
        const double log_mass = normalised_exp(log_kv, point.rows);
        add_constant(point.f, -log_mass);
        kernel_->multiply_columns(point);
        add_constant(point.columns, least_column);

        write_variables(point);
        on_columns_.write_step(b_, point.columns, psi_, point.step, point.target);
        const auto [first, first_size] = on_rows_.soft_minimum(a_.weights, phi_);
        const auto [second, second_size] = on_columns_.soft_minimum(b_.weights, psi_);
        point.l1 = l1_distance(point.columns, point.target);
        point.l2 = std::sqrt(squared_distance(point.columns, point.target));
        point.dual = first + second;
        point.noise = 4 * epsilon * (1 + first_size + second_size);
        point.longest_step = largest_size(point.step);
    }

    bool newton_step(const Point &point, double radius, Out move) {
        roots_.resize(rows());
        diagonal_.resize(columns());
        for (Index i = 0; i < rows(); ++i) {
            roots_[i] = std::sqrt(on_rows_.tau * point.rows[i]) / point.kv[i];
        }
        for (Index j = 0; j < columns(); ++j) {
            const double target = point.target[j];
            move[j] = target - point.columns[j];
            diagonal_[j] = point.columns[j] + target / on_columns_.k +
                           damping(target, move[j], point.l1, radius);
        }
        return solve_hessian(point, radius, move);
    }

    void start_as_pot(Point &point) { build(kernel_->gamma, log_weights(), point); }

    /// Columns with next to no mass hardly count in the error, so they get Sinkhorn's step.
    // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method)
    void keep(const Point &point) {
        Transport::keep(point);
        for (Index j = 0; j < columns(); ++j) {
            if (point.columns[j] <
                smaller(tuning::light_per_tol * tol_, tuning::light_per_weight * b_.weights[j])) {
                dg_[j] += point.step[j];
            }
        }
        has_empty_column_ = lowest(point.columns) < 1e20 * least_column;
    }

    /// It also finds the mass, as one that overflows is left to the general engine.
    double measure() {
        measure_plan();
        phi_.copy_from(f_);
        psi_.copy_from(g_);
        add_multiple(-1, a_.logs, phi_);
        add_multiple(-1, b_.logs, psi_);
        Buffer<> row_target(rows()), column_target(columns()), column_work(columns());
        on_rows_.write_step(a_, row_sums_, phi_, row_work_, row_target);
        on_columns_.write_step(b_, column_sums_, psi_, column_work, column_target);
        softmins_ = {soft_minimum_at(on_rows_, a_, phi_, row_sums_),
                     soft_minimum_at(on_columns_, b_, psi_, column_sums_)};
        find_mass();
        const bool is_in_range = std::abs(log_mass_) < (options_.single ? 60 : 600);
        return is_in_range && !has_empty_column_ ? distance_from(row_target, column_target)
                                                 : not_a_number;
    }

    Values store(Index k) const {
        // The constants are taken from the side with the smaller k, where they lose no digits.
        const bool rows_are_soft = on_rows_.k <= on_columns_.k;
        const std::size_t soft = rows_are_soft ? 0 : 1;
        const double constant = std::log((rows_are_soft ? a_ : b_).mass) - softmins_[soft] -
                                smaller(on_rows_.k, on_columns_.k) * log_ratios_[soft];
        const double f_shift = rows_are_soft ? constant : log_mass_ - constant;
        const double mass = std::exp(log_mass_);
        store_arrays(k, mass, f_shift, log_mass_ - f_shift);

        // The dual objective, in terms that do not cancel when rho is large.
        const double logs = log_mass_ - std::log(a_.mass) - std::log(b_.mass);
        double value = options_.reg * mass * (softmins_[0] + softmins_[1] + logs - 1);
        value += given_.reference_mass ? options_.reg * a_.mass * b_.mass : 0;
        value += penalty_of_masses(on_rows_, a_.mass, log_ratios_[0]);
        value += penalty_of_masses(on_columns_, b_.mass, log_ratios_[1]);
        return {mass, value, mass * linear_};
    }

  private:
    static constexpr double least_column = 1e-150; // More than the kernel can have lost.

    void set_reg(double reg) {
        on_rows_ = {given_.rho_a, reg};
        on_columns_ = {given_.rho_b, reg};
    }

    void write_variables(const Point &point) {
        for (Index i = 0; i < rows(); ++i) {
            phi_[i] = point.f[i] - kernel_->top[i] - a_.logs[i];
        }
        for (Index j = 0; j < columns(); ++j) {
            psi_[j] = point.g[j] + kernel_->anchor[j] - b_.logs[j];
        }
    }

    /// For a small `k` one inaccurate potential would decide the soft minimum. The optimal sums
    /// attain it as `<sums, phi> + k KL(sums | weights)`, where each point counts by its mass.
    static double soft_minimum_at(const Penalty &penalty, const Marginal &side, Out phi, In sums) {
        if (penalty.k >= 1) {
            return penalty.soft_minimum(side.weights, phi).first;
        }
        const double mass = sum(sums);
        double total = 0;
        for (Index j = 0; j < phi.size(); ++j) {
            const double share = sums[j] / mass;
            total +=
                share > 0 ? share * (phi[j] + penalty.k * (std::log(share) - side.logs[j])) : 0;
        }
        return total;
    }

    /// From `sum(P) = <a, exp(-phi / k1)> = <b, exp(-psi / k2)>`.
    void find_mass() {
        const std::array<double, 2> logs{std::log(a_.mass), std::log(b_.mass)};
        const std::array<double, 2> ks{on_rows_.k, on_columns_.k};
        const bool are_equal = std::abs(a_.mass - b_.mass) <= given_.same_mass * a_.mass;
        for (const std::size_t own : {0U, 1U}) {
            const double difference = are_equal ? 0 : logs[1 - own] - logs[own];
            log_ratios_[own] = difference / (1 + ks[own] / (1 + ks[1 - own])) +
                               (logs[own] - softmins_[0] - softmins_[1]) / (1 + ks[0] + ks[1]);
        }
        const std::size_t soft = ks[0] <= ks[1] ? 0 : 1;
        log_mass_ = logs[soft] + log_ratios_[soft];
    }

    /// `rho * KL(mass * exp(t) | mass)`.
    static double penalty_of_masses(const Penalty &penalty, double mass, double t) {
        const double series = t * t * (0.5 + t * (1.0 / 3 + t * (0.125 + t / 30)));
        const double kl =
            std::abs(t) < tuning::series_below ? series : t * std::exp(t) - std::expm1(t);
        return penalty.rho < infinity ? penalty.rho * mass * kl : 0;
    }

    Penalty on_rows_, on_columns_;
    Penalties given_;
    Buffer<> log_w_; // The row scalings are `w * kv^-tau`.
    Buffer<> phi_, psi_, row_work_;
    bool has_empty_column_ =
        false; // whether some column is too light for the kernel to tell its potential
    std::array<double, 2> softmins_{}, log_ratios_{};
    double log_mass_ = 0;
};

} // namespace pot_accel::small
