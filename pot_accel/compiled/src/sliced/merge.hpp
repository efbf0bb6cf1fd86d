// Transport on a line, with the cost `|u - v|^p`: the merge of two samples that are in order.
#pragma once

#include "../base/vectors.hpp"

namespace pot_accel::sliced {

using Order = Span<const std::int64_t>;

template <class T> struct Sample {
    Span<const T> values;
    Order order;       // empty if the values are sorted
    In weights;        // empty if they are uniform
    Span<T> slopes;    // for the cost's derivatives in the values, if they are wanted
    Out weight_slopes; // and in the weights

    Index at(Index rank) const { return order.empty() ? rank : order[rank]; }
};

/// The `n + m - 1` entries of the plan, by the ranks of their ends.
///
/// As in POT, the last point of the lighter sample makes up for any difference of the masses.
class Staircase {
  public:
    template <class T> void merge(const Sample<T> &u, const Sample<T> &v) {
        const Index count = u.values.size() + v.values.size() - 1;
        const double mass = write_ends(u, row_ends_), other = write_ends(v, column_ends_);
        if (std::abs(mass - other) <= same_mass * mass) {
            stretch_last_weight(mass, larger(mass, other), row_ends_);
            stretch_last_weight(other, larger(mass, other), column_ends_);
        }
        rows.resize(count);
        masses.resize(count);
        double done = 0;
        for (Index k = 0, i = 0; k < count; ++k) {
            const double row_end = row_ends_[i], column_end = column_ends_[k - i];
            const double end = k + 1 < count ? smaller(row_end, column_end) : larger(mass, other);
            rows[k] = i;
            masses[k] = end - std::exchange(done, end);
            i += static_cast<Index>(row_end < column_end);
        }
        rows_are_heavier = mass > other;
    }

    Buffer<std::int64_t> rows; // The column of entry `k` is `k - rows[k]`.
    Buffer<> masses;
    bool rows_are_heavier = false;

  private:
    static constexpr double same_mass = 1e-6; // to rounding, in float32

    /// Or the rounding of the masses would go to a last point that has no weight, however far.
    static void stretch_last_weight(double own, double mass, Out ends) {
        for (Index k = ends.size() - 2; k >= 0 && ends[k] == own; --k) {
            ends[k] = mass;
        }
    }

    /// Write the mass up to the end of each point, of which the last never ends. Returns the whole.
    template <class T> static double write_ends(const Sample<T> &sample, Buffer<> &ends) {
        const Index n = sample.values.size();
        ends.resize(n);
        double total = 0;
        for (Index k = 0; k < n; ++k) {
            total = sample.weights.empty() ? static_cast<double>(k + 1) / static_cast<double>(n)
                                           : total + sample.weights[sample.at(k)];
            ends[k] = smaller(total, std::numeric_limits<double>::max());
        }
        ends[n - 1] = infinity;
        return total;
    }

    Buffer<> row_ends_, column_ends_;
};

/// For pair after pair of samples, of the same two sizes.
class LineCost {
  public:
    explicit LineCost(double p) : p_(p) {}

    /// Not finite if some value is not, or if a power overflows.
    template <class T> double operator()(const Sample<T> &u, const Sample<T> &v) {
        const In x = in_order(u, x_), y = in_order(v, y_);
        const bool is_even = u.weights.empty() && v.weights.empty();
        if (is_even && x.size() == y.size()) {
            return one_to_one(u, v);
        }
        if (!is_even || stairs_.rows.empty()) {
            stairs_.merge(u, v);
        }
        const Order rows = stairs_.rows;
        gaps_.resize(rows.size());
        for (Index k = 0; k < rows.size(); ++k) {
            gaps_[k] = x[rows[k]] - y[k - rows[k]];
        }
        const bool is_finite = write_costs();
        if (!u.slopes.empty()) {
            write_slopes(u, v);
        }
        if (!u.weight_slopes.empty() || !v.weight_slopes.empty()) {
            write_duals(u, v);
        }
        return is_finite ? dot(In{stairs_.masses}, In{costs_}) : not_a_number;
    }

