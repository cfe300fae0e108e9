/* Blocks of the covariance, from the loadings of the groups. For parameters
 * p and q it is (G[p] z) . (G[q] z); in one group, plus W[p] . W[q]; and in its segments a <= b,
 * plus T[p] T(a + 1) ... T(b - 1) L(b) . L[q]. */
#ifndef SQRTFILT_MULTIGROUP_COVARIANCE_BLOCKS_C
#define SQRTFILT_MULTIGROUP_COVARIANCE_BLOCKS_C
#include "../triangle/matrix.c"
#include "../triangle/measure.c"
#include "../triangle/symmetric.c"
#include "chunks.c"
#include "covariances.c"
#include "row_products.c"

enum { ROOTED = 4, ROOT_VECTORS = REGISTERS == 32 ? 4 : 2 }; /* rows and vectors at a time */

/* out[p] <- rows[p] z for p < count <= ROOTED, where each row starts with the G of this group. */
OUTLINE void global_roots(sf_tree tree, const sf_group *g, const real *const *rows, int count,
                          real *out)
{
    for (index_t j = 0; j < tree.z.step; j += ROOT_VECTORS * LANES) {
        vec sums[ROOTED][ROOT_VECTORS] = {0};
        for (index_t k = 0; k < g->globals; k++) {
            if (g->columns[k] >= j + ROOT_VECTORS * LANES)
                continue; /* z is triangular */
            const real *z = matrix_row(tree.z, g->columns[k]) + j;
            unrolled_for (int p = 0; p < ROOTED; p++)
                unrolled_for (int t = 0; t < ROOT_VECTORS; t++)
                    sums[p][t] =
                        madd(splat(rows[p < count ? p : 0][k]), load(z + t * LANES), sums[p][t]);
        }
        unrolled_for (int p = 0; p < ROOTED; p++)
            unrolled_for (int t = 0; t < ROOT_VECTORS; t++)
                if (p < count)
                    store(out + p * tree.z.step + j + t * LANES, sums[p][t]);
    }
}

/* A request, whose chunks are of pairs of lists of parameters. */
typedef struct {
    sf_tree tree;
    chunking chunks;
    real *out;
    const index_t *rows, *columns;
    index_t height, width;
} request;

/* A parameter that is asked for. */
typedef struct {
    sf_group *group; /* NULL for a global one */
    const real *row; /* in its loadings */
    index_t place;   /* among the parameters of its group's segments; negative for any other */
} parameter_place;

static sf_group *group_of(sf_tree tree, index_t parameter)
{
    index_t low = 0, high = tree.count;
    while (high - low > 1) {
        index_t middle = (low + high) / 2;
        *(tree.groups[middle].first <= parameter ? &low : &high) = middle;
    }
    return tree.groups + low;
}

/* Fills a group's loadings, unless another thread has or will. Returns false if it is interrupted.
 */
static bool require_loadings(sf_tree tree, sf_group *g, real *space, sf_poller *poller)
{
    for (index_t state; (state = g->filled) != 2;) {
        if (state == 0 && atomic_compare_exchange_strong(&g->filled, &state, 1)) {
            bool done =
                group_loadings(tree, g, loadings_matrix(g, g->loadings), space, poller).code ==
                SF_OK;
            g->filled = 2 * done;
            return done;
        }
        if (interrupted(poller, 64))
            return false;
    }
    return true;
}

/* Finds the parameters, and leaves each one's G z in `roots`; but that of a global one only if
 * `all`. */
static sf_status locate_parameters(sf_tree tree, const index_t *which, parameter_place *places,
                                   matrix roots, bool all, real *space, sf_poller *poller)
{
    for (index_t i = 0; i < roots.rows; i++) {
        sf_group *g = which[i] < tree.z.rows ? NULL : group_of(tree, which[i]);
        places[i] = (parameter_place){g, NULL, -1};
        for (index_t j = 0; all && !g && j < roots.step; j += LANES)
            store(matrix_row(roots, i) + j,
                  tree.units[which[i]] * load(matrix_row(tree.z, which[i]) + j));
        if (!g)
            continue;
        matrix loadings = loadings_matrix(g, g->loadings);
        if (!require_loadings(tree, g, space, poller))
            return status(SF_INTERRUPTED, 0, 0);
        places[i] = (parameter_place){g, matrix_row(loadings, which[i] - g->first),
                                      which[i] - g->first - g->locals};
    }
    for (index_t i = 0, count; i < roots.rows; i += count) {
        const sf_group *g = places[i].group;
        const real *rows[ROOTED];
        for (count = 0; count < fewer(ROOTED, roots.rows - i) && places[i + count].group == g;
             count++)
            rows[count] = places[i + count].row;
        if (g)
            global_roots(tree, g, rows, (int)count, matrix_row(roots, i));
        if (interrupted(poller, (double)(ROOTED * (g ? g->globals + 32 : 32) * (roots.step + 32))))
            return status(SF_INTERRUPTED, 0, 0);
    }
    return success();
}

/* To out[k * step], adds what a chain of segments gives between q and others[k], if that is in an
 * earlier segment of its group. `chain` is scratch for the group's parameters. Returns the work. */
