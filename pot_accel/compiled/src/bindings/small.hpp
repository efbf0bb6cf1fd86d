// The solver of small problems.
#pragma once

#include "../small/balanced.hpp"
#include "../small/barycenter.hpp"
#include "../small/partial.hpp"
#include "../small/unbalanced.hpp"
#include "common.hpp"

namespace pot_accel::bindings {

inline void bind_small_types(nb::module_ &m) {
    using namespace small;
    using namespace nb::literals;
    nb::enum_<Steps>(m, "Steps", nb::is_arithmetic())
        .value("auto", Steps::automatic)
        .value("rna", Steps::rna)
        .value("newton", Steps::newton)
        .value("plain", Steps::plain);
    nb::class_<Options>(m, "Options")
        .def(nb::init<double, double, bool, double, Index, Index, bool, bool, Steps>(),
             nb::kw_only(), "reg"_a, "tol"_a, "absolute_tol"_a, "least_error"_a, "budget"_a,
             "extra"_a, "rows_first"_a, "single"_a, "steps"_a);
    nb::class_<Penalties>(m, "Penalties")
        .def(nb::init<double, double, double, bool>(), "rho_a"_a, "rho_b"_a, "same_mass"_a,
             "reference_mass"_a);
    nb::enum_<Outcome>(m, "Outcome", nb::is_arithmetic())
        .value("converged", Outcome::converged)
        .value("out_of_iterations", Outcome::out_of_iterations)
        .value("unfinished", Outcome::unfinished);
    nb::class_<Report>(m, "Report")
        .def_ro("index", &Report::index)
        .def_ro("outcome", &Report::outcome)
        .def_ro("error", &Report::error)
        .def_ro("tol", &Report::tol)
        .def_ro("seconds", &Report::seconds)
        .def_ro("mass", &Report::mass)
        .def_ro("value", &Report::value)
        .def_ro("value_linear", &Report::value_linear)
        .def_ro("n_iter", &Report::n_iter)
        .def_ro("n_sweeps", &Report::n_sweeps)
        .def_ro("n_stages", &Report::n_stages)
        .def_ro("n_rna", &Report::n_rna)
        .def_ro("n_rejected", &Report::n_rejected)
        .def_ro("n_newton", &Report::n_newton)
        .def_ro("in_newton", &Report::in_newton)
        .def_ro("plain_sinkhorn", &Report::plain_sinkhorn)
        .def_prop_ro("history", [](const Report &self) {
            nb::list errors, sweeps, times;
            for (const auto &[error, count, seconds] : self.history) {
                errors.append(error);
                sweeps.append(count);
                times.append(seconds);
            }
            return std::tuple(errors, sweeps, times);
        });
    nb::class_<Reports> reports(m, "Reports");
    reports.def_ro("worst", &Reports::worst);
    def_array(reports, "outcomes", &Reports::outcomes);
    def_array(reports, "iterations", &Reports::iterations);
    def_array(reports, "values", &Reports::values);
    def_array(reports, "linear_values", &Reports::linear_values);
}

/// `Parameters` are those of the problem beyond its arrays.
template <class Problem, class Parameters> void bind_transport(nb::module_ &m, const char *name) {
    def(m, name,
        {"parameters", "options", "costs", "a", "b", "is_warm", "plans", "f", "g", "first", "last"},
        [](Parameters parameters, const small::Options &options, Stack<const double> costs,
           Matrix<const double> a, Matrix<const double> b, bool is_warm, Stack<double> plans,
           Matrix<double> f, Matrix<double> g, Index first, Index last) {
            const Index count = f.rows(), n = costs.rows(), m = costs.columns();
            require(0 <= first && last <= count, "`first` and `last` must lie within the batch.");
            require(costs.count() == count || costs.count() == 1, "Each problem needs a cost.");
            require(plans.count() == count || plans.count() == 0, "All or no plans must be kept.");
            HAVE_SHAPE(a.rows() == 1 ? 1 : count, n, a);
            HAVE_SHAPE(b.rows() == 1 ? 1 : count, m, b);
            HAVE_SHAPE(n, m, plans);
            HAVE_SHAPE(count, n, f);
            HAVE_SHAPE(count, m, g);
            const small::Inputs in{costs, a, b, is_warm};
            const small::Outputs out{plans, f, g};
            Problem problem(in, options, out, parameters);
            return small::solve_each(problem, options, first, last);
        });
}

inline void bind_small(nb::module_ &m) {
    bind_small_types(m);
    bind_transport<small::Balanced, double>(m, "solve_balanced");
    bind_transport<small::Unbalanced, small::Penalties>(m, "solve_unbalanced");
    bind_transport<small::Partial, double>(m, "solve_partial");
    def(m, "solve_barycenter",
        {"summands", "histograms", "weights", "mass_slack", "options", "barycenter", "f", "g"},
        [](const Summands &costs, Matrix<const double> histograms, In weights, double mass_slack,
           const small::Options &options, Out barycenter, Matrix<double> f, Matrix<double> g) {
            Index rows = 1, columns = 1;
            for (const Matrix<const double> &summand : costs) {
                rows *= summand.rows();
                columns *= summand.columns();
            }
            require(rows > 0 && columns > 0 && !weights.empty(), "The problem must not be empty.");
            HAVE_SHAPE(weights.size(), rows, histograms, f);
            HAVE_SHAPE(weights.size(), columns, g);
            HAVE_LENGTH(columns, barycenter);
            const small::BarycenterInputs in{costs, histograms, weights, mass_slack};
            const small::BarycenterOutputs out{barycenter, f, g};
            small::Barycenter problem(in, options, out);
            return small::solve_each(problem, options, 0, 1);
        });
}

} // namespace pot_accel::bindings
