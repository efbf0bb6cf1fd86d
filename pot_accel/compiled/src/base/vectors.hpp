// The vector work around a sweep, fused: on small problems NumPy's calls would cost the most.
#pragma once

#include "elementary.hpp"
#include "packs.hpp"

#include <cmath>

namespace pot_accel {

/// Its multiples stand in for random numbers, so that results repeat.
inline constexpr double golden = 0.6180339887498949;

inline double fraction_of(double x) { return x - static_cast<double>(static_cast<Index>(x)); }

/// Combine `term(at)` over `count` indices, where `at(x)` gives the entries of `x` there.
///
/// Both functions must work on numbers and on packs. Four packs are combined at a time, which
/// hides the latency that `omp simd reduction` would wait for.
template <class Combine, class Term>
inline double reduce(Index count, double start, Combine combine, Term term) {
    constexpr Index width = lanes<double>;
    const auto pack_at = [&](Index j) { return term([j](auto x) { return load<double>(x, j); }); };
    Pack<double> partial = Pack<double>{} + start;
    Index j = 0;
    for (; j + 4 * width <= count; j += 4 * width) {
        const Pack<double> first = combine(pack_at(j), pack_at(j + width));
        const Pack<double> second = combine(pack_at(j + 2 * width), pack_at(j + 3 * width));
        partial = combine(combine(first, second), partial);
    }
    for (; j + width <= count; j += width) {
        partial = combine(pack_at(j), partial);
    }
    double total = partial[0];
    for (Index lane = 1; lane < width; ++lane) {
        total = combine(double{partial[lane]}, total);
    }
    for (; j < count; ++j) {
        total = combine(term([j](auto x) { return double{x[j]}; }), total);
    }
    return total;
}

template <class Term> [[gnu::flatten]] inline double sum_of(Index count, Term term) {
    return reduce(count, 0, [](auto x, auto y) { return x + y; }, term);
}

template <class Term> [[gnu::flatten]] inline double max_of(Index count, Term term) {
    return reduce(count, -infinity, [](auto x, auto y) { return larger(x, y); }, term);
}

inline double sum(In x) {
    return sum_of(x.size(), [=](auto at) { return at(x); });
}

template <class X, class Y> double dot(Span<X> x, Span<Y> y) {
    return sum_of(x.size(), [=](auto at) { return at(x) * at(y); });
}

inline double squared_distance(In x, In y) {
    return sum_of(x.size(), [=](auto at) { return (at(x) - at(y)) * (at(x) - at(y)); });
}

inline double l1_distance(In x, In y) {
    return sum_of(x.size(), [=](auto at) { return magnitude(at(x) - at(y)); });
}

inline double highest(In x) {
    return max_of(x.size(), [=](auto at) { return at(x); });
}

inline double lowest(In x) {
    return -max_of(x.size(), [=](auto at) { return -at(x); });
}

/// The largest `|x[j]|`.
inline double largest_size(In x) {
    return max_of(x.size(), [=](auto at) { return magnitude(at(x)); });
}

/// `y += factor * x`.
template <class T> void add_multiple(double factor, Span<T> x, Out y) {
#pragma omp simd
    for (Index j = 0; j < y.size(); ++j) {
        y[j] += factor * x[j];
    }
}

/// `x *= factor`.
inline void scale(Out x, double factor) {
#pragma omp simd
    for (Index j = 0; j < x.size(); ++j) {
        x[j] *= factor;
    }
}

/// `x += constant`.
inline void add_constant(Out x, double constant) {
#pragma omp simd
    for (Index j = 0; j < x.size(); ++j) {
        x[j] += constant;
    }
}

/// `out = x * y`. They may be the same array.
inline void write_products(In x, In y, Out out) {
#pragma omp simd
    for (Index j = 0; j < out.size(); ++j) {
        out[j] = x[j] * y[j];
    }
}

/// Write `exp(logs)` at mass one, and return the logarithm of the mass that it had.
inline double normalised_exp(In logs, Out out) {
    const double top = highest(logs);
    exponentiate(logs, top, out);
    const double mass = sum(out);
    scale(out, 1 / mass);
    return top + std::log(mass);
}

/// Write `exp(logs)`, and return the range of the exponents and zero: NaN unless all are finite.
inline double scaling(In logs, Out out) {
    const double range = larger(highest(logs), 0.0) - smaller(lowest(logs), 0.0);
    const bool is_finite = std::isfinite(sum(logs));
    exponentiate(logs, 0, out);
    return is_finite ? range : not_a_number;
}

/// The rows, or the columns, of a plan.
struct Side {
    In target, potential, sums;
};

/// What methods want to know of a plan.
struct Summary {
    double l1 = 0, l2 = 0; // the distance of both marginals from their targets
    double dual = 0;       // the objective
    double dual_size = 0;  // the sum of the magnitudes of its terms
    double lowest_step = 0, highest_step = 0;
};

/// Raise `sums` to at least `share * target`.
inline void raise_to_floor(Out sums, In target, double share) {
#pragma omp simd
    for (Index j = 0; j < sums.size(); ++j) {
        sums[j] = larger(share * target[j], sums[j]); // NaN stays.
    }
}

/// Write Sinkhorn's step for the columns, `log(target / sums)`, and sum up the plan.
inline Summary summarise(const Side &rows, const Side &columns, Out step) {
    Summary found;
    for (const Side *side : {&rows, &columns}) {
        const In target = side->target, potential = side->potential, sums = side->sums;
        const auto term = [=](auto at) { return at(target) * at(potential); };
        found.dual += sum_of(sums.size(), term);
        found.dual_size += sum_of(sums.size(), [=](auto at) { return magnitude(term(at)); });
        if (sums.begin() != target.begin()) { // Or else that side is balanced.
            found.l1 += l1_distance(sums, target);
            found.l2 += squared_distance(sums, target);
            const auto excess = [=](auto at) { return at(sums) - at(target); };
            found.dual -= side == &rows ? sum_of(sums.size(), excess) : 0;
        }
    }
#pragma omp simd
    for (Index j = 0; j < step.size(); ++j) {
        step[j] = columns.target[j] / columns.sums[j];
    }
    take_logs(step, step);
    found.l2 = std::sqrt(found.l2);
    found.lowest_step = lowest(step);
    found.highest_step = highest(step);
    return found;
}

} // namespace pot_accel
