/* The kernels that smooth a stepped filter. They work in float64 alone.
 *
 * Here the parameters are in reverse order. A column-packed S read backwards is then a row-packed
 * upper triangle W with W'W = P, whose rows are independent sources of noise. So the kernels that
 * add rows to R and reorder it serve W too. */
#ifndef SQRTFILT_SMOOTH_KERNELS_H
#define SQRTFILT_SMOOTH_KERNELS_H
#include "../platform/descriptions.h"

/* The state before a change, given the state after it. Less its shift, a parameter either is one
 * of the new ones, or has moved: it is then a row of `gain` times them, plus noise. */
typedef struct {
    sf_index before, after, moved, sources;
    const sf_index *places; /* of the old parameters among the new; -1 for those that moved */
    double *shift;          /* for each old parameter */
    double *gain, *noise;   /* contiguous: moved by after, and sources by moved */
    double *error_scale;    /* for each that moved, of any rounding error that stands for a zero */
} sf_link;

/* What a change does: new[targets] = F old + noise' w. Then each new parameter gains its offset.
 * Each relation has noise, or an old parameter that moves. */
typedef struct {
    const sf_index *targets;
    sf_matrix f, noise; /* padded */
    const double *offset;
} sf_relations;

enum { SF_ERROR_SAMPLES = 3 };

/* A smoothed state. Each parameter has a deviation, and samples of its rounding error. */
typedef struct {
    sf_triangle w;
    double *x, *deviations, *errors; /* `errors` has a row for each sample */
} sf_smoothed;

/* The largest ratios of a parameter's terms to its deviation, and to its pivot. */
typedef struct {
    double cancellation, pivots;
    bool estimate; /* whether the terms of an estimate have cancelled to a few digits */
} sf_spreads;

typedef struct {
    bool (*find_link)(sf_link link, sf_triangle t, const double *x, sf_relations relations,
                      double precision, double least, void *space);
    void (*carry_errors)(sf_smoothed before, sf_link link, sf_smoothed after, double precision,
                         sf_index step);
    sf_spreads (*step_back)(sf_smoothed before, sf_link link, sf_smoothed after, void *space);
    void (*settle_rank)(sf_triangle w, double precision, void *work);
} sf_smooth_kernels;

/* The ratio of a column to its pivot from which these kernels give way to tracked numbers. They
 * work in float64, so a float32 factor need only have pivots that are surely not rounding error. */
static inline double sf_smooth_ratio(double precision)
{
    return precision > 0x1p-30 ? 0x1p17 : 0x1p22;
}

static inline sf_index sf_sources_work_size(sf_index rows)
{
    return (rows + 3) * (SF_WIDEST_VECTOR + 1);
}

static inline sf_index sf_find_link_size(sf_link link, sf_relations relations)
{
    sf_index side = sf_round_up(link.before + 1, SF_WIDEST_VECTOR);
    sf_index count = relations.f.rows, rows = link.moved + relations.noise.rows;
    sf_index width = sf_round_up(link.moved + count, SF_WIDEST_VECTOR);
    return sf_strip_size(side + width) + sf_sources_work_size(rows) +
           (3 * link.moved + count + 4) * side + sf_round_up(link.after, SF_WIDEST_VECTOR) +
           (rows + 2 * link.moved + 3 * count + 1) * width;
}

enum { SF_SMOOTHED_PANEL = 32 }; /* rows of W that are multiplied at once */

static inline sf_index sf_step_back_size(sf_link link)
{
    sf_index side = sf_round_up(link.before + link.after, SF_WIDEST_VECTOR);
    sf_index extra = link.after - (link.before - link.moved) + link.sources;
    return sf_work_size(link.before, extra) + sf_sources_work_size(extra) +
           (SF_SMOOTHED_PANEL + 5) * side + extra * sf_round_up(link.before, SF_WIDEST_VECTOR) +
           2 * link.after * sf_round_up(link.moved, SF_WIDEST_VECTOR);
}
#endif
