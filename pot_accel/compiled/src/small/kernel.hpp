// The dense kernel of a small problem.
#pragma once

#include "../products.hpp"
#include "point.hpp"

namespace pot_accel::small {

inline constexpr double max_drift = 200; // nats over which a kernel stays valid
inline constexpr double lost = 1.4e-87;  // exp(-max_drift): the share that a column may have lost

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
        point.columns.fill(0);
        dense_product<double, double>(entries, point.v, {w, power, point.kv}, point.columns);
        write_products(point.columns, point.v, point.columns);
        return true;
    }
};

} // namespace pot_accel::small
