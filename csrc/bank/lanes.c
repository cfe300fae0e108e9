/* Moving members between their own arrays and the lanes of vectors, and sharing them out. */
#ifndef SQRTFILT_BANK_LANES_C
#define SQRTFILT_BANK_LANES_C
#include "../platform/simd.h"
#include "../platform/status.h"
#include "../platform/threads.h"
#include "kernels.h"

enum { MEMBERS_AN_ITEM = 256 }; /* of work for a thread */

/* Returns body(argument, n), compiled once more for each small n, whose loops are mostly overhead.
 */
#define FOR_ORDER(body, argument, n)                                                               \
    ((n) == 2   ? body(argument, 2)                                                                \
     : (n) == 3 ? body(argument, 3)                                                                \
     : (n) == 4 ? body(argument, 4)                                                                \
     : (n) == 5 ? body(argument, 5)                                                                \
     : (n) == 6 ? body(argument, 6)                                                                \
                : body(argument, n))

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
