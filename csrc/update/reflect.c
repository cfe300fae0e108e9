/* Applying the reflectors of panel.c to a triangle and a batch of rows. */
#ifndef SQRTFILT_UPDATE_REFLECT_C
#define SQRTFILT_UPDATE_REFLECT_C
#include "../triangle/block.c"
#include "../triangle/measure.c"
#include "panel.c"

/* Applies one reflector to a padded row and to W, from the strip that holds column j. */
static void reflect_once(real *row, batch w, index_t j, index_t n, const real *v, real tau,
                         real sign)
{
    for (index_t c = j - j % LANES; c < n; c += LANES) {
        real *x = batch_vector(w, 0, c);
        vec sums[4] = {0}, old = load(row + c);
        index_t l = 0;
        for (; l + 4 <= w.count; l += 4)
            unrolled_for (int s = 0; s < 4; s++)
                sums[s] = madd(splat(v[l + s]), load(x + (l + s) * LANES), sums[s]);
        for (; l < w.count; l++)
            sums[0] = madd(splat(v[l]), load(x + l * LANES), sums[0]);
        vec y = tau * madd(splat(sign), (sums[0] + sums[1]) + (sums[2] + sums[3]), old);
        store(row + c, y - old);
        for (l = 0; l < w.count; l++)
            store(x + l * LANES, msub(splat(v[l]), y, load(x + l * LANES)));
    }
}

/* Clears column j of W with one scaled reflector, whatever the values. Returns false if a downdate
 * breaks down. `row` is a scratch vector, and *size becomes the norm of the column.
 *
 * An update first swaps the row with the largest entry into R. Otherwise that row would cancel
 * against itself and leave its rounding error among the lighter ones, such as a vague prior. */
static bool reflect_carefully(triangle r, batch w, index_t j, real sign, bool commit, real *row,
                              real *size)
{
    real v[SF_BATCH];
    index_t heaviest = 0;
    for (index_t l = 0; l < w.count; l++) {
        v[l] = *batch_entry(w, l, j);
        if (magnitude(v[l]) > magnitude(v[heaviest]))
            heaviest = l;
    }
    real rest = *size = norm(v, w.count);
    if (rest == 0 && pivot(r, j) >= 0)
        return true;

    store(row + j - j % LANES, splat(0));
    store(row + padded(r.n) - LANES, splat(0));
    if (r.by_rows)
        copy_numbers(row + j, line(r, j) + j, r.n - j);
    for (index_t c = j; !r.by_rows && c < r.n; c++)
        row[c] = *entry(r, j, c);
    if (sign > 0 && magnitude(v[heaviest]) > magnitude(row[j])) {
        for (index_t c = j; c < r.n; c++)
            swap(row + c, batch_entry(w, heaviest, c));
        v[heaviest] = *batch_entry(w, heaviest, j);
        rest = norm(v, w.count);
    }
    if (row[j] < 0)
        for (index_t c = j; c < r.n; c++)
            row[c] = -row[c];

    real d = row[j];
    for (index_t l = 0; l < w.count; l++)
        v[l] /= d;
    real ratio = d >= SMALLEST ? rest / d : norm(v, w.count);
    real growth = root(sign > 0 ? fused(ratio, ratio, 1) : (1 - ratio) * (1 + ratio));
    if (!(growth > 0))
        return false;
    for (index_t l = 0; l < w.count; l++)
        v[l] /= 1 + growth;
    reflect_once(row, w, j, r.n, v, (1 + growth) / growth, sign);
    row[j] = d * growth;
    for (index_t l = 0; l < w.count; l++)
        *batch_entry(w, l, j) = 0;
    if (commit && r.by_rows)
        copy_numbers(line(r, j) + j, row + j, r.n - j);
    for (index_t c = j; commit && !r.by_rows && c < r.n; c++)
        *entry(r, j, c) = row[c];
    return true;
}

/* Copies R[from:to, :end] of a row layout, if there is anywhere to save it. */
static void save_rows(triangle saved, triangle r, index_t from, index_t to, index_t end)
{
    for (index_t i = from; saved.data && i < to; i++)
        memcpy(line(saved, i) + i, line(r, i) + i, (size_t)(end - i) * sizeof(real));
}

/* Applies the panel of the rows from `first` to the columns from:to. */
static void reflect_panel(const panel *h, triangle r, batch w, index_t first, index_t from,
                          index_t to, real sign, bool commit, triangle saved)
{
    ALIGNED real buffer[PANEL * TILE_WIDTH];
    bool direct = commit && r.by_rows;
    panel_rows rows;
    real *row = direct ? line(r, first) : buffer;
    unrolled_for (int p = 0; p < PANEL; p++) {
        rows.at[p] = row;
        rows.saved[p] = saved.data ? line(saved, first + p) : NULL;
        row += direct ? line_step(r, first + p) : TILE_WIDTH;
    }
    for (index_t j = from, columns; j < to; j += columns) {
        /* Two tiles of two vectors run faster than one of three and one of one. */
        columns = padded(to - j) == 4 * LANES ? 2 * LANES : fewer(TILE_WIDTH, to - j);
        block b = {first, PANEL, j, columns};
        if (!direct)
            block_get(r, b, buffer, TILE_WIDTH);
        unrolled_for (int p = 0; p < PANEL; p++)
            unrolled_for (int c = 0; c < TILE_WIDTH; c += CACHE_LINE_REALS)
                if (saved.data)
                    __builtin_prefetch(rows.saved[p] + j + TILE_WIDTH + c, 1);
        panel_apply(h, sign, &rows, direct ? j : 0, w, j, columns);
        if (commit && !direct)
            block_put(r, b, buffer, TILE_WIDTH);
    }
}

static bool nothing_to_reflect(triangle r, batch w, index_t first, index_t width)
{
    const real *x = batch_vector(w, 0, first);
    if (likely(x[0] != 0) || vector_abs_sum(x, padded(width) * w.count) != 0)
        return false;
    for (index_t j = first; j < first + width; j++)
        if (pivot(r, j) < 0)
            return false;
    return true;
}
#endif
