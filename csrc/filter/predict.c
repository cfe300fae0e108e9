/* The time update x <- F x + offset + noise, in all three forms.
 *
 * With a dense F, the new factor is the triangle of [F S, sources]. An information array goes the
 * same way, through S = inv(R): so F is never inverted, and may be singular. */
#ifndef SQRTFILT_FILTER_PREDICT_C
#define SQRTFILT_FILTER_PREDICT_C
#include "../triangle/block.c"
#include "../triangle/column.c"
#include "../triangle/matrix.c"
#include "../triangle/solve.c"
#include "../triangle/storage.c"
#include "../conditioning/drift.c"
#include "../update/update.c"
#include "blocks.c"
#include "diffuse.c"
#include "orthogonalize.c"
#include "predict_diagonal.c"

/* W <- [F S, sources] and c <- its weights, where `s` is S or U as a padded matrix. For S, each
 * source takes the root of its weight. c[:n] is already set. */
static matrix form_prearray(real **space, sf_transition t, matrix s, bool unit, real *c)
{
    index_t n = s.rows, count = n + t.sources.rows;
    for (index_t i = 0; t.variances && i < n; i++)
        count += t.variances[i] > 0;
    matrix w = matrix_from(space, n, count);
    if (t.diagonal)
        for (index_t i = 0; i < n; i++)
            for (index_t k = 0; k < n; k += LANES)
                store(matrix_row(w, i) + k, transition_entry(t, i, i) * load(matrix_row(s, i) + k));
    else
        multiply(w, t.f, s, true);
    for (index_t i = 0; i < n; i++)
        vector_clear(matrix_row(w, i) + padded(n), w.step - padded(n));

    index_t l = n;
    for (; l < n + t.sources.rows; l++) {
        const double *v = source_of(t, l - n);
        double factor = source_factor(t.weights[l - n], unit, &c[l]);
        for (index_t i = 0; i < n; i++)
            matrix_row(w, i)[l] = (real)(factor * v[i]);
    }
    for (index_t i = n - 1; t.variances && i >= 0; i--)
        if (t.variances[i] > 0)
            matrix_row(w, i)[l] = (real)source_factor(t.variances[i], unit, &c[l]), l++;
    for (; l < w.step; l++)
        c[l] = 0;
    return w;
}

static matrix dense_copy(real **space, triangle s)
{
    matrix a = matrix_from(space, s.n, s.n);
    block_get(s, (block){0, s.n, 0, s.n}, a.data, a.step);
    return a;
}

/* to <- F x + offset, or the x that was given. An entry that cancels to rounding error is zero, as
 * a later exact observation may say. With a diagonal F, `to` may be x. */
static void move_estimate(real *to, sf_transition t, const real *x, index_t n)
{
    for (index_t i = 0; i < n; i++) {
        real sum = t.offset ? ((const real *)t.offset)[i] : 0, size = magnitude(sum);
        vec sums = {0}, sizes = {0};
        for (index_t k = 0; !t.diagonal && k < n; k += LANES) {
            vec f = load_span(matrix_row(t.f, i) + k, 0, n - k), v = load_span(x + k, 0, n - k);
            sums = madd(f, v, sums);
            sizes += magnitudes(f * v);
        }
        real moved = t.diagonal ? transition_entry(t, i, i) * x[i] : lane_sum(sums);
        sum += moved;
        size += t.diagonal ? magnitude(moved) : lane_sum(sizes);
        to[i] = t.x                                                  ? ((const real *)t.x)[i]
                : magnitude(sum) < EPSILON * size && size <= LARGEST ? 0
                                                                     : sum;
    }
}

