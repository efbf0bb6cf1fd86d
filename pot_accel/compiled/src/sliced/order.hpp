// The order of some values, by way of a sort of whole numbers. NumPy does that several times faster
// than it finds an order.
#pragma once

#include "../base/elementary.hpp"

namespace pot_accel::sliced {

/// The bits that an index below `size` needs.
inline std::int64_t index_mask(Index size) {
    std::int64_t mask = 0;
    while (mask < size - 1) {
        mask = 2 * mask + 1;
    }
    return mask;
}

/// Keys that sort as the values do, but that their last bits hold the index.
template <class T> void write_keys(Span<const T> values, Span<std::int64_t> keys) {
    const std::int64_t mask = index_mask(values.size());
#pragma omp simd
    for (Index k = 0; k < values.size(); ++k) {
        const auto bits = bit_cast<std::int64_t>(double{values[k]});
        const std::int64_t ordered =
            bits < 0 ? bits ^ std::numeric_limits<std::int64_t>::max() : bits;
        keys[k] = (ordered & ~mask) | k;
    }
}

/// Cut sorted keys down to their indices. Returns false if the lost bits would have mattered.
template <class T> bool read_order(Span<const T> values, Span<std::int64_t> keys) {
    const std::int64_t mask = index_mask(values.size());
    bool is_sorted = true;
    for (Index k = 1; k < keys.size(); ++k) {
        if ((keys[k - 1] ^ keys[k]) <= mask && (keys[k - 1] ^ keys[k]) >= 0) {
            is_sorted = is_sorted && values[keys[k - 1] & mask] <= values[keys[k] & mask];
        }
    }
#pragma omp simd
    for (Index k = 0; k < keys.size(); ++k) {
        keys[k] &= mask;
    }
    return is_sorted;
}

} // namespace pot_accel::sliced
