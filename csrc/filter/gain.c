/* One observation against a covariance factor:
 *
 *     P <- P - sign P h h'P / (variance + sign h'P h).
 *
 * The sweep runs from the first column to the last. It needs only a = S'h or U'h, one entry at a
 * time, so there is no triangular solve; and it gathers P h in w, which gives the gain. */
#ifndef SQRTFILT_FILTER_GAIN_C
#define SQRTFILT_FILTER_GAIN_C
#include "../platform/threads.h"
#include "../triangle/column.c"
#include "column_group.c"

typedef enum {
    BY_ROTATIONS,  /* Pan and Plemmons's O-IU */
    BY_HYPERBOLIC, /* their H-ID, in mixed form */
    BY_CHOLESKY,   /* either, by the inverse factor of I + sign a a' */
    BY_BIERMAN,    /* either, on U and D */
} gain_method;

typedef struct {
    real sign;
    real square; /* variance + sign h'P h, over the columns so far */
    real root;   /* of that; BY_BIERMAN takes none */
} gain_state;

/* What w must be divided by, at the end, to be the gain or loss vector. */
INLINE real gain_divisor(gain_method method, gain_state state)
{
    return method == BY_ROTATIONS || method == BY_HYPERBOLIC ? state.root : state.square;
}

INLINE plane_form gain_form(gain_method method)
{
    return method == BY_ROTATIONS    ? ROTATION
           : method == BY_HYPERBOLIC ? ROW_FIRST
           : method == BY_BIERMAN    ? SHEAR
                                     : SCALED;
}

/* The plane for a column with that a. Only BY_BIERMAN uses *d, its weight. */
INLINE plane gain_plane(gain_method method, gain_state *state, real a, real *d)
{
    real before = state->square, old = state->root;
    if (method == BY_BIERMAN) {
        a = *d == 0 ? 0 : a;
        real v = *d * a, after = state->square = fused(state->sign * v, a, before);
        if (likely(before > 0)) {
            real share = state->sign < 0 ? OFF_TIES * before / (OFF_TIES * after) : before / after;
            *d = likely(share >= SMALLEST) ? *d * share : *d / after * before;
            return (plane){1, -state->sign * a / before, 1, v, SHEAR};
        }
        *d = after > 0 ? 0 : *d; /* an exact observation takes the first column that it sees */
        return (plane){1, 0, 1, v, SHEAR};
    }
    real after = state->square = fused(state->sign * a, a, before), new = root(after);
    if (method == BY_ROTATIONS && !likely(safe_square(after)))
        new = MATH(hypot)(old, a);
    state->root = new;
    if (method == BY_HYPERBOLIC && OFF_TIES != 1)
        old = scaled_root(before), new = scaled_root(after), a *= OFF_TIES;
    if (method == BY_HYPERBOLIC)
        return (plane){old / new, a / new, new / old, a / old, ROW_FIRST};
    if (method == BY_CHOLESKY)
        return (plane){old / new, -state->sign * a / (old * new), 1, a, SCALED};
    return likely(new > 0) ? (plane){.rr = old / new, .rw = -a / new} : (plane){.rr = 1};
}

/* Columns taken through each stage together. Fewer would wait on each other's roots and divisions,
 * and more would leave the cache between the stages. */
enum { STAGED = 16 };

/* gain_plane for a stage of rotations, with the roots and quotients in vectors. It fails, and
 * changes nothing, if a square is out of range. */
INLINE bool rotation_planes(gain_state *state, const real *a, int count, plane *g)
{
    ALIGNED real new[STAGED], cosines[STAGED], sines[STAGED];
    real square = state->square;
    unrolled_for (int p = 0; p < STAGED; p++)
        new[p] = square = p < count ? fused(a[p], a[p], square) : square;
    if (!likely(safe_square(state->square) && safe_square(square)))
        return false;
    vec last = splat(OFF_TIES == 1 ? state->root : scaled_root(state->square));
    for (int k = 0; k < count; k += LANES) {
#define PREVIOUS_LANE(k, s) (LANES - 1 + (k))
        vec v = roots(OFF_TIES * OFF_TIES * load(new + k)),
            old = SHUFFLE(last, v, PREVIOUS_LANE, 0);
        store(cosines + k, old / v),
            store(sines + k, -OFF_TIES * load_span(a + k, 0, count - k) / v);
        store(new + k, last = v);
    }
    for (int p = 0; p < count; p++)
        g[p].rr = cosines[p], g[p].rw = sines[p];
    state->square = square, state->root = OFF_TIES == 1 ? new[count - 1] : root(square);
    return true;
}

