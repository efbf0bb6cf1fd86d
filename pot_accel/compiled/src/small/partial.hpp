// Partial transport as a small problem. See `problems/partial.py` for the notation.
#pragma once

#include "../steps/level.hpp"
#include "transport.hpp"

namespace pot_accel::small {

// NOLINTBEGIN(bugprone-derived-method-shadowing-base-method): callers know the exact type

/// The objective is `<a, f - level> + <b, g> + level`, for a plan of mass one and `g <= 0`.
class Partial : public Transport {
  public:
    static constexpr int backtracks = tuning::fine_backtracks;

    Partial(const Inputs &in, const Options &options, const Outputs &out, double mass)
        : Transport(in, options, out), mass_(mass) {}

    bool load(Index k) {
        if (!load_arrays(k) || forbids() || !(mass_ > 0 && mass_ <= smaller(a_.mass, b_.mass))) {
            return false;
        }
        entropy_ = Transport::entropy();
        row_slack_ = turn_into_bounds(a_);
        column_slack_ = turn_into_bounds(b_);
        zeros_ = Buffer<>(columns(), 0);
        fills_.resize(rows());
        if (in_.warm) {
            add_constant(start_g_, -highest(start_g_));
        }
        tol_ = tolerance_for(mass_);
        return true;
    }

    In log_weights() const { return zeros_; }
    double entropy() const { return entropy_; }

    void build(double gamma, In g, Point &point) {
        Buffer<> admissible(g);
        make_admissible(zeros_, admissible);
        Transport::build(gamma, admissible, point);
        origin_ = not_a_number;
    }

    void sweep(Point &point) {
        make_admissible(anchor(), point.g);
        if (!kernel_->multiply_rows(point)) {
            point.invalidate();
            return;
        }
        const In a = a_.weights, b = b_.weights, g = point.g, fills = fills_;
        const double level = fill_rows(point);
        kernel_->multiply_columns(point);
        raise_to_floor(point.columns, b, column_floor);

        take_logs(point.columns, point.step);
        for (Index j = 0; j < columns(); ++j) {
            point.step[j] = smaller(b_.logs[j] - point.step[j], dual_slack(point, j));
        }
        exponentiate(point.step, 0, point.target);
        write_products(point.target, point.columns, point.target);
        point.l1 = l1_distance(point.columns, point.target);
        point.l2 = std::sqrt(squared_distance(point.columns, point.target));
        point.longest_step = largest_size(point.step);
        const double full =
            sum_of(rows(), [=](auto at) { return at(a) * smaller(at(fills) - level, 0 * at(a)); });
        const double size = sum_of(columns(), [=](auto at) { return at(b) * magnitude(at(g)); });
        point.dual = full + dot(b, g) + level;
        point.noise = 4 * epsilon * (1 - full + size + std::abs(level));
    }

    /// The rows that are not full act as one, which adds a term of rank one to the Hessian.
    bool newton_step(const Point &point, double radius, Out move) {
        roots_.resize(rows());
        diagonal_.resize(columns());
        Buffer<> v(columns()), shared(columns(), 0);
        double shared_mass = 0;
        for (Index i = 0; i < rows(); ++i) {
            const bool is_full = point.rows[i] == a_.weights[i];
            roots_[i] = is_full ? std::sqrt(point.rows[i]) / point.kv[i] : 0;
            if (!is_full) {
                add_multiple(point.rows[i] / point.kv[i], kernel_->entries[i], shared);
                shared_mass += point.rows[i];
            }
        }
        for (Index j = 0; j < columns(); ++j) {
            const bool is_full = point.step[j] < dual_slack(point, j);
            v[j] = is_full ? point.v[j] : 0;
            move[j] = is_full ? point.target[j] - point.columns[j] : 0;
            diagonal_[j] = point.columns[j] + damping(point.target[j], move[j], point.l1, radius);
        }
        if (!factor_.factorise<double>(kernel_->entries, roots_, v, diagonal_)) {
            return false;
        }
        write_products(shared, v, shared);
        Buffer<> solved_shared(In{shared});
        factor_.solve(solved_shared);
        factor_.solve(move);
        if (const double rest = shared_mass - dot(shared, solved_shared);
            rest > 1e-14 * shared_mass) {
            add_multiple(dot(shared, move) / rest, In(solved_shared), move); // Sherman and Morrison
        }
        for (Index j = 0; j < columns(); ++j) {
            move[j] = v[j] > 0 ? std::clamp(move[j], -radius, radius) : point.step[j];
        }
        return true;
    }

