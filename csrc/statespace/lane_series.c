/* Moving the models and results of some series to the lanes of vectors, and back.
 *
 * A row-packed root, read backwards, is the packed columns of an upper triangular factor for the
 * states in reverse order. So in the lanes all states and observations are in that order. */
#ifndef SQRTFILT_STATESPACE_LANE_SERIES_C
#define SQRTFILT_STATESPACE_LANE_SERIES_C
#include "../triangle/series.c"
#include "../bank/ud.c"
#include "kernels.h"

/* The series in the lanes. Those past `count` repeat the last. */
typedef struct {
    index_t series[LANES], count;
} lane_members;

INLINE lane_members members_from(const sf_batch *all, index_t first)
{
    lane_members who = {.count = fewer(LANES, all->count - first)};
    for (index_t l = 0; l < LANES; l++)
        who.series[l] = all->members[first + fewer(l, who.count - 1)];
    return who;
}

/* The steps from:from + count, each of which has vectors `step` apart. */
typedef struct {
    index_t from, count;
} time_block;

typedef struct {
    vec *data;
    index_t step;
} lane_steps;

/* Goes through the numbers of a block in the order of an array, which has `size` for each step. */
typedef struct {
    vec *at;
    index_t left, size, step;
} lane_cursor;

INLINE lane_cursor cursor_over(lane_steps values, index_t size)
{
    return (lane_cursor){values.data + size - 1, size, size, values.step};
}

INLINE vec *next_vector(lane_cursor *c)
{
    vec *at = c->at;
    bool last = --c->left == 0;
    c->at += last ? c->step + c->size - 1 : -1, c->left = last ? c->size : c->left;
    return at;
}

/* out <- the rows of a block, from an array that has `apart` numbers for each series. */
static void gather_steps(lane_steps out, sf_series a, index_t apart, index_t size,
                         const lane_members *who, time_block block)
{
    lane_cursor to = cursor_over(out, size);
    index_t k = 0, total = block.count * size;
    if (!a.single && a.row_step == size && (a.column_step == 1 || size == 1) && who->count > 1)
        for (const real *data = (real *)a.data + block.from * size; k + LANES <= total;
             k += LANES) {
            vec v[LANES];
            unrolled_for (int l = 0; l < LANES; l++) {
                v[l] = load(data + who->series[l] * apart + k);
                __builtin_prefetch(data + who->series[l] * apart + k + total, 0, 2);
            }
            transpose_square(v);
            unrolled_for (int l = 0; l < LANES; l++)
                *next_vector(&to) = v[l];
        }
    sf_series flat = {a.data, apart, 1, a.single};
    for (index_t t = block.from + (k ? k / size : 0); k < total; k++) {
        index_t place = t * a.row_step + (size - to.left) * a.column_step;
        vec v = splat(series_get(flat, who->series[0], place));
        if (apart != 0 && who->count > 1)
            unrolled_for (int l = 1; l < LANES; l++)
                v[l] = series_get(flat, who->series[l], place);
        t += to.left == 1, *next_vector(&to) = v;
    }
}

/* The reverse, into results that have `steps` rows for each series. One of ~k is not written. */
static void scatter_steps(sf_series out, index_t steps, lane_steps values, const lane_members *who,
                          time_block block)
{
    index_t size = out.row_step, total = out.data ? block.count * size : 0, k = 0, places[LANES];
    lane_cursor from = cursor_over(values, size);
    bool whole = who->count == LANES && !out.single;
    for (index_t l = 0; l < who->count; l++)
        places[l] = (who->series[l] * steps + block.from) * size, whole &= who->series[l] >= 0;
    for (; whole && k + LANES <= total; k += LANES) {
        vec v[LANES];
        unrolled_for (int l = 0; l < LANES; l++)
            v[l] = *next_vector(&from);
        transpose_square(v);
        unrolled_for (int l = 0; l < LANES; l++) {
            store((real *)out.data + places[l] + k, v[l]);
            __builtin_prefetch((real *)out.data + places[l] + k + total, 1); /* the next block */
        }
    }
    for (index_t l = 0; l < who->count; l++) {
        lane_cursor own = from;
        for (index_t j = k; who->series[l] >= 0 && j < total; j++)
            series_put(out, 0, places[l] + j, ((const real *)next_vector(&own))[l]);
    }
}

