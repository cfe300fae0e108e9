/* The state before a change, given the state after it, in O(p n^2) for p parameters that move.
 *
 * The triangle gives those parameters as a regression on the ones that stay. The new values of the
 * moving ones are then observations in a problem of order p. Neither step needs inv(F). */
#ifndef SQRTFILT_SMOOTH_FIND_LINK_C
#define SQRTFILT_SMOOTH_FIND_LINK_C
#include "../triangle/matrix.c"
#include "../triangle/solve.c"
#include "../stiff/kernels.h"
#include "kernels.h"
#include "reorder.c"
#include "triangularize.c"

/* Given the c that stay, those that move are `mean` times [those; 1], plus the sources `noise`. */
typedef struct {
    matrix mean, noise;
    real *deviations; /* those that the noise gives */
} regression;

static matrix zeros_from(real **space, index_t rows, index_t columns)
{
    matrix a = matrix_from(space, rows, columns);
    memset(a.data, 0, (size_t)(rows * a.step) * sizeof(real));
    return a;
}

/* out <- A B, where B and out are padded. A is often diagonal, or nearly so. */
static void multiply_sparse(matrix out, matrix a, matrix b)
{
    index_t entries = 0;
    for (index_t i = 0; i < a.rows && a.rows > 2; i++) {
        for (index_t l = 0; l < a.columns; l++)
            entries += matrix_row(a, i)[l] != 0;
        if (4 * entries > fewer(i + 4, a.rows) * a.columns) {
            multiply(out, a, b, false);
            return;
        }
    }
    for (index_t i = 0; i < a.rows; i++) {
        real *sum = matrix_row(out, i);
        vector_clear(sum, b.columns);
        for (index_t l = 0; l < a.columns; l++)
            for (index_t k = 0; matrix_row(a, i)[l] != 0 && k < b.columns; k += LANES)
                store(sum + k,
                      madd(splat(matrix_row(a, i)[l]), load(matrix_row(b, l) + k), load(sum + k)));
    }
}

/* out <- U B, where U is upper triangular, and B and out are padded. */
static void multiply_upper(matrix out, matrix u, matrix b)
{
    for (index_t i = 0; i < u.rows; i += SF_SMOOTHED_PANEL) {
        index_t rows = fewer(SF_SMOOTHED_PANEL, u.rows - i);
        multiply((matrix){matrix_row(out, i), rows, b.columns, out.step},
                 (matrix){matrix_row(u, i) + i, rows, u.rows - i, u.step},
                 (matrix){matrix_row(b, i), u.rows - i, b.columns, b.step}, false);
    }
}

/* From a W whose last p parameters move. `order` gives their places in x. */
static bool regress_sources(regression out, triangle w, const real *x, const index_t *order,
                            real *space)
{
    index_t p = out.mean.rows, c = w.n - p;
    real *b = matrix_from(&space, p, c).data, *kept = matrix_from(&space, 1, c).data;
    for (index_t j = 0; j < c; j++)
        copy_numbers(b + j * p, line(w, j) + c, p), kept[j] = x[order[j]];
    if (c > 0 && solve(leading(w, c), false, b, p, space).code != SF_OK)
        return false;
    for (index_t a = 0; a < p; a++) {
        real *row = matrix_row(out.mean, a);
        for (index_t j = 0; j < c; j++)
            row[j] = b[j * p + a];
        row[c] = x[order[c + a]] - dot(row, kept, c);
        copy_numbers(matrix_row(out.noise, a) + a, line(w, c + a) + c + a, p - a);
    }
    return true;
}

/* From [R z; 0 e], which has the filter's own order, and whose first p parameters move. */
static bool regress_information(regression out, triangle r, real *space)
{
    index_t p = out.mean.rows, n = r.n - 1;
    real *b = matrix_from(&space, p, r.n).data;
    for (index_t i = 0; i < p; i++)
        for (index_t j = 0; j <= n; j++)
            b[i * r.n + j] = j < p ? i == j : j < n ? -line(r, i)[j] : line(r, i)[j];
    if (solve(leading(r, p), false, b, r.n, space).code != SF_OK)
        return false;
    for (index_t a = 0; a < p; a++) {
        const real *solved = b + (p - 1 - a) * r.n;
        for (index_t j = 0; j < n - p; j++)
            matrix_row(out.mean, a)[j] = solved[n - 1 - j];
        matrix_row(out.mean, a)[n - p] = solved[n];
        for (index_t s = 0; s <= a; s++)
            matrix_row(out.noise, s)[a] = solved[p - 1 - s];
    }
    return true;
}

/* Takes the relations as observations of those that move. That changes the mean, and fills the
 * link's noise, its gain on the targets and their `deviations`. Returns whether that was plain. */
