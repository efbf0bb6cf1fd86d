// The loop over pairs of sets, and what it may do with each.
#pragma once

#include "../exact/dense.hpp"
#include "../small/transport.hpp"
#include "costs.hpp"

#include <chrono>

namespace pot_accel::pairs {

/// NaN stands for a pair that is left to the general engine.
struct Values {
    double linear = not_a_number, whole = not_a_number;
};

/// Which set goes with which, and a row of `Values` to write for each such pair.
struct Schedule {
    Members first, second;
    Matrix<double> values;
};

/// Returns how many pairs it has done, as it pauses in time for Ctrl-C to be heard.
template <class Solve> Index follow(const Schedule &schedule, Solve solve) {
    using Clock = std::chrono::steady_clock;
    constexpr std::chrono::milliseconds longest_call(50);
    const auto deadline = Clock::now() + longest_call;
    Index k = 0;
    for (; k < schedule.first.size() && (k == 0 || Clock::now() < deadline); ++k) {
        const Values found = solve(schedule.first[k], schedule.second[k]);
        schedule.values[k][0] = found.linear;
        schedule.values[k][1] = found.whole;
    }
    return k;
}

struct Work {
    Sets first, second;
    Ground ground;
    Schedule schedule;
};

/// Follow the schedule with `solve(costs, a, b)`.
template <class Solve> Index solve_each(const Work &work, Solve solve) {
    PairCosts costs(work.first, work.second, work.ground);
    return follow(work.schedule, [&](Index p, Index q) {
        return solve(costs.between(p, q), work.first.weights_of(p), work.second.weights_of(q));
    });
}

inline Values if_proved(const std::optional<exact::Vertex> &vertex, double rtol) {
    return vertex && vertex->is_proved(rtol) ? Values{vertex->cost, vertex->cost} : Values{};
}

/// Exact partial transport: a spare row and a spare column take up the weight that is not moved.
inline std::optional<exact::Vertex> solve_bordered(Matrix<const double> costs, In a, In b,
                                                   double mass) {
    const auto with_spare = [=](In own, In other) {
        const double spare = accurate_sum(other) - mass;
        const bool is_needed = spare > tuning::equal_potentials * epsilon * mass;
        Buffer<> weights(own.size() + (is_needed ? 1 : 0), spare);
        weights.first(own.size()).copy_from(own);
        return weights;
    };
    const Buffer<> rows = with_spare(a, b), columns = with_spare(b, a);
    if (!(mass > tuning::close_guess * sum(rows))) { // The spares would hide its rounding.
        return std::nullopt;
    }
    MatrixBuffer<> bordered(rows.size(), columns.size());
    bordered.flat().fill(0);
    for (Index i = 0; i < a.size(); ++i) {
        bordered[i].first(b.size()).copy_from(costs[i]);
    }
    if (rows.size() > a.size()) {
        bordered[a.size()].from(b.size()).fill(infinity);
    }
    return exact::solve_dense(bordered, rows, columns, tuning::most_vertex_error);
}

/// One problem of the small solver.
template <class Problem, class Parameters>
Values solve_entropic(Matrix<const double> costs, In a, In b, const Parameters &parameters,
                      const small::Options &options) {
    const Index n = a.size(), m = b.size();
    MatrixBuffer<> f(1, n), g(1, m);
    const small::Inputs in{{costs.flat().begin(), 1, n, m}, {a.begin(), 1, n}, {b.begin(), 1, m}};
    const small::Outputs out{{nullptr, 0, n, m}, f, g};
    Problem problem(in, options, out, parameters);
    const small::Report report = small::solve_each(problem, options, 0, 1).worst;
    const bool is_solved = report.outcome == small::Outcome::converged;
    return is_solved ? Values{report.value_linear, report.value} : Values{};
}

} // namespace pot_accel::pairs
