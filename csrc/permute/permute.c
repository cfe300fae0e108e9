/* Reordering the parameters of a factor, in place.
 *
 * Each pair that is out of order takes one rotation, and no other pair ever meets. Rotations mix
 * only the rows of the columns that move. The rows above those need only have their entries moved,
 * and that is done once, ahead of all the exchanges that it stands for. */
#ifndef SQRTFILT_PERMUTE_PERMUTE_C
#define SQRTFILT_PERMUTE_PERMUTE_C
#include "../platform/status.h"
#include "../triangle/column.c"
#include "../triangle/measure.c"
#include "../triangle/storage.c"
#include "exchange_diagonal.c"
#include "exchange_tile.c"
#include "shift.c"
#include "swap.c"

/* The columns a:middle change places with middle:b, in the rows a:b. The targets of the second
 * block are below `cut`, and those of the first are not. */
static void exchange(reordering *s, index_t a, index_t middle, index_t b, index_t cut,
                     bool in_blocks)
{
    index_t held = in_blocks ? HELD : 1, streamed = in_blocks ? STREAMED : 1;
    index_t q = middle - a, p = b - middle, few = fewer(q, p), many = q + p - few;
    if (few == 0)
        return;
    if (many == 1) {
        swap_neighbours(s, a);
        return;
    }
    if (in_blocks && fits_tile(p, q)) {
        if (!separate_by_tile(s, a, (int)p, (int)q, cut))
            exchange(s, a, middle, b, cut, false);
        return;
    }
    /* The smaller block passes the larger a piece at a time, and each piece has its entries moved
     * while it is in the cache. If both are thick, the pieces are halves. */
    index_t most = few <= held       ? streamed
                   : few <= streamed ? held
                                     : sf_round_up(many / 2, streamed);
    for (index_t done = 0, part; done < many; done += part) {
        part = fewer(most, many - done);
        if (s->abandoned ||
            (few <= streamed && abandoned(s->pieces++, 8 * few * part * (s->t.n - a)))) {
            s->abandoned = true;
            return;
        }
        if (p >= q) {
            index_t top = a + done;
            exchange(s, top, top + q, top + q + part, cut, in_blocks);
            shift_entries(s, top, top + part, top + part, top + part + q, b);
        } else {
            index_t end = middle - done;
            shift_entries(s, end - part, end, end, middle, b);
            exchange(s, end - part, end, end + p, cut, in_blocks);
        }
    }
}

/* The same in the rows top:b. */
static void exchange_from(reordering *s, index_t top, index_t a, index_t middle, index_t b,
                          index_t cut)
{
    shift_entries(s, top, a, a, middle, b);
    exchange(s, a, middle, b, cut, s->in_blocks);
}

/* Muellerschoen's method: one cyclic shift after another. Each takes a column to one end of those
 * that are not yet in place; of the two, the one that has further to go. */
static void shift_in_turn(reordering *s, index_t a, index_t b)
{
    while (b - a > 1 && !s->abandoned) {
        index_t first = a, last = b - 1;
        while (s->target[first] != a)
            first++;
        while (s->target[last] != b - 1)
            last--;
        if (first == a || last == b - 1)
            first == a ? a++ : b--;
        else if (first - a > b - 1 - last)
            exchange_from(s, 0, a, first, first + 1, a + 1);
        else
            exchange_from(s, 0, last, last + 1, b, b - 1);
    }
}

INLINE index_t nearer(index_t to, index_t one, index_t other)
{
    return (one - to) * (one - to) <= (other - to) * (other - to) ? one : other;
}

/* Of the columns a:b, brings those whose target is below `cut` before the others, in the rows
 * top:b. Both kinds keep their order. Returns where the second kind starts. */
static index_t separate(reordering *s, index_t top, index_t a, index_t b, index_t cut)
{
    const position *target = s->target;
    while (a < b && target[a] < cut)
        a++;
    while (a < b && target[b - 1] >= cut)
        b--;
    if (a == b || s->abandoned)
        return a;
    index_t early = 0;
    for (index_t j = a; j < b; j++)
        early += target[j] < cut;
    /* A few columns gather into one block as they go. Many are gathered by halves. */
    enum { FEW = 8 }; /* at most one column in this many */
    index_t late = b - a - early, middle = -b;
    index_t aim = FEW * fewer(early, late) > b - a || fewer(early, late) > STREAMED ? (a + b) / 2
                  : late <= early                                                   ? b
                                                                                    : a;
    for (index_t j = a, next[2] = {early, 0}; j < b; j++) {
        s->moves[j - a] = (position)next[target[j] < cut]++;
        if (target[j] < cut && target[j - 1] >= cut)
            middle = nearer(aim, middle, j);
    }
    move_entries(s, top, a, a, b - a);
    if (b - a > 2 && fits_tile(early, late) && separate_by_tile(s, a, (int)early, (int)late, cut))
        return a + early;
    index_t left = separate(s, a, a, middle, cut);
    exchange_from(s, a, left, middle, separate(s, a, middle, b, cut), cut);
    return a + early;
}

