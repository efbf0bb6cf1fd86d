// Newton's preconditioners, and the backward pass of a small plan.
#pragma once

#include "../linalg/aggregates.hpp"
#include "../linalg/cotangents.hpp"
#include "../linalg/edges.hpp"
#include "../linalg/implicit.hpp"
#include "../linalg/laplacian.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

inline void check_graph(Span<const std::int32_t> ends, In weights, Index nodes) {
    HAVE_LENGTH(2 * weights.size(), ends);
    ARE_BELOW(nodes, ends);
}

inline auto as_pair(Edges edges) {
    return std::pair(std::move(edges.ends), std::move(edges.weights));
}

inline void bind_graphs(nb::module_ &m) {
    def(m, "dense_edges", {"K", "columns", "u", "v", "column_scale", "share", "first_node"},
        [](EitherPrecision<ConstMatrix> any, Span<const std::uint32_t> columns, In u, In v,
           In scale, double share, Index first_node) {
            HAVE_LENGTH(columns.size(), v, scale);
            const auto call = [&](auto K) {
                HAVE_SHAPE(u.size(), v.size(), K);
                return dense_edges(K, columns, {u, v, scale, share, first_node});
            };
            return as_pair(std::visit(call, any));
        });
    def(m, "sparse_edges", {"K", "u", "v", "column_scale", "share", "first_node"},
        [](EitherPrecision<Compressed> any, In u, In v, In scale, double share, Index first_node) {
            HAVE_LENGTH(v.size(), scale);
            const auto call = [&](const auto &K) {
                check(K);
                HAVE_LENGTH(K.rows(), u);
                return sparse_edges(K, {u, v, scale, share, first_node});
            };
            return as_pair(std::visit(call, any));
        });
    def(m, "aggregate", {"ends", "weights", "diagonal", "labels"},
        [](Span<const std::int32_t> ends, In weights, In diagonal, Span<std::int32_t> labels) {
            check_graph(ends, weights, labels.size());
            return Aggregation(ends, weights, diagonal, labels).run();
        });
}

template <class Factor> void bind_factor(nb::module_ &m, const char *name) {
    nb::class_<Factor> type(m, name);
    def(type, "solve", {"x"}, [](const Factor &factor, Out x) {
        HAVE_LENGTH(factor.size(), x);
        factor.solve(x);
    });
}

inline void bind_factors(nb::module_ &m) {
    bind_factor<LaplacianFactor>(m, "LaplacianFactor");
    def(m, "factorise_laplacian", {"ends", "weights", "ground"},
        [](Span<const std::int32_t> ends, In weights, In ground) {
            check_graph(ends, weights, ground.size());
            return LaplacianFactor(ends, weights, ground);
        });
    bind_factor<Cholesky>(m, "Cholesky");
    def(m, "factorise_dense", {"K", "u", "v", "diagonal"},
        [](EitherPrecision<ConstMatrix> any, In u, In v, In diagonal) {
            HAVE_LENGTH(v.size(), diagonal);
            Cholesky factor;
            const auto call = [&](auto K) {
                HAVE_SHAPE(u.size(), v.size(), K);
                return factor.factorise(K, u, v, diagonal);
            };
            return std::visit(call, any) ? std::optional(std::move(factor)) : std::nullopt;
        });
}

/// Call `function(k, backward)` for each plan. `x` and `y` have a row for each.
template <class T, class Function>
void for_each_plan(Stack<const T> plans, Stack<const T> costs, Stack<const T> plan_bars,
                   In linear_bars, Matrix<const double> x, Matrix<const double> y,
                   Function function) {
    const Index count = plans.count(), n = plans.rows(), m = plans.columns();
    require((costs.count() == 1 || costs.count() == count) && plan_bars.count() == count,
            "Each plan needs a cost and a cotangent.");
    HAVE_SHAPE(n, m, costs);
    HAVE_SHAPE(n, plan_bars.columns() == 0 ? 0 : m, plan_bars);
    HAVE_SHAPE(count, n, x);
    HAVE_SHAPE(count, m, y);
    HAVE_LENGTH(count, linear_bars);
    for (Index k = 0; k < count; ++k) {
        function(k, Backward<T>(plans[k], costs.of_problem(k), plan_bars[k], linear_bars[k]));
    }
}

template <class T> void bind_derivatives(nb::module_ &m) {
    using Plans = Stack<const T>;
    def(m, "solve_implicit", {"plans", "p", "q", "rtol", "solved"},
        [](Plans plans, Matrix<double> p, Matrix<double> q, double rtol, Span<bool> solved) {
            HAVE_SHAPE(plans.count(), plans.rows(), p);
            HAVE_SHAPE(plans.count(), plans.columns(), q);
            HAVE_LENGTH(plans.count(), solved);
            ImplicitSystem<T> system(plans.rows(), plans.columns());
            for (Index k = 0; k < solved.size(); ++k) {
                solved[k] = system.solve(plans[k], p[k], q[k], rtol);
            }
        });
    def(m, "potential_cotangents", {"plans", "costs", "plan_bars", "linear_bars", "p", "q"},
        [](Plans plans, Plans costs, Plans plan_bars, In linear_bars, Matrix<double> p,
           Matrix<double> q) {
            for_each_plan(plans, costs, plan_bars, linear_bars, p, q,
                          [&](Index k, auto plan) { plan.to_potentials(p[k], q[k]); });
        });
    def(m, "cost_cotangents",
        {"plans", "costs", "plan_bars", "linear_bars", "value_bars", "x", "y", "reg", "out"},
        [](Plans plans, Plans costs, Plans plan_bars, In linear_bars, In value_bars,
           Matrix<const double> x, Matrix<const double> y, double reg, Stack<T> out) {
            HAVE_LENGTH(x.rows(), value_bars);
            HAVE_SHAPE(x.columns(), y.columns(), out);
            require(out.count() == x.rows(), "`out` must have a matrix for each plan.");
            for_each_plan(plans, costs, plan_bars, linear_bars, x, y, [&](Index k, auto plan) {
                plan.to_cost(x[k], y[k], value_bars[k], reg, out[k]);
            });
        });
}

} // namespace pot_accel::bindings
