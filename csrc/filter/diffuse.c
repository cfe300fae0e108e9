/* Carrying undetermined directions through a dense time update.
 *
 * If row j of R is zero, put a pivot there: column j of the inverse is then a direction of infinite
 * variance, and the other columns are a factor of what is known. After the update, only those
 * combinations of the states that no such direction reaches are known. */
#ifndef SQRTFILT_FILTER_DIFFUSE_C
#define SQRTFILT_FILTER_DIFFUSE_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "transition.h"

/* Gives each zero row of R a pivot of its column's size, and marks it with a zero in `finite`. */
static void fill_zero_pivots(triangle r, real *sizes, real *finite, real *spare)
{
    column_norms(r, sizes, spare);
    for (index_t j = 0; j < r.n; j++) {
        finite[j] = pivot(r, j) != 0;
        if (pivot(r, j) == 0)
            line(r, j)[j] = sizes[j] = sizes[j] >= SMALLEST ? sizes[j] : 1;
    }
}

/* Recomputes the diffuse columns of W = F S without their rounding error, which would otherwise
 * pass for a reach into states that they leave alone. */
static void clean_diffuse_columns(matrix w, sf_transition t, matrix s, const real *sizes,
                                  const real *finite, real *direction)
{
    for (index_t l = 0; l < s.rows; l++) {
        if (finite[l])
            continue;
        if (abandoned(0, 4 * sweep_work(s.rows)))
            return;
        for (index_t k = 0; k < s.rows; k++) {
            real x = matrix_row(s, k)[l];
            direction[k] = magnitude(x) * sizes[k] > NEGLIGIBLE ? x : 0;
        }
        for (index_t i = 0; i < w.rows; i++) {
            real sum = 0, size = 0;
            for (index_t k = 0; k <= l; k++) {
                real term = transition_entry(t, i, k) * direction[k];
                sum += term, size += magnitude(term);
            }
            matrix_row(w, i)[l] = magnitude(sum) > NEGLIGIBLE * size ? sum : 0;
        }
    }
}

/* The row where column l of W is largest beside the finite columns, or -1 if it is zero. */
static index_t diffuse_pivot(matrix w, index_t l, const real *c, real *spare)
{
    index_t best = -1;
    real most = -1;
    for (index_t i = 0; i < w.rows; i++) {
        const real *row = matrix_row(w, i);
        if (row[l] == 0)
            continue;
        for (index_t k = 0; k < w.columns; k += LANES)
            store(spare + k, load(row + k) * load(c + k));
        real share = magnitude(row[l]) / norm(spare, w.columns);
        if (share > most)
            most = share, best = i;
    }
    return best;
}

/* Such losses multiply from one pivot to the next, so each may take few digits. */
INLINE lanes swamps(vec term, vec old)
{
    enum { MOST_GROWTH = REAL_BYTES == 4 ? 64 : 1024 };
    return (old != 0) & (magnitudes(term) > (real)MOST_GROWTH * magnitudes(old));
}

/* Combines the rows of W to clear its diffuse columns, those with c = 0, and does the same to the
 * rows of `known`, which starts as [I x]. Each pivot row is then made zero in both. Returns false
 * if that swamps an entry, as a tiny pivot does. */
static bool eliminate_diffuse(matrix w, const real *c, matrix known, real *spare)
{
    lanes swamped = {0};
    for (index_t l = 0; l < w.rows; l++) {
        index_t p = c[l] == 0 ? diffuse_pivot(w, l, c, spare) : -1;
        if (c[l] == 0 && abandoned(0, 4 * sweep_work(w.rows)))
            return true;
        if (p < 0)
            continue;
        real *source = matrix_row(w, p), *combination = matrix_row(known, p);
        for (index_t i = 0; i < w.rows; i++) {
            real *row = matrix_row(w, i), *own = matrix_row(known, i);
            vec factor = splat(row[l] / source[l]);
            if (i == p || row[l] == 0)
                continue;
            for (index_t k = 0; k < w.columns; k += LANES) {
                vec old = load(row + k), noise = NEGLIGIBLE * (1 - load(c + k)) + 4 * EPSILON;
                swamped |= swamps(factor * load(source + k), old);
                store(row + k, unless_cancelled(msub(factor, load(source + k), old), noise * old));
            }
            for (index_t k = 0; k < known.columns; k += LANES) {
                vec old = load(own + k), new = msub(factor, load(combination + k), old);
                swamped |= swamps(new, old);
                store(own + k, unless_cancelled(new, 16 * EPSILON * old));
            }
        }
        vector_clear(source, w.columns);
        vector_clear(combination, known.columns);
    }
    return !any_lane(swamped);
}
#endif
