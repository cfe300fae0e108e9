/* Many rows in the order that the tile reads them. */
#ifndef SQRTFILT_TRIANGLE_ROW_BATCH_H
#define SQRTFILT_TRIANGLE_ROW_BATCH_H
#include "../platform/simd.h"

/* Rows stored as consecutive strips, each of `count` rows of one vector. */
typedef struct {
    real *data;
    index_t count;
} batch;

/* Row l of the strip that starts at column j. */
INLINE real *batch_vector(batch w, index_t l, index_t j)
{
    return w.data + j * w.count + l * LANES;
}

INLINE real *batch_entry(batch w, index_t l, index_t j)
{
    return batch_vector(w, l, j - j % LANES) + j % LANES;
}

/* How many of the rows that are `left` to take next, so that the batches come out equal. */
INLINE index_t next_batch(index_t left)
{
    return left <= SF_BATCH ? left : left / ((left + SF_BATCH - 1) / SF_BATCH);
}
#endif
