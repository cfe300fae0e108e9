/* One row against the triangle: finds a plane for each pivot, and has band.c apply them. Every
 * one-row method, in both layouts, is this sweep. */
#ifndef SQRTFILT_UPDATE_SWEEP_C
#define SQRTFILT_UPDATE_SWEEP_C
#include "band.c"

typedef struct {
    index_t breakdown; /* the pivot at which a downdate failed, or -1 */
    real last;         /* what was left of w when the last pivot met it */
} sweep_result;

/* SF_AUTO lets w grow to 2^10 times its true size, which SAFE_ABS_SUM allows for. */
#define MOST_CARRY ((real)0x1p20)

/* The usual case of sweep_diagonal for SF_AUTO and SF_ORTHOGONAL, in registers and with no branch:
 * scaled rotations on at most ROW_BAND positive pivots. Otherwise it changes nothing, and fails. */
INLINE bool sweep_diagonal_quickly(triangle r, sweep_state *state, bool upward, index_t first,
                                   int count, real *restrict w, plane *planes, sweep_result *result)
{
    real x[ROW_BAND][ROW_BAND] = {0}, u[ROW_BAND] = {0}, *lines[ROW_BAND], least = LARGEST;
    real *start = line(r, first) + first, last = 0, last_carry = 1;
    sweep_state next = *state;
    unrolled_for (int p = 0; p < ROW_BAND; start += line_step(r, first + p), p++)
        lines[p] = start;
    unrolled_for (int p = 0; p < ROW_BAND; p++)
        unrolled_for (int q = p; q < ROW_BAND; q++)
            if (q < count) {
                x[p][q] = r.by_rows ? lines[p][q] : lines[q][p];
                u[q] = w[first + q];
            }
    unrolled_for (int k = 0; k < ROW_BAND; k++) {
        int p = upward ? ROW_BAND - 1 - k : k;
        if (p >= count)
            continue;
        least = x[p][p] < least ? x[p][p] : least;
        if (upward) {
            planes[p] = orthogonal_plane(&next, &x[p][p], &u[p]);
        } else {
            last = u[p], last_carry = next.carry;
            planes[p] = scaled_rotation(&next, u[p] / x[p][p]);
            x[p][p] = fused(planes[p].rw, u[p], planes[p].rr * x[p][p]);
        }
        unrolled_for (int q = p + 1; q < ROW_BAND; q++)
            if (q < count)
                plane_apply_scalar(planes[p], &x[p][q], &u[q]);
    }
    if (!likely(least >= SMALLEST && next.carry <= MOST_CARRY))
        return false;
    unrolled_for (int p = 0; p < ROW_BAND; p++) {
        if (upward && p < count)
            w[first + p] = u[p];
        unrolled_for (int q = p; q < ROW_BAND; q++)
            if (q < count)
                *(r.by_rows ? &lines[p][q] : &lines[q][p]) = x[p][q];
    }
    if (!upward && first + count == r.n)
        result->last = last / root(last_carry);
    state->carry = next.carry;
    return true;
}

/* Applies the plane of row i to the columns from:to. */
INLINE void plane_along_row(triangle r, plane g, bool commit, index_t i, index_t from, index_t to,
                            real *restrict w)
{
    for (index_t j = from; j < to; j++) {
        real x = *entry(r, i, j);
        plane_apply_scalar(g, &x, &w[j]);
        if (commit)
            *entry(r, i, j) = x;
    }
}

/* Finds the planes of `count` rows, and applies them inside their diagonal block. */
OUTLINE void sweep_diagonal(triangle r, sweep_state *state, bool commit, index_t first,
                            index_t count, real *restrict w, plane *planes, sweep_result *result)
{
    sf_method method = state->method;
    for (index_t k = 0; k < count; k++) {
        index_t p = method == SF_ORTHOGONAL ? count - 1 - k : k, i = first + p;
        real d = pivot(r, i);
        result->last = method == SF_AUTO ? w[i] / root(state->carry) : w[i];
        planes[p] = next_plane(state, method, &d, &w[i]);
        if (state->sign < 0 && method != SF_ORTHOGONAL && !(d > 0) && w[i] != 0 &&
            result->breakdown < 0)
            result->breakdown = i;
        if (commit)
            *entry(r, i, i) = d;
        plane_along_row(r, planes[p], commit, i, i + 1, first + count, w);
    }
}

/* Either of the two above, for at most ROW_BAND rows. Returns whether it was the quick one.
 * `method` is the state's, as a constant where that matters. */
