/* Vectors of LANES numbers. Everything that differs between instruction sets is in this file,
 * but for the shapes of tiles. */
#ifndef SQRTFILT_PLATFORM_SIMD_H
#define SQRTFILT_PLATFORM_SIMD_H
#include "real.h"

#if VECTOR_BYTES > 16
#include <immintrin.h>
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)

#if !defined(REGISTERS) && (VECTOR_BYTES == 64 || defined(__aarch64__))
#define REGISTERS 32
#elif !defined(REGISTERS)
#define REGISTERS 16
#endif

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef real_bits lanes __attribute__((vector_size(VECTOR_BYTES)));
typedef real stored_vec __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES), may_alias));

#define ALIGNED _Alignas(SF_CACHE_LINE)

#if VECTOR_BYTES == 64 && REAL_BYTES == 8
#define X86(name) _mm512_##name##_pd
#define MASK_BITS(mask) _mm512_movepi64_mask((__m512i)(mask))
#elif VECTOR_BYTES == 64
#define X86(name) _mm512_##name##_ps
#define MASK_BITS(mask) _mm512_movepi32_mask((__m512i)(mask))
#elif VECTOR_BYTES == 32 && REAL_BYTES == 8
#define X86(name) _mm256_##name##_pd
#elif VECTOR_BYTES == 32
#define X86(name) _mm256_##name##_ps
#endif

/* f(0, s), f(1, s), ... for every lane. */
#define EACH_2(f, s, k) f(k, s), f(k + 1, s)
#define EACH_4(f, s, k) EACH_2(f, s, k), EACH_2(f, s, k + 2)
#define EACH_8(f, s, k) EACH_4(f, s, k), EACH_4(f, s, k + 4)
#if LANES == 2
#define EACH_LANE(f, s) EACH_2(f, s, 0)
#elif LANES == 4
#define EACH_LANE(f, s) EACH_4(f, s, 0)
#elif LANES == 8
#define EACH_LANE(f, s) EACH_8(f, s, 0)
#else
#define EACH_LANE(f, s) EACH_8(f, s, 0), EACH_8(f, s, 8)
#endif

#if defined(__clang__)
#define SHUFFLE(a, b, f, s) __builtin_shufflevector(a, b, EACH_LANE(f, s))
#else
#define SHUFFLE(a, b, f, s) __builtin_shuffle(a, b, (lanes){EACH_LANE(f, s)})
#endif

INLINE vec load(const real *p)
{
    return *(const stored_vec *)p;
}

INLINE void store(real *p, vec v)
{
    *(stored_vec *)p = v;
}

INLINE vec splat(real x)
{
    return x - (vec){0};
}

/* a * b + c */
INLINE vec madd(vec a, vec b, vec c)
{
#if defined(X86)
    return X86(fmadd)(a, b, c);
#elif HAS_FMA
    unrolled_for (int k = 0; k < LANES; k++)
        c[k] = fused(a[k], b[k], c[k]);
    return c;
#else
    return a * b + c;
#endif
}

/* c - a * b */
INLINE vec msub(vec a, vec b, vec c)
{
#if defined(X86)
    return X86(fnmadd)(a, b, c);
#else
    return HAS_FMA ? madd(-a, b, c) : c - a * b;
#endif
}

INLINE vec magnitudes(vec v)
{
    return (vec)((lanes)v & ~(lanes)splat((real)-0.0));
}

INLINE vec roots(vec v)
{
#if defined(X86)
    return X86(sqrt)(v);
#else
    unrolled_for (int k = 0; k < LANES; k++)
        v[k] = root(v[k]);
    return v;
#endif
}

/* A bit for each lane that is not zero. NaN is not. */
INLINE unsigned nonzero_lanes(vec v)
{
#if VECTOR_BYTES == 64
    return MASK_BITS(v != 0);
#elif VECTOR_BYTES == 32
    return (unsigned)X86(movemask)((vec)(v != 0));
#else
    unsigned bits = 0;
    unrolled_for (int k = 0; k < LANES; k++)
        bits |= (unsigned)(v[k] != 0) << k;
    return bits;
#endif
}

INLINE vec maxima(vec a, vec b)
{
#if defined(X86)
    return X86(max)(a, b);
#else
    lanes first = (lanes)(a > b);
    return (vec)((first & (lanes)a) | (~first & (lanes)b));
#endif
}

INLINE lanes lane_numbers(void)
{
#define LANE_NUMBER(k, s) k
    return (lanes){EACH_LANE(LANE_NUMBER, 0)};
}

/* All ones in the lanes k with from <= k < to. The bounds may lie outside the vector. */
INLINE lanes span(index_t from, index_t to)
{
    return (lane_numbers() >= (real_bits)from) & (lane_numbers() < (real_bits)to);
}

INLINE vec keep(vec v, lanes mask)
{
    return (vec)((lanes)v & mask);
}

INLINE bool any_lane(lanes mask)
{
    return nonzero_lanes(keep(splat(1), mask));
}

/* The lanes for which safe_square is false. */
INLINE lanes unsafe_squares(vec v)
{
    return ~((v >= SQUARE_MIN) & (v <= SQUARE_MAX));
}

/* v, with zeros where it is no larger than `error`. */
INLINE vec unless_cancelled(vec v, vec error)
{
    return keep(v, ~(lanes)(magnitudes(v) <= magnitudes(error)));
}

#if VECTOR_BYTES == 64
INLINE unsigned lanes_below(index_t k)
{
    return k <= 0 ? 0 : (1u << fewer(k, LANES)) - 1;
}
#endif

