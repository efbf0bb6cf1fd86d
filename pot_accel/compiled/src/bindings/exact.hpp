// Exact transport, and the steps of exact Gromov-Wasserstein.
#pragma once

#include "../quadratic/descent.hpp"
#include "../quadratic/structure.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

inline void bind_pricing(nb::module_ &m) {
    using exact::Pricing;
    nb::class_<Pricing> type(m, "Pricing");
    def(type, "__init__", {"width", "limit", "rounding", "classes"},
        [](Pricing *self, Index width, double limit, double rounding, Index classes) {
            require(classes > 0 && (classes & (classes - 1)) == 0,
                    "`classes` must be a power of two.");
            new (self) Pricing(width, limit, rounding, classes);
        });
    def(type, "scan", {"costs", "first_row", "columns", "duals", "least"},
        [](Pricing &self, const Costs &any, Index first_row, Indices columns, Potentials duals,
           Out least) {
            check(duals, least.size(), columns.empty() ? self.width() : columns.size());
            ARE_BELOW(self.width(), columns);
            require(columns.size() <= self.width(), "No column may be given twice.");
            with_costs(any, least.size(), duals.g.size(),
                       [&](auto &costs) { self.scan(costs, first_row, columns, duals, least); });
        });
    type.def("finish", [](Pricing &self) {
        exact::Pairs pairs = self.finish();
        return std::pair(std::move(pairs.rows), std::move(pairs.columns));
    });
    def(m, "reduced_costs", {"rows", "columns", "costs", "duals"},
        [](Indices rows, Indices columns, In costs, Potentials duals) {
            check(duals, duals.f.size(), duals.g.size());
            HAVE_LENGTH(costs.size(), rows, columns);
            ARE_BELOW(duals.f.size(), rows);
            ARE_BELOW(duals.g.size(), columns);
            Buffer<> reduced(costs.size());
            for (Index k = 0; k < costs.size(); ++k) {
                const Index i = rows[k], j = columns[k];
                reduced[k] =
                    reduced_cost(costs[k], {duals.f[i], duals.df[i]}, {duals.g[j], duals.dg[j]});
            }
            return reduced;
        });
}

inline void bind_vertex(nb::module_ &m) {
    using exact::Vertex;
    nb::class_<Vertex> type(m, "Vertex");
    def_array(type, "rows", &Vertex::rows);
    def_array(type, "columns", &Vertex::columns);
    def_array(type, "masses", &Vertex::masses);
    def_array(type, "f", &Vertex::f);
    def_array(type, "g", &Vertex::g);
    type.def_ro("cost", &Vertex::cost)
        .def_ro("gap", &Vertex::gap)
        .def_ro("scale", &Vertex::scale)
        .def_ro("rounding", &Vertex::rounding)
        .def_ro("error", &Vertex::error)
        .def_ro("stranded", &Vertex::stranded)
        .def_ro("rounds", &Vertex::rounds)
        .def_ro("hides_costs", &Vertex::hides_costs);
}

/// What a `Simplex` and a `Forest` have in common.
template <class Solver> void bind_rounds(nb::class_<Solver> &type) {
    def(type, "add", {"rows", "columns", "costs"},
        [](Solver &self, Indices rows, Indices columns, In costs) {
            HAVE_LENGTH(costs.size(), rows, columns);
            ARE_BELOW(self.rows(), rows);
            ARE_BELOW(self.columns(), columns);
            bool has_violated = false;
            for (Index k = 0; k < costs.size(); ++k) {
                has_violated = self.add(rows[k], columns[k], costs[k]) || has_violated;
            }
            return has_violated;
        });
    def(type, "optimise", {"work"}, &Solver::optimise);
    def(type, "extend", {"has_violated"}, &Solver::extend);
    type.def("tolerance", &Solver::tolerance);
    type.def("duals", [](const Solver &self) {
        const Potentials x = self.duals();
        return std::tuple(Buffer<>(x.f), Buffer<>(x.g), Buffer<>(x.df), Buffer<>(x.dg));
    });
    def(type, "finish", {"least"}, [](const Solver &self, In least) {
        HAVE_LENGTH(self.rows(), least);
        return self.finish(least);
    });
}

inline void bind_simplex(nb::module_ &m) {
    using exact::Simplex;
    nb::class_<Simplex> type(m, "Simplex");
    def(type, "__init__", {"a", "b", "f", "g", "spread", "penalty", "widest"},
        [](Simplex *self, In a, In b, In f, In g, double spread, double penalty, double widest) {
            HAVE_LENGTH(a.size(), f);
            HAVE_LENGTH(b.size(), g);
            require(!a.empty() && !b.empty(), "The weights must not be empty.");
            require(penalty > 0, "`penalty` must be positive.");
            new (self) Simplex(a, b, f, g, {spread, penalty, widest});
        });
    type.def("fill_greedily", &Simplex::fill_greedily);
    bind_rounds(type);
    def(m, "is_thin", {"n", "m"}, [](Index n, Index m) { return exact::is_thin(n, m); });
    def(m, "solve_exactly", {"costs", "a", "b", "mass_slack"},
        [](Matrix<const double> costs, In a, In b, double mass_slack) {
            HAVE_SHAPE(a.size(), b.size(), costs);
            require(!a.empty() && !b.empty(), "The weights must not be empty.");
            return exact::solve_dense(costs, a, b, mass_slack);
        });
    def(m, "proved_cost", {"costs", "a", "b", "mass_slack", "rtol"},
        [](Matrix<const double> costs, In a, In b, double mass_slack, double rtol) {
            HAVE_SHAPE(a.size(), b.size(), costs);
            require(!a.empty() && !b.empty(), "The weights must not be empty.");
            const auto vertex = exact::solve_dense(costs, a, b, mass_slack / larger(sum(a), 1.0));
            return vertex && vertex->is_proved(rtol) ? std::optional(vertex->cost) : std::nullopt;
        });
}

