/* The kernels for Kalman filters and smoothers over whole series. They read y and write results in
 * either precision, and work in float64.
 *
 * A root is a row-packed U, of which the covariance is U'U. */
#ifndef SQRTFILT_STATESPACE_KERNELS_H
#define SQRTFILT_STATESPACE_KERNELS_H
#include "../platform/descriptions.h"
#include "../stiff/kernels.h"

/* Contiguous numbers for each time and series. The step is 0 if they are constant, and `apart` if
 * all series have the same. */
typedef struct {
    const double *data;
    sf_index step, apart;
} sf_varying;

typedef struct {
    sf_index n, m;
    sf_varying f, h;          /* F' and H' */
    sf_varying noise, errors; /* the roots of G Q G' and R; a zero pivot has a zero row */
    sf_varying state_offset, obs_offset;
    sf_varying start; /* a state, as below */
    sf_index diffuse; /* the most diffuse directions that a state has */
    bool exact;       /* some R is singular */
    bool correlated;  /* some R is not diagonal */
    double precision; /* of the model and the data */
} sf_model;

/* A state is the number d of its diffuse directions, x, the root, and room for the directions. */
static inline sf_index sf_state_size(sf_index n, sf_index diffuse)
{
    return 1 + n + n * (n + 1) / 2 + diffuse * n;
}

/* Each has a contiguous row for each time, or no data. NaN in x marks an undetermined state. */
typedef struct {
    sf_series x, std, root;
} sf_estimates;

/* One series, or the first of a batch. Its rows of the results start at `row`. */
typedef struct {
    sf_series y;
    sf_index count, row;
    const double *start;
    bool advance; /* `start` holds one step before the first observation */
    double *loglike;
    /* -1; if stiff, -2; or a step whose residual may have spoilt it; or `count` plus a step at
     * which rounding errors have taken half the digits. */
    sf_index *suspect;
    double *end; /* if not NULL, receives the last state; it needs `filtered` */
    sf_estimates predicted, filtered, smoothed;
    sf_series expected; /* y, as predicted */
    sf_series lagged;   /* J with Cov(x[t + 1], x[t]) = U[t + 1]'J[t], for the smoothed root U */
    sf_index tape_size; /* for the smoother; run_space with `standardized`; or 0 */
    sf_series standardized; /* the innovations; if it has data, then so has loglike_steps */
    double *loglike_steps;
} sf_run;

/* Some `members` of series whose results and states follow each other. The factors of series k,
 * which are std, the roots and J, are in the place of series places[k]. If that is ~j, another
 * series writes them in the place of j. */
typedef struct {
    const sf_model *model;
    sf_run first;
    const sf_index *members, *places;
    sf_index count;
    sf_index steps, y_apart; /* the rows that each has in the results, and its numbers in y */
    bool *irregular;         /* for each series, set if its results mean nothing; see run_batch */
    /* For the lanes alone: */
    sf_index from; /* the first step to take */
    bool shares;   /* whether they all have the same factors */
} sf_batch;

/* The model of series k alone. */
static inline sf_model sf_model_of(const sf_model *model, sf_index k)
{
    sf_model own = *model;
    sf_varying *parts[] = {&own.f,          &own.h,    &own.noise, &own.errors, &own.state_offset,
                           &own.obs_offset, &own.start};
    for (int i = 0; i < 7; i++)
        parts[i]->data += k * parts[i]->apart;
    own.diffuse = (sf_index)own.start.data[0];
    return own;
}

/* The tape that one step takes, at most. */
static inline sf_index sf_tape_size(sf_index n, sf_index diffuse)
{
    sf_index k = n + diffuse;
    return sf_state_size(n, diffuse) + (1 + 2 * k) * k + diffuse + 4;
}

/* The same in a stiff model. */
static inline sf_index sf_stiff_tape_size(sf_index n)
{
    return 3 * sf_pile_size(n, n) + 2 * sf_pile_size(1, n);
}

typedef struct {
    sf_index (*roots_space)(sf_index n, sf_index q);
    sf_status (*find_roots)(sf_varying covariance, sf_index q, sf_varying g, sf_index n,
                            sf_index count, double precision, double *out, void *space,
                            sf_poller *poller);
    sf_index (*run_space)(const sf_model *model);
    sf_status (*run_batch)(const sf_batch *batch, void *space, sf_poller *poller);
    sf_index (*lanes_space)(const sf_model *model);
    sf_status (*run_lanes)(const sf_batch *batch, void *space, sf_poller *poller);
    sf_status (*root_products)(const sf_model *model, bool observed, sf_series roots,
                               sf_series right, sf_index count, sf_series out, void *space,
                               sf_poller *poller);
    bool (*suits_late)(const sf_model *model);
    sf_index (*late_space)(const sf_model *model);
    sf_index (*late_tape_size)(const sf_model *model);
    sf_index (*stationary_space)(sf_index n);
    sf_status (*stationary_start)(sf_index n, const double *f, const double *noise,
                                  const double *offset, const sf_index *which, sf_index count,
                                  double *state, double precision, void *space);
} sf_statespace_kernels;
#endif
