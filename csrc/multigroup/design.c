/* Reading the rows of a call: which global parameters they touch, and their entries. */
#ifndef SQRTFILT_MULTIGROUP_DESIGN_C
#define SQRTFILT_MULTIGROUP_DESIGN_C
#include "../triangle/gram.c"
#include "kernels.h"

enum { PAGE = 512 }; /* numbers; the hardware does not fetch across pages */

INLINE index_t row_at(const sf_design *d, index_t place)
{
    return d->order ? d->order[place] : place;
}

INLINE index_t bins_of(const sf_group *g)
{
    return g->segments > 0 ? g->segments : 1;
}

/* The global part of a row. */
typedef struct {
    const real *values;
    const index_t *columns;
    index_t count, step;
} listed_row;

INLINE listed_row global_row(const sf_design *d, index_t row)
{
    sf_block b = d->global;
    if (!d->row_starts)
        return (listed_row){b.data + row * b.row_step, d->columns + row * d->columns_step, b.width,
                            b.column_step};
    index_t start = d->row_starts[row];
    return (listed_row){b.data + start, d->columns + start, d->row_starts[row + 1] - start, 1};
}

/* Sorts the `count` columns that carry this mark. */
static void sort_columns(index_t *found, index_t count, const index_t *marks, index_t mark,
                         index_t n_global)
{
    bool sorted = true;
    for (index_t k = 1; k < count; k++)
        sorted &= found[k - 1] < found[k];
    if (sorted)
        return;
    if (count * count > 4 * n_global) {
        for (index_t j = 0, k = 0; k < count; j++)
            found[k] = j, k += marks[j] == mark;
        return;
    }
    for (index_t k = 1; k < count; k++) {
        index_t column = found[k], i = k;
        for (; i > 0 && found[i - 1] > column; i--)
            found[i] = found[i - 1];
        found[i] = column;
    }
}

/* The entries of a global row that are not zero. A row a few `strides` on is fetched meanwhile. */
INLINE index_t count_entries(const sf_design *d, index_t place, index_t stride)
{
    listed_row row = global_row(d, row_at(d, place));
    index_t count = 0;
    for (index_t k = 0; k < row.count; k += LANES) {
        __builtin_prefetch(row.values + 8 * stride * d->global.row_step + k);
        if (row.step == 1)
            count += __builtin_popcount(nonzero_lanes(load_span(row.values + k, 0, row.count - k)));
    }
    return count;
}

/* Gives each group the global parameters on which it has an entry that is not zero, as a part of
 * `found`; neighbours with the same ones share it. Where all rows have the same columns and a group
 * touches most of them, it takes them all. Returns how much of `found` is used, which is at most
 * the entries of `global`, or its width for each group. `marks` is n_global zeros, and stays
 * zero for the parameters that no group has. */
static index_t find_columns(const sf_design *d, sf_group *groups, index_t count, index_t n_global,
                            index_t *found, index_t *marks)
{
    bool shared = !d->row_starts && d->columns_step == 0;
    index_t used = 0, most = shared ? d->global.width - d->global.width / 4 : n_global;
    const index_t *bin = d->bins;
    bool took_all = false;
    for (index_t number = 1; number <= count; bin += bins_of(groups + number - 1), number++) {
        sf_group *g = groups + number - 1;
        index_t *own = found + used, size = 0, end = bin[bins_of(g)];
        enum { SMALL = 32 }; /* so few columns and rows cost less than a front of their own */
        bool cheap = d->global.width <= SMALL && end - *bin <= SMALL;
        if (took_all && (cheap || (*bin < end && count_entries(d, *bin, end - *bin) >= most))) {
            g->globals = g[-1].globals, g->columns = g[-1].columns;
            continue;
        }
        for (index_t place = *bin; place < end && size < most; place++) {
            listed_row row = global_row(d, row_at(d, place));
            for (index_t k = 0; k < row.count; k++)
                if (marks[row.columns[k]] != number && row.values[k * row.step] != 0)
                    marks[own[size++] = row.columns[k]] = number;
        }
        for (index_t k = 0; shared && size >= most && k < d->global.width; k++)
            if (marks[d->columns[k]] != number)
                marks[own[size++] = d->columns[k]] = number;
        sort_columns(own, size, marks, number, n_global);
        bool same = number > 1 && g[-1].globals == size &&
                    memcmp(g[-1].columns, own, (size_t)size * sizeof(index_t)) == 0;
        g->globals = size, g->columns = same ? g[-1].columns : own;
        used += same ? 0 : size;
        took_all = shared && size >= most;
    }
    return used;
}

/* Some rows of a block, with their scales. */
typedef struct {
    index_t number[SF_BATCH];
    real scale[SF_BATCH];
} row_list;

/* A batch is filled from left to right, and each part leaves zeros to the end of its last strip.
 * This part is the zero columns from:to. */
INLINE void gather_zeros(batch w, index_t from, index_t to)
{
    if (padded(to) > padded(from))
        vector_clear(batch_vector(w, 0, padded(from)), (padded(to) - padded(from)) * w.count);
}

