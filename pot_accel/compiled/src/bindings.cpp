// The core as a Python module. Each function checks its arrays, and runs without the GIL.
//
// The build compiles this file once for each instruction set, under the name POT_ACCEL_MODULE.

#include "bindings/distances.hpp"
#include "bindings/exact.hpp"
#include "bindings/kernels.hpp"
#include "bindings/linalg.hpp"
#include "bindings/pairs.hpp"
#include "bindings/sliced.hpp"
#include "bindings/small.hpp"
#include "bindings/steps.hpp"

namespace pot_accel::bindings {
namespace {

struct Tuning {};

void bind_tuning(nb::module_ &m) {
    const nb::class_<Tuning> type(m, "tuning");
    type.attr("RATIO") = tuning::ratio;
    type.attr("TAU") = tuning::tau;
    type.attr("FIRST_SHARPNESS") = tuning::first_sharpness;
    type.attr("SAMPLE_SIDE") = tuning::sample_side;
    type.attr("TRIAL_SWEEPS") = tuning::trial_sweeps;
    type.attr("TRIAL_ERROR") = tuning::trial_error;
    type.attr("WARM_EXTRA") = tuning::warm_extra;
    type.attr("AIM") = tuning::aim;
    type.attr("FLOOR") = tuning::floor;
    type.attr("TIGHT") = tuning::tight;
    type.attr("FLOAT64_DEPTH") = tuning::float64_depth;
    type.attr("REWEIGH") = tuning::reweigh;
    type.attr("ORDER") = tuning::order;
    type.attr("RIDGE") = tuning::ridge;
    type.attr("DIRECT_COLUMNS") = tuning::direct_columns;
    type.attr("LONG_STEP") = tuning::long_step;
    type.attr("PLAIN_SWEEPS") = tuning::plain_sweeps;
    type.attr("FIRST_RADIUS") = tuning::first_radius;
    type.attr("LEAST_RADIUS") = tuning::least_radius;
    type.attr("GROWTH") = tuning::growth;
    type.attr("EVEN") = tuning::even;
    type.attr("BACKTRACKS") = tuning::backtracks;
    type.attr("FINE_BACKTRACKS") = tuning::fine_backtracks;
    type.attr("VIOLATION_SERIES_BELOW") = tuning::violation_series_below;
    type.attr("SERIES_BELOW") = tuning::series_below;
    type.attr("LEAST_K") = tuning::least_k;
    type.attr("LIGHT_PER_TOL") = tuning::light_per_tol;
    type.attr("LIGHT_PER_WEIGHT") = tuning::light_per_weight;
    type.attr("CLOSE_GUESS") = tuning::close_guess;
    type.attr("MOST_VERTEX_ERROR") = tuning::most_vertex_error;
    type.attr("LEAST_LOSS") = tuning::least_loss;
    type.attr("LOSS_ROUNDING") = tuning::loss_rounding;
    type.attr("SLOW_FALL") = tuning::slow_fall;
    type.attr("LOOSEST_BOUND") = tuning::loosest_bound;
    type.attr("EQUAL_POTENTIALS") = tuning::equal_potentials;
    type.attr("NEGLIGIBLE_SHARE") = tuning::negligible_share;
}

void bind(nb::module_ &m) {
    nb::set_leak_warnings(false); // A daemon thread may hold a factor when the interpreter exits.
    m.attr("HAS_AVX2") = processor.avx2;
    bind_tuning(m);
    bind_vectors(m);
    bind_points(m);
    bind_scans(m);
    bind_kernels<double>(m);
    bind_kernels<float>(m);
    bind_products(m);
    bind_graphs(m);
    bind_factors(m);
    bind_derivatives<double>(m);
    bind_derivatives<float>(m);
    bind_steps(m);
    bind_small(m);
    bind_pricing(m);
    bind_vertex(m);
    bind_simplex(m);
    bind_forest(m);
    bind_quadratic(m);
    bind_pairs(m);
    bind_distances(m);
    bind_sieve(m);
    bind_sliced<double>(m);
    bind_sliced<float>(m);
}

} // namespace
} // namespace pot_accel::bindings

NB_MODULE(POT_ACCEL_MODULE, m) { pot_accel::bindings::bind(m); }
