/* Two neighbouring columns of M change places, and one rotation makes it triangular again:
 *
 *     [d w | x]        [w d | x]        [p' a  | r']
 *     [0 p | r]   ->   [p 0 | r]   ->   [0  d' | x']
 *
 * Each function below replaces p and d, and returns the plane that takes (r, x) to (r', x'). */
#ifndef SQRTFILT_PERMUTE_SWAP_C
#define SQRTFILT_PERMUTE_SWAP_C
#include "../update/plane.h"
#include "shift.c"

INLINE plane slow_givens(real *p, real *d, real w)
{
    plane g = w == 0 ? (plane){.rr = 1} : givens_plane(p, w);
    *d *= g.rr;
    return (plane){g.rr, g.rw, g.rr, -g.rw, TOGETHER};
}

/* Gentleman's form, where p and d are the weights of rows that start with 1. */
INLINE plane fast_givens(real *p, real *d, real w)
{
    real v = *d * w, sum = fused(v, w, *p), old_p = *p, old_d = *d;
    if (v == 0 || sum < SMALLEST)
        return (plane){1, 0, 1, 0, TOGETHER};
    real share = old_p / sum, size = 1;
    *p = sum;
    *d = likely(share >= SMALLEST) || old_p == 0 ? old_d * share : old_d / sum * old_p;
    if (old_p == 0) {
        size = 0;
    } else if (!likely(*d >= SMALLEST)) {
        /* The weight has lost digits to underflow, so the row makes up for its rounding. */
        *d = larger(*d, SMALLEST * EPSILON);
        size = root(old_d) / root(*d) * (root(old_p) / root(sum));
    }
    return (plane){share, v / sum, size, -w * size, TOGETHER};
}

/* Swaps columns i and i + 1 in the rows i and i + 1. */
static void swap_neighbours(reordering *s, index_t i)
{
    real *first = cell(s, i, i), *corner = cell(s, i, i + 1), *second = cell(s, i + 1, i + 1);
    real d = *first, w = *corner, p = *second, lead = s->unit ? 1 : d;
    position *target = s->target + i, passed = target[0];
    plane g = s->unit ? fast_givens(&p, &d, w) : slow_givens(&p, &d, w);
    *first = p, *corner = g.rw * lead, *second = d;
    target[0] = target[1], target[1] = passed;

    index_t n = s->t.n, count = n - i - 2;
    if (s->strided) {
        real *pair = line(s->t, i + 1) + i;
        for (index_t j = i + 2; j < n; j++) {
            pair += line_step(s->t, j - 1);
            real x = pair[0], r = pair[1];
            plane_apply_scalar(g, &r, &x);
            pair[0] = r, pair[1] = x;
        }
        return;
    }
    real *upper = stretch(s, i, i + 2, n), *lower = stretch(s, i + 1, i + 2, n);
    if (count < LANES) {
        for (index_t k = 0; k < count; k++) {
            real x = upper[k], r = lower[k];
            plane_apply_scalar(g, &r, &x);
            upper[k] = r, lower[k] = x;
        }
        return;
    }
    /* The vectors at the ends overlap the others, which are aligned in one row. */
    vec ends[2][2];
    unrolled_for (int e = 0; e < 2; e++) {
        ends[e][0] = load(lower + e * (count - LANES)),
        ends[e][1] = load(upper + e * (count - LANES));
        plane_apply(g, TOGETHER, &ends[e][0], &ends[e][1]);
    }
    index_t aligning = (index_t)(-(uintptr_t)lower % VECTOR_BYTES / REAL_BYTES);
    unrolled_by_four (index_t k = aligning; k + LANES <= count; k += LANES) {
        vec x = load(upper + k), r = load(lower + k);
        plane_apply(g, TOGETHER, &r, &x);
        store(upper + k, r), store(lower + k, x);
    }
    unrolled_for (int e = 0; e < 2; e++)
        store(upper + e * (count - LANES), ends[e][0]),
            store(lower + e * (count - LANES), ends[e][1]);
}
#endif
