// A barycenter as a small problem. See `problems/barycenter.py`.
#pragma once

#include "../kernels/spread.hpp"
#include "batch.hpp"
#include "repeated.hpp"

namespace pot_accel::small {

struct BarycenterInputs {
    Summands costs;
    Matrix<const double> histograms; // a row for each
    In weights;
    double mass_slack; // the relative difference of masses that rounding explains
};

struct BarycenterOutputs {
    Out barycenter;
    Matrix<double> f, g; // a row for each histogram
};

/// The objective is `sum(w[k] * <A[k], f[k]>)`, with the rows balanced and `sum(w[k] * g[k]) = 0`.
/// Every plan has mass one.
class Barycenter {
  public:
    /// Its Newton steps are the general engine's, which these sweeps are as quick as.
    static constexpr bool has_hessian = false;
    static constexpr bool has_moving_weights = true;
    static double newton_sweeps() { return 1500; }
    static bool anneals() { return true; }

    Barycenter(const BarycenterInputs &in, const Options &options, const BarycenterOutputs &out)
        : in_(in), options_(options), out_(out), count_(in.weights.size()),
          kernel_(in.costs, count_, in.histograms.columns(), out.barycenter.size()),
          shares_(in.weights), a_(in.histograms.flat()), zeros_(columns(), 0), weights_(columns()),
          kept_(columns()), log_mean_(out.barycenter.size()), mean_(out.barycenter.size()) {}

    Index rows() const { return in_.histograms.flat().size(); }
    Index columns() const { return count_ * out_.barycenter.size(); }
    In anchor() const { return kernel_.anchor; }
    In log_weights() const { return zeros_; }
    static In warm_start() { return {}; }
    static bool forbids() { return false; }
    double spread() const { return spread_; }
    double tolerance() const { return tol_; }
    double entropy() const { return std::log(static_cast<double>(columns())); }

    bool load(Index /*k*/) {
        for (const Matrix<const double> &costs : in_.costs) {
            if (const Survey found = survey(costs); found.invalid || found.forbidden) {
                return false;
            }
            spread_ += spread_of(costs, tuning::tie);
        }
        scale(shares_, 1 / sum(in_.weights));
        if (!(lowest(in_.weights) > 0 && lowest(shares_) > tuning::negligible_share &&
              normalise_histograms())) {
            return false;
        }
        tol_ = larger(options_.tol, std::sqrt(2 * dot(a_, a_)) * options_.least_error);
        return true;
    }

    void build(double gamma, In g, Point &point) {
        point.g.copy_from(g);
        centre(point.g);
        is_built_ = kernel_.build(gamma, point.g);
        point.g.fill(0);
    }

    void sweep(Point &point) {
        centre(point.g);
        // What is far below the tolerance counts as this much, so no step there is huge.
        if (!compare_columns(point, 1e-3 * tol_ / static_cast<double>(mean_.size()))) {
            point.invalidate();
            return;
        }
        for (Index k = 0; k < count_; ++k) {
            add_multiple(-1, log_mean_, kernel_.by_plan(point.step)[k]);
        }
        scale(point.step, -1);
        centre(point.step);
        take_logs(point.kv, point.f);
        point.dual = point.noise = 0;
        for (Index k = 0; k < count_; ++k) {
            const In a = kernel_.by_plan(a_)[k], logs = kernel_.by_plan(point.f)[k];
            const double size =
                sum_of(a.size(), [=](auto at) { return at(a) * magnitude(at(logs)); });
            point.dual -= shares_[k] * dot(a, logs);
            point.noise += shares_[k] * 4 * epsilon * (1 + size);
        }
        point.longest_step = largest_size(point.step);
    }

    /// The columns' target, raised a little where it is far below the error.
    In weights(const Point &point) {
        const double background = 1e-3 * smaller(point.l1, 1.0) / static_cast<double>(mean_.size());
        for (Index k = 0; k < count_; ++k) {
            const Out own = kernel_.by_plan(weights_)[k];
            own.fill(shares_[k] * background);
            add_multiple(shares_[k], point.target.first(own.size()), own);
        }
        return weights_;
    }

    void start_as_pot(Point &point) { build(1 / options_.reg, zeros_, point); }

    void keep(const Point &point) {
        kept_.copy_from(anchor());
        add_multiple(1, point.g, kept_);
    }

    /// On a kernel that is built at the very potentials.
    double measure() {
        final_.resize(rows(), columns());
        build(1 / options_.reg, kept_, final_);
        return compare_columns(final_, least_sum) ? final_.l2 : not_a_number;
    }

    Values store(Index /*k*/) const {
        const Out f = out_.f.flat();
        for (Index i = 0; i < f.size(); ++i) {
            const double log_a = a_[i] > 0 ? std::log(mass_ * a_[i]) : -infinity;
            f[i] = log_a - fast_log(final_.kv[i]) - kernel_.top[i];
        }
        out_.g.flat().copy_from(anchor());
        out_.barycenter.copy_from(mean_);
        scale(out_.barycenter, mass_);
        return {mass_, not_a_number, not_a_number};
    }

  private:
    /// Returns false unless they are valid and of equal mass.
    bool normalise_histograms() {
        double least = infinity, most = 0;
        for (Index k = 0; k < count_; ++k) {
            const Out a = kernel_.by_plan(a_)[k];
            const double mass = sum(a);
            if (!(mass > 1e-300 && mass < infinity && lowest(a) >= 0)) {
                return false;
            }
            least = smaller(mass, least);
            most = larger(mass, most);
            mass_ += mass / static_cast<double>(count_);
            scale(a, 1 / mass);
        }
        return most - least <= in_.mass_slack * most;
    }

    void write_weighted_sum(In all, Out out) const {
        out.fill(0);
        for (Index k = 0; k < count_; ++k) {
            add_multiple(shares_[k], kernel_.by_plan(all)[k], out);
        }
    }

    /// Make the weighted sum zero. This overwrites `log_mean_`.
    void centre(Out all) {
        write_weighted_sum(all, log_mean_);
        for (Index k = 0; k < count_; ++k) {
            add_multiple(-1, log_mean_, kernel_.by_plan(all)[k]);
        }
    }

    /// Find the plans' columns plus a floor, their geometric mean and the errors. `step` gets the
    /// columns' logarithms. Returns false where the kernel is not valid.
    bool compare_columns(Point &point, double floor) {
        if (!is_built_ || !kernel_.multiply(a_, point)) {
            return false;
        }
        add_constant(point.columns, floor);
        take_logs(point.columns, point.step);
        write_weighted_sum(point.step, log_mean_);
        add_constant(log_mean_, -normalised_exp(log_mean_, mean_));
        point.target.first(mean_.size()).copy_from(mean_);
        double l1 = 0, square = 0;
        for (Index k = 0; k < count_; ++k) {
            l1 += l1_distance(kernel_.by_plan(point.columns)[k], mean_);
            square += squared_distance(kernel_.by_plan(point.columns)[k], mean_);
        }
        point.l1 = l1 / static_cast<double>(count_);
        point.l2 = std::sqrt(square);
        return true;
    }

    const BarycenterInputs &in_;
    const Options &options_;
    const BarycenterOutputs &out_;
    Index count_;
    RepeatedKernel kernel_;
    bool is_built_ = false;
    Buffer<> shares_, a_; // the weights and the histograms, at mass one
    double mass_ = 0, spread_ = 0, tol_ = 0;
    Buffer<> zeros_, weights_, kept_, log_mean_, mean_;
    Point final_;
};

} // namespace pot_accel::small
