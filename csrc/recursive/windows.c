/* Every window of a series, with no downdate.
 *
 * The windows of the rows a:b share the core first_of(b - 1):a. Each part of a:b has a larger core,
 * and gets it by adding rows to a copy of this one. So no factor ever holds a row from outside the
 * windows that it serves, and the cost of a row does not grow in proportion to its window. */
#ifndef SQRTFILT_RECURSIVE_WINDOWS_C
#define SQRTFILT_RECURSIVE_WINDOWS_C
#include "../triangle/matrix.c"
#include "edge_rows.c"
#include "lane_fits.c"
#include "results.c"
#include "stiff.c"
#include "window_factor.c"

/* Room for factors. */
typedef struct {
    real *space;
    index_t count;
} factor_stack;

INLINE real *stack_take(factor_stack *room, index_t n)
{
    real *space = room->space;
    room->space += factor_size(n), room->count--;
    return space;
}

/* Halving a stretch adds one row to a factor for each of its rows. Cutting it into many parts adds
 * two, and a triangle for each part. These are the bounds within which that pays. */
enum { FEWEST_PARTS = 8, MOST_PARTS = 32 };

INLINE index_t least_part(index_t n)
{
    return n > 2 * LEAF ? n : 2 * LEAF;
}

/* The factors that halving takes, at most: two more than the bits of `size`. */
INLINE index_t halvings(index_t size)
{
    return 2 + 64 - __builtin_clzll((unsigned long long)size);
}

static void fit_stretch(windows *s, window_factor *f, index_t a, index_t b, real excess,
                        factor_stack room);

/* Each part's core is the rows before a that it needs, found from the last part back; and the rows
 * from a up to that part, which one factor gathers on the way forward. */
static void fit_parts(windows *s, window_factor *f, index_t a, index_t b, index_t size,
                      factor_stack room)
{
    const sf_regression *p = s->in.p;
    index_t last = (b - a - 1) / size;
    window_factor before[MOST_PARTS], since = factor_empty(p->n, stack_take(&room, p->n), a);
    for (index_t k = last - 1; k >= 0; k--) {
        before[k] = factor_copy(k + 1 < last ? before + k + 1 : f, stack_take(&room, p->n));
        factor_add(&s->in, before + k, first_of(p, a + (k + 1) * size - 1),
                   first_of(p, fewer(a + (k + 2) * size, b) - 1));
    }
    for (index_t k = 0; k <= last && !s->in.stopped; k++) {
        window_factor *own = k < last ? before + k : f;
        factor_extend(&s->in, &since, a + k * size);
        factor_merge(&s->in, own, &since);
        fit_stretch(s, own, a + k * size, fewer(a + (k + 1) * size, b), 0, room);
    }
}

/* Reports the rows a:b, given their core; to which it may add rows from a on. A leaf is thought to
 * need `excess` times fewer rows. */
static void fit_stretch(windows *s, window_factor *f, index_t a, index_t b, real excess,
                        factor_stack room)
{
    const sf_regression *p = s->in.p;
    bool lacks_prior = s->in.forgets && p->prior.rows > 0; /* which must not age with the rest */
    while (!s->in.stopped) {
        index_t size = b - a, leaving = first_of(p, b - 1) - first_of(p, a);
        if (!lacks_prior && size <= s->width && excess <= 1 && (excess = fit_leaf(s, f, a, b)) == 0)
            return;
        if (size == 1) {
            factor_extend(&s->in, f, b);
            window_factor whole = lacks_prior ? factor_copy(f, stack_take(&room, p->n)) : *f;
            if (lacks_prior)
                factor_add_prior(&s->in, &whole, a);
            fit_alone(s, &whole, a);
            return;
        }
        if (fewer(size, leaving) >= FEWEST_PARTS * least_part(p->n)) {
            index_t parts = fewer(fewer(fewer(size, leaving) / least_part(p->n), MOST_PARTS),
                                  room.count - halvings(size) - lacks_prior);
            if (parts >= FEWEST_PARTS) {
                fit_parts(s, f, a, b, sf_round_up((size + parts - 1) / parts, s->width), room);
                return;
            }
        }
        index_t middle = a + (size > s->width ? sf_round_up(size / 2, s->width) : size / 2);
        excess /= 2;
        if (first_of(p, middle - 1) == first_of(p, b - 1)) {
            fit_stretch(s, f, a, middle, excess, room);
        } else {
            factor_stack rest = room;
            window_factor left = factor_copy(f, stack_take(&rest, p->n));
            factor_add(&s->in, &left, first_of(p, middle - 1), first_of(p, b - 1));
            fit_stretch(s, &left, a, middle, excess, rest);
        }
        factor_extend(&s->in, f, a = middle);
    }
}

