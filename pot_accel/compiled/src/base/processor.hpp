// What this processor can run.
#pragma once

#include "arrays.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace pot_accel {

struct Processor {
    bool avx2 = false; // with FMA
    bool avx512 = false;
};

inline Processor detect_processor() noexcept {
    Processor found;
#ifdef __x86_64__
    constexpr unsigned basics = bit_OSXSAVE | bit_AVX | bit_FMA;
    unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
    if (__get_cpuid(1, &eax, &ebx, &ecx, &edx) == 0 || (ecx & basics) != basics ||
        __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) {
        return found;
    }
    // The system must also save the wide registers when it switches threads.
    constexpr unsigned state_of_avx = 0x06, state_of_avx512 = 0xe6;
    unsigned saved = 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    found.avx2 = (ebx & bit_AVX2) != 0 && (saved & state_of_avx) == state_of_avx;
    found.avx512 = (ebx & bit_AVX512F) != 0 && (saved & state_of_avx512) == state_of_avx512;
#endif
    return found;
}

inline const Processor processor = detect_processor();

#ifdef __AVX2__
inline constexpr Index register_bytes = 32;

template <class Loop> [[gnu::target("avx512f"), gnu::flatten]] void run_with_avx512(Loop loop) {
    loop(std::integral_constant<Index, 64>());
}
#else
inline constexpr Index register_bytes = 16;
#endif

/// Call `loop(bytes)` as compiled for the widest registers that there are, of that many bytes.
///
/// This is for the few loops that are bound by arithmetic. Each lane must do the same work at any
/// width, so that results do not depend on it.
template <class Loop> inline void at_full_width(Index length, Loop loop) {
#ifdef __AVX2__
    constexpr Index shortest = 64; // A shorter loop would be mostly its remainder.
    if (length >= shortest && processor.avx512) {
        run_with_avx512(loop);
        return;
    }
#endif
    static_cast<void>(length);
    loop(std::integral_constant<Index, register_bytes>());
}

} // namespace pot_accel
