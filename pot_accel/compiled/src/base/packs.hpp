// A register's worth of numbers, for the few loops whose sums must stay in several registers.
//
// All other loops are plain ones under `#pragma omp simd`, which needs no OpenMP runtime.
#pragma once

#include "processor.hpp"

#include <cstring>

namespace pot_accel {

template <class T> inline constexpr Index lanes = register_bytes / sizeof(T);

template <class T, Index bytes> struct PackOf {
    using Type [[gnu::vector_size(bytes)]] = T;
};

/// Arithmetic and comparisons work on it lane by lane.
template <class T, Index bytes = register_bytes> using Pack = typename PackOf<T, bytes>::Type;

template <class T, class Stored, std::size_t... lane>
inline Pack<T> load_lanes(const Stored *x, std::index_sequence<lane...> /*lanes*/) {
    return Pack<T>{static_cast<T>(x[lane])...};
}

/// The entries from `x[j]` on, converted to `T`.
template <class T, class Stored> inline Pack<T> load(Span<Stored> x, Index j) {
    const Stored *first = x.slice(j, j + lanes<T>).begin();
    if constexpr (std::is_same_v<const T, const Stored>) {
        Pack<T> pack;
        std::memcpy(&pack, first, sizeof pack);
        return pack;
    } else {
        return load_lanes<T>(first, std::make_index_sequence<lanes<T>>());
    }
}

template <class T> inline void store(Span<T> x, Index j, Pack<T> pack) {
    std::memcpy(x.slice(j, j + lanes<T>).begin(), &pack, sizeof pack);
}

template <class T> inline T sum_of_lanes(Pack<T> pack) {
    T even = pack[0], odd = pack[1];
    for (Index lane = 2; lane < lanes<T>; lane += 2) {
        even += pack[lane];
        odd += pack[lane + 1];
    }
    return even + odd;
}

/// For numbers or packs. Unlike `std::max` and `std::min`, they are one instruction.
template <class T> inline T larger(T x, T y) { return x > y ? x : y; }
template <class T> inline T smaller(T x, T y) { return x < y ? x : y; }
template <class T> inline T magnitude(T x) { return larger(x, -x); }

template <class T> inline T largest_lane(Pack<T> pack) {
    T even = pack[0], odd = pack[1];
    for (Index lane = 2; lane < lanes<T>; lane += 2) {
        even = larger<T>(pack[lane], even);
        odd = larger<T>(pack[lane + 1], odd);
    }
    return larger(even, odd);
}

} // namespace pot_accel