/* The same for a block that starts at column `at`. */
OUTLINE void gather_block(batch w, index_t at, sf_block b, const row_list *rows)
{
    index_t end = at + b.width, head = at - at % LANES, tail = end - end % LANES;
    if (b.column_step != 1 && b.width > 1) {
        gather_zeros(w, at, end);
        for (index_t k = 0; k < b.width; k++)
            for (index_t l = 0; l < w.count; l++)
                *batch_entry(w, l, at + k) =
                    rows->scale[l] * b.data[rows->number[l] * b.row_step + k * b.column_step];
        return;
    }
    for (index_t l = 0; l < w.count && b.width > 0; l++) {
        const real *x = b.data + rows->number[l] * b.row_step - at;
        vec scale = splat(rows->scale[l]);
        real *to = batch_vector(w, l, head);
        index_t k = head;
        if (head < at) {
            store(to, madd(scale, load_span(x + k, at - head, end - head), load(to)));
            k += LANES, to += LANES * w.count;
        }
        for (; k < tail; k += LANES, to += LANES * w.count)
            store(to, scale * load(x + k));
        if (k < end)
            store(to, scale * load_span(x + k, 0, end - tail));
    }
}

/* Where the parts of a row go in a front. */
typedef struct {
    index_t next, local, global, y;
    const index_t *places; /* of each global parameter, counted from `global` */
    bool direct;           /* the columns of the design are those of the front */
} front_layout;

static void gather_rows(batch w, const sf_design *d, front_layout at, const row_list *rows)
{
    gather_block(w, 0, d->segment, rows);
    gather_block(w, at.next, d->next, rows);
    gather_zeros(w, at.next + d->next.width, at.local);
    gather_block(w, at.local, d->local, rows);
    at.direct ? gather_block(w, at.global, d->global, rows) : gather_zeros(w, at.global, at.y);
    for (index_t l = 0; !at.direct && l < w.count; l++) {
        listed_row row = global_row(d, rows->number[l]);
        for (index_t k = 0; k < row.count; k++)
            if (row.values[k * row.step] != 0) {
                size_t j = (size_t)(at.global + at.places[row.columns[k]]);
                batch_vector(w, l, j / LANES * LANES)[j % LANES] +=
                    rows->scale[l] * row.values[k * row.step];
            }
    }
    gather_block(w, at.y, d->y, rows);
}

/* The memory of `count` rows from this place, where they lie together. It may run past the last. */
INLINE prefetch_queue rows_ahead(const sf_design *d, index_t place, index_t count)
{
    const sf_block *blocks[] = {&d->y, &d->segment, &d->next, &d->local, &d->global};
    prefetch_queue ahead;
    ahead.count = 0;
    unrolled_for (int k = 0; k < MOST_STRETCHES; k++) {
        sf_block b = *blocks[k];
        if (d->order || b.row_step != b.width || b.width == 0)
            continue;
        ahead.start[ahead.count] = (const char *)(b.data + place * b.width);
        ahead.end[ahead.count++] = (const char *)(b.data + (place + count) * b.width);
    }
    return ahead;
}

/* The entries of a row that are not zero, by their columns in the front. */
typedef struct {
    index_t *columns, count;
    real *values;
} sparse_row;

INLINE void compress_block(sparse_row *out, index_t at, sf_block b, index_t row)
{
    const real *x = b.data + row * b.row_step;
    for (index_t k = 0; k < b.width; k += LANES) {
        unsigned present = (1u << fewer(LANES, b.width - k)) - 1;
        if (b.column_step == 1)
            present = nonzero_lanes(load_span(x + k, 0, b.width - k));
        for (; present; present &= present - 1) {
            index_t j = k + __builtin_ctz(present);
            out->columns[out->count] = at + j, out->values[out->count] = x[j * b.column_step];
            out->count += x[j * b.column_step] != 0;
        }
    }
}

/* Leaves the columns in increasing order, with repeated ones added up. */
static void compress_row(sparse_row *out, const sf_design *d, front_layout at, index_t row)
{
    out->count = 0;
    compress_block(out, 0, d->segment, row);
    compress_block(out, at.next, d->next, row);
    compress_block(out, at.local, d->local, row);
    listed_row listed = at.direct ? (listed_row){0} : global_row(d, row);
    if (at.direct)
        compress_block(out, at.global, d->global, row);
    for (index_t k = 0; k < listed.count; k++) {
        real value = listed.values[k * listed.step];
        if (value == 0)
            continue;
        index_t j = at.global + at.places[listed.columns[k]], i = out->count;
        while (i > 0 && out->columns[i - 1] > j)
            i--;
        if (i > 0 && out->columns[i - 1] == j) {
            out->values[i - 1] += value;
            continue;
        }
        for (index_t m = out->count++; m > i; m--)
            out->columns[m] = out->columns[m - 1], out->values[m] = out->values[m - 1];
        out->columns[i] = j, out->values[i] = value;
    }
    compress_block(out, at.y, d->y, row);
}
#endif