    void start_as_pot(Point &point) { build(kernel_->gamma, zeros_, point); }

    /// It leaves `g` with a greatest entry of zero, and `f` at its greatest where a row is not
    /// full.
    double measure() {
        measure_plan();
        const double top = highest(g_);
        add_constant(g_, -top);
        add_constant(f_, top);
        Index fullest = 0; // the row whose potential has the highest lower bound
        const auto rounding = [&](Index i) {
            return tuning::equal_potentials * epsilon * (std::abs(f_[i]) + std::abs(df_[i]));
        };
        for (Index i = 0; i < rows(); ++i) {
            fullest = f_[i] - rounding(i) > f_[fullest] - rounding(fullest) ? i : fullest;
        }
        const double level = f_[fullest], margin = rounding(fullest);
        for (Index i = 0; i < rows(); ++i) {
            f_[i] = level - f_[i] > margin + rounding(i) ? f_[i] : level;
        }
        const double lack = larger(std::abs(sum(row_sums_) - 1) - options_.least_error, 0.0);
        return std::hypot(lack, distance_from(target_of(a_.weights, row_sums_, f_),
                                              target_of(b_.weights, column_sums_, g_)));
    }

    Values store(Index k) const {
        const double log_mass = std::log(mass_);
        store_arrays(k, mass_, log_mass, 0);
        const double value = dot(row_sums_, f_) + dot(column_sums_, g_) + log_mass;
        return {mass_, options_.reg * mass_ * value, mass_ * linear_};
    }

  private:
    static constexpr double emptiest = -72; // nats: emptier rows would make products subnormal

    /// For a plan of mass one, which never reaches a bound of two. Returns their slack.
    double turn_into_bounds(Marginal &side) const {
        for (double &weight : side.weights) {
            weight = smaller(weight * side.mass / mass_, tuning::loosest_bound);
        }
        take_logs(side.weights, side.logs);
        return slack_of(side.weights);
    }

    /// How far a column's potential may rise.
    double dual_slack(const Point &point, Index j) const {
        return column_slack_ > 0 ? -anchor()[j] - point.g[j] : infinity;
    }

    /// Cut `origin + g` to zero, and raise it until it gets there somewhere.
    void make_admissible(In origin, Out g) const {
        if (column_slack_ == 0) {
            return;
        }
        const double top = max_of(g.size(), [=](auto at) { return at(origin) + at(g); });
        const double rise = larger(-top, 0.0);
        for (Index j = 0; j < g.size(); ++j) {
            g[j] =
                origin[j] + g[j] == top && top < 0 ? -origin[j] : smaller(g[j] + rise, -origin[j]);
        }
    }

    /// Write the point's `f` and `rows`, and return their level less that of the stage's start.
    double fill_rows(Point &point) {
        take_logs(point.kv, point.f);
        scale(point.f, -1);
        add_multiple(1, a_.logs, point.f);
        if (std::isnan(origin_)) {
            origin_ = 0;
            origin_ = write_fills(point);
        }
        const double level = write_fills(point);
        for (Index i = 0; i < rows(); ++i) {
            const double below = smaller(level - fills_[i], 0.0);
            point.f[i] += below;
            point.rows[i] = larger(below, emptiest);
        }
        exponentiate(point.rows, 0, point.rows);
        write_products(point.rows, a_.weights, point.rows);
        return level;
    }

    double write_fills(const Point &point) {
        for (Index i = 0; i < rows(); ++i) {
            fills_[i] = point.f[i] - (kernel_->top[i] + origin_);
        }
        return find_level(a_.weights, fills_, row_slack_);
    }

    /// The sums that lines would have at the greatest potential, or else their bounds.
    static Buffer<> target_of(In bounds, In sums, In potential) {
        Buffer<> target(bounds.size());
        const double top = highest(potential);
        for (Index k = 0; k < target.size(); ++k) {
            target[k] = smaller(sums[k] * std::exp(smaller(top - potential[k], 700.0)), bounds[k]);
        }
        return target;
    }

    double mass_, entropy_ = 0, row_slack_ = 0, column_slack_ = 0;
    double origin_ =
        0; // Levels are measured from the stage's first, so that they keep their digits.
    Buffer<> zeros_, fills_;
};

// NOLINTEND(bugprone-derived-method-shadowing-base-method)

} // namespace pot_accel::small
