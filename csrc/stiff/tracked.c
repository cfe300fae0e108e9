/* Numbers that carry their own rounding errors.
 *
 * In a stiff problem, what a heavy row cancels must become zero, or its rounding error would pass
 * for a light row. No fixed tolerance can tell the two apart. So each entry has a few random
 * samples of its error, which go through the same linear steps as its value, and to which each step
 * adds fresh ones. A value within a margin of its samples is zero. That rule has no units.
 *
 * The value has twice the digits of its input. So the errors that count are those of the input, and
 * a value is made zero only if the input does not determine it. */
#ifndef SQRTFILT_STIFF_TRACKED_C
#define SQRTFILT_STIFF_TRACKED_C
#include "../platform/pair.h"
#include "../platform/probe.h"
#include "../platform/status.h"
#include "kernels.h"

typedef struct {
    real at[1 + SF_SAMPLES], low;
} tracked;

typedef sf_pile pile;

enum {
    ZERO_MARGIN = 64, /* all the samples fall this many times short once in ten million */
    EVEN_MARGIN = 4,
    NOISE_PERIOD = 64,
};

typedef struct {
    tracked noise[NOISE_PERIOD]; /* each has the value 0, and errors of about EPSILON */
    index_t draws;
    real slack; /* the largest that `eliminate` has met */
    sf_poller *poller;
    bool stopped; /* once it is, the loops over rows do nothing */
} tracker;

/* Counts a pass over that many tracked numbers, and returns whether to make it. */
INLINE bool goes_on(tracker *t, index_t count)
{
    enum { PRODUCTS = 32 }; /* of the usual kernels, in the time of one tracked number */
    return !(t->stopped = t->stopped || interrupted(t->poller, (double)(PRODUCTS * (count + 4))));
}

INLINE sf_status tracker_status(const tracker *t)
{
    return status(t->stopped ? SF_INTERRUPTED : SF_OK, 0, 0);
}

INLINE tracked *pile_row(pile a, index_t i)
{
    return (tracked *)a.data + i * a.step;
}

INLINE bool is_infinite(pile a, index_t i)
{
    return a.infinite && a.infinite[i];
}

/* A[top:top + rows, left:left + columns] */
INLINE pile subpile(pile a, index_t top, index_t rows, index_t left, index_t columns)
{
    return (pile){pile_row(a, top) + left, rows, columns, a.step,
                  a.infinite ? a.infinite + top : NULL};
}

INLINE index_t bits_of(real x)
{
    index_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (index_t)(scrambled(bits) >> 2);
}

/* The samples follow from the data alone, so a result never depends on the run. */
static void tracker_open(tracker *t, pile seed, sf_poller *poller)
{
    t->draws = 0, t->slack = 0, t->poller = poller, t->stopped = false;
    for (index_t k = 0; seed.rows > 0 && k < seed.columns; k++)
        t->draws = bits_of(pile_row(seed, 0)[k].at[1]) ^ t->draws >> 1;
    for (int k = 0; k < NOISE_PERIOD; k++)
        for (int p = 0; p <= SF_SAMPLES; p++)
            t->noise[k].at[p] = p == 0 ? 0 : EPSILON * probe(t->draws + SF_TRACKED * k + p);
}

INLINE real error_of(const tracked *x)
{
    return larger(magnitude(x->at[1]), larger(magnitude(x->at[2]), magnitude(x->at[3])));
}

INLINE pair value_of(const tracked *x)
{
    return (pair){x->at[0], x->low};
}

INLINE void set_value(tracked *x, pair value)
{
    x->at[0] = value.high, x->low = value.low;
}

INLINE tracked exactly(real value)
{
    return (tracked){{value}, 0};
}

/* The rounding error of terms of that size, over EPSILON. The low digits can underflow. */
INLINE real roundoff(real size)
{
    return size == 0 ? 0 : PAIR_EPSILON / EPSILON * size + SMALLEST;
}

/* The same for a multiple of x. Its samples are rounded too: large ones that cancel must not leave
 * a value that seems exact. */
INLINE real rounding_scale(const tracked *x)
{
    return roundoff(magnitude(x->at[0])) + magnitude(x->at[1]);
}

/* Whether a number has so few digits that it cannot have been rounded to that precision. */
INLINE bool is_short(real value, real precision)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return !(bits << (precision > 0x1p-30 ? 24 : 38));
}

/* x, with one more error of that size. Errors with the same `origin` are equal, if the values are.
 */
INLINE tracked doubted(tracked x, real error, index_t origin)
{
    for (int p = 1; error != 0 && p <= SF_SAMPLES; p++)
        x.at[p] += error * probe(bits_of(x.at[0]) + SF_TRACKED * origin + p);
    return x;
}

/* An input, which was rounded to that precision, unless that is 0. Equal inputs in one column have
 * equal errors. */
INLINE tracked given(real value, real precision, index_t column)
{
    enum { LAST_DIGIT_PARTS = 32 }; /* which leaves ZERO_MARGIN a few units in the last place */
    bool rounded = precision > 0 && !is_short(value, precision);
    real share = rounded ? fmax(precision / LAST_DIGIT_PARTS, EPSILON / 2) : 0;
    return doubted(exactly(value), share * magnitude(value), column);
}

