// The constants that the small solver shares with the general engine, which reads them from here.
#pragma once

#include "base/arrays.hpp"

namespace pot_accel::tuning {

// Annealing
inline constexpr double ratio = 4;            // the default of the option `ratio`
inline constexpr double tau = 0.15;           // the default of the option `tau`
inline constexpr double first_sharpness = 64; // spread / reg at which a cold start is still quick
inline constexpr Index sample_side = 32;      // rows and columns enough to judge a cost's spread
// Two costs are judged equal if they differ by less than this share: by float32's rounding, or for
// exact transport by that of float64.
inline constexpr double tie = 1e-6, exact_tie = 1e-15;

// Warm starts and stopping
inline constexpr int trial_sweeps = 3;      // that a warm start gets before it is judged
inline constexpr double trial_error = 0.25; // in l1: above it, annealing is then quicker
// Iterations from a warm start that already meets a loose tolerance. POT makes one before it tests.
inline constexpr Index warm_extra = 1;
inline constexpr double aim = 0.7;    // of the tolerance; the rest is for truncation and rounding
inline constexpr double floor = 16;   // the least error that can be reached, in rounding errors
inline constexpr double tight = 1e-9; // the default of the option `tol`
inline constexpr double float64_depth = 200; // nats of `exp`'s range that the weights leave free

// RNA
inline constexpr double reweigh = 1e-3; // the fall of the error after which it renews its weights
inline constexpr Index order = 8;       // the default of the option `order`
inline constexpr double ridge = 1e-10;  // the default of the option `ridge`

// Newton
inline constexpr Index direct_columns = 200; // beyond this an approximate factor is the quicker
inline constexpr double long_step = 1.5;     // nats: with a longer Sinkhorn step, its model is poor
inline constexpr int plain_sweeps = 2;     // the most that are taken for that reason before a step
inline constexpr double first_radius = 10; // nats: about what a guess from annealing is off by
inline constexpr double least_radius = 1;  // nats: within this the linear model always holds
inline constexpr double growth = 3;        // the radius after a full step, in lengths of that step
inline constexpr double even = 0.1;        // the share of the damping that all columns get alike
inline constexpr int backtracks = 8;       // shorter steps to try before a plain sweep
// The same where the Hessian jumps, so that a step can end just beyond the jump.
inline constexpr int fine_backtracks = 24;

// Greedy updates. Under this `|mass / weight - 1|` a violation cancels, and is taken from a series.
inline constexpr double violation_series_below = 1e-2;

// Unbalanced transport
inline constexpr double series_below = 1e-3; // the same for a soft minimum, and for KL of masses
inline constexpr double least_k = 1e-3; // A target has 1 / k times the rounding of its potential.
// A point is light if its mass is below both this times the tolerance and this share of its weight.
inline constexpr double light_per_tol = 1e3, light_per_weight = 1e-2;

// Exact transport
inline constexpr Index thin_side = 24, thin_aspect = 12; // within which a problem counts as thin
inline constexpr double close_guess = 1e-4; // of the spread: the error allowed for in exact duals
inline constexpr double most_vertex_error = 1e-12; // of the marginals; rounding explains far less

// Gromov-Wasserstein
inline constexpr double least_loss = 1e-6; // of the scale: a smaller loss changes only by rounding
inline constexpr double loss_rounding = 0x1p-46;
inline constexpr double slow_fall = 1e-9; // of the loss: two such falls in a row are a zigzag

// Partial transport and barycenters
inline constexpr double loosest_bound = 2;    // in moved masses: a larger weight is never used up
inline constexpr double equal_potentials = 8; // rounding errors within which two count as equal
inline constexpr double negligible_share = 1e-14; // a histogram with less weight is left out

} // namespace pot_accel::tuning