static bool condition(sf_link link, regression old, sf_relations relations, const index_t *order,
                      real limit, real *deviations, real *space)
{
    index_t p = link.moved, c = link.before - p, count = relations.f.rows;
    matrix f = matrix_from(&space, count, p), across = zeros_from(&space, p, count);
    matrix a = zeros_from(&space, p + relations.noise.rows, count + p);
    real *sizes = matrix_from(&space, 1, count).data;
    for (index_t j = 0; j < count; j++) {
        real size = 0;
        for (index_t i = 0; i < p; i++) {
            real entry = matrix_row(relations.f, j)[order[c + i]];
            matrix_row(f, j)[i] = matrix_row(across, i)[j] = entry;
            size += magnitude(entry) * old.deviations[i];
        }
        sizes[j] = size;
    }
    multiply_upper(a, old.noise, across);
    for (index_t l = 0; l < p; l++)
        copy_numbers(matrix_row(a, l) + count, matrix_row(old.noise, l), p);
    for (index_t l = p; l < a.rows; l++)
        for (index_t j = 0; j < count; j += LANES) {
            vec entries = load_span(matrix_row(relations.noise, l - p) + j, 0, count - j);
            store(matrix_row(a, l) + j, entries);
            store(sizes + j, maxima(load_span(sizes + j, 0, count - j), magnitudes(entries)));
        }
    /* A new value that those that stay determine says nothing. It gets a blank source as noise. */
    for (index_t j = 0, l = 0; j < count; j++) {
        while (sizes[j] == 0 && l < p && vector_abs_sum(matrix_row(a, l), a.columns) != 0)
            l++;
        if (sizes[j] == 0 && l < p)
            sizes[j] = matrix_row(a, l)[j] = 1;
    }
    triangularize_sources(a, count, space);
    for (index_t j = 0; j < count; j++)
        if (!((deviations[relations.targets[j]] = sizes[j]) <
              limit * magnitude(matrix_row(a, j)[j])))
            return false;
    for (index_t l = count; l < a.rows; l++)
        copy_numbers(link.noise + (l - count) * p, matrix_row(a, l) + count, p);

    real *b = matrix_from(&space, count, p).data;
    matrix gain = matrix_from(&space, p, count), expected = matrix_from(&space, count, c + 1);
    matrix change = matrix_from(&space, p, c + 1);
    for (index_t j = 0; j < count; j++)
        copy_numbers(b + j * p, matrix_row(a, j) + count, p);
    if (solve(sf_dense(a.data, count, a.step, true), false, b, p, space).code != SF_OK)
        return false;
    for (index_t i = 0; i < p; i++)
        for (index_t j = 0; j < count; j++)
            link.gain[i * link.after + relations.targets[j]] = matrix_row(gain, i)[j] =
                b[j * p + i];
    multiply_sparse(expected, f, old.mean);
    for (index_t j = 0; j < count; j++)
        for (index_t k = 0; k < c; k++)
            matrix_row(expected, j)[k] += matrix_row(relations.f, j)[order[k]];
    multiply_sparse(change, gain, expected);
    for (index_t i = 0; i < p; i++)
        for (index_t k = 0; k <= c; k++)
            matrix_row(old.mean, i)[k] -= matrix_row(change, i)[k];
    return true;
}

/* A new value that is only a multiple of an old one, as a lag is, gives that back exactly. */
static void undo_multiples(sf_link link, regression old, sf_relations relations,
                           const index_t *moved)
{
    for (index_t j = 0; j < relations.f.rows; j++) {
        const real *f = matrix_row(relations.f, j);
        index_t terms = 0, a = 0;
        for (index_t k = 0; k < link.before && terms < 2; k++)
            terms += f[k] != 0;
        for (index_t l = 0; l < relations.noise.rows && terms < 2; l++)
            terms += 2 * (matrix_row(relations.noise, l)[j] != 0);
        if (terms != 1)
            continue;
        while (f[moved[a]] == 0)
            a++;
        vector_clear(matrix_row(old.mean, a), old.mean.columns);
        memset(link.gain + a * link.after, 0, (size_t)link.after * sizeof(real));
        link.gain[a * link.after + relations.targets[j]] = 1 / f[moved[a]];
        for (index_t l = 0; l < link.sources; l++)
            link.noise[l * link.moved + a] = 0;
    }
}

/* A term of parameter a that is tiny, but not zero, may be rounding error. That would matter if
 * later data made the parameter far more certain than the new ones, with these deviations, are. */
