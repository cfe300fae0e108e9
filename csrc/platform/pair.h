/* Numbers with twice the digits, as the sum of two (Dekker). For float64 alone. */
#ifndef SQRTFILT_PLATFORM_PAIR_H
#define SQRTFILT_PLATFORM_PAIR_H
#include "real.h"

/* `high` is the sum, rounded. */
typedef struct {
    real high, low;
} pair;

/* The error of each operation here, as a share of the magnitudes of its terms. */
#define PAIR_EPSILON 0x1p-100

INLINE pair pair_of(real a)
{
    return (pair){a, 0};
}

INLINE pair pair_scaled(pair a, real sign)
{
    return (pair){sign * a.high, sign * a.low};
}

INLINE pair exact_sum(real a, real b)
{
    real sum = a + b, part = sum - a;
    return (pair){sum, (a - (sum - part)) + (b - part)};
}

/* Without a fused operation, by halves. A number too large to be halved keeps its own digits. */
INLINE pair exact_product(real a, real b)
{
    real product = a * b, x = a * 0x1.0000002p27, y = b * 0x1.0000002p27;
    if (HAS_FMA)
        return (pair){product, fused(a, b, -product)};
    x -= x - a, y -= y - b;
    real low = ((x * y - product) + x * (b - y) + (a - x) * y) + (a - x) * (b - y);
    return (pair){product, isfinite(low) ? low : 0};
}

INLINE pair pair_sum(pair a, pair b)
{
    pair sum = exact_sum(a.high, b.high);
    return exact_sum(sum.high, sum.low + (a.low + b.low));
}

/* Its `high` is only near the sum, until it has been added to another. */
INLINE pair pair_term(pair a, pair b)
{
    pair term = exact_product(a.high, b.high);
    return (pair){term.high, term.low + fused(a.high, b.low, a.low * b.high)};
}

INLINE pair pair_product(pair a, pair b)
{
    pair term = pair_term(a, b);
    return exact_sum(term.high, term.low);
}

INLINE pair pair_quotient(pair a, pair b)
{
    real first = a.high / b.high;
    real rest = pair_sum(a, pair_term(pair_of(-first), b)).high / b.high;
    return isfinite(rest) ? exact_sum(first, rest) : pair_of(first);
}

/* Of a positive number. */
INLINE pair pair_root(pair a)
{
    real first = root(a.high);
    return exact_sum(first, pair_sum(a, exact_product(-first, first)).high / (2 * first));
}
#endif
