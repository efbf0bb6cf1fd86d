// Transport on a line, for a sample in each row of a matrix.
#pragma once

#include "../sliced/merge.hpp"
#include "../sliced/order.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

/// The fields of `sliced::Sample`. One that is not given has no rows, and weights may have one.
template <class T> struct Samples {
    Matrix<const T> values;
    Matrix<const std::int64_t> order;
    Matrix<const double> weights;
    Matrix<T> slopes;
    Matrix<double> weight_slopes;

    sliced::Sample<T> operator[](Index k) const {
        const auto row = [k](auto matrix) {
            return matrix.rows() > 0 ? matrix.of_problem(k) : decltype(matrix[k]){};
        };
        return {values[k], row(order), row(weights), row(slopes), row(weight_slopes)};
    }

    /// The order is trusted, as reading it would take as long as using it.
    void check(Index count) const {
        const Index n = values.columns();
        const auto fits = [=](auto matrix) {
            return matrix.rows() == 0 || (matrix.rows() == count && matrix.columns() == n);
        };
        require(n > 0 && values.rows() == count, "Each cost needs two samples that are not empty.");
        require(fits(order) && fits(slopes) && fits(weight_slopes) &&
                    (fits(weights) || (weights.rows() == 1 && weights.columns() == n)),
                "What goes with the values must have their shape.");
    }
};

} // namespace pot_accel::bindings

namespace nanobind::detail {

template <class T>
struct type_caster<core::bindings::Samples<T>>
    : fields_caster<core::bindings::Samples<T>, core::Matrix<const T>,
                    core::Matrix<const std::int64_t>, core::Matrix<const double>, core::Matrix<T>,
                    core::Matrix<double>> {};

} // namespace nanobind::detail

namespace pot_accel::bindings {

template <class T> void bind_sliced(nb::module_ &m) {
    def(m, "write_keys", {"values", "keys"}, [](Matrix<const T> values, Matrix<std::int64_t> keys) {
        HAVE_SHAPE(values.rows(), values.columns(), keys);
        for (Index k = 0; k < values.rows(); ++k) {
            sliced::write_keys(values[k], keys[k]);
        }
    });
    // It returns the rows whose order is not quite right.
    def(m, "read_order", {"values", "keys"}, [](Matrix<const T> values, Matrix<std::int64_t> keys) {
        HAVE_SHAPE(values.rows(), values.columns(), keys);
        std::vector<std::int64_t> rough;
        for (Index k = 0; k < values.rows(); ++k) {
            if (!sliced::read_order(values[k], keys[k])) {
                rough.push_back(k);
            }
        }
        return rough;
    });
    def(m, "line_costs", {"u", "v", "p", "costs"},
        [](const Samples<T> &u, const Samples<T> &v, double p, Out costs) {
            u.check(costs.size());
            v.check(costs.size());
            require(u.slopes.rows() == v.slopes.rows(), "Both samples or none must have slopes.");
            sliced::LineCost cost(p);
            for (Index k = 0; k < costs.size(); ++k) {
                costs[k] = cost(u[k], v[k]);
            }
        });
    def(m, "line_plans", {"u", "v", "ranks", "masses"},
        [](const Samples<T> &u, const Samples<T> &v, Matrix<std::int64_t> ranks,
           Matrix<double> masses) {
            u.check(ranks.rows());
            v.check(ranks.rows());
            HAVE_SHAPE(ranks.rows(), u.values.columns() + v.values.columns() - 1, ranks, masses);
            sliced::Staircase stairs;
            for (Index k = 0; k < ranks.rows(); ++k) {
                stairs.merge(u[k], v[k]);
                ranks[k].copy_from(stairs.rows);
                masses[k].copy_from(stairs.masses);
            }
        });
}

} // namespace pot_accel::bindings