  private:
    template <class T> static In in_order(const Sample<T> &sample, Buffer<> &sorted) {
        sorted.resize(sample.values.size());
        if (sample.order.empty()) {
            std::copy(sample.values.begin(), sample.values.end(), sorted.begin());
        } else {
            std::transform(sample.order.begin(), sample.order.end(), sorted.begin(),
                           [&](Index k) { return sample.values[k]; });
        }
        return sorted;
    }

    template <class T> double one_to_one(const Sample<T> &u, const Sample<T> &v) {
        const double mass = 1 / static_cast<double>(x_.size());
        std::swap(gaps_, x_);
        add_multiple(-1, In{y_}, gaps_);
        const bool is_finite = write_costs();
        if (!u.slopes.empty()) {
            differentiate();
            for (Index k = 0; k < gaps_.size(); ++k) {
                v.slopes[v.at(k)] = -(u.slopes[u.at(k)] = static_cast<T>(mass * gaps_[k]));
            }
        }
        return is_finite ? mass * sum(costs_) : not_a_number;
    }

    /// Returns false for what our `exp` would hide: NaN, and overflow.
    bool write_costs() {
        costs_.resize(gaps_.size());
        const In gaps = gaps_;
        const Out costs = costs_;
        if (p_ == 2) {
            write_products(gaps, gaps, costs);
            return true;
        }
#pragma omp simd
        for (Index k = 0; k < gaps.size(); ++k) {
            costs[k] = std::abs(gaps[k]);
        }
        if (p_ == 1) {
            return true;
        }
        const bool is_finite = std::isfinite(sum(costs));
        take_logs(costs, costs);
        scale(costs, p_);
        exponentiate(costs, 0, costs);
        return is_finite && highest(costs) < 1e300;
    }

    /// Replace each gap by the derivative of its cost, which is taken to be zero at zero.
    void differentiate() {
        const Out gaps = gaps_;
        const In costs = costs_;
        const double p = p_;
        if (p == 2) {
            scale(gaps, 2);
            return;
        }
#pragma omp simd
        for (Index k = 0; k < gaps.size(); ++k) {
            gaps[k] = gaps[k] == 0 ? 0 : p * (costs[k] / gaps[k]);
        }
    }

    template <class T> void write_slopes(const Sample<T> &u, const Sample<T> &v) {
        differentiate();
        x_.fill(0);
        y_.fill(0);
        for (Index k = 0; k < gaps_.size(); ++k) {
            x_[stairs_.rows[k]] += stairs_.masses[k] * gaps_[k];
            y_[k - stairs_.rows[k]] -= stairs_.masses[k] * gaps_[k];
        }
        put_back(u, x_, u.slopes);
        put_back(v, y_, v.slopes);
    }

    /// Those of the staircase. The lighter sample's last point gets zero, as in POT.
    template <class T> void write_duals(const Sample<T> &u, const Sample<T> &v) {
        const Index last = costs_.size() - 1;
        x_[x_.size() - 1] = stairs_.rows_are_heavier ? costs_[last] : 0;
        y_[y_.size() - 1] = stairs_.rows_are_heavier ? 0 : costs_[last];
        for (Index k = last - 1; k >= 0; --k) {
            const Index i = stairs_.rows[k], j = k - i;
            if (i < stairs_.rows[k + 1]) {
                x_[i] = costs_[k] - y_[j];
            } else {
                y_[j] = costs_[k] - x_[i];
            }
        }
        put_back(u, x_, u.weight_slopes);
        put_back(v, y_, v.weight_slopes);
    }

    template <class T, class Result>
    static void put_back(const Sample<T> &sample, In by_rank, Span<Result> out) {
        for (Index k = 0; k < out.size(); ++k) {
            out[sample.at(k)] = static_cast<Result>(by_rank[k]);
        }
    }

    double p_;
    Staircase stairs_;
    Buffer<> x_, y_; // a number for each rank
    Buffer<> gaps_, costs_;
};

} // namespace pot_accel::sliced