/* Threads take the stages in turn. Each reads its columns from memory, for their products with h,
 * while another transforms its own. */
typedef struct {
    triangle s;
    gain_method method;
    const real *h;
    real *w;
    gain_state state;
    _Atomic index_t done; /* columns */
} gain_team;

INLINE gain_state gain_sweep_as(triangle s, gain_method method, gain_state state, const real *h,
                                const real *a, real *w, gain_team *team, int rank, int size)
{
    bool unit = method == BY_BIERMAN;
    s = sf_packed(s.data, s.n, false);
    for (index_t first = rank * STAGED; first < s.n; first += size * STAGED) {
        int count = (int)fewer(STAGED, s.n - first), whole = count - count % COLUMNS;
        real dots[STAGED], d[STAGED], *diagonal = line(s, first) + first;
        plane g[STAGED];
        unrolled_for (int p = 0; p < STAGED; p += COLUMNS)
            if (!a && p < whole)
                columns_dot(group_of_columns(s, first, p, COLUMNS), unit, h, dots + p);
        for (int p = whole; !a && p < count; p++)
            columns_dot(group_of_columns(s, first, p, 1), unit, h, dots + p);
        if (!likely(!team)) {
            sf_await(&team->done, first);
            state = team->state;
        }
        const real *given = a ? a + first : dots, *old = diagonal;
        bool found = method == BY_ROTATIONS && rotation_planes(&state, given, count, g);
        for (int p = 0; !found && p < count; old += first + p + 2, p++) {
            d[p] = unit ? *old : 1;
            g[p] = gain_plane(method, &state, given[p], &d[p]);
        }
        unrolled_for (int p = 0; p < STAGED; p += COLUMNS)
            if (p < whole)
                columns_transform(group_of_columns(s, first, p, COLUMNS), unit, g + p,
                                  gain_form(method), w);
        for (int p = whole; p < count; p++)
            columns_transform(group_of_columns(s, first, p, 1), unit, g + p, gain_form(method), w);
        for (int p = 0; unit && p < count; diagonal += first + p + 2, p++)
            *diagonal = d[p];
        if (!likely(!team)) {
            team->state = state;
            atomic_store_explicit(&team->done, first + STAGED, memory_order_release);
        }
    }
    return state;
}

OUTLINE gain_state gain_stages(triangle s, gain_method method, gain_state state, const real *h,
                               const real *a, real *w, gain_team *team, int rank, int size)
{
    switch (method) {
    case BY_ROTATIONS:
        return gain_sweep_as(s, BY_ROTATIONS, state, h, a, w, team, rank, size);
    case BY_HYPERBOLIC:
        return gain_sweep_as(s, BY_HYPERBOLIC, state, h, a, w, team, rank, size);
    case BY_CHOLESKY:
        return gain_sweep_as(s, BY_CHOLESKY, state, h, a, w, team, rank, size);
    default:
        return gain_sweep_as(s, BY_BIERMAN, state, h, a, w, team, rank, size);
    }
}

static void run_gain_team(void *context, int rank, int size, void *space)
{
    gain_team *team = context;
    (void)space;
    gain_stages(team->s, team->method, (gain_state){0}, team->h, NULL, team->w, team, rank, size);
}

/* Takes a as given, or if that is NULL finds it from h on the way. A downdate must have been judged
 * possible. */
static gain_state gain_sweep(triangle s, gain_method method, gain_state state, const real *h,
                             const real *a, real *w)
{
    enum { MOST = 3 }; /* more would only wait for their turn */
    int most = sf_threads_for((double)(s.n * s.n * REAL_BYTES));
    vector_clear(w, s.n);
    if (most > 1 && !a) {
        gain_team team = {s, method, h, w, state, 0};
        if (sf_run_team(most < MOST ? most : MOST, run_gain_team, &team, NULL, 0))
            return team.state;
    }
    return gain_stages(s, method, state, h, a, w, NULL, 0, 1);
}

/* S <- the inverse of the new R, for a row w added to R or taken from it, given a = inv(R') w with
 * the old R. That a fixes the rotations which change R, and these are the same. Scratch: one
 * vector. */
static void update_inverse(triangle s, const void *a, bool downdate, void *work)
{
    gain_state state = {downdate ? -1 : 1, 1, 1};
    gain_sweep(s, downdate ? BY_HYPERBOLIC : BY_ROTATIONS, state, NULL, a, aligned(work));
    make_columns_positive(s);
}
#endif