static void predict_covariance(sf_filter f, sf_transition t, real *space)
{
    index_t n = f.t.n;
    bool unit = f.form == SF_UD;
    real *c = matrix_from(&space, 1, 2 * n + t.sources.rows).data;
    matrix s = dense_copy(&space, f.t);
    for (index_t j = 0; j < n; j++) {
        c[j] = weight_of(f.t, unit, j);
        if (unit)
            matrix_row(s, j)[j] = 1;
    }
    matrix w = form_prearray(&space, t, s, unit, c);
    orthogonalize(f.t, unit, w, c, space);
    move_estimate(f.x, t, memcpy(space, f.x, (size_t)n * sizeof(real)), n);
}

/* R <- the triangle of the rows inv(S) known, given inv(S). */
static void absorb_known(triangle r, triangle inverse, matrix known, real *space)
{
    matrix left = dense_copy(&space, inverse), rows = matrix_from(&space, known.rows, r.n);
    multiply(rows, left, known, false);
    memset(r.data, 0, (size_t)(r.n * (r.n + 1) / 2) * sizeof(real));
    update(r, rows_of(rows), SF_AUTO, space);
}

/* In place, on a packed [R z; 0 e] in which each dependent column has a zero row. */
static sf_status predict_information(triangle whole, sf_transition t, bool deficient, real *space)
{
    index_t n = whole.n - 1;
    triangle r = leading(whole, n);
    real e = pivot(whole, n), *c = matrix_from(&space, 1, 2 * n + t.sources.rows).data;
    matrix vectors = matrix_from(&space, 3, n);
    real *x = matrix_row(vectors, 0), *moved = matrix_row(vectors, 1),
         *sizes = matrix_row(vectors, 2);
    triangle next = sf_packed(matrix_from(&space, 1, n * (n + 1) / 2).data, n, false);

    estimate(whole, x);
    move_estimate(moved, t, x, n);
    for (index_t j = 0; j < n; j++)
        c[j] = 1;
    if (deficient)
        fill_zero_pivots(r, sizes, c, space);
    invert_strips(r, true, space);
    matrix s = dense_copy(&space, r), w = form_prearray(&space, t, s, false, c);
    matrix known = matrix_from(&space, deficient ? n : 0, n + 1);
    for (index_t i = 0; i < known.rows; i++) {
        vector_clear(matrix_row(known, i), n + 1);
        matrix_row(known, i)[i] = 1, matrix_row(known, i)[n] = moved[i];
    }
    if (deficient) {
        clean_diffuse_columns(w, t, s, sizes, c, space);
        if (!eliminate_diffuse(w, c, known, space))
            return status(SF_STIFF, 0, 0);
    }
    orthogonalize(next, false, w, c, space);
    for (index_t j = 0; j < n; j++)
        if (deficient && matrix_row(known, j)[j] == 0)
            line(next, j)[j] = 1;
        else if (!(pivot(next, j) > 0 && pivot(next, j) <= LARGEST))
            return status(pivot(next, j) == 0 ? SF_SINGULAR : SF_OVERFLOW, j, j);

    invert_strips(next, true, space);
    if (deficient) {
        absorb_known(whole, next, known, space);
    } else {
        copy(r, next);
        set_estimate(whole, moved, false);
    }
    line(whole, n)[n] = e;
    return success();
}

/* Whether predict will work a parameter at a time, and so need little scratch. Information cannot
 * hold a state that is reset to zero, or shrunk far, and gets its noise later. `q` is scratch for n
 * doubles, and must be kept for predict. */
static bool can_predict_diagonal(sf_form form, sf_transition t, index_t n, double *q)
{
    if (!t.diagonal)
        return false;
    own_variances(t, n, q);
    for (index_t j = 0; form == SF_INFORMATION && j < n; j++) {
        enum { SHRINKING = 64 };
        double f = fabs(transition_entry(t, j, j)), noise = 0;
        for (index_t l = 0; f * SHRINKING < 1 && l < t.sources.rows; l++)
            noise += t.weights[l] * source_of(t, l)[j] * source_of(t, l)[j];
        if ((f == 0 && q[j] == 0) || noise > SHRINKING * SHRINKING * q[j])
            return false;
    }
    return true;
}