/* Makes a value that is only rounding error zero, and returns what is left. Far below the `pivot`
 * of its column, keeping an error does no more harm than dropping a real value; so there the margin
 * is that at which the two are about as likely. */
INLINE real cleaned_beside(tracked *x, real pivot)
{
    real margin = magnitude(x->at[0]) < 0x1p-12 * magnitude(pivot) ? EVEN_MARGIN : ZERO_MARGIN;
    if (x->at[0] != 0 && magnitude(x->at[0]) <= margin * error_of(x) && isfinite(x->at[0])) {
        real lost = fmin(magnitude(x->at[0]), 8 * error_of(x)); /* all would feed on itself */
        for (int p = 1; p <= SF_SAMPLES; p++)
            x->at[p] += lost * probe(bits_of(x->at[0]) + p);
        set_value(x, pair_of(0));
    }
    return x->at[0];
}

INLINE real cleaned(tracked *x)
{
    return cleaned_beside(x, 0);
}

/* An estimate or a residual with that standard deviation, or 0 if it is only rounding error. The
 * number itself stays: unlike an entry of a factor, its error cannot pass for information. */
INLINE real significant(tracked x, real deviation)
{
    return cleaned_beside(&x, 8 * error_of(&x) < deviation ? INFINITY : 0);
}

static void clean_triangle(pile a)
{
    for (index_t k = 0; k < a.columns; k++)
        for (index_t i = k; i >= 0; i--)
            cleaned_beside(pile_row(a, i) + k, pile_row(a, k)[k].at[0]);
}

static void clean_pile(pile a)
{
    for (index_t i = 0; i < a.rows; i++)
        for (index_t k = 0; k < a.columns; k++)
            cleaned(pile_row(a, i) + k);
}

static void clear_pile(pile a)
{
    for (index_t i = 0; i < a.rows; i++) {
        memset(pile_row(a, i), 0, (size_t)a.columns * sizeof(tracked));
        if (a.infinite)
            a.infinite[i] = false;
    }
}

INLINE pile pile_at(real *space, index_t rows, index_t columns)
{
    return (pile){space, rows, columns, columns, (bool *)(space + SF_TRACKED * rows * columns)};
}

/* Takes a pile of zeros, with flags, from scratch; and moves *space past it. */
static pile pile_from(real **space, index_t rows, index_t columns)
{
    pile a = pile_at(*space, rows, columns);
    *space += sf_pile_size(rows, columns);
    clear_pile(a);
    return a;
}

/* Both have flags, and `from` has the shape that counts. */
static void copy_pile(pile to, pile from)
{
    for (index_t i = 0; i < from.rows; i++) {
        memcpy(pile_row(to, i), pile_row(from, i), (size_t)from.columns * sizeof(tracked));
        to.infinite[i] = from.infinite[i];
    }
}

INLINE bool is_nothing(const tracked *x)
{
    return x->at[0] == 0 && x->at[1] == 0;
}

/* x <- x + c y, to first order in the errors. */
OUTLINE void add_multiple(tracker *t, tracked *restrict x, tracked c, const tracked *restrict y,
                          index_t count)
{
    pair factor = value_of(&c);
    real value = c.at[0], doubt = error_of(&c), share = probe(t->draws);
    index_t start = (index_t)(scrambled(t->draws++) >> 2);
    c.at[0] = 0;
    count *= goes_on(t, count);
    for (index_t k = 0; k < count; k++) {
        real old = y[k].at[0], term = magnitude(value * old);
        real size = share * (roundoff(term == 0 ? 0 : term + magnitude(x[k].at[0])) +
                             doubt * magnitude(old) + magnitude(value * y[k].at[1]));
        pair sum = pair_sum(value_of(x + k), pair_term(factor, value_of(y + k)));
        const real *noise = t->noise[(start + k) % NOISE_PERIOD].at;
        unrolled_for (int p = 0; p <= SF_SAMPLES; p++)
            x[k].at[p] += value * y[k].at[p] + (c.at[p] * old + size * noise[p]);
        set_value(x + k, sum);
    }
}

/* *sum <- *sum + x'y */
OUTLINE void add_dot(tracker *t, tracked *sum, const tracked *x, const tracked *y, index_t count)
{
    tracked total = *sum;
    pair value = value_of(sum);
    real size = magnitude(total.at[0]), doubt = magnitude(total.at[1]);
    for (index_t k = 0; k < count; k++) {
        value = pair_sum(value, pair_term(value_of(x + k), value_of(y + k)));
        size += magnitude(x[k].at[0] * y[k].at[0]);
        doubt += magnitude(x[k].at[1] * y[k].at[0]) + magnitude(x[k].at[0] * y[k].at[1]);
        unrolled_for (int p = 0; p <= SF_SAMPLES; p++)
            total.at[p] += x[k].at[p] * y[k].at[0] + x[k].at[0] * y[k].at[p];
    }
    size = (roundoff(size) + doubt) * probe(t->draws);
    const real *noise = t->noise[(scrambled(t->draws++) >> 2) % NOISE_PERIOD].at;
    for (int p = 0; p <= SF_SAMPLES; p++)
        sum->at[p] = total.at[p] + size * noise[p];
    set_value(sum, value);
}