inline void bind_forest(nb::module_ &m) {
    using exact::Forest;
    const auto check_problem = [](In a, In b, double rho_a, double rho_b) {
        require(!a.empty() && !b.empty(), "The weights must not be empty.");
        require(smaller(rho_a, rho_b) > 0 && smaller(rho_a, rho_b) < infinity,
                "The penalties must be positive, and one of them finite.");
    };
    nb::class_<Forest> type(m, "Forest");
    def(type, "__init__", {"a", "b", "rho_a", "rho_b"},
        [=](Forest *self, In a, In b, double rho_a, double rho_b) {
            check_problem(a, b, rho_a, rho_b);
            new (self) Forest(a, b, rho_a, rho_b);
        });
    def(type, "plant", {"flows"}, [](Forest &self, In flows) {
        HAVE_LENGTH(self.count(), flows);
        self.plant(flows);
    });
    bind_rounds(type);
    def(type, "solve", {"costs"}, [](Forest &self, Matrix<const double> costs) {
        HAVE_SHAPE(self.rows(), self.columns(), costs);
        return exact::solve_to_the_end(self, costs);
    });
    def(m, "solve_unbalanced_exactly", {"costs", "a", "b", "rho_a", "rho_b"},
        [=](Matrix<const double> costs, In a, In b, double rho_a, double rho_b) {
            HAVE_SHAPE(a.size(), b.size(), costs);
            check_problem(a, b, rho_a, rho_b);
            return exact::solve_dense_unbalanced(costs, a, b, rho_a, rho_b);
        });
}

inline void bind_quadratic(nb::module_ &m) {
    using namespace quadratic;
    def(m, "centre", {"C", "weights", "sign", "part", "means"},
        [](Matrix<const double> C, In weights, double sign, Matrix<double> part, Out means) {
            HAVE_SHAPE(weights.size(), weights.size(), C, part);
            HAVE_LENGTH(weights.size(), means);
            const Moments found = centre(C, weights, sign, part, means);
            return std::tuple(found.mean, found.variance, found.rest);
        });
    def(m, "write_difference", {"x", "y", "factor", "out"},
        [](In x, In y, double factor, Span<float> out) {
            HAVE_LENGTH(out.empty() ? x.size() : out.size(), x, y);
            return write_difference(x, y, factor, out);
        });

    nb::class_<Descent> type(m, "Descent");
    def(type, "__init__", {"a", "b", "linear", "along_gradient"},
        [](Descent *self, In a, In b, double linear, double along_gradient) {
            require(!a.empty() && !b.empty(), "The weights must not be empty.");
            new (self) Descent(a, b, linear, along_gradient);
        });
    def(type, "choose_vertex", {"gradient", "plan", "x", "y"},
        [](Descent &self, Matrix<double> gradient, Matrix<const double> plan, In x, In y) {
            HAVE_SHAPE(self.rows(), self.columns(), gradient, plan);
            HAVE_LENGTH(x.empty() ? 0 : self.rows(), x);
            HAVE_LENGTH(x.empty() ? 0 : self.columns(), y);
            return self.choose_vertex(gradient, plan, x, y);
        });
    def(type, "write_change", {"first", "second", "weight", "X", "Y"},
        [](Descent &self, Stack<const double> first, Stack<const double> second, double weight,
           Matrix<double> X, Matrix<double> Y) {
            const Index n = self.rows(), m = self.columns();
            HAVE_SHAPE(n, n, first);
            HAVE_SHAPE(m, m, second);
            HAVE_SHAPE(first.count() * n, n, X);
            HAVE_SHAPE(first.count() * n, m, Y);
            require(first.count() == second.count(), "Both sides must have as many terms.");
            return self.write_change({first, second, weight}, X, Y);
        });
    def(type, "move", {"linear", "at_vertex", "gradient", "plan"},
        [](Descent &self, Matrix<const double> linear, Matrix<const double> at_vertex,
           Matrix<double> gradient, Matrix<double> plan) {
            HAVE_SHAPE(self.rows(), self.columns(), linear, at_vertex, gradient, plan);
            return self.move(linear, at_vertex, gradient, plan);
        });
    type.def("loss", &Descent::loss);
    type.def("take_vertex", [](Descent &self) { return std::move(self.found()); });
}

} // namespace pot_accel::bindings