/* A root becomes U and D. Returns where no square has left the range. */
INLINE lanes factor_from_root(vec *u, index_t n)
{
    lanes regular = ALL_LANES;
    for (index_t j = 0; j < n; j++) {
        vec *column = column_of(u, j), inverse = keep(1 / column[j], column[j] != 0);
        for (index_t i = 0; i < j; i++)
            regular &= (column[j] != 0) | (column[i] == 0), column[i] *= inverse;
        regular &= (column[j] == 0) | in_lane_range(column[j] * column[j]), column[j] *= column[j];
    }
    return regular;
}

INLINE void root_as(vec *restrict root, vec *restrict std, const vec *u, index_t n)
{
    order_for (index_t j = 0; j < n; j++) {
        vec size = column_of(root, j)[j] = roots(column_of(u, j)[j]);
        order_for (index_t i = 0; i < j; i++)
            column_of(root, j)[i] = size * column_of(u, j)[i];
    }
    if (!std)
        return;
    find_variances(std, u, n);
    order_for (index_t j = 0; j < n; j++)
        std[j] = j < n - 1 ? roots(std[j]) : column_of(root, j)[j];
}

/* The reverse; and the standard deviations, if there is room for them. */
OUTLINE void root_from_factor(vec *root, vec *std, const vec *u, index_t n)
{
#define ROOT(n) root_as(root, std, u, n)
    FOR_ORDER(ROOT, n, ROOT(n));
}

typedef enum { AS_VECTOR, AS_MATRIX, AS_NOISE, AS_COVARIANCE } model_part;

/* One array of the model, for each step of a block; or once, if it is constant. A matrix has that
 * many rows of n. Noise is as in a lane_map, and a covariance is packed. */
typedef struct {
    sf_varying given;
    model_part kind;
    index_t rows, size;
    lane_steps values;
} lane_part;

static lane_part part_from(vec **space, sf_varying given, model_part kind, index_t rows, index_t n,
                           index_t steps)
{
    index_t size = kind == AS_VECTOR ? rows : kind == AS_MATRIX ? rows * n : packed_size(rows);
    index_t room = size + rows * (kind == AS_NOISE);
    vec *values = vectors_from(space, room * (given.step ? steps : 1));
    return (lane_part){given, kind, rows, size, {values, given.step ? room : 0}};
}

INLINE vec *part_at(const lane_part *part, index_t s)
{
    return part->values.data + s * part->values.step;
}

/* Reads it for the steps of a block, less `lag`. Scratch: its size. */
static lanes read_part(const lane_part *part, const lane_members *who, time_block block,
                       index_t lag, vec *spare)
{
    sf_series a = {(void *)part->given.data, part->given.step, 1, false};
    index_t rows = part->rows, columns = part->size / rows;
    lanes regular = ALL_LANES;
    for (index_t s = a.row_step && block.from < lag; s < (a.row_step ? block.count : 1); s++) {
        vec *out = part_at(part, s),
            *read = part->kind == AS_MATRIX || part->kind == AS_COVARIANCE ? spare : out;
        gather_steps((lane_steps){read, 0}, a, part->given.apart, part->size, who,
                     (time_block){block.from + s - lag, 1});
        for (index_t i = 0; part->kind == AS_MATRIX && i < rows; i++)
            for (index_t j = 0; j < columns; j++)
                out[i * columns + j] = read[j * rows + i];
        if (part->kind == AS_NOISE)
            regular &= factor_from_root(out, rows), find_variances(out + part->size, out, rows);
        for (index_t j = 0; part->kind == AS_COVARIANCE && j < rows; j++)
            for (index_t i = 0; i <= j; i++) {
                vec sum = {0};
                for (index_t k = j; k < rows; k++)
                    sum = madd(column_of(read, k)[i], column_of(read, k)[j], sum);
                column_of(out, j)[i] = sum;
            }
    }
    return regular;
}
#endif
