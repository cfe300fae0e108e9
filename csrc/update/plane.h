/* The one-row methods. Each clears w[i] against the pivot d = R[i, i] by a 2 x 2 transformation
 * of row i and w, and they differ in how they find it and in the order in which it is applied. */
#ifndef SQRTFILT_UPDATE_PLANE_H
#define SQRTFILT_UPDATE_PLANE_H
#include "../platform/simd.h"

typedef enum {
    IDENTITY,
    ROTATION,  /* r <- rr r + rw w and w <- rr w - rw r, both from the old values */
    SCALED,    /* r <- rr r + rw w and w <- w + wr r, both from the old values */
    SHEAR,     /* the same with rr = 1 */
    TOGETHER,  /* r <- rr r + rw w and w <- ww w + wr r, both from the old values */
    ROW_FIRST, /* r <- rr r + rw w, then w <- ww w + wr r */
    W_FIRST,   /* w <- w + wr r, then r <- rr r + rw w */
    MIXED,     /* not a form: said of planes that differ */
} plane_form;

typedef struct {
    real rr, rw, ww, wr;
    plane_form form;
} plane;

INLINE void plane_apply(plane g, plane_form form, vec *r, vec *w)
{
    vec old = *r;
    if (form == IDENTITY)
        return;
    if (form == W_FIRST)
        *w = madd(splat(g.wr), old, *w);
    *r = madd(splat(g.rw), *w, form == SHEAR ? old : g.rr * old);
    if (form == ROTATION)
        *w = madd(splat(g.rr), *w, -g.rw * old);
    else if (form == SCALED || form == SHEAR)
        *w = madd(splat(g.wr), old, *w);
    else if (form != W_FIRST)
        *w = madd(splat(g.ww), *w, g.wr * (form == ROW_FIRST ? *r : old));
}

INLINE void plane_apply_scalar(plane g, real *r, real *w)
{
    real old = *r;
    if (g.form == IDENTITY)
        return;
    if (g.form == W_FIRST)
        *w = fused(g.wr, old, *w);
    *r = fused(g.rw, *w, g.rr * old);
    if (g.form == ROTATION)
        *w = fused(g.rr, *w, -g.rw * old);
    else if (g.form == SCALED || g.form == SHEAR)
        *w = fused(g.wr, old, *w);
    else if (g.form != W_FIRST)
        *w = fused(g.ww, *w, g.wr * (g.form == ROW_FIRST ? *r : old));
}

/* What a method carries from one row to the next. */
typedef struct {
    sf_method method;
    real sign;      /* +1 to update, -1 to downdate */
    real carry;     /* starts at 1, or at 1 - a'a for SF_ORTHOGONAL */
    index_t pivots; /* n; or n - 1 in a row layout, to leave out the last row */
} sweep_state;

/* Each function below takes d >= 0 and w != 0, and replaces d by the new pivot. A downdate that
 * breaks down leaves a pivot that is not positive. */

INLINE plane givens_plane(real *d, real w)
{
    real old = *d;
    *d = length(old, w);
    if (likely(*d >= SMALLEST))
        return (plane){.rr = old / *d, .rw = w / *d, .form = ROTATION};
    /* A subnormal length has too few digits to divide by. */
    old /= EPSILON, w /= EPSILON;
    return (plane){.rr = old / length(old, w), .rw = w / length(old, w), .form = ROTATION};
}

/* The hyperbolic rotation in mixed form: the new w comes from the new row, which makes it as
 * stable as the orthogonal downdate. */
INLINE plane hyperbolic_plane(real *d, real w)
{
    real s = w / *d, c = scaled_root((1 - s) * (1 + s)) / OFF_TIES;
    *d *= c;
    return (plane){1 / c, -s / c, c, -s, ROW_FIRST};
}

/* Agee-Turner and the Cholesky-type method both eliminate with w <- w - p r, p = w[i] / d, and
 * leave the normalisation of w in a weight. If the pivot changes by the factor `growth`, the new
 * row is r / growth + b w with the old w, or growth r + b w with the new. The first cancels when
 * the pivot shrinks much and the second when it grows much, so there each takes the other form. */
INLINE plane weighted_plane(real *d, real p, real growth, real b, bool old_w)
{
    *d *= growth;
    if (growth > 2 || (old_w && growth >= (real)0.5))
        return (plane){1 / growth, b, 1, -p, SCALED};
    return (plane){growth, b, 1, -p, W_FIRST};
}