INLINE bool find_planes(triangle r, sweep_state *state, sf_method method, band b, plane *planes,
                        real *restrict w, sweep_result *result)
{
    if (method == SF_AUTO || method == SF_ORTHOGONAL)
        if (likely(sweep_diagonal_quickly(r, state, b.upward, b.first, (int)b.count, w, planes,
                                          result)))
            return true;
    /* Copies keep the quick path's variables out of memory. */
    sweep_state copy = *state;
    plane found[ROW_BAND];
    sweep_diagonal(r, &copy, b.commit, b.first, b.count, w, found, result);
    unrolled_for (int p = 0; p < ROW_BAND; p++)
        if (p < b.count)
            planes[p] = found[p];
    state->carry = copy.carry;
    return false;
}

/* Applies a band to the few columns from its end up to `to`. */
INLINE void band_along_few(triangle r, band b, index_t to, real *restrict w)
{
    for (index_t k = 0; k < b.count && b.first + b.count < to; k++) {
        index_t p = b.upward ? b.count - 1 - k : k;
        plane_along_row(r, b.planes[p], b.commit, b.first + p, b.first + b.count, to, w);
    }
}

/* The number-th piece of a band that is cut into pieces of `size`, in the order of applying. */
INLINE band piece(band b, index_t size, index_t number)
{
    index_t top = (b.upward ? (b.count - 1) / size - number : number) * size;
    return (band){b.planes, b.first + top, fewer(size, b.count - top), b.upward, b.commit};
}

INLINE sweep_result sweep_rows(triangle r, sweep_state state, sf_method method, bool commit,
                               real *restrict w)
{
    sweep_result result = {-1, 0};
    band all = {NULL, 0, state.pivots, method == SF_ORTHOGONAL, commit};
    r.by_rows = true;
    for (index_t number = 0; number * ROW_BAND < all.count; number++) {
        band b = piece(all, ROW_BAND, number);
        plane planes[ROW_BAND], few[ROW_BAND];
        if (b.count < ROW_BAND) {
            b.planes = few;
            find_planes(r, &state, method, b, few, w, &result);
            band_along_few(r, b, r.n, w);
            continue;
        }
        b.count = ROW_BAND, b.planes = planes;
        prefetch_rows(r, b.upward ? b.first - ROW_BAND : b.first + ROW_BAND, ROW_BAND);
        if (!find_planes(r, &state, method, b, planes, w, &result)) {
            b.planes = memcpy(few, planes, sizeof planes);
            any_band_along_rows(r, b, w);
        } else if (!all_leave_w(b)) {
            band_along_rows(r, b, SCALED, w);
        }
    }
    return result;
}

INLINE sweep_result sweep_columns(triangle r, sweep_state state, sf_method method, bool commit,
                                  real *restrict w)
{
    sweep_result result = {-1, 0};
    band all = {NULL, 0, r.n, method == SF_ORTHOGONAL, commit};
    plane planes[COLUMN_BAND];
    r.by_rows = false;
    for (index_t number = 0; number * COLUMN_BAND < r.n; number++) {
        band tall = piece(all, COLUMN_BAND, number);
        index_t end = tall.first + tall.count;
        for (index_t g = 0; g * COLUMN_GROUP < tall.count; g++) {
            band group = piece(tall, COLUMN_GROUP, g);
            for (index_t k = 0; k * ROW_BAND < group.count; k++) {
                band b = piece(group, ROW_BAND, k);
                plane *found = planes + (b.first - tall.first);
                b.planes = found;
                find_planes(r, &state, method, b, found, w, &result);
                band_along_few(r, b, group.first + group.count, w);
            }
            group.planes = planes + (group.first - tall.first);
            band_down_columns(r, group, group.first + group.count, end, w);
        }
        tall.planes = planes;
        band_down_columns(r, tall, end, r.n, w);
    }
    return result;
}

INLINE sweep_result sweep_as(triangle r, sweep_state state, sf_method method, bool commit, real *w)
{
    return r.by_rows ? sweep_rows(r, state, method, commit, w)
                     : sweep_columns(r, state, method, commit, w);
}

/* R'R <- R'R + sign w w' by state.method; SF_AUTO updates by scaled rotations. Destroys w.
 *
 * Updates and SF_ORTHOGONAL cannot fail. The other downdates can be rehearsed: without `commit`, R
 * is only read, and the sweep breaks down exactly if the real one would. */
OUTLINE sweep_result sweep(triangle r, sweep_state state, bool commit, real *restrict w)
{
    if (state.method == SF_AUTO)
        return sweep_as(r, state, SF_AUTO, true, w);
    if (state.method == SF_ORTHOGONAL)
        return sweep_as(r, state, SF_ORTHOGONAL, true, w);
    return sweep_as(r, state, SF_GIVENS, commit, w); /* stands for any of the rest */
}
#endif
