/* Moving entries along the rows of a factor that is being reordered. There is no arithmetic here.
 *
 * Reordering sees every form as an upper triangle M whose columns are the parameters, and whose
 * rows may be rotated. M is R itself; or it is S or U mirrored in the anti-diagonal, so that each
 * row of M is a packed column read backwards. An R in columns may be mirrored to be like those. For
 * U, the diagonal holds the weights of the rows. */
#ifndef SQRTFILT_PERMUTE_SHIFT_C
#define SQRTFILT_PERMUTE_SHIFT_C
#include "../platform/simd.h"
#include "../triangle/triangle.h"

/* A position among the columns of M. These share scratch with the numbers. */
typedef int32_t position __attribute__((may_alias));

typedef struct {
    triangle t;
    bool unit, mirrored;
    bool strided;     /* R in a column layout, so that M's rows are scattered; never in blocks */
    bool in_blocks;   /* if not, one rotation at a time */
    position *target; /* where each column is to end */
    position *moves;  /* scratch */
    real *spare;      /* scratch */
    index_t pieces;   /* exchanged so far */
    bool abandoned;   /* then the targets are in disorder, and nothing more may be planned */
} reordering;

INLINE real *cell(const reordering *s, index_t i, index_t j)
{
    index_t last = s->t.n - 1;
    return s->mirrored ? line(s->t, last - i) + (last - j) : entry(s->t, i, j);
}

/* The lowest address of M[i, from:to]. */
INLINE real *stretch(const reordering *s, index_t i, index_t from, index_t to)
{
    return s->mirrored ? line(s->t, s->t.n - 1 - i) + (s->t.n - to) : line(s->t, i) + from;
}

/* Asks the cache for the start of M[i, from:to], if i < end. The hardware fetches ahead along a
 * long stretch, but does not see the next one coming. */
INLINE void prefetch_stretch(const reordering *s, index_t i, index_t end, index_t from, index_t to)
{
    enum {
        CACHED_ROWS = 64,
        START = 256
    }; /* fewer rows are there already; and numbers to ask for */
    if (i >= end || end < CACHED_ROWS)
        return;
    const real *x = stretch(s, i, from, to);
    for (index_t k = 0; k < fewer(to - from, START); k += CACHE_LINE_REALS)
        __builtin_prefetch(x + k, 1);
}

/* Like memmove, but most stores are aligned, and a short stretch costs no call. */
INLINE void slide(real *to, const real *from, index_t count)
{
    if (count < LANES) {
        store_span(to, 0, count, load_span(from, 0, count));
        return;
    }
    vec head = load(from), tail = load(from + count - LANES);
    index_t first = (index_t)(-(uintptr_t)to % VECTOR_BYTES / REAL_BYTES);
    index_t end = first + (count - first) / LANES * LANES;
    if (to < from)
        unrolled_by_four (index_t k = first; k < end; k += LANES)
            store(to + k, load(from + k));
    else
        unrolled_by_four (index_t k = end - LANES; k >= first; k -= LANES)
            store(to + k, load(from + k));
    store(to, head), store(to + count - LANES, tail);
}

/* As move_entries for the first rows, where the columns are contiguous: they are swapped along the
 * cycles. */
static void move_columns(const reordering *s, index_t bottom, index_t a, index_t count)
{
    position *moves = s->moves;
    for (index_t j = 0; j < count; j++)
        for (position to; (to = moves[j]) != j; moves[j] = moves[to], moves[to] = to) {
            real *x = line(s->t, a + j), *y = line(s->t, a + to);
            for (index_t i = 0; i < bottom; i += LANES) {
                vec old = load_span(x + i, 0, bottom - i);
                store_span(x + i, 0, bottom - i, load_span(y + i, 0, bottom - i));
                store_span(y + i, 0, bottom - i, old);
            }
        }
}

