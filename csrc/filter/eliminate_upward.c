/* Eliminating unknowns from an information array, a few in each pass over it.
 *
 * An unknown enters the first rows of R with the coefficients a, and an extra row w with the
 * coefficient `head`. Rotating those rows into w from the bottom up keeps R triangular. The
 * rotations are scaled, and a row takes the product of its cosines at the end, so each costs two
 * products an entry. */
#ifndef SQRTFILT_FILTER_ELIMINATE_UPWARD_C
#define SQRTFILT_FILTER_ELIMINATE_UPWARD_C
#include "../triangle/triangle.h"
#include "../update/plane.h"

enum { UNKNOWNS = 4, UPWARD_BAND = 8, UPWARD_VECTORS = REGISTERS == 32 ? 4 : 2 };

/* Unknown k has its a and then its w in the padded vectors 2 k and 2 k + 1 of `vectors`. */
typedef struct {
    real *vectors, heads[UNKNOWNS];
    index_t step, rows;
    int count;
} unknowns;

INLINE real *coefficients_of(const unknowns *u, int k)
{
    return u->vectors + 2 * k * u->step;
}

/* Adds one that enters that many rows. Returns its a, which like its w is zero. */
static real *new_unknown(unknowns *u, index_t rows, real head)
{
    real *a = coefficients_of(u, u->count);
    vector_clear(a, 2 * u->step);
    u->rows = rows > u->rows ? rows : u->rows, u->heads[u->count++] = head;
    return a;
}

/* The true head is *head times the root of the carry, and w has been multiplied by that root. */
INLINE plane upward_plane(sweep_state *state, real *head, real a)
{
    enum { MOST_GROWTH = 16 };
    if (a == 0)
        return (plane){1, 0, 1, 0, SCALED};
    real share = -a / *head;
    if (likely(fused(share, share, state->carry) <= MOST_GROWTH))
        return scaled_rotation(state, share);
    real size = root(state->carry);
    *head *= size, state->carry = 1;
    plane g = givens_plane(head, -a);
    return (plane){g.rr, g.rw / size, g.rr / size, -g.rw, TOGETHER};
}

/* Unless `scale` is zero, its planes are shears, and it is then multiplied by that. */
typedef struct {
    real *data, scale;
    index_t start;
    plane g[UNKNOWNS];
} upward_row;

/* Some whole vectors from column j, if all planes are shears; or one, which may reach outside the
 * rows. They end at n. */
INLINE void rotate_upward(const upward_row *rows, int height, const unknowns *u, int count,
                          index_t j, int vectors, index_t n)
{
    vec w[UNKNOWNS][UPWARD_VECTORS], x[UPWARD_VECTORS];
    index_t ahead = height * (n - rows->start + height);
    unrolled_for (int k = 0; k < count; k++)
        unrolled_for (int t = 0; t < vectors; t++)
            w[k][t] = load(coefficients_of(u, k) + u->step + j + t * LANES);
    for (const upward_row *row = rows; row < rows + height; row++) {
        index_t from = row->start > j ? row->start - j : 0;
        real *data = row->data + j;
        if (vectors == 1 && from >= LANES)
            continue;
        if (vectors > 1) /* the same columns of the next band, which is out of the cache */
            unrolled_for (int c = 0; c < vectors * LANES; c += CACHE_LINE_REALS)
                __builtin_prefetch(data + c - ahead, 1, 2);
        unrolled_for (int t = 0; t < vectors; t++)
            x[t] = vectors > 1 ? load(data + t * LANES) : load_span(data, from, n - j);
        if (vectors > 1 || likely(row->scale != 0)) {
            unrolled_for (int k = 0; k < count; k++)
                unrolled_for (int t = 0; t < vectors; t++)
                    plane_apply(row->g[k], SHEAR, &x[t], &w[k][t]);
            unrolled_for (int t = 0; t < vectors; t++)
                x[t] *= row->scale;
        } else {
            unrolled_for (int k = 0; k < count; k++)
                unrolled_for (int t = 0; t < vectors; t++)
                    plane_apply(row->g[k], TOGETHER, &x[t], &w[k][t]);
        }
        unrolled_for (int t = 0; t < vectors; t++)
            vectors > 1 ? store(data + t * LANES, x[t]) : store_span(data, from, n - j, x[t]);
    }
    unrolled_for (int k = 0; k < count; k++)
        unrolled_for (int t = 0; t < vectors; t++)
            store(coefficients_of(u, k) + u->step + j + t * LANES, w[k][t]);
}

INLINE void eliminate_unknowns(triangle r, unknowns *u, int count)
{
    sweep_state states[UNKNOWNS];
    real later[UNKNOWNS][UNKNOWNS] = {0}; /* the entries of each w for the later unknowns */
    upward_row rows[UPWARD_BAND];
    for (int k = 0; k < count; k++)
        states[k].carry = 1;
    for (index_t i = u->rows - 1; i >= 0;) {
        int height = 0;
        bool shears = true; /* a band ends with a row that has others */
        for (; i >= 0 && height < UPWARD_BAND && shears; i--) {
            upward_row *row = rows + height;
            real a[UNKNOWNS], scale = 1;
            bool moves = false;
            unrolled_for (int k = 0; k < count; k++)
                moves |= (a[k] = coefficients_of(u, k)[i]) != 0;
            if (!moves)
                continue;
            unrolled_for (int k = 0; k < count; k++) {
                row->g[k] = upward_plane(states + k, u->heads + k, a[k]);
                shears &= row->g[k].form == SCALED;
                unrolled_for (int m = k + 1; m < count; m++) {
                    real old = a[m], *w = &later[k][m];
                    a[m] = fused(row->g[k].rw, *w, row->g[k].rr * old);
                    *w = fused(row->g[k].wr, old, row->g[k].ww * *w);
                }
            }
            unrolled_for (int k = 0; k < count; k++)
                if (likely(shears))
                    row->g[k].wr *= scale, scale *= row->g[k].rr, row->g[k].rw /= scale;
            row->data = line(r, i), row->start = i, row->scale = shears ? scale : 0, height++;
        }
        for (index_t j = (i + 1) / LANES * LANES; height > 0 && j < r.n; j += LANES)
            if (shears && j >= rows->start && j + UPWARD_VECTORS * LANES <= r.n)
                rotate_upward(rows, height, u, count, j, UPWARD_VECTORS, r.n),
                    j += (UPWARD_VECTORS - 1) * LANES;
            else
                rotate_upward(rows, height, u, count, j, 1, r.n);
    }
}

/* Eliminates those that have been added, in order. The head of one stays zero if it entered no row
 * at all, and then its w is as it was. */
OUTLINE void eliminate_upward(triangle r, unknowns *u)
{
    r.by_rows = true;
    if (u->count == 1)
        eliminate_unknowns(r, u, 1);
    if (u->count > 1) {
        while (u->count < UNKNOWNS)
            new_unknown(u, 0, 1);
        eliminate_unknowns(r, u, UNKNOWNS);
    }
    u->count = 0, u->rows = 0;
}
#endif
