// Vectors, passes over the costs, and products with a kernel.
#pragma once

#include "../kernels/products.hpp"
#include "../kernels/spread.hpp"
#include "../points/screens.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

inline void bind_vectors(nb::module_ &m) {
    def(m, "take_logs", {"x", "out"}, [](In x, Out out) {
        HAVE_LENGTH(x.size(), out);
        take_logs(x, out);
    });
    def(m, "exponentiate", {"logs", "out"}, [](In logs, EitherPrecision<Span> any) {
        const auto call = [&](auto out) {
            HAVE_LENGTH(logs.size(), out);
            exponentiate(logs, 0, out);
        };
        std::visit(call, any);
    });
    def(m, "add_multiple", {"factor", "x", "y"}, [](double factor, Span<const float> x, Out y) {
        HAVE_LENGTH(y.size(), x);
        add_multiple(factor, x, y);
    });
    def(m, "scaling", {"potential", "anchor", "out"}, [](In potential, In anchor, Out out) {
        HAVE_LENGTH(out.size(), potential, anchor);
        out.copy_from(potential);
        add_multiple(-1, anchor, out);
        return scaling(out, out);
    });
    // It returns the last fields of the engine's `Point`.
    def(m, "summarise", {"a", "b", "f", "g", "rows", "columns", "floor", "step"},
        [](In a, In b, In f, In g, In rows, Out columns, double floor, Out step) {
            HAVE_LENGTH(a.size(), f, rows);
            HAVE_LENGTH(b.size(), g, columns, step);
            raise_to_floor(columns, b, floor);
            const Summary x = summarise({a, f, rows}, {b, g, columns}, step);
            return std::tuple(x.l1, x.l2, x.dual, x.dual_size, x.lowest_step, x.highest_step);
        });
    def(m, "sum_and_least", {"x"}, [](In x) { return std::pair(sum(x), lowest(x)); });
}

inline void bind_scans(nb::module_ &m) {
    def(m, "spread", {"sample", "exact"}, [](Matrix<double> sample, bool exact) {
        return ReducedSample(sample, exact ? tuning::exact_tie : tuning::tie).spread();
    });
    def(m, "survey", {"costs"}, [](EitherPrecision<ConstMatrix> any) {
        const Survey found = std::visit([](auto costs) { return survey(costs); }, any);
        return std::pair(found.invalid, found.forbidden);
    });
    def(m, "row_tops", {"costs", "gamma", "g", "top"},
        [](const Costs &any, double gamma, In g, Out top) {
            with_costs(any, top.size(), g.size(),
                       [&](auto &costs) { row_tops(costs, gamma, g, top); });
        });
    def(m, "column_tops", {"costs", "gamma", "f", "top"},
        [](const Costs &any, double gamma, In f, Out top) {
            with_costs(any, f.size(), top.size(),
                       [&](auto &costs) { column_tops(costs, gamma, f, top); });
        });
}

template <class T> void bind_kernels(nb::module_ &m) {
    def(m, "fill_kernel", {"costs", "gamma", "g", "top", "K"},
        [](const Costs &any, double gamma, In g, Out top, Matrix<T> K) {
            HAVE_SHAPE(top.size(), g.size(), K);
            with_costs(any, K.rows(), K.columns(),
                       [&](auto &costs) { fill_kernel(costs, gamma, g, top, K); });
        });
    def(m, "select_entries",
        {"costs", "columns", "first", "gamma", "g", "depth", "log_a", "log_b", "top", "counts",
         "indices", "values"},
        [](const Costs &any, Indices columns, Index first, double gamma, In g, double depth,
           In log_a, In log_b, Out top, Span<std::int64_t> counts, Span<std::uint32_t> indices,
           Span<T> values) {
            HAVE_LENGTH(top.size(), log_a, counts);
            HAVE_LENGTH(g.size(), columns, log_b);
            HAVE_LENGTH(values.size(), indices);
            require(first >= 0, "`first` must not be negative.");
            const Selection<T> out{counts, indices, values};
            return with_costs(any, top.size(), g.size(), [&](auto &costs) {
                return select_entries(costs, columns, first, gamma, g, {depth, log_a, log_b}, top,
                                      out);
            });
        });
    def(m, "measure", {"costs", "gamma", "potentials", "plan", "rows", "columns"},
        [](const Costs &any, double gamma, Potentials at, Matrix<T> plan, Out rows, Out columns) {
            check(at, rows.size(), columns.size());
            HAVE_SHAPE(plan.rows() == 1 ? 1 : rows.size(), columns.size(), plan);
            return with_costs(any, rows.size(), columns.size(), [&](auto &costs) {
                return measure<T>(costs, gamma, at, plan, rows, columns);
            });
        });
    def(m, "sparse_product", {"K", "x", "w", "power", "s", "t"},
        [](Compressed<T> K, In x, In w, double power, Out s, Out t) {
            check(K);
            HAVE_LENGTH(K.rows(), w, s);
            HAVE_LENGTH(x.size(), t);
            sparse_product(K, x, {w, power, s}, t);
        });
    def(m, "add_column_squares", {"K", "w", "out"}, [](Compressed<T> K, In w, Out out) {
        check(K);
        HAVE_LENGTH(K.rows(), w);
        add_column_squares(K, w, out);
    });
}