/* Likewise for one cyclic shift, which takes column `from` to column `to`. */
static void cycle_columns(triangle r, index_t top, index_t bottom, index_t from, index_t to)
{
    for (index_t i = top; i < bottom; i += LANES) {
        real *x = line(r, from) + i;
        vec moving = load_span(x, 0, bottom - i);
        for (index_t j = from; j != to; j += from < to ? 1 : -1) {
            real *next = x + (from < to ? line_step(r, j) : -line_step(r, j - 1));
            if (bottom - i == 1)
                *x = *next;
            else
                store_span(x, 0, bottom - i, load_span(next, 0, bottom - i));
            x = next;
        }
        store_span(x, 0, bottom - i, moving);
    }
}

/* In the rows top:bottom, the entries in the columns a:middle change places with those in
 * middle:b. */
OUTLINE void shift_entries(const reordering *s, index_t top, index_t bottom, index_t a,
                           index_t middle, index_t b)
{
    index_t first = s->mirrored ? b - middle : middle - a, second = b - a - first;
    if (first == 0 || second == 0 || top == bottom)
        return;
    if (s->strided) {
        cycle_columns(s->t, top, bottom, first == 1 ? a : b - 1, first == 1 ? b - 1 : a);
        return;
    }
    bool down = first <= second;
    index_t few = down ? first : second, many = b - a - few;
    for (index_t i = top; i < bottom; i++) {
        real *x = stretch(s, i, a, b);
        prefetch_stretch(s, i + 4, bottom, a, few == 1 ? fewer(b, a + 2 * CACHE_LINE_REALS) : b);
        if (few == 1) {
            real moving = x[down ? 0 : many];
            slide(x + !down, x + down, many);
            x[down ? many : 0] = moving;
            continue;
        }
        for (index_t k = 0; k < few; k += LANES)
            store(s->spare + k, load_span(x + (down ? 0 : many) + k, 0, few - k));
        slide(down ? x : x + few, down ? x + few : x, many);
        copy_numbers(down ? x + many : x, s->spare, few);
    }
}

/* In the rows top:bottom, the entry in column a + j goes to column a + s->moves[j], for each
 * j < count. Destroys s->moves. */
OUTLINE void move_entries(const reordering *s, index_t top, index_t bottom, index_t a,
                          index_t count)
{
    position *moves = s->moves, last = (position)count - 1;
    index_t runs = 1, second = 0;
    for (index_t j = 1; j < count; j++)
        if (moves[j] != moves[j - 1] + 1)
            runs++, second = j;
    if (runs <= 2) {
        shift_entries(s, top, bottom, a, a + second, a + count);
        return;
    }
    for (index_t j = 0; s->mirrored && 2 * j <= last; j++) {
        position other = moves[last - j];
        moves[last - j] = last - moves[j];
        moves[j] = last - other;
    }
    if (VECTOR_BYTES == 64 && count <= 2 * LANES) {
        lanes sources[2] = {0};
        for (index_t j = 0; j < count; j++)
            sources[moves[j] / LANES][moves[j] % LANES] = (real_bits)j;
        for (index_t i = top; i < bottom; i++) {
            real *x = stretch(s, i, a, a + count);
            ALIGNED real old[2 * LANES];
            store(old, load_span(x, 0, count)),
                store(old + LANES, load_span(x + LANES, 0, count - LANES));
            unrolled_for (int t = 0; t < 2; t++)
                store_span(x + t * LANES, 0, count - t * LANES, look_up(old, 2, sources[t]));
        }
        return;
    }
    /* Where runs are long, the second place of each is given its length, negated. */
    bool by_runs = runs * LANES < count;
    for (index_t j = 0, end; by_runs && j < count; j = end) {
        for (end = j + 1; end < count && moves[end] == moves[end - 1] + 1;)
            end++;
        if (end > j + 1)
            moves[j + 1] = (position)(j - end);
    }
    for (index_t i = top; i < bottom; i++) {
        real *x = stretch(s, i, a, a + count), *moved = s->spare;
        prefetch_stretch(s, i + 4, bottom, a, a + count);
        unrolled_by_four (index_t j = by_runs ? count : 0; j < count; j++)
            moved[moves[j]] = x[j];
        for (index_t j = 0, size; by_runs && j < count; j += size) {
            size = j < last && moves[j + 1] < 0 ? -moves[j + 1] : 1;
            copy_numbers(moved + moves[j], x + j, size);
        }
        copy_numbers(x, moved, count);
    }
}
#endif