/* The target nearest the middle of a:b whose column stands before that of the previous target.
 * Cutting only there leaves together the columns that are in order among themselves. */
static index_t choose_cut(reordering *s, index_t a, index_t b)
{
    position *source = s->moves;
    index_t cut = -b;
    for (index_t j = a; j < b; j++)
        source[s->target[j]] = (position)j;
    for (index_t j = a + 1; j < b; j++)
        if (source[j] < source[j - 1])
            cut = nearer((a + b) / 2, cut, j);
    return cut;
}

/* Puts the columns from:to at their targets, which are in that range, in the rows top:to. */
static void place_columns(reordering *s, index_t top, index_t from, index_t to)
{
    for (index_t a = from, b; a < to && !s->abandoned; a = b) {
        /* a:b is the shortest range that keeps its columns to itself. */
        b = s->target[a] + 1;
        for (index_t j = a; j < b; j++) {
            b = s->target[j] < b ? b : s->target[j] + 1;
            s->moves[j - a] = s->target[j] - (position)a;
        }
        if (b == a + 1)
            continue;
        move_entries(s, top, a, a, b - a);
        index_t cut = choose_cut(s, a, b);
        separate(s, a, a, b, cut);
        place_columns(s, a, a, cut);
        place_columns(s, a, cut, b);
    }
}

/* Whether the parameters from:to can be reordered with no overflow, by either method. If so, the
 * entries that rotations would meet are finite. It reads no others. */
static bool can_permute(triangle t, sf_form form, index_t from, index_t to)
{
    if (form == SF_UD)
        return partial_trace(leading(t, to), form, from) <= SQUARE_MAX;
    bool strided = form == SF_INFORMATION && !t.by_rows;
    vec sum = {0};
    for (index_t i = from; i < (strided ? t.n : to); i++) {
        index_t start = strided ? from : line_start(t, i);
        sum += add_magnitudes(splat(0), line(t, i) + start,
                              (strided ? fewer(to, i + 1) : line_end(t, i)) - start);
    }
    return lane_sum(sum) <= SAFE_ABS_SUM * EPSILON;
}

/* Whether R, in a column layout, has so many rotations ahead that it should be mirrored for them.
 * Its rows from `start` are then contiguous, as those of S are. */
static bool is_worth_mirroring(index_t n, const index_t *order, index_t start, index_t count)
{
    double entries = 0;
    for (index_t i = start; i < count; i++)
        entries += order[i] > i ? (double)(order[i] - i) * (double)(n - (order[i] + i) / 2) : 0;
    return 2 * entries > (double)(n - start) * (double)(n - start);
}

/* Sets the targets from order[start:count], and takes the columns there. M begins at parameter
 * `start`, or if it is seen `backward`, ends at the first. */
static void follow_order(reordering *s, const index_t *order, index_t start, index_t count,
                         bool backward, sf_method method)
{
    index_t last = s->t.n - 1, first = backward ? s->t.n - count : 0, end = first + count - start;
    for (index_t i = start; i < count; i++)
        if (backward)
            s->target[last - order[i]] = (position)(last - i);
        else
            s->target[order[i] - start] = (position)(i - start);
    s->in_blocks = method == SF_AUTO && !s->strided;
    s->in_blocks ? place_columns(s, 0, first, end) : shift_in_turn(s, first, end);
}

/* The same for an R in a column layout, whose rows from `start` are mirrored meanwhile. */
static void reorder_mirrored(reordering *s, const index_t *order, index_t start, index_t count,
                             sf_method method)
{
    for (index_t i = start; i < count; i++)
        s->moves[order[i] - start] = (position)(i - start);
    move_columns(s, start, start, count - start);
    mirror(s->t = trailing(s->t, start));
    s->mirrored = true, s->strided = false;
    follow_order(s, order, start, count, false, method);
    mirror(s->t);
}

/* Reorders the first `count` parameters, so that the new i-th is the old order[i]. Later columns
 * ride along. No pivot among them may be negative, and none becomes so. The method is one of:
 *
 *     SF_AUTO     planned, and in blocks; can_permute must hold
 *     SF_GIVENS   one shift at a time; it overflows only if a parameter's norm, or U, does
 *
 * Scratch: three vectors. */
static void permute(triangle t, sf_form form, const index_t *order, index_t count, sf_method method,
                    void *work)
{
    real *spare = aligned(work);
    bool backward = form != SF_INFORMATION;
    reordering s = {.t = t,
                    .unit = form == SF_UD,
                    .mirrored = backward,
                    .strided = !backward && !t.by_rows,
                    .target = (position *)(spare + padded(t.n)),
                    .moves = (position *)(spare + 2 * padded(t.n)),
                    .spare = spare};
    index_t start = 0;
    while (s.strided && start < count && order[start] == start)
        start++;
    if (s.strided && is_worth_mirroring(t.n, order, start, count))
        reorder_mirrored(&s, order, start, count, method);
    else
        follow_order(&s, order, 0, count, backward, method);
}
#endif
