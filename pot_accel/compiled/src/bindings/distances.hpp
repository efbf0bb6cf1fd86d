// Distances between points in many dimensions, and those of `ot.dist`.
#pragma once

#include "../points/products.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

/// That the points can be read, and have that many axes.
inline void check(const Points &points, Index axes) {
    HAVE_SHAPE(points.rows(), axes, points);
    ARE_BELOW(points.stored_rows(), points.chosen);
    if (!points.scales.empty()) {
        HAVE_LENGTH(points.stored_rows(), points.scales);
    }
}

template <class T> void bind_matrices_of_distances(nb::module_ &m) {
    def(m, "read_points", {"points", "centre", "factor", "out"},
        [](const Points &points, In centre, double factor, Matrix<T> out) {
            check(points, centre.size());
            HAVE_SHAPE(points.rows(), centre.size(), out);
            read_points(points, centre, factor, out);
        });
    def(m, "products_to_distances", {"x_norms", "y_norms", "take_roots", "products"},
        [](Span<const T> x_norms, Span<const T> y_norms, bool take_roots, Matrix<T> products) {
            HAVE_SHAPE(x_norms.size(), y_norms.size(), products);
            products_to_distances(x_norms, y_norms, take_roots, products);
        });
    def(m, "l1_distances", {"X", "Y", "out"},
        [](Matrix<const T> X, Matrix<const T> Y, Matrix<T> out) {
            HAVE_SHAPE(X.rows(), Y.rows(), out);
            HAVE_SHAPE(Y.rows(), X.columns(), Y);
            l1_distances(X, Y, out);
        });
}

inline void bind_distances(nb::module_ &m) {
    bind_matrices_of_distances<double>(m);
    bind_matrices_of_distances<float>(m);
    def(m, "mend_cancelled", {"X", "Y", "limits", "squares"},
        [](Matrix<const double> X, const Points &Y, In limits, Matrix<double> squares) {
            check(Y, X.columns());
            HAVE_SHAPE(X.rows(), Y.rows(), squares);
            HAVE_LENGTH(X.rows(), limits);
            mend_cancelled(X, Y, limits, squares);
        });
    def(m, "paired_distances", {"X", "Y", "rows", "columns", "is_l1"},
        [](const Points &X, const Points &Y, Indices rows, Indices columns, bool is_l1) {
            check(X, Y.columns());
            check(Y, X.columns());
            HAVE_LENGTH(rows.size(), columns);
            ARE_BELOW(X.rows(), rows);
            ARE_BELOW(Y.rows(), columns);
            Buffer<> costs(rows.size());
            for (Index k = 0; k < rows.size(); ++k) {
                costs[k] = (is_l1 ? l1_distance : squared_distance)(X[rows[k]], Y[columns[k]]);
            }
            return costs;
        });
}

inline void bind_sieve(nb::module_ &m) {
    // It returns how many costs are in reach. Beyond `most` of them it leaves the rest unfinished.
    def(m, "sift",
        {"X", "x_norms", "Y", "y_norms", "radius", "take_roots", "products", "gamma", "g", "depth",
         "log_a", "log_b", "most", "costs"},
        [](const Points &X, In x_norms, const Points &Y, In y_norms, double radius, bool take_roots,
           Matrix<const float> products, double gamma, In g, double depth, double log_a, In log_b,
           Index most, Matrix<double> costs) {
            check(X, Y.columns());
            check(Y, X.columns());
            HAVE_SHAPE(X.rows(), Y.rows(), products, costs);
            HAVE_LENGTH(X.rows(), x_norms);
            HAVE_LENGTH(Y.rows(), y_norms, g, log_b);
            require(gamma > 0 && Y.rows() > 0,
                    "`gamma` and the number of columns must be positive.");
            Sieve sieve({Y, y_norms}, radius, take_roots, gamma, g, {depth, log_a, log_b});
            Index count = 0;
            for (Index i = 0; i < X.rows() && count <= most; ++i) {
                count += sieve.sift(X[i], x_norms[i], products[i], most - count, costs[i]);
            }
            return count;
        });
    def(m, "pick_cheapest",
        {"X", "x_norms", "Y", "y_norms", "radius", "take_roots", "products", "g", "columns",
         "costs", "beyond"},
        [](const Points &X, In x_norms, const Points &Y, In y_norms, double radius, bool take_roots,
           Matrix<const float> products, In g, Matrix<std::int64_t> columns, Matrix<double> costs,
           Out beyond) {
            check(X, Y.columns());
            check(Y, X.columns());
            HAVE_SHAPE(X.rows(), Y.rows(), products);
            HAVE_SHAPE(X.rows(), costs.columns(), columns, costs);
            HAVE_LENGTH(X.rows(), x_norms, beyond);
            HAVE_LENGTH(Y.rows(), y_norms, g);
            require(costs.columns() > 0 && 2 * costs.columns() <= Y.rows(),
                    "From one to half of the columns can be picked.");
            Sieve sieve({Y, y_norms}, radius, take_roots, 1, g, {0, 0, g});
            for (Index i = 0; i < X.rows(); ++i) {
                beyond[i] = sieve.pick(X[i], x_norms[i], products[i], columns[i], costs[i]);
            }
        });
}

} // namespace pot_accel::bindings
