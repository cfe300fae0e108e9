/* The stationary distribution of x <- F x + offset + noise, by doubling on its root.
 *
 * If W and m are the root and the mean after k steps from zero, and A is F to the power k, then
 * after 2 k steps they are the triangle of [W; W A'] and m + A m. Near a repeated unit root, the
 * powers of F grow by many orders before they decay, and each squaring would multiply their errors
 * by as much. So the products are taken in pairs of numbers, which have twice the digits. */
#ifndef SQRTFILT_STATESPACE_STATIONARY_C
#define SQRTFILT_STATESPACE_STATIONARY_C
#include "../update/update.c"
#include "sources.c"

/* Each entry is the sum of the two. */
typedef struct {
    matrix high, low;
} paired_matrix;

/* a b - product, exactly: `exact_product` in each lane. */
INLINE vec product_error(vec a, vec b, vec product)
{
    if (HAS_FMA)
        return madd(a, b, -product);
    vec x = a * 0x1.0000002p27, y = b * 0x1.0000002p27;
    x -= x - a, y -= y - b;
    return ((x * y - product) + x * (b - y) + (a - x) * y) + (a - x) * (b - y);
}

/* out <- A B. Returns its largest magnitude, which is not finite if any entry is not. */
static real multiply_paired(paired_matrix out, paired_matrix a, paired_matrix b)
{
    vec most = {0}, total = {0};
    for (index_t i = 0; i < a.high.rows && !abandoned(0, 16 * b.high.rows * b.high.step); i++) {
        const real *row = matrix_row(a.high, i), *rest = matrix_row(a.low, i);
        index_t from = 0, to = b.high.rows;
        for (; from < to && row[from] == 0; from++)
            ;
        for (; from < to && row[to - 1] == 0; to--)
            ;
        for (index_t k = 0; k < b.high.columns; k += LANES) {
            vec high = {0}, low = {0};
            for (index_t l = from; l < to; l++) {
                vec x = splat(row[l]), y = load(matrix_row(b.high, l) + k), term = x * y;
                vec sum = high + term, part = sum - high;
                vec error = ((high - (sum - part)) + (term - part)) + product_error(x, y, term);
                low += madd(x, load(matrix_row(b.low, l) + k), madd(splat(rest[l]), y, error));
                high = sum;
            }
            vec sum = high + low;
            store(matrix_row(out.high, i) + k, sum);
            store(matrix_row(out.low, i) + k, low - (sum - high));
            most = maxima(magnitudes(sum), most), total += 0 * sum;
        }
    }
    return lane_max(most) + lane_sum(total);
}

static index_t stationary_space(index_t n)
{
    index_t side = sf_round_up(n + 1, SF_WIDEST_VECTOR);
    return (9 * n + 12) * side + sf_work_size(side, SF_BATCH);
}

/* Puts the distribution of the `count` states `which`, in increasing order, into a state in which
 * they are known to be zero. It returns SF_CONTRADICTION if the state `column` drives the state
 * `row`, and SF_INDEFINITE if they are not stable. */
static sf_status stationary_start(index_t n, const real *f, const real *noise, const real *offset,
                                  const index_t *which, index_t count, real *state,
                                  double precision, void *space)
{
    /* A root that needs more is within 1e-12 of the unit circle, or within the rounding of float32.
     */
    int most_doublings = precision > EPSILON ? 26 : 46;
    real *rest = aligned(space), *first = rest;
    paired_matrix a, next, w, moved;
    matrix *parts[] = {&a.high, &a.low, &next.high,  &next.low,
                       &w.high, &w.low, &moved.high, &moved.low};
    for (int k = 0; k < 8; k++)
        *parts[k] = matrix_from(&rest, count + (k >= 4), count);
    matrix sources = matrix_from(&rest, n, count), sizes = matrix_from(&rest, 3, count);
    vector_clear(first, rest - first);
    real *mean = matrix_row(w.high, count), *shift = matrix_row(moved.high, count);
    triangle u = sf_dense(w.high.data, count, w.high.step, true);
    triangle given = sf_packed((real *)noise, n, true), out = sf_packed(state + 1 + n, n, true);

    sources.rows = 0;
    for (index_t j = 0, own = 0; j < n; j++) {
        bool inside = own < count && which[own] == j;
        for (index_t i = 0; i < count; i++) {
            if (!inside && f[j * n + which[i]] != 0)
                return status(SF_CONTRADICTION, which[i], j);
            if (inside)
                matrix_row(a.high, own)[i] = f[j * n + which[i]];
            matrix_row(sources, sources.rows)[i] = which[i] < j ? 0 : line(given, j)[which[i]];
        }
        sources.rows += vector_abs_sum(matrix_row(sources, sources.rows), count) != 0;
        if (inside)
            mean[own++] = offset[j];
    }
    for (int doublings = 0;; doublings++) {
        if (sources.rows > 0)
            update(u, rows_of(sources), SF_AUTO, rest);
        real reach = multiply_paired(moved, w, a), power = multiply_paired(next, a, a);
        if (doublings == most_doublings || !(power <= LARGEST))
            return status(SF_INDEFINITE, 0, 0);
        if (!(reach <= LARGEST))
            return status(SF_OVERFLOW, 0, 0);
        sources = submatrix(moved.high, 0, count, 0, count);
        column_sizes(submatrix(w.high, 0, count, 0, count), sizes.data, matrix_row(sizes, 2));
        column_sizes(sources, matrix_row(sizes, 1), matrix_row(sizes, 2));
        bool done = 2 * power * (real)count < 1;
        for (index_t i = 0; i < count; i++) {
            real size = matrix_row(sizes, 0)[i];
            done &= matrix_row(sizes, 1)[i] <= EPSILON * size &&
                    magnitude(shift[i]) <= EPSILON * (magnitude(mean[i]) + size);
            mean[i] += shift[i];
        }
        if (done || abandoned(0, count * count * count))
            break;
        while (sources.rows > 0 &&
               vector_abs_sum(matrix_row(sources, sources.rows - 1), count) == 0)
            sources.rows--;
        paired_matrix old = a;
        a = next, next = old;
    }
    clear_dependent_sources(u, (sf_history){0}, rest);
    for (index_t i = 0; i < count; i++) {
        state[1 + which[i]] = mean[i];
        for (index_t j = i; j < count; j++)
            line(out, which[i])[which[j]] = line(u, i)[j];
    }
    return success();
}
#endif
