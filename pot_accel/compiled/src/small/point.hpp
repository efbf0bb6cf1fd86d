// What the small solver and its problems tell each other.
//
// A `Problem` is a concave function of the column potential, at one `reg` at a time:
//
//   Index rows(), columns()               the lengths of the two potentials
//   void build(gamma, In g, Point &)      build the kernel at 1 / reg, and place the point at g
//   In anchor()                           the potential to which a point's `g` is relative
//   void sweep(Point &)                   complete a point from its `g`
//   In weights(Point)                     of the columns, in the norm by which RNA mixes
//   bool has_moving_weights               whether those depend on the point
//   bool has_hessian, is_narrow()         whether it can take Newton's steps at all; at this size
//   bool newton_step(Point, radius, Out)  the damped step, if there is one
//   int backtracks                        the shorter steps to try if that one fails
//   double newton_sweeps()                that take as long as finishing by Newton's method, here
//                                         or else in the general engine
//
// and it knows what annealing and the final check need:
//
//   bool anneals()                        false if the general engine does that better
//   double spread(), entropy()            the scale of the costs, and H_min of Kemertas et al.
//   In log_weights()                      the column potential at an infinite reg
//   In warm_start()                       the caller's column potential; empty if there is none
//   double tolerance()                    for the l2 error
//   bool forbids()                        whether some cost is infinite
//   void start_as_pot(Point &)            place a point where POT's own iteration sets out
//   void keep(Point)                      make this point the answer
//   double measure()                      the answer's error, against the full cost
#pragma once

#include "../base/vectors.hpp"

#include <vector>

namespace pot_accel::small {

/// Two potentials, relative to those of the kernel, and what one sweep tells of their plan.
struct Point {
    Buffer<> g, v;         // v = exp(g)
    Buffer<> f, kv;        // kv is the kernel times v
    Buffer<> columns;      // the plan's column sums
    Buffer<> rows, target; // the row sums, and the target of the columns, where those move
    Buffer<> step;         // what Sinkhorn's iteration adds to g

    // These are NaN where the kernel is not valid.
    double l1 = 0, l2 = 0;      // the distance of the marginals from their targets
    double dual = 0, noise = 0; // the objective, and its rounding error
    double longest_step = 0;

    void resize(Index n, Index m) {
        for (Buffer<> *vector : {&f, &kv, &rows}) {
            vector->resize(n);
        }
        for (Buffer<> *vector : {&g, &v, &columns, &target, &step}) {
            vector->resize(m);
        }
    }

    void take(const Summary &summary) {
        l1 = summary.l1;
        l2 = summary.l2;
        dual = summary.dual;
        noise = 4 * epsilon * (1 + summary.dual_size);
        longest_step = larger(summary.highest_step, -summary.lowest_step);
    }

    void invalidate() { l1 = l2 = dual = noise = longest_step = not_a_number; }
};

enum class Outcome : std::uint8_t {
    converged,
    out_of_iterations,
    unfinished, // Anything unusual, invalid input included. The general engine starts it afresh.
};

/// The steps that a solve may take.
enum class Steps : std::uint8_t { automatic, rna, newton, plain };

/// The work of one solve.
struct Counts {
    Index n_iter = 0, n_sweeps = 0, n_rna = 0, n_rejected = 0, n_newton = 0, n_stages = 0;
    bool in_newton = false;
    bool plain_sinkhorn = false; // whether that gave the answer
};

/// The state after an iteration.
struct Record {
    double error; // in l2
    Index n_sweeps;
    double seconds;
};

using History = std::vector<Record>;

} // namespace pot_accel::small
