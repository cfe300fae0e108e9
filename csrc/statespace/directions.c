/* Diffuse directions. Each is a source of infinite variance, so reflecting it against the others is
 * Gaussian elimination. Whether a direction reaches something must not hang on rounding error, so
 * its entries that cancel become zero. */

INLINE real negligible_share(const sf_model *model)
{
    return larger(NEGLIGIBLE, 16 * model->precision);
}

/* out <- D B. Scratch: two rows of B. `out` may be D. */
static void multiply_directions(matrix out, matrix d, matrix b, real negligible, real *work)
{
    real *sums = work, *sizes = work + padded(b.columns);
    for (index_t l = 0; l < d.rows; l++) {
        row_times(sums, matrix_row(d, l), b, false);
        row_times(sizes, matrix_row(d, l), b, true);
        for (index_t k = 0; k < b.columns; k += LANES) {
            vec error = negligible * load(sizes + k);
            store(matrix_row(out, l) + k, unless_cancelled(load(sums + k), error) + 0 * error);
        }
    }
}

/* Clears column j of A with multiples of a direction that has the same columns. */
static void eliminate_with(matrix a, const real *direction, index_t j, real negligible)
{
    for (index_t i = 0; i < a.rows; i++) {
        real *row = matrix_row(a, i), factor = row[j] / direction[j];
        for (index_t k = 0; k < a.columns && factor != 0; k += LANES) {
            vec old = load(row + k);
            store(row + k, unless_cancelled(msub(splat(factor), load(direction + k), old),
                                            negligible * old));
        }
        row[j] = 0;
    }
}

static void swap_directions(kalman *s, index_t l, index_t i)
{
    for (index_t k = 0; k < s->d.columns; k++)
        swap(matrix_row(s->d, l) + k, matrix_row(s->d, i) + k);
    swap(s->rescaled + l, s->rescaled + i);
}

/* Clears column j of direction i against direction l, changing the columns from `from` on. The
 * likelihood takes the directions to have unit covariance, which only a rotation keeps. */
static void rotate_directions(kalman *s, index_t l, index_t i, index_t j, index_t from)
{
    real *a = matrix_row(s->d, l), *b = matrix_row(s->d, i);
    if (b[j] == 0)
        return;
    if (a[j] == 0) {
        swap_directions(s, l, i);
        return;
    }
    real negligible = negligible_share(s->model), gap = s->rescaled[i] - s->rescaled[l];
    real wa = gap > 0 ? exp(-gap) : 1, wb = gap < 0 ? exp(gap) : 1;
    real size = length(wa * a[j], wb * b[j]), cosine = a[j] / size, sine = b[j] / size;
    for (index_t k = from; k < columns_from(s, s->d, 0).columns; k += LANES) {
        vec x = load(a + k), y = load(b + k), gained = wb * (wb * sine) * y;
        store(a + k, unless_cancelled(wa * (wa * cosine) * x + gained, negligible * gained));
        store(b + k, unless_cancelled(cosine * y - sine * x, negligible * sine * x));
    }
    b[j] = 0;
    if (gap > 0)
        swap(s->rescaled + l, s->rescaled + i);
}

/* Moves direction l to just past the others. */
static void retire_direction(kalman *s, index_t l)
{
    swap_directions(s, l, --s->d.rows);
}

/* Scales a row by a power of 2, if its first `count` entries are far from 1, and returns the
 * logarithm of the divisor. */
static real keep_in_range(real *row, index_t count, index_t width)
{
    real total = vector_total(row, count);
    if (!(total > 0 && total <= LARGEST) || (total > 0x1p-100 && total < 0x1p100))
        return 0;
    int exponent = ilogb(total);
    for (index_t k = 0; k < width; k++)
        row[k] = ldexp(row[k], -exponent);
    return exponent * log(2);
}

/* After a transition, takes from x and the sources their parts along the directions, which mean
 * nothing but could grow and swamp the rest. Keeps the directions apart, as the transition may
 * turn them all one way; and retires those that it has removed. */