/* Advances a packed filter in place; so after a failure it is spoilt, and it may have overflowed
 * without one. `q` comes from can_predict_diagonal, or is NULL if that said no. In information
 * form, each dependent column must have a zero row; *growth becomes the factor by which their
 * errors grew. `space` holds sf_predict_size numbers, and sf_blocks_size. */
static sf_status predict(sf_filter f, sf_transition t, const double *q, double *growth, void *space)
{
    index_t n = f.t.n - (f.form == SF_INFORMATION);
    bool deficient = f.form == SF_INFORMATION && first_zero_pivot(leading(f.t, n)) < n;
    real *work = aligned(space);
    *growth = 1;
    if (!q && f.form == SF_INFORMATION)
        return predict_information(f.t, t, deficient, work);
    if (!q) {
        predict_covariance(f, t, work);
        return success();
    }
    apply_blocks(f, t.blocks, work);
    *growth = predict_diagonal(f, t, n, q, deficient, work);
    if (f.form == SF_INFORMATION) {
        /* A reset can leave rows that depend on each other, and hold a part of e. */
        if (deficient)
            clear_dependents(f.t, n, (sf_history){.roundings = *growth * *growth}, work);
        if (t.x || t.offset)
            set_estimate(f.t, t.x ? t.x : t.offset, !t.x);
        return success();
    }
    move_estimate(f.x, t, f.x, n);
    return success();
}

/* sums[j] <- F x + offset, and sums[n + j] <- the size of its terms, in float64. */
static void move_exactly(double *sums, sf_transition t, const real *x, index_t n)
{
    for (index_t j = 0; j < n; j++) {
        sums[j] = t.offset ? ((const real *)t.offset)[j] : 0, sums[n + j] = fabs(sums[j]);
        for (index_t k = t.diagonal ? j : 0; k < (t.diagonal ? j + 1 : n); k++) {
            double term = (double)transition_entry(t, j, k) * x[k];
            sums[j] += term, sums[n + j] += fabs(term);
        }
    }
    for (sf_blocks b = t.blocks; b.count-- > 0; b.members += *b.sizes++)
        for (index_t i = 0, k = *b.sizes; i < k; i++, b.entries += i < k ? k : k + k * k)
            for (index_t c = 0; c < k; c++) {
                double term = (b.entries[c] - (c == i)) * x[b.members[c]];
                sums[b.members[i]] += term, sums[n + b.members[i]] += fabs(term);
            }
}

/* Carries the drift from a filter to the `next`. Returns whether it is now too large. In float32,
 * the rounding of x counts too. Scratch: four vectors of float64. */
static bool record_time_update(sf_filter old, sf_filter next, sf_transition t, void *drift,
                               void *work)
{
    index_t n = next.t.n - (old.form == SF_INFORMATION);
    double *sums = (double *)aligned(work);
    bool lost = false, audited = REAL_BYTES == 4 && !t.x;
    if (audited && !old.x &&
        (audited = first_zero_pivot(leading(old.t, n)) == n &&
                   first_zero_pivot(leading(next.t, n)) == n)) {
        old.x = sums + 2 * padded(n), next.x = sums + 3 * padded(n);
        estimate(old.t, old.x), estimate(next.t, next.x);
    }
    if (audited)
        move_exactly(sums, t, old.x, n);
    for (index_t j = 0; j < n; j++) {
        double q = t.variances ? t.variances[j] : 0;
        double d = pivot(next.t, j), variance = old.form == SF_UD ? d : d * d;
        double plenty = 2 * SLIGHT * (old.form == SF_INFORMATION ? 1 / variance : variance);
        for (index_t l = 0; l < t.sources.rows && q < plenty; l++)
            q += t.weights[l] * source_of(t, l)[j] * source_of(t, l)[j];
        lost |= record_noise(old.form, pivot(old.t, j), pivot(next.t, j), q,
                             audited ? ((real *)next.x)[j] - sums[j] : 0, audited ? sums[n + j] : 0,
                             (real *)drift + j);
    }
    return lost;
}
#endif
