/* Reading and writing series of either precision. What is written has contiguous rows. */
#ifndef SQRTFILT_TRIANGLE_SERIES_C
#define SQRTFILT_TRIANGLE_SERIES_C
#include "../platform/simd.h"

INLINE real series_get(sf_series s, index_t t, index_t j)
{
    index_t k = t * s.row_step + j * s.column_step;
    return s.single ? ((const float *)s.data)[k] : ((const double *)s.data)[k];
}

INLINE void series_put(sf_series s, index_t t, index_t j, real value)
{
    if (s.single)
        ((float *)s.data)[t * s.row_step + j] = (float)value;
    else
        ((double *)s.data)[t * s.row_step + j] = value;
}

/* Writes x[:count] to row t, from column j, if the series has data. */
INLINE void series_store(sf_series s, index_t t, index_t j, const real *x, index_t count)
{
    if (!s.data)
        return;
    if (likely(!s.single))
        copy_numbers((real *)s.data + t * s.row_step + j, x, count);
    else
        for (index_t k = 0; k < count; k++)
            series_put(s, t, j + k, x[k]);
}
#endif