static void separate_directions(kalman *s, matrix sources)
{
    index_t n = s->n;
    real negligible = negligible_share(s->model), *sizes = s->work;
    index_t *pivots = (index_t *)(sizes + 2 * padded(n));
    matrix d = columns_from(s, s->d, s->at), means = columns_from(s, s->means, s->at);
    matrix reduced = submatrix(d, s->model->diffuse, d.rows, 0, d.columns);
    column_sizes(submatrix(sources, 0, sources.rows, 0, n), sizes, sizes + padded(n));
    for (index_t j = 0; j < n; j++)
        sizes[j] += magnitude(matrix_row(means, MEAN)[j]);
    matrix_copy(reduced, d);
    for (index_t l = 0; l < d.rows; l++) {
        real *own = matrix_row(d, l), *rest = matrix_row(reduced, l), most = -1;
        index_t best = -1;
        bool close = true;
        for (index_t j = 0; j < n; j++) {
            close &= magnitude(rest[j]) <= 0x1p-10 * magnitude(own[j]);
            if (rest[j] != 0 && magnitude(rest[j]) / sizes[j] > most)
                most = magnitude(rest[j]) / sizes[j], best = j;
        }
        for (index_t p = 0; close && p < l; p++)
            for (index_t i = p + 1; pivots[p] >= 0 && i <= l; i++)
                rotate_directions(s, p, i, s->at + pivots[p], s->at);
        for (index_t j = 0; close && j < n; j++)
            own[j] = rest[j] == 0 ? 0 : own[j];
        s->rescaled[l] += keep_in_range(own, n, d.columns);
        if ((pivots[l] = best) < 0)
            continue;
        eliminate_with(sources, rest, best, 4 * EPSILON);
        eliminate_with(means, rest, best, 0);
        eliminate_with(submatrix(reduced, l + 1, d.rows - l - 1, 0, d.columns), rest, best,
                       negligible);
    }
    for (index_t l = d.rows - 1; l >= 0; l--)
        if (vector_total(matrix_row(d, l), n) == 0)
            retire_direction(s, l);
}

/* The observation that a direction reaches most, beside its other terms; or -1. Of `exact` ones
 * that repeat each other the likelihood counts the first, so a later one must be far better. */
static index_t most_diffuse(const kalman *s, bool exact, index_t *direction)
{
    index_t best = -1;
    real most = -1, reach = 0;
    for (index_t j = 0; j < s->m; j++)
        for (index_t l = 0; s->used[j] && l < s->d.rows; l++) {
            real size = magnitude(matrix_row(s->d, l)[j]), residual = matrix_row(s->means, MEAN)[j];
            real share = size / (s->sizes[j] + (exact ? magnitude(residual) : 0));
            if (size > 0 && (exact && j != best ? share > 0x1p16 * most
                                                : share > most || (share == most && size > reach)))
                most = share, reach = size, best = j, *direction = l;
        }
    return best;
}

/* Spends a direction on each observation that one reaches. The noise of the observations must be
 * among the sources. */
static void observe_directions(kalman *s, bool exact)
{
    for (index_t j, l; (j = most_diffuse(s, exact, &l)) >= 0;) {
        real *spent = matrix_row(s->d, l);
        for (index_t i = 0; i < s->d.rows; i++)
            if (i != l)
                rotate_directions(s, l, i, j, 0);
        eliminate_with(columns_from(s, s->w, 0), spent, j, 4 * EPSILON);
        eliminate_with(columns_from(s, s->means, 0), spent, j, 0);
        real factor = s->sizes[j] / magnitude(spent[j]);
        for (index_t k = 0; k < s->riding; k += LANES)
            store(s->sizes + k, load(s->sizes + k) + factor * magnitudes(load(spent + k)));
        s->pivots.rest.log += log(magnitude(spent[j])) + s->rescaled[l];
        s->used[j] = false;
        retire_direction(s, l);
    }
}
