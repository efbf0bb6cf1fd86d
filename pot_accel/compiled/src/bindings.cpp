// The core as a Python module. Each function checks shapes, and runs without the GIL.
//
// The build compiles this file once for each instruction set, under the name POT_ACCEL_MODULE.
// `../_baseline.pyi` has the names of the arguments.

#include "aggregates.hpp"
#include "casters.hpp"
#include "cotangents.hpp"
#include "edges.hpp"
#include "exact/dense.hpp"
#include "greedy.hpp"
#include "implicit.hpp"
#include "laplacian.hpp"
#include "processor.hpp"
#include "quadratic/descent.hpp"
#include "quadratic/structure.hpp"
#include "screens.hpp"
#include "small/balanced.hpp"
#include "small/partial.hpp"

#include <stdexcept>

namespace pot_accel {
namespace {

using Unlocked = nb::call_guard<WithoutGil>;

template <class T> using ConstMatrix = Matrix<const T>;
template <class T> using ConstStack = Stack<const T>;
template <template <class> class Of> using EitherPrecision = std::variant<Of<double>, Of<float>>;
using Costs = std::variant<Matrix<const double>, Matrix<const float>, Distances>;

void require(bool condition) {
    if (!condition) {
        throw std::invalid_argument("The shapes of the arrays do not match.");
    }
}

template <class... Vectors> void have_length(Index length, const Vectors &...vectors) {
    require(((vectors.size() == length) && ...));
}

template <class... Matrices> void have_shape(Index rows, Index columns, const Matrices &...all) {
    require(((all.rows() == rows && all.columns() == columns) && ...));
}

template <class T> void check(const Matrix<T> & /*costs*/) {}

void check(const Distances &costs) {
    const Index axes = costs.X.columns();
    require(axes > 0 && axes % Distances::axes_per_pass == 0 && costs.Yt.rows() == axes);
}

/// The indices themselves are trusted, as reading them would take as long as a product.
template <class T> void check(const Compressed<T> &K) {
    require(K.rows() >= 0 && K.starts[0] == 0);
    have_length(K.starts[K.rows()], K.indices, K.values);
}

/// Call `function` with the costs in their own type, once they are found to have this shape.
template <class Function> auto with_costs(const Costs &any, Index n, Index m, Function function) {
    return std::visit(
        [&](const auto &costs) {
            check(costs);
            have_shape(n, m, costs);
            return function(costs);
        },
        any);
}

void bind_tuning(const nb::module_ &m) {
    m.attr("RATIO") = tuning::ratio;
    m.attr("TAU") = tuning::tau;
    m.attr("FIRST_SHARPNESS") = tuning::first_sharpness;
    m.attr("SAMPLE_SIDE") = tuning::sample_side;
    m.attr("TRIAL_SWEEPS") = tuning::trial_sweeps;
    m.attr("TRIAL_ERROR") = tuning::trial_error;
    m.attr("AIM") = tuning::aim;
    m.attr("FLOOR") = tuning::floor;
    m.attr("TIGHT") = tuning::tight;
    m.attr("ORDER") = tuning::order;
    m.attr("RIDGE") = tuning::ridge;
    m.attr("DIRECT_COLUMNS") = tuning::direct_columns;
    m.attr("FAR") = tuning::long_step;
    m.attr("PLAIN_SWEEPS") = tuning::plain_sweeps;
    m.attr("FIRST_RADIUS") = tuning::first_radius;
    m.attr("LEAST_RADIUS") = tuning::least_radius;
    m.attr("GROWTH") = tuning::growth;
    m.attr("EVEN") = tuning::even;
    m.attr("BACKTRACKS") = tuning::backtracks;
    m.attr("FINE_BACKTRACKS") = tuning::fine_backtracks;
}

/// Register a function that runs without the GIL.
template <class Scope, class Function> void def(Scope &scope, const char *name, Function function) {
    scope.def(name, function, Unlocked());
}

void bind_vectors(nb::module_ &m) {
    def(m, "exponentiate", [](In logs, EitherPrecision<Span> any) {
        const auto call = [&](auto out) {
            have_length(logs.size(), out);
            exponentiate(logs, 0, out);
        };
        std::visit(call, any);
    });
    def(m, "add_multiple", [](double factor, Span<const float> x, Out y) {
        have_length(y.size(), x);
        add_multiple(factor, x, y);
    });
    def(m, "scaling", [](In potential, In anchor, Out out) {
        have_length(out.size(), potential, anchor);
        out.copy_from(potential);
        add_multiple(-1, anchor, out);
        return scaling(out, out);
    });
    def(m, "summarise", [](In a, In b, In f, In g, In rows, Out columns, double floor, Out step) {
        have_length(a.size(), f, rows);
        have_length(b.size(), g, columns, step);
        raise_to_floor(columns, b, floor);
        const Summary x = summarise({a, f, rows}, {b, g, columns}, step);
        return std::tuple(x.l1, x.l2, x.dual, x.dual_size, x.lowest_step, x.highest_step);
    });
    def(m, "mixing_weights",
        [](Matrix<const double> gram, Index newest, Index count, double ridge, Out out) {
            have_shape(out.size(), out.size(), gram);
            require(0 <= newest && newest < count && count <= out.size());
            Mixer(count).weigh(gram, newest, count, ridge, out);
        });
    def(m, "sum_and_least", [](In x) { return std::pair(sum(x), lowest(x)); });
    def(m, "slack_of", slack_of);
    def(m, "find_level", [](In bounds, In fills, double slack) {
        require(!fills.empty() && bounds.size() == fills.size());
        return find_level(bounds, fills, slack);
    });
    def(m, "spread", [](Matrix<double> sample, bool exact) {
        return ReducedSample(sample, exact ? tuning::exact_tie : tuning::tie).spread();
    });
}

void bind_scans(nb::module_ &m) {
    nb::enum_<Metric>(m, "Metric")
        .value("sqeuclidean", Metric::sqeuclidean)
        .value("euclidean", Metric::euclidean)
        .value("cityblock", Metric::cityblock);
    m.attr("AXES_PER_PASS") = Distances::axes_per_pass;
    def(m, "survey", [](EitherPrecision<ConstMatrix> any) {
        const Survey found = std::visit([](auto costs) { return survey(costs); }, any);
        return std::pair(found.invalid, found.forbidden);
    });
    def(m, "row_tops", [](const Costs &any, double gamma, In g, Out top) {
        with_costs(any, top.size(), g.size(), [&](auto &costs) { row_tops(costs, gamma, g, top); });
    });
    def(m, "column_tops", [](const Costs &any, double gamma, In f, Out top) {
        with_costs(any, f.size(), top.size(),
                   [&](auto &costs) { column_tops(costs, gamma, f, top); });
    });
}

template <class T> void bind_kernels(nb::module_ &m) {
    def(m, "fill_kernel", [](const Costs &any, double gamma, In g, Out top, Matrix<T> K) {
        have_shape(top.size(), g.size(), K);
        with_costs(any, K.rows(), K.columns(),
                   [&](auto &costs) { fill_kernel(costs, gamma, g, top, K); });
    });
    def(m, "select_entries",
        [](const Costs &any, Span<const std::int64_t> columns, Index first, double gamma, In g,
           std::tuple<double, In, In> limits, Out top,
           std::tuple<Span<std::int64_t>, Span<std::uint32_t>, Span<T>> arrays) {
            const Cutoff cutoff{std::get<0>(limits), std::get<1>(limits), std::get<2>(limits)};
            const Selection<T> out{std::get<0>(arrays), std::get<1>(arrays), std::get<2>(arrays)};
            have_length(top.size(), cutoff.log_a, out.counts);
            have_length(g.size(), columns, cutoff.log_b);
            require(first >= 0 && out.indices.size() == out.values.size());
            return with_costs(any, top.size(), g.size(), [&](auto &costs) {
                return select_entries(costs, columns, first, gamma, g, cutoff, top, out);
            });
        });
    def(m, "measure",
        [](const Costs &any, double gamma, Potentials at, Matrix<T> plan, Out rows, Out columns) {
            have_length(rows.size(), at.f, at.df);
            have_length(columns.size(), at.g, at.dg);
            have_shape(plan.rows() == 1 ? 1 : rows.size(), columns.size(), plan);
            return with_costs(any, rows.size(), columns.size(), [&](auto &costs) {
                return measure<T>(costs, gamma, at, plan, rows, columns);
            });
        });
}

template <class Entry, class T>
void checked_dense_product(Matrix<const Entry> K, Span<const T> x, In w, double power, Out s,
                           Span<T> t) {
    have_length(K.rows(), w, s);
    have_length(K.columns(), x, t);
    dense_product(K, x, {w, power, s}, t);
}

template <class T> void bind_sparse(nb::module_ &m) {
    def(m, "sparse_product", [](Compressed<T> K, In x, In w, double power, Out s, Out t) {
        check(K);
        have_length(K.rows(), w, s);
        have_length(x.size(), t);
        sparse_product(K, x, {w, power, s}, t);
    });
    def(m, "add_column_squares", [](Compressed<T> K, In w, Out out) {
        check(K);
        have_length(K.rows(), w);
        add_column_squares(K, w, out);
    });
}

void bind_products(nb::module_ &m) {
    def(m, "dense_product", checked_dense_product<double, double>);
    def(m, "dense_product", checked_dense_product<float, double>);
    def(m, "dense_product", checked_dense_product<float, float>);
    bind_sparse<double>(m);
    bind_sparse<float>(m);
    def(m, "streamed_product",
        [](const Costs &any, double gamma, In g, In top, bool single, In x, In w, double power,
           Out s, Out t) {
            have_length(top.size(), w, s);
            have_length(g.size(), x, t);
            with_costs(any, top.size(), g.size(), [&](auto &costs) {
                single ? streamed_product<float>(costs, gamma, g, top, x, {w, power, s}, t)
                       : streamed_product<double>(costs, gamma, g, top, x, {w, power, s}, t);
            });
        });
}

void bind_points(nb::module_ &m) {
    m.attr("PANEL_WIDTH") = Panel<float>::width;
    def(m, "squared_distances",
        [](Matrix<const double> X, Matrix<const double> Y, Span<const std::int64_t> chosen,
           Matrix<double> out) {
            const auto is_row = [&](Index j) { return 0 <= j && j < Y.rows(); };
            have_shape(X.rows(), chosen.size(), out);
            require(X.columns() == Y.columns() &&
                    std::all_of(chosen.begin(), chosen.end(), is_row));
            squared_distances(X, Y, chosen, out);
        });
    def(m, "screen_by_box",
        [](const Distances &costs, double gamma, In g, double depth, double log_a, In log_b) {
            check(costs);
            have_length(costs.columns(), g, log_b);
            require(!g.empty());
            return screen_by_box(costs, gamma, g, {depth, log_a, log_b});
        });
    def(m, "screen_in_float32",
        [](Matrix<const float> X, Matrix<const float> Y, In norms, double gamma, In g, double depth,
           double log_a, In log_b) {
            require(0 < X.rows() && X.rows() <= Panel<float>::width && X.columns() == Y.columns());
            have_length(Y.rows(), norms, g, log_b);
            return screen_in_float32(X, Y, norms, gamma, g, {depth, log_a, log_b});
        });
}

void check_graph(Span<const std::int32_t> ends, In weights, Index nodes) {
    const auto is_node = [&](Index end) { return 0 <= end && end < nodes; };
    have_length(2 * weights.size(), ends);
    require(std::all_of(ends.begin(), ends.end(), is_node));
}

auto as_pair(Edges edges) { return std::pair(std::move(edges.ends), std::move(edges.weights)); }

void bind_graphs(nb::module_ &m) {
    def(m, "dense_edges",
        [](EitherPrecision<ConstMatrix> any, Span<const std::uint32_t> columns, In u, In v,
           In scale, double share, Index first_node) {
            have_length(columns.size(), v, scale);
            const auto call = [&](auto K) {
                have_shape(u.size(), v.size(), K);
                return dense_edges(K, columns, {u, v, scale, share, first_node});
            };
            return as_pair(std::visit(call, any));
        });
    def(m, "sparse_edges",
        [](EitherPrecision<Compressed> any, In u, In v, In scale, double share, Index first_node) {
            have_length(v.size(), scale);
            const auto call = [&](const auto &K) {
                check(K);
                have_length(K.rows(), u);
                return sparse_edges(K, {u, v, scale, share, first_node});
            };
            return as_pair(std::visit(call, any));
        });
    def(m, "aggregate",
        [](Span<const std::int32_t> ends, In weights, In diagonal, Span<std::int32_t> labels) {
            check_graph(ends, weights, labels.size());
            return Aggregation(ends, weights, diagonal, labels).run();
        });
}

template <class Factor> void bind_factor(nb::module_ &m, const char *name) {
    nb::class_<Factor> type(m, name);
    def(type, "solve", [](const Factor &factor, Out x) {
        have_length(factor.size(), x);
        factor.solve(x);
    });
}

void bind_factors(nb::module_ &m) {
    bind_factor<LaplacianFactor>(m, "LaplacianFactor");
    def(m, "factorise_laplacian", [](Span<const std::int32_t> ends, In weights, In ground) {
        check_graph(ends, weights, ground.size());
        return LaplacianFactor(ends, weights, ground);
    });
    bind_factor<Cholesky>(m, "Cholesky");
    def(m, "factorise_dense", [](EitherPrecision<ConstMatrix> any, In u, In v, In diagonal) {
        have_length(v.size(), diagonal);
        Cholesky factor;
        const auto call = [&](auto K) {
            have_shape(u.size(), v.size(), K);
            return factor.factorise(K, u, v, diagonal);
        };
        return std::visit(call, any) ? std::optional(std::move(factor)) : std::nullopt;
    });
}

template <class Kernel>
std::pair<Index, bool> checked_run_blocks(Kernel rows, Kernel columns, In weights, Out scalings,
                                          Out sums, In ceilings, Lottery &lottery, Index block_size,
                                          In dice) {
    check(rows);
    check(columns);
    have_length(rows.rows() + columns.rows(), weights, scalings, sums, ceilings,
                lottery.violations());
    require(block_size > 0);
    return run_blocks(rows, columns, {weights, scalings, sums}, ceilings, lottery, block_size,
                      dice);
}

void bind_greedy(nb::module_ &m) {
    m.attr("SERIES_BELOW") = series_below;
    nb::enum_<Rule>(m, "Rule")
        .value("uniform", Rule::uniform)
        .value("power", Rule::power)
        .value("softmax", Rule::softmax)
        .value("greedy", Rule::greedy)
        .value("given", Rule::given);
    nb::class_<Lottery> lottery(m, "Lottery");
    lottery.def(nb::init<Index, Rule, double>());
    def(lottery, "enter", [](Lottery &self, In violations) {
        have_length(violations.size(), self.violations());
        self.violations().copy_from(violations);
    });
    def(lottery, "draw", [](Lottery &self, In dice) {
        Buffer<std::int64_t> lines(dice.size());
        lines.resize(self.draw(dice, lines));
        return lines;
    });
    def(m, "violations", [](In weights, Out scalings, Out sums) {
        have_length(weights.size(), scalings, sums);
        Buffer<> out(weights.size());
        write_violations({weights, scalings, sums}, out);
        return out;
    });
    def(m, "run_blocks", checked_run_blocks<Matrix<const double>>);
    def(m, "run_blocks", checked_run_blocks<Matrix<const float>>);
    def(m, "run_blocks", checked_run_blocks<Compressed<double>>);
}

/// The arguments that the two halves of a backward pass share.
template <class T>
using Cotangents = std::tuple<Stack<const T>, Stack<const T>, Stack<const T>, In>;

/// Call `function(k, backward)` for each plan. `x` and `y` have a row for each.
template <class T, class Function>
void for_each_plan(const Cotangents<T> &given, Matrix<const double> x, Matrix<const double> y,
                   Function function) {
    const auto &[plans, costs, plan_bars, linear_bars] = given;
    const Index count = plans.count(), n = plans.rows(), m = plans.columns();
    require((costs.count() == 1 || costs.count() == count) && plan_bars.count() == count);
    have_shape(n, m, costs);
    have_shape(n, plan_bars.columns() == 0 ? 0 : m, plan_bars);
    have_shape(count, n, x);
    have_shape(count, m, y);
    have_length(count, linear_bars);
    for (Index k = 0; k < count; ++k) {
        function(k, Backward<T>(plans[k], costs.of_problem(k), plan_bars[k], linear_bars[k]));
    }
}

template <class T> void bind_derivatives(nb::module_ &m) {
    def(m, "solve_implicit",
        [](Stack<const T> plans, Matrix<double> p, Matrix<double> q, double rtol,
           Span<bool> solved) {
            have_shape(solved.size(), plans.rows(), p);
            have_shape(solved.size(), plans.columns(), q);
            have_length(plans.count(), solved);
            ImplicitSystem<T> system(plans.rows(), plans.columns());
            for (Index k = 0; k < solved.size(); ++k) {
                solved[k] = system.solve(plans[k], p[k], q[k], rtol);
            }
        });
    def(m, "potential_cotangents", [](Cotangents<T> given, Matrix<double> p, Matrix<double> q) {
        for_each_plan(given, p, q, [&](Index k, auto plan) { plan.to_potentials(p[k], q[k]); });
    });
    def(m, "cost_cotangents",
        [](Cotangents<T> given, In value_bars, Matrix<const double> x, Matrix<const double> y,
           double reg, Stack<T> out) {
            have_length(x.rows(), value_bars);
            have_shape(x.columns(), y.columns(), out);
            require(out.count() == x.rows());
            for_each_plan(given, x, y, [&](Index k, auto plan) {
                plan.to_cost(x[k], y[k], value_bars[k], reg, out[k]);
            });
        });
}

void check(const small::Reports &reports, Index count) {
    have_shape(count, small::n_figures, reports.figures);
    have_shape(small::most_iterations, 2, reports.histories);
    require(reports.histories.count() == 0 || reports.histories.count() == count);
}

void check_batch(const small::Inputs &in, const small::Outputs &out, Index first, Index last) {
    const Index count = out.f.rows(), n = in.costs.rows(), m = in.costs.columns();
    const auto is_all_or = [&](Index other, Index size) { return size == count || size == other; };
    require(0 <= first && last <= count && is_all_or(1, in.costs.count()));
    require(is_all_or(1, in.a.rows()) && is_all_or(1, in.b.rows()));
    require(is_all_or(0, out.plans.count()) && in.a.columns() == n && in.b.columns() == m);
    have_shape(n, m, out.plans);
    have_shape(count, n, out.f);
    have_shape(count, m, out.g);
}

void bind_small(nb::module_ &m) {
    using namespace small;
    m.attr("MOST_ITERATIONS") = most_iterations;
    m.attr("CONVERGED") = static_cast<int>(Outcome::converged);
    m.attr("UNFINISHED") = static_cast<int>(Outcome::unfinished);
    def(m, "solve_balanced",
        [](Inputs in, Options options, Outputs out, Reports reports, Index first, Index last) {
            check_batch(in, out, first, last);
            check(reports, out.f.rows());
            Balanced problem(in, options, out);
            solve_each(problem, options, reports, first, last);
        });
    def(m, "solve_unbalanced",
        [](Penalties penalties, Inputs in, Options options, Outputs out, Reports reports,
           Index first, Index last) {
            check_batch(in, out, first, last);
            check(reports, out.f.rows());
            Unbalanced problem(in, options, out, penalties);
            solve_each(problem, options, reports, first, last);
        });
    def(m, "solve_partial",
        [](double mass, Inputs in, Options options, Outputs out, Reports reports, Index first,
           Index last) {
            check_batch(in, out, first, last);
            check(reports, out.f.rows());
            Partial problem(in, options, out, mass);
            solve_each(problem, options, reports, first, last);
        });
    def(m, "solve_barycenter",
        [](const Summands &costs, Matrix<const double> histograms, In weights, Options options,
           Out barycenter, Matrix<double> f, Matrix<double> g, Reports reports) {
            Index rows = 1, columns = 1;
            for (const Matrix<const double> &summand : costs) {
                rows *= summand.rows();
                columns *= summand.columns();
            }
            require(rows > 0 && columns > 0 && !weights.empty());
            have_shape(weights.size(), rows, histograms, f);
            have_shape(weights.size(), columns, g);
            have_length(columns, barycenter);
            check(reports, 1);
            const BarycenterInputs in{costs, histograms, weights};
            const BarycenterOutputs out{barycenter, f, g};
            Barycenter problem(in, options, out);
            solve_each(problem, options, reports, 0, 1);
        });
}

using Indices = Span<const std::int64_t>;

void check_indices(Indices indices, Index size) {
    require(
        std::all_of(indices.begin(), indices.end(), [&](Index k) { return 0 <= k && k < size; }));
}

void check(const Potentials &duals) {
    have_length(duals.f.size(), duals.df);
    have_length(duals.g.size(), duals.dg);
}

/// In the order of `Vertex` in `linalg/simplex.py`.
auto as_tuple(exact::Vertex x) {
    return std::tuple(std::move(x.rows), std::move(x.columns), std::move(x.masses), std::move(x.f),
                      std::move(x.g), x.cost, x.gap, x.scale, x.rounding, x.error, x.stranded,
                      x.rounds, x.hides_costs);
}

void bind_pricing(nb::module_ &m) {
    nb::class_<exact::Pricing> type(m, "Pricing");
    type.def("__init__", [](exact::Pricing *self, Index width, double limit, double rounding) {
        new (self) exact::Pricing(width, limit, rounding, exact::Pricing::usual_classes);
    });
    def(type, "scan",
        [](exact::Pricing &self, const Costs &any, Index first_row, Indices columns,
           Potentials duals, Out least) {
            check(duals);
            check_indices(columns, self.width());
            have_length(least.size(), duals.f);
            have_length(columns.empty() ? self.width() : columns.size(), duals.g);
            require(columns.size() <= self.width());
            with_costs(any, least.size(), duals.g.size(),
                       [&](auto &costs) { self.scan(costs, first_row, columns, duals, least); });
        });
    def(type, "finish", [](exact::Pricing &self) {
        exact::Pairs pairs = self.finish();
        return std::pair(std::move(pairs.rows), std::move(pairs.columns));
    });
    def(m, "reduced_costs", [](Indices rows, Indices columns, In costs, Potentials duals) {
        check(duals);
        have_length(costs.size(), rows, columns);
        check_indices(rows, duals.f.size());
        check_indices(columns, duals.g.size());
        Buffer<> reduced(costs.size());
        for (Index k = 0; k < costs.size(); ++k) {
            reduced[k] = exact::reduced_cost(costs[k], duals, rows[k], columns[k]);
        }
        return reduced;
    });
}

void bind_simplex(nb::module_ &m) {
    using exact::Simplex;
    nb::class_<Simplex> type(m, "Simplex");
    type.def("__init__", [](Simplex *self, In a, In b, In f, In g, double spread, double penalty,
                            double widest) {
        have_length(a.size(), f);
        have_length(b.size(), g);
        require(!a.empty() && !b.empty() && penalty > 0);
        new (self) Simplex(a, b, f, g, {spread, penalty, widest});
    });
    def(type, "add", [](Simplex &self, Indices rows, Indices columns, In costs) {
        have_length(costs.size(), rows, columns);
        check_indices(rows, self.rows());
        check_indices(columns, self.columns());
        bool has_violated = false;
        for (Index k = 0; k < costs.size(); ++k) {
            has_violated = self.add(rows[k], columns[k], costs[k]) || has_violated;
        }
        return has_violated;
    });
    def(type, "optimise", &Simplex::optimise);
    def(type, "extend", &Simplex::extend);
    def(type, "tolerance", &Simplex::tolerance);
    def(type, "duals", [](const Simplex &self) {
        const Potentials x = self.duals();
        return std::tuple(Buffer<>(x.f), Buffer<>(x.g), Buffer<>(x.df), Buffer<>(x.dg));
    });
    def(type, "finish", [](const Simplex &self, In least) {
        have_length(self.rows(), least);
        return as_tuple(self.finish(least));
    });
    def(m, "solve_exactly", [](Matrix<const double> costs, In a, In b, double mass_slack) {
        have_shape(a.size(), b.size(), costs);
        require(!a.empty() && !b.empty());
        std::optional<exact::Vertex> vertex = exact::solve_dense(costs, a, b, mass_slack);
        return vertex ? std::optional(as_tuple(std::move(*vertex))) : std::nullopt;
    });
}

void bind_quadratic(nb::module_ &m) {
    using namespace quadratic;
    def(m, "centre",
        [](Matrix<const double> C, In weights, double sign, Matrix<double> part, Out means) {
            have_shape(weights.size(), weights.size(), C, part);
            have_length(weights.size(), means);
            const Moments found = centre(C, weights, sign, part, means);
            return std::tuple(found.mean, found.variance, found.rest);
        });
    def(m, "write_difference", [](In x, In y, double factor, Span<float> out) {
        require(x.size() == y.size() && (out.empty() || out.size() == x.size()));
        return write_difference(x, y, factor, out);
    });

    nb::class_<Descent> type(m, "Descent");
    type.def("__init__", [](Descent *self, In a, In b, double linear, double along_gradient) {
        require(!a.empty() && !b.empty());
        new (self) Descent(a, b, linear, along_gradient);
    });
    def(type, "choose_vertex",
        [](Descent &self, Matrix<double> gradient, Matrix<const double> plan, In x, In y) {
            have_shape(self.rows(), self.columns(), gradient, plan);
            require(x.empty() || (x.size() == self.rows() && y.size() == self.columns()));
            return self.choose_vertex(gradient, plan, x, y);
        });
    def(type, "write_change",
        [](const Descent &self, Stack<const double> first, Stack<const double> second,
           double weight, Matrix<double> X, Matrix<double> Y) {
            const Index n = self.rows(), m = self.columns();
            have_shape(n, n, first);
            have_shape(m, m, second);
            have_shape(first.count() * n, n, X);
            have_shape(second.count() * n, m, Y);
            require(first.count() == second.count());
            return self.write_change({first, second, weight}, X, Y);
        });
    def(type, "move",
        [](Descent &self, Matrix<const double> linear, Matrix<const double> at_vertex,
           Matrix<double> gradient, Matrix<double> plan) {
            have_shape(self.rows(), self.columns(), linear, at_vertex, gradient, plan);
            return self.move(linear, at_vertex, gradient, plan);
        });
    def(type, "loss", &Descent::loss);
    def(type, "take_vertex", [](Descent &self) { return as_tuple(std::move(self.found())); });
}

void bind(nb::module_ &m) {
    nb::set_leak_warnings(false); // A daemon thread may hold a factor when the interpreter exits.
    m.attr("HAS_AVX2") = processor.avx2;
    bind_tuning(m.def_submodule("tuning"));
    bind_vectors(m);
    bind_scans(m);
    bind_kernels<double>(m);
    bind_kernels<float>(m);
    bind_products(m);
    bind_points(m);
    bind_graphs(m);
    bind_factors(m);
    bind_greedy(m);
    bind_derivatives<double>(m);
    bind_derivatives<float>(m);
    bind_small(m);
    bind_pricing(m);
    bind_simplex(m);
    bind_quadratic(m);
}

} // namespace
} // namespace pot_accel

NB_MODULE(POT_ACCEL_MODULE, m) { pot_accel::bind(m); }
