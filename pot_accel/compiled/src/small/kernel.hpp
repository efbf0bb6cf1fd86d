// The dense kernel of a small problem.
#pragma once

#include "../kernels/products.hpp"
#include "../tuning.hpp"
#include "point.hpp"

namespace pot_accel::small {

inline constexpr double max_drift = tuning::float64_depth; // nats over which a kernel stays valid
/// `exp(-max_drift)`: the share of its weight that underflow may have taken from a column.
inline constexpr double column_floor = 1.4e-87;

/// `exp(anchor - gamma * costs - top)`, where `top` has each row's largest exponent.
struct Kernel {
    Matrix<double> entries;
    Buffer<> anchor, top;
    double gamma = 0;

    /// `memory` has the shape of the costs.
    void build(Matrix<const double> costs, double new_gamma, In g, Matrix<double> memory) {
        entries = memory;
        gamma = new_gamma;
        anchor.resize(costs.columns());
        top.resize(costs.rows());
        anchor.copy_from(g);
        fill_kernel(costs, gamma, anchor, top, entries);
    }

    /// From a point's `g`, write its `v`, its `kv`, and the column sums of the plan whose row
    /// scalings are `w * kv^power`. Returns false if `g` has drifted too far.
    bool multiply(In w, double power, Point &point) const {
        if (!(scaling(point.g, point.v) <= max_drift)) {
            return false;
        }
        multiply_scaling(w, power, point);
        return true;
    }

    /// The same from the point's `v`.
    void multiply_scaling(In w, double power, Point &point) const {
        point.columns.fill(0);
        dense_product<double, double>(entries, point.v, {w, power, point.kv}, point.columns);
        write_products(point.columns, point.v, point.columns);
    }

    /// The first half of `multiply`. A fractional power is quicker for all rows at once.
    bool multiply_rows(Point &point) const {
        if (!(scaling(point.g, point.v) <= max_drift)) {
            return false;
        }
        for (Index i = 0; i < entries.rows(); ++i) {
            point.kv[i] = dot(entries[i], In(point.v));
        }
        return true;
    }

    /// The second half, for the point's own `rows`.
    void multiply_columns(Point &point) const {
        const Index n = entries.rows();
        const Out columns = point.columns;
        const auto scaling_of = [&](Index i) { return point.rows[i] / point.kv[i]; };
        columns.fill(0);
        for (Index i = n - n % 4; i < n; ++i) {
            add_multiple(scaling_of(i), entries[i], columns);
        }
        for (Index i = 0; i + 4 <= n; i += 4) {
            const std::array<In, 4> K{entries[i], entries[i + 1], entries[i + 2], entries[i + 3]};
            const std::array u{scaling_of(i), scaling_of(i + 1), scaling_of(i + 2),
                               scaling_of(i + 3)};
#pragma omp simd
            for (Index j = 0; j < columns.size(); ++j) {
                columns[j] += (u[0] * K[0][j] + u[1] * K[1][j]) + (u[2] * K[2][j] + u[3] * K[3][j]);
            }
        }
        write_products(columns, point.v, columns);
    }
};

} // namespace pot_accel::small