static real error_scale_of(const real *gain, const real *deviations, index_t n, real noise,
                           real size, real precision)
{
    enum { MOST_ROUNDINGS = 1024 };
    vec most = splat(size);
    for (index_t k = 0; k < n; k += LANES)
        most = maxima(most, magnitudes(load_span(gain + k, 0, n - k)) * load(deviations + k));
    size = lane_max(most);
    real least = MOST_ROUNDINGS * precision * size;
    lanes tiny = {0};
    for (index_t k = 0; k < n; k += LANES) {
        vec terms = magnitudes(load_span(gain + k, 0, n - k)) * load(deviations + k);
        tiny |= (lanes)(terms > 0) & (lanes)(terms < least);
    }
    return any_lane(tiny) || (noise > 0 && noise < least) ? size : 0;
}

/* Reorders the triangle, and returns whether it is plainly regular; or, if it `has_sources`,
 * singular and plainly of the same rank. Those of the first c columns that depend on others get the
 * pivot 1, and so no part in a regression. */
static bool arrange(triangle t, bool has_sources, index_t c, const index_t *order,
                    const real *sizes, double precision, real *space)
{
    index_t n = t.n - !has_sources, dependent = 0;
    for (index_t j = 0; j < n; j++)
        dependent += pivot(t, j) == 0 && sizes[j] > 0;
    bool singular = dependent > 0;
    real limit = singular ? sf_stiff_ratio(precision) : sf_smooth_ratio(precision);
    if ((singular && !has_sources) || !reorder_columns(t, n, order, sizes, space))
        return false;
    if (singular)
        settle_rank(t, precision, space);
    for (index_t j = 0; j < n; j++) {
        real size = sizes[order[j]], *d = line(t, j) + j;
        dependent -= *d == 0 && size > 0;
        if (*d != 0 && !(size <= limit * *d))
            return false;
        for (index_t i = c; singular && i < j; i++)
            if (magnitude(line(t, i)[j]) <= dependence_noise(precision) * size)
                line(t, i)[j] = 0;
        if (*d == 0 && (has_sources ? j < c : j >= n - c))
            *d = 1;
    }
    return dependent == 0;
}

/* Fills in a link whose gain is zero; or returns false, if that must be done in tracked numbers.
 * `t` is W; or with no `x`, the filter's own [R z; 0 e], with a zero row for each zero pivot. It
 * came in that precision, and is spoilt. The link has a source for each moving parameter and each
 * row of noise, less one for each relation. One that stays and has a deviation under `least` is
 * taken as known. */
static bool find_link(sf_link link, triangle t, const double *x, sf_relations relations,
                      double precision, double least, void *scratch)
{
    index_t n = link.before, p = link.moved, c = n - p;
    real *space = aligned(scratch), *sizes = matrix_from(&space, 1, t.n).data;
    real *deviations = zeros_from(&space, 1, link.after).data, limit = sf_smooth_ratio(precision);
    index_t *order = matrix_from(&space, 1, n).data, *mirrored = matrix_from(&space, 1, n).data;
    regression old = {.mean = zeros_from(&space, p, c + 1)};
    old.noise = zeros_from(&space, p, p), old.deviations = matrix_from(&space, 1, p).data;
    column_norms(leading(t, n), sizes, space);
    for (index_t j = 0, kept = 0, moved = c; j < n; j++) {
        index_t place = link.places[j] < 0 ? moved++ : kept++;
        real size = sizes[x ? j : n - 1 - j];
        if (x && place < c && size < least)
            size = sizes[j] = 0;
        order[place] = j, mirrored[n - 1 - place] = n - 1 - j;
        if (place < c && size > 0)
            deviations[link.places[j]] = x ? size : 1 / size;
    }
    if (!(arrange(t, x, c, x ? order : mirrored, sizes, precision, space) &&
          (x ? regress_sources(old, t, x, order, space) : regress_information(old, t, space))))
        return false;
    column_norms(sf_dense(old.noise.data, p, old.noise.step, true), old.deviations, space);
    if (relations.f.rows > 0 && !condition(link, old, relations, order, limit, deviations, space))
        return false;
    undo_multiples(link, old, relations, order + c);
    for (index_t l = 0; relations.f.rows == 0 && l < p; l++)
        copy_numbers(link.noise + l * p, matrix_row(old.noise, l), p);

    real *noise = zeros_from(&space, 1, p).data;
    for (index_t l = 0; l < link.sources; l++)
        for (index_t k = 0; k < p; k += LANES)
            store(noise + k,
                  load(noise + k) + magnitudes(load_span(link.noise + l * p + k, 0, p - k)));
    for (index_t a = 0; a < p; a++) {
        real *gain = link.gain + a * link.after, *mean = matrix_row(old.mean, a);
        for (index_t j = 0; j < c; j++)
            gain[link.places[order[j]]] = mean[j];
        link.shift[order[c + a]] = mean[c] - dot(gain, relations.offset, link.after);
        link.error_scale[a] =
            error_scale_of(gain, deviations, link.after, noise[a], old.deviations[a], precision);
    }
    return true;
}
#endif