/* The factors for windows of at most that many rows: two are spare and outermost, and one takes a
 * prior. */
static index_t factor_count(const sf_regression *p, index_t longest)
{
    if (p->count == 0 || first_of(p, p->count - 1) == 0)
        return 2 + (p->prior.rows > 0);
    index_t parts = longest / least_part(p->n);
    return 2 + (p->prior.rows > 0) + halvings(longest) +
           (parts < FEWEST_PARTS ? 0 : fewer(parts, 3 * MOST_PARTS));
}

/* The numbers of scratch that fit_windows needs. */
static index_t windows_space(const sf_regression *p, index_t longest)
{
    return sf_work_size(p->n + 1, SF_BATCH) + (SF_BATCH + LEAF_COLUMNS + 10) * padded(p->n + 1) +
           (p->stiff ? (5 + halvings(longest)) * stiff_factor_size(p->n)
                     : factor_count(p, longest) * factor_size(p->n)) +
           SF_WIDEST_VECTOR;
}

/* Fills `out`, but for the first prediction and residual. No window has more than `longest` rows.
 * SF_OVERFLOW names a row whose estimate is too large. After SF_STIFF, call it with p->stiff. */
static sf_status fit_windows(const sf_regression *p, index_t longest, sf_fits out, void *space,
                             sf_poller *poller)
{
    index_t n = p->n;
    real *rest = aligned(space);
    windows s = {
        .in = {p, p->forgetting < 1, .poller = poller}, out, .std_row = -2, .overflow = -1};
    s.width = out.std.data && n > 2 * LEAF ? LEAF - 1 : LEAF;
    for (int age = 0; age < AGES; age++)
        s.in.ages[age] = times_age(1, pow(p->forgetting, (real)age / 2));
    s.in.rows = matrix_from(&rest, SF_BATCH, n + 1);
    s.in.work = matrix_from(&rest, 1, sf_work_size(n + 1, SF_BATCH)).data;
    s.strips = matrix_from(&rest, LEAF_COLUMNS, n + 1).data;
    s.std = matrix_from(&rest, 1, n).data, s.error_growth = matrix_from(&rest, 1, n).data;
    s.probes = matrix_from(&rest, LEAF_PROBES, n).data;
    for (index_t k = 0; k < LEAF_PROBES * n; k++)
        s.probes[k] = probe(k);
    factor_stack room = {rest, factor_count(p, longest)};
    s.spare = stack_take(&room, n);
    real *outermost = stack_take(&room, n);

    for (index_t a = p->first_row, b; a < p->end_row && !s.in.stopped; a = b) {
        b = a + 1; /* as far as the windows reach back to a */
        for (index_t step = 1LL << (halvings(longest) - 2); step > 0; step /= 2)
            b += b + step <= p->end_row && first_of(p, b + step - 1) <= a ? step : 0;
        b -= b < p->end_row && b - a > s.width ? (b - a) % s.width : 0;
        if (p->stiff) {
            fit_stiff(&s, a, b, rest);
            continue;
        }
        window_factor f = factor_empty(n, outermost, a);
        if (!s.in.forgets)
            factor_add_prior(&s.in, &f, -1);
        factor_add(&s.in, &f, first_of(p, b - 1), a);
        fit_stretch(&s, &f, a, b, 0, room);
    }
    if (s.overflow >= 0)
        return status(SF_OVERFLOW, s.overflow, 0);
    if (!p->stiff && !s.in.stopped &&
        (s.nearly_exact || (s.near_singular && has_light_rows(&s.in))))
        return status(SF_STIFF, 0, 0);
    return status(s.in.stopped ? SF_INTERRUPTED : SF_OK, 0, 0);
}
#endif
