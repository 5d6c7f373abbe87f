// A register of floats, which holds two packs side by side.
#pragma once

#include "ngme/simd/pack.hpp"

namespace ngme::NGME_ISA {

using Floats = float __attribute__((vector_size(8 * kWidth)));

inline Floats narrow(Pack low, Pack high) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low));
#else
    using Half = float __attribute__((vector_size(4 * kWidth)));
    const Half halves[2] = {__builtin_convertvector(low, Half), __builtin_convertvector(high, Half)};
    return __builtin_bit_cast(Floats, halves);
#endif
}

inline Pack sum_of_halves(Floats x) {
    using Half = float __attribute__((vector_size(4 * kWidth)));
    Half halves[2];
    __builtin_memcpy(halves, &x, sizeof x);
    return __builtin_convertvector(halves[0] + halves[1], Pack);
}

inline Floats abs(Floats x) { return x < 0 ? -x : x; }

inline bool any_greater(Floats a, Floats b) {
#if defined(__AVX512F__)
    return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ) != 0;
#elif defined(__AVX2__)
    return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_GT_OQ)) != 0;
#else
    return a[0] > b[0] || a[1] > b[1] || a[2] > b[2] || a[3] > b[3];
#endif
}

inline Floats rsqrt(Floats x) {
#if defined(__AVX512F__)
    const Floats y = _mm512_maskz_rsqrt14_ps(0xFFFF, x);
    return y + 0.5F * y * (1 - x * y * y);
#elif defined(__AVX2__)
    return 1 / _mm256_sqrt_ps(x);
#else
    return 1 /
           Floats{__builtin_sqrtf(x[0]), __builtin_sqrtf(x[1]), __builtin_sqrtf(x[2]), __builtin_sqrtf(x[3])};
#endif
}

/// exp(x) to rounding for |x| < 40; 0 below that range, and infinity above it.
inline Floats exp(Floats x) {
    using Words = std::uint32_t __attribute__((vector_size(8 * kWidth)));
    constexpr float kRound = 12582912;  // 1.5 * 2^23
    const Floats shifted = x * 1.44269504F + kRound;
    const Floats n = shifted - kRound;
    const Floats r = x - n * 0.693359375F + n * 2.12194440e-4F;
    const Floats square = r * r;
    const Floats even = 1 + square * (0.5F + square * (1.0F / 24 + square * (1.0F / 720)));
    const Floats series = even + r * (1 + square * (1.0F / 6 + square * (1.0F / 120)));
    const Words bits = __builtin_bit_cast(Words, series) + (__builtin_bit_cast(Words, shifted) << 23U);
    const Floats result = x < 40 ? __builtin_bit_cast(Floats, bits) : __builtin_inff() - Floats{};
    return x < -40 ? Floats{} : result;
}

}  // namespace ngme::NGME_ISA
