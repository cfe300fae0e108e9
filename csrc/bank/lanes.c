/* What all kernels with a member in each lane need: moving members between their own arrays and
 * the lanes, arithmetic that has no instruction, and sharing the members out. */
#ifndef SQRTFILT_BANK_LANES_C
#define SQRTFILT_BANK_LANES_C
#include "../platform/simd.h"
#include "../platform/status.h"
#include "../platform/threads.h"
#include "kernels.h"

enum { MEMBERS_AN_ITEM = 512 }; /* of work for a thread */

/* The work on a small member is one long chain of sums and quotients. So this many vectors take
 * each stage in turn, and the processor overlaps them. */
enum { ABREAST = SF_WIDEST_VECTOR / LANES };

/* body(n), compiled with its loops unrolled for each n up to SMALL_ORDER; or else `otherwise`. A
 * long body gains only at a tiny order, where its loops cost as much as their work. */
enum { SMALL_ORDER = 6 };
#define FOR_TINY_ORDER(body, n, otherwise)                                                         \
    ((n) == 1   ? body(1)                                                                          \
     : (n) == 2 ? body(2)                                                                          \
     : (n) == 3 ? body(3)                                                                          \
     : (n) == 4 ? body(4)                                                                          \
                : (otherwise))
#define FOR_ORDER(body, n, otherwise)                                                              \
    FOR_TINY_ORDER(body, n, (n) == 5 ? body(5) : (n) == 6 ? body(6) : (otherwise))
#define order_for(...) _Pragma("GCC unroll 6") for (__VA_ARGS__)

#define ALL_LANES (~(lanes){0})

INLINE vec either(lanes mask, vec yes, vec no)
{
    return (vec)(((lanes)yes & mask) | ((lanes)no & ~mask));
}

INLINE vec *vectors_from(vec **space, index_t count)
{
    return (*space += count) - count;
}

/* A product of positive numbers, which cannot overflow. The mantissa is within a factor of root 2
 * of 1. */
typedef struct {
    vec mantissa;
    lanes exponent;
} lane_product;

INLINE void multiply_lanes(lane_product *product, vec factor)
{
    enum { DIGITS = (REAL_BYTES == 4 ? FLT_MANT_DIG : DBL_MANT_DIG) - 1 };
    typedef real_bits_unsigned words __attribute__((vector_size(VECTOR_BYTES)));
    const real_bits_unsigned bias = REAL_BYTES == 4 ? 127 : 1023;
    words bits = (words)(product->mantissa * factor), one = (words)splat(1);
    words exponent = (bits + (one - (words)splat((real)0.7071067811865476))) >> DIGITS;
    product->mantissa = (vec)(bits - (exponent << DIGITS) + one);
    product->exponent += (lanes)(exponent - bias);
}

/* log m = 2 atanh s, where s = (m - 1) / (m + 1) is below 0.18. */
INLINE vec logarithms(lane_product product)
{
    vec s = (product.mantissa - 1) / (product.mantissa + 1), square = s * s, sums[2] = {0};
    unrolled_for (int k = REAL_BYTES == 4 ? 5 : 9; k >= 0; k--)
        sums[k % 2] = madd(sums[k % 2], square * square, splat((real)2 / (real)(2 * k + 1)));
    vec shifter = splat((real)1.5 / EPSILON); /* its last digits are an integer */
    vec exponent = (vec)((lanes)shifter + product.exponent) - shifter;
    return madd(exponent, splat((real)0.6931471805599453), s * madd(sums[1], square, sums[0]));
}

/* Lane l of out[k] <- data[l step + k], for k < size. Lanes past `count` repeat the last member.
 * `out` has padded(size) vectors. */
INLINE void to_lanes(vec *out, const real *data, index_t step, index_t count, index_t size)
{
    for (index_t k = 0; k < size; k += LANES) {
        vec v[LANES];
        if (likely(count == LANES && k + LANES <= size))
            unrolled_for (int l = 0; l < LANES; l++) {
                v[l] = load(data + l * step + k);
                __builtin_prefetch(data + LANES * (step + k) + l * LANES); /* the next members */
            }
        else
            unrolled_for (int l = 0; l < LANES; l++)
                v[l] = load_span(data + fewer(l, count - 1) * step + k, 0, size - k);
        transpose_square(v);
        unrolled_for (int l = 0; l < LANES; l++)
            out[k + l] = v[l];
    }
}

/* The reverse, for the lanes whose bits are `chosen`. */
INLINE void from_lanes(real *data, index_t step, unsigned chosen, const vec *values, index_t size)
{
    for (index_t k = 0; k < size; k += LANES) {
        vec v[LANES];
        unrolled_for (int l = 0; l < LANES; l++)
            v[l] = values[k + l];
        transpose_square(v);
        if (likely(chosen == (1u << LANES) - 1 && k + LANES <= size))
            unrolled_for (int l = 0; l < LANES; l++)
                store(data + l * step + k, v[l]);
        else
            unrolled_for (int l = 0; l < LANES; l++)
                if (chosen >> l & 1)
                    store_span(data + l * step + k, 0, size - k, v[l]);
    }
}

/* Returns the bits of the first `count` lanes that are regular. */
INLINE unsigned mark_irregular(bool *irregular, index_t count, lanes regular)
{
    unsigned chosen = nonzero_lanes(keep(splat(1), regular & span(0, count)));
    if (likely(chosen == (1u << LANES) - 1))
        memset(irregular, 0, LANES);
    else
        for (index_t l = 0; l < count; l++)
            irregular[l] = !(chosen >> l & 1);
    return chosen;
}

/* `products` are those of one member, and `size` is the scratch of one thread. */
static sf_status for_each_item(index_t members, sf_step run, void *context, double products,
                               index_t size, void *space, sf_poller *poller)
{
    sf_items items = {.count = (members + MEMBERS_AN_ITEM - 1) / MEMBERS_AN_ITEM,
                      .run = run,
                      .context = context,
                      .products = (double)members * products,
                      .bytes = size * REAL_BYTES};
    return sf_for_each(items, space, poller);
}
#endif