/* [r; w] <- [a b; c a] [r; w] */
OUTLINE void transform_rows(tracker *t, tracked *restrict r, tracked *restrict w, pair a, pair b,
                            pair c, index_t count)
{
    real share = probe(t->draws);
    uint64_t bits = scrambled(t->draws++);
    index_t start = (index_t)(bits >> 40), other = (index_t)(bits >> 20 & 0xfffff);
    count *= goes_on(t, count);
    for (index_t k = 0; k < count; k++) {
        tracked x = r[k], y = w[k];
        real left = rounding_scale(&x), right = rounding_scale(&y);
        real upper = share * (magnitude(a.high) * left + magnitude(b.high) * right);
        real lower = share * (magnitude(c.high) * left + magnitude(a.high) * right);
        const real *first = t->noise[(start + k) % NOISE_PERIOD].at;
        const real *second = t->noise[(other + k) % NOISE_PERIOD].at;
        unrolled_for (int p = 0; p <= SF_SAMPLES; p++) {
            r[k].at[p] = a.high * x.at[p] + b.high * y.at[p] + upper * first[p];
            w[k].at[p] = c.high * x.at[p] + a.high * y.at[p] + lower * second[p];
        }
        set_value(r + k, pair_sum(pair_term(a, value_of(&x)), pair_term(b, value_of(&y))));
        set_value(w + k, pair_sum(pair_term(c, value_of(&x)), pair_term(a, value_of(&y))));
    }
}

INLINE tracked quotient(tracked a, tracked b)
{
    tracked q;
    set_value(&q, pair_quotient(value_of(&a), value_of(&b)));
    for (int p = 1; p <= SF_SAMPLES; p++)
        q.at[p] = (a.at[p] - q.at[0] * b.at[p]) / b.at[0];
    return q;
}

INLINE tracked negated(tracked a)
{
    for (int p = 0; p <= SF_SAMPLES; p++)
        a.at[p] = -a.at[p];
    a.low = -a.low;
    return a;
}

/* out <- contiguous `values`, with `errors` of these sizes if there are any. */
static void track(pile out, const real *values, const real *errors, double precision)
{
    for (index_t i = 0, k = 0; i < out.rows; i++)
        for (index_t j = 0; j < out.columns; j++, k++)
            pile_row(out, i)[j] =
                doubted(given(values[k], precision, j), errors ? errors[k] : 0, ~k);
}

/* out <- the row-packed root of a covariance. The usual kernels leave errors in proportion to its
 * columns, but an entry that is far below its column is real, and has its own digits. Scratch: a
 * number for each column. */
static void track_root(pile out, const real *packed, double precision, real *sizes)
{
    enum { MOST_CANCELLATION = 1024 };
    index_t n = out.columns;
    memset(sizes, 0, (size_t)n * sizeof(real));
    for (index_t i = 0, k = 0; i < n; i++)
        for (index_t j = i; j < n; j++, k++)
            sizes[j] = larger(sizes[j], magnitude(packed[k]));
    for (index_t i = 0, k = 0; i < n; i++)
        for (index_t j = i; j < n; j++, k++) {
            real size = fmin(sizes[j], MOST_CANCELLATION * magnitude(packed[k]));
            pile_row(out, i)[j] = doubted(given(packed[k], precision, k), EPSILON * size, ~k);
        }
}

/* Multiplies each row by its factor. */
static void scale_pile(pile a, const real *factors)
{
    tracker t;
    tracker_open(&t, a, NULL);
    for (index_t i = 0; i < a.rows; i++)
        for (index_t k = 0; k < a.columns; k++) {
            tracked *x = pile_row(a, i) + k, *noise = t.noise + (uint64_t)t.draws++ % NOISE_PERIOD;
            real size = roundoff(magnitude(x->at[0]));
            pair value = pair_product(pair_of(factors[i]), value_of(x));
            for (int p = 0; p <= SF_SAMPLES; p++)
                x->at[p] = factors[i] * (x->at[p] + size * noise->at[p]);
            set_value(x, value);
        }
}

/* out <- out + A B */
static void add_product(tracker *t, pile out, pile a, pile b)
{
    for (index_t i = 0; i < a.rows; i++)
        for (index_t l = 0; l < a.columns; l++)
            if (!is_nothing(pile_row(a, i) + l))
                add_multiple(t, pile_row(out, i), pile_row(a, i)[l], pile_row(b, l), b.columns);
}

/* It cleans all but the last `means` rows. */
static sf_status multiply_piles(pile out, pile a, pile b, index_t means, sf_poller *poller)
{
    tracker t;
    tracker_open(&t, a, poller);
    add_product(&t, out, a, b);
    clean_pile(subpile(out, 0, out.rows - means, 0, out.columns));
    return tracker_status(&t);
}

#endif