static index_t add_chain(parameter_place q, const parameter_place *others, index_t count, real *out,
                         index_t step, real *chain)
{
    const sf_group *g = q.group;
    if (q.place < 0 || g->next == 0)
        return 0;
    index_t s = g->size, own = q.place - q.place % s, lowest = own;
    for (index_t k = 0; k < count; k++)
        if (others[k].group == g && others[k].place >= 0)
            lowest = fewer(lowest, others[k].place);
    matrix loadings = loadings_matrix(g, g->loadings);
    index_t at = g->globals + g->locals;
    for (index_t i = own + s - 1; lowest < own && i >= lowest; i--) {
        const real *row = matrix_row(loadings, g->locals + i) + at;
        chain[i] = i >= own ? dot(row, q.row + at, s) : dot(row + s, chain + (i / s + 1) * s, s);
    }
    for (index_t k = 0; k < count && lowest < own; k++)
        if (others[k].group == g && others[k].place >= 0 && others[k].place < own)
            out[k * step] += chain[others[k].place];
    return (own - lowest) * (s + 32) * 16;
}

/* The part of a covariance that comes neither from the global parameters nor down a chain. */
INLINE real own_covariance(parameter_place p, parameter_place q)
{
    const sf_group *g = p.group;
    if (!g || g != q.group)
        return 0;
    bool together = p.place >= 0 && q.place >= 0 && p.place / g->size == q.place / g->size;
    return dot(p.row + g->globals, q.row + g->globals, g->locals + (together ? g->size : 0));
}

/* out <- the block of these parameters with themselves, but for chains. It may be abandoned.
 * Scratch: SF_PANEL aligned vectors. */
static void symmetric_block(sf_tree tree, const index_t *which, const parameter_place *places,
                            matrix roots, real *out, real *space)
{
    index_t count = roots.rows;
    row_products(sf_dense(out, count, count, true), tree, which, roots, space);
    for (index_t i = 0; i < count && !abandoned(i, places[i].group ? 128 * count : 0); i++)
        for (index_t j = i; places[i].group && j < count; j++)
            out[i * count + j] += own_covariance(places[i], places[j]);
    fill_lower(out, count);
}

static sf_status covariances_of_chunk(void *context, index_t item, void *space, sf_poller *poller)
{
    const request *asked = context;
    sf_tree tree = asked->tree;
    index_t height = asked->height, width = asked->width, start = item * asked->chunks.each;
    index_t count = chunk_end(asked->chunks, item) - start;
    const index_t *rows = asked->rows + start * height, *columns = asked->columns + start * width;
    real *out = asked->out + start * height * width;
    enum { CACHED = 16 }; /* columns that meet every row in turn */
    real *rest = aligned(space);
    bool same = asked->rows == asked->columns && height == width;
    bool tiled = same && height > CACHED;
    matrix left = matrix_from(&rest, height, tree.z.step);
    matrix right = same ? left : matrix_from(&rest, width, tree.z.step);
    parameter_place *down = matrix_from(&rest, 1, 3 * (height + width)).data;
    parameter_place *across = same ? down : down + height;
    for (; count > 0; count--, rows += height, columns += width, out += height * width) {
        if (locate_parameters(tree, rows, down, left, !tiled, rest, poller).code != SF_OK ||
            (!same &&
             locate_parameters(tree, columns, across, right, true, rest, poller).code != SF_OK))
            return status(SF_INTERRUPTED, 0, 0);
        if (tiled)
            symmetric_block(tree, rows, down, left, out, rest);
        for (index_t first = 0; !tiled && first < width; first += CACHED) {
            for (index_t i = 0; i < (same ? fewer(first + CACHED, height) : height); i++)
                for (index_t j = same && i > first ? i : first; j < fewer(first + CACHED, width);
                     j++)
                    out[i * width + j] = out[same ? j * width + i : i * width + j] =
                        dot(matrix_row(left, i), matrix_row(right, j), tree.z.rows) +
                        own_covariance(down[i], across[j]);
            if (interrupted(poller, (double)(CACHED * height * (tree.z.rows + 128) * 4)))
                return status(SF_INTERRUPTED, 0, 0);
        }
        for (index_t k = 0; k < height + width; k++) {
            index_t work = k < height ? add_chain(down[k], across, width, out + k * width, 1, rest)
                                      : add_chain(across[k - height], down, height,
                                                  out + k - height, width, rest);
            if (interrupted(poller, (double)(work + 16 * (height + width))))
                return status(SF_INTERRUPTED, 0, 0);
        }
    }
    return success();
}

/* For each of `count` pairs of lists of parameters, out <- their height x width block. If the lists
 * are the same, it is exactly symmetric. For each parameter in one pair, `space` holds a row of z
 * and three numbers; and the most that any group needs of sf_loadings_space and of its parameters;
 * and sf_panel_size(height, n). The poller must be the watcher too. */
static sf_status covariances(sf_tree tree, const index_t *rows, index_t height,
                             const index_t *columns, index_t width, index_t count, real *out,
                             void *space, index_t room, sf_poller *poller)
{
    double n = (double)tree.z.rows + 64, down = (double)height, across = (double)width;
    double products = (double)count * n * (n * (down + across) + 4 * down * across);
    request asked = {tree, chunks_of(count, products, 0), out, rows, columns, height, width};
    sf_items items = {chunk_count(asked.chunks), covariances_of_chunk, NULL, &asked, products,
                      room * REAL_BYTES};
    return sf_for_each(items, space, poller);
}
#endif
