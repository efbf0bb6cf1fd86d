// The fused product: `s = K x` and `t += K' (w * s^power)`, in one pass over `K`.
//
// A power of -1 is a Sinkhorn iteration, 0 gives both marginals, and 1 is a Hessian product.
#pragma once

#include "scans.hpp"

namespace pot_accel {

/// The scaling of the rows between the two halves of a product: `w * s^power`.
struct RowScaling {
    In w;
    double power;
    Out s;

    /// Record a row's sum, and return its weight in the second half.
    double operator()(Index i, double sum) const {
        s[i] = sum;
        if (power == -1) {
            return w[i] / sum;
        }
        if (power == 1) {
            return w[i] * sum;
        }
        return power == 0 ? w[i] : w[i] * std::pow(sum, power);
    }
};

/// With a matrix, in the precision of `x` and `t`.
///
/// Some rows are read from memory while the ones before them, still in cache, are added to `t`.
template <class Entry, class T>
void dense_product(Matrix<const Entry> K, Span<const T> x, const RowScaling &row_scaling,
                   Span<T> t) {
    constexpr Index group = 4;
    const Index n = K.rows(), m = K.columns(), packed = m - m % lanes<T>;
    std::array<Span<const Entry>, group> ahead, behind;
    std::array<T, group> y{};
    for (Index first = 0; first < n + group && n > 0; first += group) {
        std::array<Pack<T>, group> sums{};
#pragma GCC unroll 4
        for (Index k = 0; k < group; ++k) {
            ahead[k] = K[std::min(first + k, n - 1)];
            behind[k] = K[std::clamp<Index>(first + k - group, 0, n - 1)];
        }
        for (Index j = 0; j < packed; j += lanes<T>) {
            Pack<T> total = load<T>(t, j);
#pragma GCC unroll 4
            for (Index k = 0; k < group; ++k) {
                sums[k] += load<T>(ahead[k], j) * load<T>(x, j);
                total += y[k] * load<T>(behind[k], j);
            }
            store(t, j, total);
        }
#pragma GCC unroll 4
        for (Index k = 0; k < group; ++k) {
            T sum = sum_of_lanes<T>(sums[k]);
            for (Index j = packed; j < m; ++j) {
                sum += ahead[k][j] * x[j];
                t[j] += y[k] * behind[k][j];
            }
            y[k] = first + k < n ? static_cast<T>(row_scaling(first + k, sum)) : 0;
        }
    }
}

/// With compressed rows.
template <class T>
void sparse_product(const Compressed<T> &K, In x, const RowScaling &row_scaling, Out t) {
    for (Index i = 0; i < K.rows(); ++i) {
        const auto columns = K.columns_of(i);
        const auto row = K[i];
        std::array<double, 4> sums{}; // Side by side, to hide the latency of an addition.
        Index k = 0;
        for (; k + 4 <= row.size(); k += 4) {
#pragma GCC unroll 4
            for (Index lane = 0; lane < 4; ++lane) {
                sums[lane] += row[k + lane] * x[columns[k + lane]];
            }
        }
        for (; k < row.size(); ++k) {
            sums[0] += row[k] * x[columns[k]];
        }
        const double y = row_scaling(i, (sums[0] + sums[1]) + (sums[2] + sums[3]));
#pragma GCC unroll 4
        for (Index entry = 0, size = row.size(); entry < size; ++entry) {
            t[columns[entry]] += y * row[entry];
        }
    }
}

/// With the rows of `fill_kernel`, which are computed anew in the precision `T`.
template <class T, class Costs>
void streamed_product(const Costs &costs, double gamma, In g, In top, In x,
                      const RowScaling &row_scaling, Out t) {
    Buffer<> logits(g.size());
    Buffer<T> row(g.size());
    for (Index i = 0; i < top.size(); ++i) {
        write_logits(costs[i], gamma, g, logits);
        exponentiate(logits, top[i], row);
        add_multiple(row_scaling(i, dot(row, x)), row, t);
    }
}

/// `out += (K * K)' w`.
template <class T> void add_column_squares(const Compressed<T> &K, In w, Out out) {
    for (Index i = 0; i < K.rows(); ++i) {
        const auto columns = K.columns_of(i);
        const auto row = K[i];
        const double weight = w[i];
        for (Index k = 0; k < row.size(); ++k) {
            out[columns[k]] += weight * row[k] * row[k];
        }
    }
}

} // namespace pot_accel
