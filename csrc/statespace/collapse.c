/* What the observations say of the diffuse b, and turning that into sources.
 *
 * The filter runs as if b were known, and its innovations are rows of a least-squares problem for
 * b, whose factor [R z; 0 e] is s->information. That is as accurate as any QR factorisation,
 * however nearly collinear the first rows are. At any time the state has
 *
 *     the sources W and S = inv(R') D,    and the mean x - S'z.
 *
 * Results are given in that form. The filter itself changes to it only once S is so small beside W
 * that no digits are lost when later observations shrink it. */
#ifndef SQRTFILT_STATESPACE_COLLAPSE_C
#define SQRTFILT_STATESPACE_COLLAPSE_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../conditioning/rank.c"
#include "../update/update.c"
#include "diffuse.c"
#include "sources.c"
#include "state.c"

/* How many times larger than W it may be. */
#define COLLAPSE_RATIO 0x1p8

/* Row l of s->resolved <- that of D, less its part along S; `terms` <- their sizes. */
INLINE void substitute_direction(kalman *s, index_t l, index_t width, real *terms)
{
    for (index_t k = 0; k < width; k += LANES) {
        vec v = load(matrix_row(s->d, l) + k), size = magnitudes(v);
        for (index_t i = 0; i < l; i++) {
            real factor = matrix_row(s->cleared, i)[l];
            vec term = factor == 0 ? splat(0) : factor * load(matrix_row(s->resolved, i) + k);
            v -= term, size += magnitudes(term);
        }
        store(matrix_row(s->resolved, l) + k, v), store(terms + k, size);
    }
}

/* out[:l] <- the multiples of the earlier columns that make the dependent column l. Returns the
 * size of the terms in that sum. */
static real find_dependence(const kalman *s, index_t l, real *out)
{
    real size = s->error_scale[l];
    for (index_t i = l - 1; i >= 0; i--) {
        const real *row = matrix_row(s->cleared, i);
        out[i] = row[i] == 0 ? 0 : (row[l] - dot(row + i + 1, out + i + 1, l - i - 1)) / row[i];
        size += magnitude(out[i]) * s->error_scale[i];
    }
    return size;
}

INLINE bool is_determined(const kalman *s, index_t l)
{
    return matrix_row(s->cleared, l)[l] != 0;
}

INLINE sf_history information_history(const kalman *s)
{
    return (sf_history){.column_error_scale = s->error_scale,
                        .roundings = s->terms + 4 * s->transitions * s->transitions +
                                     roundings_of(s->model->precision)};
}

/* Fills s->resolved with a row of S for each direction that is determined, and for each other with
 * the combination of which nothing is known. s->resolved_sizes bounds the columns of S, and
 * s->errors their errors over EPSILON. */
static void resolve(kalman *s)
{
    index_t width = columns_from(s, s->d, 0).columns;
    sf_history history = information_history(s);
    real noise = PROBE_MARGIN * noise_level(history.roundings, s->information.rows);
    matrix_copy(s->cleared, s->information);
    clear_dependents(triangle_in(s->cleared), s->model->diffuse, history, s->work);

    real *terms = s->work, *scale = terms + padded(width), *own = scale + padded(width);
    real *spare = own + padded(width);
    vector_clear(s->resolved_sizes, width), vector_clear(s->errors, width);
    vector_clear(scale, width);
    s->spread = 1, s->dropped = s->ambiguous = false;
    column_sizes(s->predicted, own + s->at, spare);
    for (index_t l = 0; l < s->d.rows && !abandoned(0, 16 * l * width); l++) {
        real *row = matrix_row(s->resolved, l), d = matrix_row(s->cleared, l)[l];
        substitute_direction(s, l, width, terms);
        real size = d == 0 && !is_unobserved(s, l) ? find_dependence(s, l, spare) : 0;
        s->error_share[l] = is_unobserved(s, l) ? s->error_share[l] : noise * size;
        /* The rank of float32 data may be in doubt where that of float64 would not be. */
        s->ambiguous |= d == 0 && s->model->precision > EPSILON &&
                        matrix_row(s->information, l)[l] > 0x1p-46 * s->error_scale[l];
        s->spread = d == 0 ? s->spread : larger(s->error_scale[l] / d, s->spread);
        lanes dropped = {0};
        for (index_t k = 0; k < width && !is_unobserved(s, l); k += LANES) {
            vec units =
                load(scale + k) + magnitudes(load(matrix_row(s->d, l) + k)) / s->error_scale[l];
            store(scale + k, units);
            if (d != 0) {
                store(row + k, load(row + k) / d);
                store(s->resolved_sizes + k,
                      load(s->resolved_sizes + k) + magnitudes(load(row + k)));
                store(s->errors + k, load(s->errors + k) + load(terms + k) / d);
                continue;
            }
            /* Errors in R give the first bound, which says nothing if R is all but singular. */
            vec error = -maxima(-noise * load(s->resolved_sizes + k),
                                -larger(MOST_ERROR_SHARE, 4 * noise) * units);
            vec entries = load(row + k), kept = unless_cancelled(entries, size * error);
            dropped |= (kept == 0) & (magnitudes(entries) > MOST_ERROR_SHARE * load(terms + k));
            store(row + k, kept);
        }
        s->dropped |= any_lane(dropped);
        if (size == 0)
            continue;
        /* Errors in the innovations come back through the gain, which the prediction bounds. */
        drop_within_error(row + s->at, s->error_share[l], own + s->at, s->n);
        row_times(terms, row + s->at, s->h, true);
        for (index_t j = 0; j < s->m; j++)
            row[j] = terms[j] == 0 ? 0 : row[j];
    }
}

