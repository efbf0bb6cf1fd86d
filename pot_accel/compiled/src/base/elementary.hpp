// `exp` and `log` without branches or tables, so that loops over them vectorise.
#pragma once

#include "processor.hpp"

#include <array>
#include <cstring>

namespace pot_accel {

template <class To, class From> inline To bit_cast(From from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

template <class T> struct Format;

template <> struct Format<double> {
    using Bits = std::uint64_t;
    static constexpr int mantissa = 52;
    /// Below `lowest`, `exp` is zero: well clear of the very slow subnormal numbers.
    static constexpr double lowest = -700, highest = 709;
    /// ln 2 in two parts. The head is cut short, so that its multiples are exact.
    static constexpr double ln2_head = 0.6931471803691238, ln2_tail = 1.9082149292705877e-10;
    /// Chebyshev's interpolant of `(exp(r) - 1 - r) / r^2` on `|r| <= ln 2 / 2`, highest power
    /// first.
    static constexpr std::array<double, 10> series = {
        2.5100375832561234e-08, 2.7620075879983367e-07, 2.7557268480310024e-06,
        2.4801521322368692e-05, 0.00019841269863040545, 0.0013888888917196719,
        0.008333333333330065,   0.041666666666624164,   0.16666666666666669,
        0.5000000000000001};
};

template <> struct Format<float> {
    using Bits = std::uint32_t;
    static constexpr int mantissa = 23;
    static constexpr float lowest = -70, highest = 88;
    static constexpr float ln2_head = 0.693359375F, ln2_tail = -2.12194440e-4F;
    static constexpr std::array<float, 5> series = {0.00139261761F, 0.00836317307F, 0.0416665547F,
                                                    0.16666577F, 0.5F};
};

/// `exp(t)` to one rounding, as `2^k * exp(r)`. It saturates, and is zero for NaN.
template <class T> inline T fast_exp(T t) {
    using F = Format<T>;
    using Bits = typename F::Bits;
    constexpr T log2_e = T(1.4426950408889634);
    // Adding this rounds to a whole number, and leaves that in the lowest bits.
    constexpr T rounder = T(1.5) * T(Bits{1} << F::mantissa);

    const T x = t < F::highest ? t : F::highest;
    const T rounded = x * log2_e + rounder, k = rounded - rounder;
    const T r = x - k * F::ln2_head - k * F::ln2_tail, square = r * r;
    // Horner's rule on every other power, as two short chains are quicker than one long one.
    T one = F::series[0], other = F::series[1];
#pragma GCC unroll 8
    for (std::size_t power = 2; power < F::series.size(); ++power) {
        const T next = one * square + F::series[power];
        one = other;
        other = next;
    }
    const T exp_r = 1 + (r + square * (one * r + other));
    const T value = bit_cast<T>(bit_cast<Bits>(exp_r) + (bit_cast<Bits>(rounded) << F::mantissa));
    return t > F::lowest ? value : 0;
}

/// `log(x)` to two roundings. A subnormal number counts as zero.
///
/// `x = 2^k * y` with `y` near one, and `log(y) = 2 * atanh((y - 1) / (y + 1))`.
inline double fast_log(double x) {
    using F = Format<double>;
    constexpr F::Bits one = 0x3ff0000000000000, root_of_half = 0x3fe6a09e667f3bcd;
    constexpr F::Bits two_to_52 = 0x4330000000000000;

    const auto bits = bit_cast<F::Bits>(x);
    const F::Bits biased_k = (bits + (one - root_of_half)) >> F::mantissa;
    const double k = bit_cast<double>(two_to_52 | biased_k) - (0x1p52 + 1023);
    const double y = bit_cast<double>(bits + one - (biased_k << F::mantissa));
    const double z = (y - 1) / (y + 1), square = z * z;
    double series = 2.0 / 21;
#pragma GCC unroll 10
    for (int power = 19; power > 0; power -= 2) {
        series = series * square + 2.0 / power;
    }
    const double value = k * F::ln2_head + (k * F::ln2_tail + z * series);
    const double too_low = x < 0 ? not_a_number : -infinity;
    const double otherwise = x < infinity ? value : x;
    return x < std::numeric_limits<double>::min() ? too_low : otherwise;
}

/// `out = exp(logs - shift)`, in the precision of `out`. They may be the same array.
template <class Log, class T> void exponentiate(Span<Log> logs, double shift, Span<T> out) {
    at_full_width(out.size(), [=](auto /*bytes*/) {
#pragma omp simd
        for (Index j = 0; j < out.size(); ++j) {
            out[j] = fast_exp(static_cast<T>(logs[j] - shift));
        }
    });
}

template <class Log, class T> void exponentiate(Span<Log> logs, double shift, Buffer<T> &out) {
    exponentiate(logs, shift, out.span());
}

/// `out = log(x)`. They may be the same array.
inline void take_logs(In x, Out out) {
    at_full_width(out.size(), [=](auto /*bytes*/) {
#pragma omp simd
        for (Index j = 0; j < out.size(); ++j) {
            out[j] = fast_log(x[j]);
        }
    });
}

} // namespace pot_accel
