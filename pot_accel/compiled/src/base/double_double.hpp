// Numbers with twice the digits of a double.
//
// Duals may be far larger than the differences between costs that decide the plan: where rows and
// columns have offsets, where clusters are far apart, and where a huge cost forbids a pair.
#pragma once

#include "arrays.hpp"

namespace pot_accel {

/// The number `high + low`, where `low` is at most the rounding error of `high`.
struct DoubleDouble {
    double high = 0, low = 0;
};

/// What `x + y` loses when it is rounded to `sum`: Knuth's TwoSum.
inline double rounding_error(double x, double y, double sum) {
    const double y_part = sum - x;
    return (x - (sum - y_part)) + (y - y_part);
}

inline DoubleDouble operator+(DoubleDouble x, double y) {
    const double sum = x.high + y, low = x.low + rounding_error(x.high, y, sum);
    const double high = sum + low;
    return {high, rounding_error(sum, low, high)};
}

inline DoubleDouble operator+(DoubleDouble x, DoubleDouble y) { return x + y.high + y.low; }
inline DoubleDouble operator-(DoubleDouble x) { return {-x.high, -x.low}; }

/// `x - y`, rounded once.
inline double difference(DoubleDouble x, DoubleDouble y) {
    return (x.high - y.high) + (x.low - y.low);
}

/// `cost - f - g`, with an error that is relative to itself and not to its terms.
inline double reduced_cost(double cost, DoubleDouble f, DoubleDouble g) {
    const double sum = f.high + g.high;
    return (cost - sum) - (rounding_error(f.high, g.high, sum) + (f.low + g.low));
}

inline double accurate_sum(In values) {
    double total = 0, roundoff = 0;
    for (const double value : values) {
        roundoff += rounding_error(total, value, total + value);
        total += value;
    }
    return total + roundoff;
}

} // namespace pot_accel