/* After `resolve`, moves x by the estimate of b; adds the rows of S to `sources`; and fills
 * `unknown` with the other rows. */
static void gather(const kalman *s, real *x, matrix *sources, matrix *unknown)
{
    unknown->rows = 0;
    for (index_t l = 0; l < s->d.rows; l++) {
        const real *row = matrix_row(s->resolved, l);
        matrix *to = is_determined(s, l) ? sources : unknown;
        copy_numbers(matrix_row(*to, to->rows++), row, padded(to->columns));
        subtract_row(x, matrix_row(s->cleared, l)[s->model->diffuse], row, to->columns, 0);
    }
}

/* After `resolve`, leaves only unobserved directions, and adds what was known to the likelihood. */
static void collapse(kalman *s)
{
    index_t last = s->model->diffuse, count = s->d.rows;
    real *mean = matrix_row(s->means, MEAN), e = matrix_row(s->cleared, last)[last];
    for (index_t l = 0; l < count; l++) {
        if (is_determined(s, l) || is_unobserved(s, l))
            continue;
        find_dependence(s, l, s->work);
        for (index_t i = 0; i < l; i++)
            subtract_origin(s, l, s->work[i], i);
    }
    matrix sources = columns_from(s, s->w, 0), unknown = columns_from(s, s->d, 0);
    gather(s, mean, &sources, &unknown);
    s->w.rows = sources.rows, s->d.rows = unknown.rows;
    for (index_t l = 0, kept = 0; l < count; l++) {
        if (is_determined(s, l)) {
            s->pivots.rest.log += log(matrix_row(s->cleared, l)[l]) + s->rescaled[l];
            vector_clear(matrix_row(s->origin, l), last);
            s->terms--;
            continue;
        }
        for (index_t k = 0; k < last; k++)
            swap(matrix_row(s->origin, kept) + k, matrix_row(s->origin, l) + k);
        s->error_share[kept] = s->error_share[l], s->rescaled[kept++] = s->rescaled[l];
    }
    if (s->model->exact) {
        real *sizes = s->errors + s->at, shift = 0;
        add_errors(s, 2, ROOT_ERRORS, MEANS, s->at, s->at + s->n, sizes);
        for (index_t l = 0; l < count; l++)
            shift = larger(shift, magnitude(matrix_row(s->cleared, l)[last]));
        for (index_t j = 0; j < s->n; j++)
            sizes[j] = shift * s->resolved_sizes[s->at + j];
        add_errors(s, 2, MEAN_ERROR, ROOT_ERRORS, s->at, s->at + s->n, sizes);
    }
    s->squares += e * e;
    matrix_clear(s->information);
    vector_clear(s->error_scale, last), vector_clear(s->earlier_size, last);
}

/* Whether a direction has grown faster than a polynomial could, since step t was last a power of 2.
 * Only sources can follow an unstable mode. */
static bool directions_explode(kalman *s, index_t t)
{
    bool explode = false;
    for (index_t l = 0; l < s->d.rows; l++) {
        real size = is_unobserved(s, l) ? 0 : vector_abs_sum(matrix_row(s->d, l) + s->at, s->n);
        explode |= t > 1 && s->earlier_size[l] > 0 && size > COLLAPSE_RATIO * s->earlier_size[l];
        if (s->earlier_size[l] == 0 || (t & (t - 1)) == 0)
            s->earlier_size[l] = larger(s->earlier_size[l], size);
    }
    return explode;
}

/* Collapses at the end of step t, if it is time to. */
static void collapse_if_due(kalman *s, index_t t)
{
    bool forced = directions_explode(s, t), informed = false;
    real *sizes = s->sizes + s->at;
    column_sizes(state_part(s, s->w), sizes, s->work);
    for (index_t l = 0; l < s->d.rows && !forced; l++)
        for (index_t j = 0; j < s->n && !is_unobserved(s, l); j++, informed = true)
            if (sizes[j] == 0 && matrix_row(s->d, l)[s->at + j] != 0)
                return;
    if (!informed && !forced)
        return;
    resolve(s);
    for (index_t j = 0; j < s->n && !forced; j++)
        if (!(s->resolved_sizes[s->at + j] <= COLLAPSE_RATIO * sizes[j]))
            return;
    for (index_t l = 0; l < s->d.rows && !forced; l++)
        if (!is_determined(s, l) && !is_unobserved(s, l) &&
            vector_abs_sum(matrix_row(s->resolved, l) + s->at, s->n) != 0)
            return;
    collapse(s);
}

/* After the last step. The likelihood takes the first directions to have unit covariance, so the
 * volume of those that stay undetermined counts. */
static void finish_directions(kalman *s)
{
    resolve(s);
    collapse(s);
    index_t count = s->model->diffuse;
    triangle r = leading(triangle_in(s->information), count);
    update(r, (sf_rows){s->origin.data, count, 1, s->origin.step, NULL, NULL}, SF_GIVENS, s->work);
    s->pivots.rest.log += log_determinant(r).log;
    matrix_clear(s->information);
}
#endif
