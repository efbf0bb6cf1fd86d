// Passes over the matrices of Gromov-Wasserstein. See `quadratic/loss.py` for the notation.
#pragma once

#include "../base/vectors.hpp"

namespace pot_accel::quadratic {

/// Means under the weights, over all pairs of points.
struct Moments {
    double mean = 0, variance = 0; // of the part that was written
    double rest = 0;               // the mean square of the other part
};

/// Write `(C + sign * C') / 2`, and return the mean square of what that leaves of `C`.
inline double write_part(Matrix<const double> C, In weights, double sign, Matrix<double> part) {
    constexpr Index strip = 32; // columns at a time, whose rows in the transpose stay in cache
    const Index n = C.rows();
    double rest = 0;
    for (Index first = 0; first < n; first += strip) {
        for (Index i = 0; i < n; ++i) {
            double in_row = 0;
            for (Index j = first; j < std::min(first + strip, n); ++j) {
                const double left = (C[i][j] - sign * C[j][i]) / 2;
                part[i][j] = C[i][j] - left;
                in_row += weights[j] * left * left;
            }
            rest += weights[i] * in_row;
        }
    }
    return rest;
}

/// Write the symmetric part of `C` (`sign` = 1) or its skew part (-1), doubly centred, and the
/// centred means of its rows. The weights have mass one.
inline Moments centre(Matrix<const double> C, In weights, double sign, Matrix<double> part,
                      Out means) {
    Moments found;
    found.rest = write_part(C, weights, sign, part);
    for (Index i = 0; i < C.rows(); ++i) {
        means[i] = dot(part[i], weights);
    }
    found.mean = dot(means, weights);
    add_constant(means, -found.mean);
    for (Index i = 0; i < C.rows(); ++i) {
        const Out row = part[i];
        add_constant(row, -found.mean - means[i]);
        add_multiple(-sign, means, row);
        const auto square = [=](auto at) { return at(weights) * at(row) * at(row); };
        found.variance += weights[i] * (sum_of(row.size(), square) + 2 * means[i] * means[i]);
    }
    return found;
}

/// Write `factor * (x - y)` in float32, unless `out` is empty, and return its norm. Entries that
/// could make a product subnormal, and so a hundred times slower, become zero.
inline double write_difference(In x, In y, double factor, Span<float> out) {
    constexpr double negligible = 1e-25;
    constexpr Index stretch = 1024; // entries that are read twice, and stay in cache between
    double square = 0;
    for (Index first = 0; first < x.size(); first += stretch) {
        const Index last = std::min(first + stretch, x.size());
        const In p = x.slice(first, last), q = y.slice(first, last);
        const auto term = [=](auto at) { return factor * (at(p) - at(q)); };
        square += sum_of(p.size(), [=](auto at) { return term(at) * term(at); });
#pragma omp simd
        for (Index k = first; k < std::min(last, out.size()); ++k) {
            const double difference = factor * (x[k] - y[k]);
            out[k] = static_cast<float>(std::abs(difference) < negligible ? 0 : difference);
        }
    }
    return std::sqrt(square);
}

} // namespace pot_accel::quadratic
