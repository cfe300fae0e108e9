/* The working precision, and scalar arithmetic in it. */
#ifndef SQRTFILT_PLATFORM_REAL_H
#define SQRTFILT_PLATFORM_REAL_H
#include "descriptions.h"

#include <float.h>
#include <math.h>
#include <string.h>

#ifndef REAL_BYTES /* sets/ defines both; a file that is compiled alone gets these */
#define REAL_BYTES 8
#define VECTOR_BYTES 16
#endif

#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#if defined(__clang__)
#define unrolled_for(...) _Pragma("unroll") for (__VA_ARGS__)
#else
#define unrolled_for(...) _Pragma("GCC unroll 16") for (__VA_ARGS__)
#endif
#define unrolled_by_four(...) _Pragma("GCC unroll 4") for (__VA_ARGS__)

typedef sf_index index_t;

/* Squares between SQUARE_MIN and SQUARE_MAX are safe: whatever underflows in a product with their
 * root is below the rounding error of any other such root.
 *
 * Where an exact zero would mean that something is known exactly, or not at all, a sum counts as
 * zero if it is NEGLIGIBLE beside its terms. That leaves a third of the digits for earlier errors.
 */
#if REAL_BYTES == 8
typedef double real;
typedef int64_t real_bits;
typedef uint64_t real_bits_unsigned;
#define MATH(name) __builtin_##name
#define EPSILON DBL_EPSILON
#define HALF_DIGITS 0x1p-26
#define NEGLIGIBLE 0x1p-35
#define HALF_RANGE 0x1p+480
#define SMALLEST DBL_MIN
#define LARGEST DBL_MAX
#define SQUARE_MIN 0x1p-960
#define SQUARE_MAX 0x1p+960
#else
typedef float real;
typedef int32_t real_bits;
typedef uint32_t real_bits_unsigned;
#define MATH(name) __builtin_##name##f
#define EPSILON FLT_EPSILON
#define HALF_DIGITS 3.4526698e-4f
#define NEGLIGIBLE 0x1p-16f
#define HALF_RANGE 0x1p+48f
#define SMALLEST FLT_MIN
#define LARGEST FLT_MAX
#define SQUARE_MIN 0x1p-96f
#define SQUARE_MAX 0x1p+96f
#endif

/* No kernel overflows while the magnitudes of its inputs add up to less. The margin is 2^10 for a
 * row that grows in a sweep, and 4 for the sums that are formed from it. */
#define SAFE_ABS_SUM (LARGEST / 4096)

enum { CACHE_LINE_REALS = SF_CACHE_LINE / REAL_BYTES };

#if VECTOR_BYTES > 16 || defined(__aarch64__)
#define HAS_FMA 1
#else
#define HAS_FMA 0
#endif

/* a * b + c. Products are fused here and in `madd` alone, never by the compiler, so a rehearsal
 * of a sweep rounds exactly as the sweep does. */
INLINE real fused(real a, real b, real c)
{
    return HAS_FMA ? MATH(fma)(a, b, c) : a * b + c;
}

INLINE real root(real x)
{
    return MATH(sqrt)(x);
}

INLINE real magnitude(real x)
{
    return MATH(fabs)(x);
}

INLINE real larger(real a, real b)
{
    return a > b ? a : b;
}

INLINE index_t fewer(index_t a, index_t b)
{
    return a < b ? a : b;
}

INLINE void swap(real *a, real *b)
{
    real old = *a;
    *a = *b;
    *b = old;
}

INLINE bool safe_square(real square)
{
    return square >= SQUARE_MIN && square <= SQUARE_MAX;
}

/* sqrt(a^2 + b^2), with no needless overflow or underflow. */
INLINE real length(real a, real b)
{
    real square = fused(a, a, b * b);
    return likely(safe_square(square)) ? root(square) : MATH(hypot)(a, b);
}

/* The root of 1 + k EPSILON lies just below a tie for every odd k, so roots near 1 are rounded down
 * on average, and over thousands of sweeps float32 shows it. Sweeps take such roots at this scale,
 * whose square is exact and is far from the inverse of any likely variance. */
#define OFF_TIES ((real)(REAL_BYTES == 4 ? 19.0 / 16 : 1))

/* OFF_TIES sqrt(x) */
INLINE real scaled_root(real x)
{
    return root(OFF_TIES * OFF_TIES * x);
}

/* The rounding error of a sum of n products, as a share of the sum of their magnitudes. */
INLINE real sum_error(index_t n)
{
    return 2 * EPSILON * (real)(n + 4);
}
#endif