/* Like load and store, but they touch only the memory of the span. Other lanes read as zero. */
INLINE vec load_span(const real *p, index_t from, index_t to)
{
#if VECTOR_BYTES == 64
    return X86(maskz_loadu)(lanes_below(to) & ~lanes_below(from), p);
#else
    if (from <= 0 && to >= LANES)
        return load(p);
#if VECTOR_BYTES == 32
    return X86(maskload)(p, (__m256i)span(from, to));
#else
    vec v = {0};
    unrolled_for (int k = 0; k < LANES; k++)
        if (from <= k && k < to)
            v[k] = p[k];
    return v;
#endif
#endif
}

INLINE void store_span(real *p, index_t from, index_t to, vec v)
{
#if VECTOR_BYTES == 64
    X86(mask_storeu)(p, lanes_below(to) & ~lanes_below(from), v);
#else
    if (from <= 0 && to >= LANES) {
        store(p, v);
        return;
    }
#if VECTOR_BYTES == 32
    X86(maskstore)(p, (__m256i)span(from, to), v);
#else
    unrolled_for (int k = 0; k < LANES; k++)
        if (from <= k && k < to)
            p[k] = v[k];
#endif
#endif
}

/* Like load_span and store_span, for the lanes of a mask. */
INLINE vec load_where(const real *p, lanes mask)
{
#if VECTOR_BYTES == 64
    return X86(maskz_loadu)(MASK_BITS(mask), p);
#elif VECTOR_BYTES == 32
    return X86(maskload)(p, (__m256i)mask);
#else
    vec v = {0};
    unrolled_for (int k = 0; k < LANES; k++)
        if (mask[k])
            v[k] = p[k];
    return v;
#endif
}

INLINE void store_where(real *p, lanes mask, vec v)
{
#if VECTOR_BYTES == 64
    X86(mask_storeu)(p, MASK_BITS(mask), v);
#elif VECTOR_BYTES == 32
    X86(maskstore)(p, (__m256i)mask, v);
#else
    unrolled_for (int k = 0; k < LANES; k++)
        if (mask[k])
            p[k] = v[k];
#endif
}

/* table[index] in each lane, for a table of that many vectors; with AVX-512, two or three. */
INLINE vec look_up(const real *table, int vectors, lanes index)
{
#if VECTOR_BYTES == 64
    vec v = X86(permutex2var)(load(table), (__m512i)index, load(table + LANES));
    if (vectors > 2) {
        lanes third = index >= 2 * LANES;
        v = keep(v, ~third) +
            keep(X86(permutexvar)((__m512i)index, load(table + 2 * LANES)), third);
    }
#else
    vec v = {0};
    (void)vectors;
    unrolled_for (int k = 0; k < LANES; k++)
        v[k] = table[index[k]];
#endif
    return v;
}

INLINE real lane_sum(vec v)
{
#define PARTNER(k, s) ((k) ^ (s)) % LANES
    if (LANES > 8)
        v += SHUFFLE(v, v, PARTNER, 8);
    if (LANES > 4)
        v += SHUFFLE(v, v, PARTNER, 4);
    if (LANES > 2)
        v += SHUFFLE(v, v, PARTNER, 2);
    return v[0] + v[1];
}

INLINE real lane_max(vec v)
{
    real most = v[0];
    unrolled_for (int k = 1; k < LANES; k++)
        most = larger(v[k], most);
    return most;
}

INLINE bool is_zero(vec v)
{
    return lane_sum(magnitudes(v)) == 0;
}

/* One stage of a transposition: swap the off-diagonal s x s blocks of every 2s x 2s block. */
#define UPPER_LANE(k, s) ((k) & (s) ? (k) - (s) + LANES : (k))
#define LOWER_LANE(k, s) ((k) & (s) ? (k) + LANES : (k) + (s))
#define SWAP_BLOCKS(v, s)                                                                          \
    unrolled_for (int k = 0; k < LANES; k++)                                                       \
        if (!(k & s)) {                                                                            \
            vec upper = v[k], lower = v[k + s];                                                    \
            v[k] = SHUFFLE(upper, lower, UPPER_LANE, s);                                           \
            v[k + s] = SHUFFLE(upper, lower, LOWER_LANE, s);                                       \
        }

INLINE void transpose_square(vec v[LANES])
{
    SWAP_BLOCKS(v, 1);
#if LANES > 2
    SWAP_BLOCKS(v, 2);
#endif
#if LANES > 4
    SWAP_BLOCKS(v, 4);
#endif
#if LANES > 8
    SWAP_BLOCKS(v, 8);
#endif
}

/* The first cache-line boundary in scratch; the sizes in descriptions.h allow for it. */
INLINE real *aligned(void *work)
{
    return (real *)((char *)work + (-(uintptr_t)work % SF_CACHE_LINE));
}

/* The room that a scratch vector of n numbers takes. */
INLINE index_t padded(index_t n)
{
    return sf_round_up(n, LANES);
}

INLINE void vector_clear(real *x, index_t n)
{
    for (index_t k = 0; k < n; k += LANES)
        store(x + k, splat(0));
}

INLINE void copy_numbers(real *restrict to, const real *restrict from, index_t count)
{
    index_t k = 0;
    for (; k + LANES <= count; k += LANES)
        store(to + k, load(from + k));
    if (k < count)
        store_span(to + k, 0, count - k, load_span(from + k, 0, count - k));
}
#endif