/* An unnormalised w grows without bound as pivots approach zero. Once its weight would fall below
 * this, the row is rotated instead, which also brings the weight back to 1. */
#define LEAST_WEIGHT ((real)0x1p-10)

INLINE plane normalising_plane(sweep_state *state, real *d, real w, real weight)
{
    real size = root(weight);
    if (size * w == 0)
        return (plane){.rr = 1, .form = IDENTITY};
    plane g = givens_plane(d, size * w);
    state->carry = 1;
    return (plane){g.rr, g.rw * size, g.rr * size, -g.rw, TOGETHER};
}

/* Carries the weight c of R'R + sign c w w'. */
INLINE plane agee_turner_plane(sweep_state *state, real *d, real w)
{
    real c = state->carry, p = w / *d, square = fused(state->sign * c * p, p, 1);
    if (square * LEAST_WEIGHT > c)
        return normalising_plane(state, d, w, c);
    real growth = scaled_root(square) / OFF_TIES;
    state->carry = c / square;
    return weighted_plane(d, p, growth, state->sign * c * p / growth, true);
}

/* Multiplies R by the factor of I + sign a a', where R'a = w. Carries 1 + sign a[:i]'a[:i]. */
INLINE plane cholesky_plane(sweep_state *state, real *d, real w)
{
    real a = w / *d, before = state->carry, after = fused(state->sign * a, a, before);
    if (after * LEAST_WEIGHT > 1)
        return normalising_plane(state, d, w, 1 / before);
    real growth = scaled_root(after / before) / OFF_TIES;
    state->carry = after;
    return weighted_plane(d, a, growth, state->sign * a / (before * growth), false);
}

/* The rotation that turns (sqrt(carry), a) into (sqrt(carry + a^2), 0), for a w that is kept
 * multiplied by sqrt(carry). That takes three products an entry instead of four, and the next
 * plane need not wait for a square root. */
INLINE plane scaled_rotation(sweep_state *state, real a)
{
    real before = state->carry;
    state->carry = fused(a, a, before);
    real mean = root(OFF_TIES * before * (OFF_TIES * state->carry));
    return (plane){OFF_TIES * before / mean, OFF_TIES * a / mean, 1, -a, SCALED};
}

/* LINPACK's downdate runs from the last row up, on a with R'a = w. The rotations that turn
 * (a, sqrt(1 - a'a)) into the last unit vector take (R, 0) to (the new R, w). Entry i of the
 * vector holds a[i] until row i is reached, and the growing w afterwards. */
INLINE plane orthogonal_plane(sweep_state *state, real *d, real *a)
{
    plane g = scaled_rotation(state, -*a);
    *a *= *d;
    *d *= g.rr;
    return g;
}

/* The plane that does to -r what g does to r. */
INLINE plane for_negated_row(plane g)
{
    if (g.form == IDENTITY)
        return (plane){-1, 0, 1, 0, TOGETHER};
    if (g.form == ROTATION)
        return (plane){-g.rr, g.rw, g.rr, g.rw, TOGETHER};
    return (plane){-g.rr, g.rw, g.ww, g.form == ROW_FIRST ? g.wr : -g.wr, g.form};
}

/* The plane for one row, whose pivot d may have either sign and comes out non-negative. */
INLINE plane next_plane(sweep_state *state, sf_method method, real *d, real *w)
{
    bool negative = *d < 0;
    plane g = {.rr = 1, .form = IDENTITY};
    *d = magnitude(*d);
    if (method == SF_ORTHOGONAL && !likely(!negative))
        *w = -*w; /* a was solved for with the row as it stood */
    if (likely(*w != 0))
        g = method == SF_AUTO          ? normalising_plane(state, d, *w, 1 / state->carry)
            : method == SF_GIVENS      ? givens_plane(d, *w)
            : method == SF_ORTHOGONAL  ? orthogonal_plane(state, d, w)
            : method == SF_HYPERBOLIC  ? hyperbolic_plane(d, *w)
            : method == SF_AGEE_TURNER ? agee_turner_plane(state, d, *w)
                                       : cholesky_plane(state, d, *w);
    return likely(!negative) ? g : for_negated_row(g);
}
#endif
