/* Loadings: a root of a covariance that need not be triangular, with a row for each state.
 *
 * Column 0 holds the mean, and each other column an independent source of unit variance. So a
 * sparse matrix costs one row for each of its entries, and noise is one more column. The rows are
 * padded with zeros to whole vectors. */
#ifndef SQRTFILT_STATESPACE_LOADINGS_C
#define SQRTFILT_STATESPACE_LOADINGS_C
#include "sources.c"

/* Within these bounds no product overflows, and a square that underflows is negligible. */
#define LOADING_RANGE 0x1p100
#define LEAST_LOADING 0x1p-450

typedef struct {
    index_t column;
    real value;
} sparse_entry;

/* Row i has the entries starts[i]:starts[i + 1]. */
typedef struct {
    index_t *starts;
    sparse_entry *entries;
} sparse_matrix;

INLINE sparse_matrix sparse_from(real **space, index_t rows, index_t columns)
{
    return (sparse_matrix){matrix_from(space, 1, rows + 1).data,
                           matrix_from(space, 1, 2 * rows * columns).data};
}

/* out <- A'. Returns whether its entries are in range. */
static bool sparse_transpose(sparse_matrix out, matrix a)
{
    index_t count = 0;
    bool in_range = true;
    for (index_t i = 0; i < a.columns; i++) {
        out.starts[i] = count;
        for (index_t j = 0; j < a.rows; j++) {
            real value = matrix_row(a, j)[i];
            if (value == 0)
                continue;
            out.entries[count++] = (sparse_entry){j, value};
            in_range &= magnitude(value) <= LOADING_RANGE;
        }
    }
    out.starts[a.columns] = count;
    return in_range;
}

INLINE vec in_first_lane(real x)
{
    return keep(splat(x), lane_numbers() == 0);
}

/* The vector at column k of row i of A B. Its terms are added to *sizes. */
INLINE vec sparse_product(sparse_matrix a, index_t i, matrix b, index_t k, vec *sizes)
{
    vec sum = {0};
    for (const sparse_entry *e = a.entries + a.starts[i]; e < a.entries + a.starts[i + 1]; e++) {
        vec v = load(matrix_row(b, e->column) + k);
        sum = madd(splat(e->value), v, sum);
        if (sizes)
            *sizes += magnitudes(e->value * v);
    }
    return sum;
}

/* The sum of the squares of row[from:to]. */
INLINE real span_square(const real *row, index_t from, index_t to)
{
    index_t k = from - from % LANES;
    vec v = keep(load(row + k), lane_numbers() >= from - k), sum = v * v;
    for (k += LANES; k < to; k += LANES)
        sum = madd(load(row + k), load(row + k), sum);
    return lane_sum(sum);
}

/* I - tau v v', which takes a row to `image` in one column. v is zero before `from`. */
typedef struct {
    real *v, tau, image;
    index_t from, to;
} reflection;

/* For row[from:to], whose squares add up to `square`. v may be the row. */
INLINE reflection reflection_of(real *v, const real *row, index_t from, index_t to, index_t place,
                                real square)
{
    real size = root(square), entry = row[place], image = entry > 0 ? -size : size;
    for (index_t k = from - from % LANES; k < to; k += LANES)
        store(v + k, keep(load(row + k), lane_numbers() >= from - k) -
                         keep(splat(image), lane_numbers() == place - k));
    return (reflection){v, 1 / fused(size, magnitude(entry), square), image, from, to};
}

INLINE real reflected_share(const real *row, reflection h)
{
    vec sum = {0};
    for (index_t k = h.from - h.from % LANES; k < h.to; k += LANES)
        sum = madd(load(row + k), load(h.v + k), sum);
    return h.tau * lane_sum(sum);
}

INLINE void reflect_row(real *row, reflection h)
{
    vec share = splat(reflected_share(row, h));
    for (index_t k = h.from - h.from % LANES; k < h.to; k += LANES)
        store(row + k, msub(share, load(h.v + k), load(row + k)));
}

/* Reflects the sources so that row i ends in column i + 1. Its tau is 0 if there was nothing to
 * clear. */
INLINE reflection shorten_row(matrix a, index_t i, real *v)
{
    real *row = matrix_row(a, i), square = span_square(row, i + 1, a.columns);
    reflection h = {v, 0, 0, i + 1, a.columns};
    if (square >= LEAST_LOADING * LEAST_LOADING)
        h = reflection_of(v, row, i + 1, a.columns, i + 1, square);
    for (index_t l = i + 1; h.tau != 0 && l < a.rows; l++)
        reflect_row(matrix_row(a, l), h);
    for (index_t k = (i + 1) - (i + 1) % LANES; k < a.columns; k += LANES)
        store(row + k, keep(load(row + k), lane_numbers() <= i - k) +
                           keep(splat(h.image), lane_numbers() == i + 1 - k));
    return h;
}

/* v, where what has cancelled beside its terms is zero. Whether an entry is zero must not hang on
 * rounding, so *regular becomes false if one has nearly cancelled. */
INLINE vec plainly_zero_or_not(vec v, vec terms, bool *regular)
{
    v = unless_cancelled(v, 0x1p-46 * terms);
    *regular &= !any_lane((v != 0) & ~(magnitudes(v) >= 0x1p-18 * terms));
    return v;
}
#endif
