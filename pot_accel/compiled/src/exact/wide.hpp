// Numbers with twice the digits of a double.
//
// Duals may be far larger than the differences between costs that decide the plan: where rows and
// columns have offsets, where clusters are far apart, and where a huge cost forbids a pair.
#pragma once

#include "../scans.hpp"

namespace pot_accel::exact {

/// The number `high + low`, where `low` is at most the rounding error of `high`.
struct Wide {
    double high = 0, low = 0;
};

/// What `x + y` loses when it is rounded to `sum`: Knuth's TwoSum.
inline double rounding_error(double x, double y, double sum) {
    const double y_part = sum - x;
    return (x - (sum - y_part)) + (y - y_part);
}

inline Wide operator+(Wide x, double y) {
    const double sum = x.high + y, low = x.low + rounding_error(x.high, y, sum);
    const double high = sum + low;
    return {high, rounding_error(sum, low, high)};
}

inline Wide operator+(Wide x, Wide y) { return x + y.high + y.low; }
inline Wide operator-(Wide x) { return {-x.high, -x.low}; }

/// `x - y`, rounded once.
inline double difference(Wide x, Wide y) { return (x.high - y.high) + (x.low - y.low); }

/// `cost - f - g`, with an error that is relative to itself and not to its terms.
inline double reduced_cost(double cost, Wide f, Wide g) {
    const double sum = f.high + g.high;
    return (cost - sum) - (rounding_error(f.high, g.high, sum) + (f.low + g.low));
}

inline double reduced_cost(double cost, const Potentials &duals, Index i, Index j) {
    return reduced_cost(cost, {duals.f[i], duals.df[i]}, {duals.g[j], duals.dg[j]});
}

inline double accurate_sum(In values) {
    double total = 0, lost = 0;
    for (const double value : values) {
        lost += rounding_error(total, value, total + value);
        total += value;
    }
    return total + lost;
}

} // namespace pot_accel::exact
