// The level to which the rows of a partial plan are filled. See `problems/partial.py`.
#pragma once

#include "../base/double_double.hpp"
#include "../base/vectors.hpp"

#include <vector>

namespace pot_accel {

/// By how much the bounds exceed a mass of one; zero if rounding explains that.
inline double slack_of(In bounds) {
    const double slack = accurate_sum(bounds) - 1;
    return slack > 4 * epsilon ? slack : 0;
}

/// The level at which `sum(bounds * exp(min(level - fills, 0)))` is `slack` short of its most.
inline double find_level(In bounds, In fills, double slack) {
    if (slack == 0 || !std::isfinite(sum(fills))) {
        return slack == 0 ? highest(fills) : not_a_number;
    }
    std::vector<std::pair<double, double>> rows(static_cast<std::size_t>(fills.size()));
    for (Index i = 0; i < fills.size(); ++i) {
        rows[i] = {fills[i], bounds[i]};
    }
    std::sort(rows.begin(), rows.end(), [](auto x, auto y) { return x.first > y.first; });
    // The level falls from one row's fill to the next. `mass` is that in the rows above it.
    DoubleDouble excess{-slack}; // their bounds, less the slack
    double mass = 0;
    for (auto row = rows.begin();; ++row) {
        const auto [fill, bound] = *row;
        excess = excess + bound;
        mass += bound;
        const double next = row + 1 == rows.end() ? -infinity : (row + 1)->first;
        const double mass_at_next = mass * std::exp(next - fill);
        if (excess.high >= mass_at_next || next == -infinity) {
            return larger(fill + std::log(excess.high / mass), next);
        }
        mass = mass_at_next;
    }
}

} // namespace pot_accel
