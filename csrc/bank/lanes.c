/* Moving members between their own arrays and the lanes of vectors. */
#ifndef SQRTFILT_BANK_LANES_C
#define SQRTFILT_BANK_LANES_C
#include "../platform/simd.h"

/* Lane l of out[k] <- data[l step + k], for k < size. Lanes past `count` repeat the last member.
 * `out` has padded(size) vectors. */
INLINE void to_lanes(vec *out, const real *data, index_t step, index_t count, index_t size)
{
    for (index_t k = 0; k < size; k += LANES) {
        vec v[LANES];
        if (likely(count == LANES && k + LANES <= size))
            unrolled_for (int l = 0; l < LANES; l++)
                v[l] = load(data + l * step + k);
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
#endif