template <class Entry, class T> void bind_dense_product(nb::module_ &m) {
    def(m, "dense_product", {"K", "x", "w", "power", "s", "t"},
        [](Matrix<const Entry> K, Span<const T> x, In w, double power, Out s, Span<T> t) {
            HAVE_LENGTH(K.rows(), w, s);
            HAVE_LENGTH(K.columns(), x, t);
            dense_product(K, x, {w, power, s}, t);
        });
}

inline void bind_products(nb::module_ &m) {
    bind_dense_product<double, double>(m);
    bind_dense_product<float, double>(m);
    bind_dense_product<float, float>(m);
    def(m, "streamed_product",
        {"costs", "gamma", "g", "top", "in_float32", "x", "w", "power", "s", "t"},
        [](const Costs &any, double gamma, In g, In top, bool single, In x, In w, double power,
           Out s, Out t) {
            HAVE_LENGTH(top.size(), w, s);
            HAVE_LENGTH(g.size(), x, t);
            with_costs(any, top.size(), g.size(), [&](auto &costs) {
                single ? streamed_product<float>(costs, gamma, g, top, x, {w, power, s}, t)
                       : streamed_product<double>(costs, gamma, g, top, x, {w, power, s}, t);
            });
        });
}

inline void bind_points(nb::module_ &m) {
    nb::enum_<Metric>(m, "Metric")
        .value("sqeuclidean", Metric::sqeuclidean)
        .value("euclidean", Metric::euclidean)
        .value("cityblock", Metric::cityblock);
    m.attr("AXES_PER_PASS") = Distances::axes_per_pass;
    m.attr("PANEL_WIDTH") = Panel<float>::width;
    def(m, "squared_distances", {"X", "Y", "chosen", "out"},
        [](Matrix<const double> X, Matrix<const double> Y, Indices chosen, Matrix<double> out) {
            HAVE_SHAPE(X.rows(), chosen.size(), out);
            HAVE_SHAPE(Y.rows(), X.columns(), Y);
            ARE_BELOW(Y.rows(), chosen);
            squared_distances(X, Y, chosen, out);
        });
    def(m, "screen_by_box", {"costs", "gamma", "g", "depth", "log_a", "log_b"},
        [](const Distances &costs, double gamma, In g, double depth, double log_a, In log_b) {
            check(costs);
            HAVE_LENGTH(costs.columns(), g, log_b);
            require(!g.empty(), "There must be a column.");
            return screen_by_box(costs, gamma, g, {depth, log_a, log_b});
        });
    def(m, "screen_in_float32", {"X", "Y", "norms", "gamma", "g", "depth", "log_a", "log_b"},
        [](Matrix<const float> X, Matrix<const float> Y, In norms, double gamma, In g, double depth,
           double log_a, In log_b) {
            require(0 < X.rows() && X.rows() <= Panel<float>::width, "`X` must fit in one panel.");
            HAVE_SHAPE(g.size(), X.columns(), Y);
            HAVE_LENGTH(g.size(), norms, log_b);
            return screen_in_float32(X, Y, norms, gamma, g, {depth, log_a, log_b});
        });
}

} // namespace pot_accel::bindings
