/* The kernels for multigroup least squares. They work in float64 alone.
 *
 * Each step takes a packed front over [segment | next | local | global | y], and eliminates its
 * leading block. The rows that this leaves are a node of the factor, and the tail carries on. */
#ifndef SQRTFILT_MULTIGROUP_KERNELS_H
#define SQRTFILT_MULTIGROUP_KERNELS_H
#include "../conditioning/kernels.h"
#include "../stiff/kernels.h"
#include "../triangle/kernels.h"

enum { SF_ROOT_UNIT = 32 }; /* the widest tile that reads a row of sf_tree's z */

/* Columns of the design. Steps count numbers. */
typedef struct {
    const double *data;
    sf_index width, row_step, column_step;
} sf_block;

/* The rows of one call. Entry k of a row of `global` belongs to the global parameter
 * columns[row * columns_step + k]. If there are row_starts, both are compressed by rows instead. */
typedef struct {
    sf_block segment, next, local, global, y;
    const sf_index *columns, *row_starts;
    sf_index columns_step;
    const double *scale; /* of each row, or NULL */
    /* A bin holds the rows of one segment, or of a group that has none. Those of bin b are
     * order[bins[b]:bins[b + 1]]; or that range itself, if `order` is NULL. */
    const sf_index *order, *bins;
    bool hasty; /* there is no sketch, so any pivot that is in doubt counts as lost */
} sf_design;

/* Rows that are observed to be zero. If `each` group or bin has its own, as many follow for the
 * next.
 */
typedef struct {
    sf_matrix rows;
    bool each;
    const bool *exact; /* for each row; or NULL, if none is */
} sf_prior;

typedef struct {
    sf_prior local;
    sf_prior inner, last; /* over [segment | next], for each segment but the last; and for that */
} sf_priors;

/* Its factor is the node of each segment in turn, and then that of its local parameters. */
typedef struct {
    sf_index locals, size, next; /* l; s; and s if segments are chained, otherwise 0 */
    sf_index segments, globals;
    const sf_index *columns; /* the global parameters that it touches, as its nodes have them */
    double *factor;
    sf_index number;         /* among those of its call */
    sf_index first;          /* its first parameter in the solution */
    sf_index bin;            /* and its first bin in the design */
    double *loadings;        /* see covariances.c */
    _Atomic sf_index filled; /* 1 while a thread fills `loadings`, and 2 afterwards */
} sf_group;

/* The vectors of `errors`: those of pivot_monitor.c, and then the two of sketch.c. */
enum { SF_SKETCH = 1 + SF_PROBES, SF_SKETCH_TERMS, SF_ERROR_VECTORS };

/* What eliminated groups say of some global parameters and y: normal equations, or with
 * `orthogonal` their factor [R z; 0 e]. */
typedef struct {
    sf_triangle t;
    sf_matrix errors;
    bool orthogonal;
} sf_contribution;

typedef struct {
    double roundings;
    double worst; /* squared amplification, among the pivots that were admitted */
    sf_index worst_group;
    bool lost;                 /* see has_lost_pivot */
    sf_index ties;             /* exact rows of the priors that are independent */
    double lightest, heaviest; /* of the weighted rows, by their largest entries */
} sf_report;

/* A solved problem. With its global factor R, units = 1 / diag(R), or 0 for a parameter that is
 * held at zero; and z is diag(R) inv(R), which is free of units, with zeros up to a multiple of
 * SF_ROOT_UNIT. */
typedef struct {
    sf_group *groups;
    sf_index count;
    sf_matrix z;
    const double *units;
} sf_tree;

typedef sf_status (*sf_whitening)(const double *given, sf_index count, sf_index n, double tolerance,
                                  double *out, bool *flags, void *space, sf_poller *poller);

/* Only `eliminate` is there in float32 too. Those with a poller can return SF_INTERRUPTED. */
typedef struct {
    sf_status (*eliminate)(sf_triangle a, sf_index count, void *work);
    sf_index (*find_columns)(const sf_design *d, sf_group *groups, sf_index count,
                             sf_index n_global, sf_index *found, sf_index *marks);
    sf_status (*eliminate_groups)(const sf_design *d, sf_priors priors, const sf_group *groups,
                                  sf_index count, sf_contribution out, const sf_index *slots,
                                  sf_index n_global, bool stiff, sf_report *report, void *space,
                                  sf_poller *poller);
    sf_status (*absorb)(sf_contribution to, sf_contribution from, const sf_index *places,
                        sf_index seed, void *space, sf_poller *poller);
    sf_status (*factor_contribution)(sf_contribution s, sf_index count, bool squared,
                                     sf_report *report, void *space, sf_poller *poller);
    sf_status (*substitute_groups)(const sf_group *groups, sf_index count, double *x, bool *dropped,
                                   double *log_pivots, void *space, sf_poller *poller);
    void (*invert_globals)(sf_triangle r, sf_matrix z, void *space);
    sf_status (*all_deviations)(sf_tree tree, double *out, double *products, void *space,
                                sf_index room, sf_poller *poller);
    sf_status (*covariances)(sf_tree tree, const sf_index *rows, sf_index height,
                             const sf_index *columns, sf_index width, sf_index count, double *out,
                             void *space, sf_index room, sf_poller *poller);
    sf_status (*eliminate_stiffly)(const sf_design *d, sf_priors priors, const sf_group *groups,
                                   sf_index count, sf_pile out, const sf_index *slots,
                                   sf_index n_global, double *slack, void *space,
                                   sf_poller *poller);
    void (*clear_residues)(const sf_group *groups, sf_index count, double *sizes);
    sf_status (*inverse_row)(const sf_group *g, sf_index j, sf_triangle top, const bool *held,
                             double *own, double *global, void *space, sf_poller *poller);
    sf_status (*fitted_covariances)(sf_tree tree, const sf_design *d, const sf_index *groups,
                                    const sf_index *segments, sf_index count, sf_index b,
                                    sf_index widest, double *out, void *space, sf_poller *poller);
    sf_whitening whiten_priors, whiten_weights;
} sf_multigroup_kernels;

/* The order of a group's front. */
static inline sf_index sf_front_order(const sf_group *g)
{
    return g->size + g->next + g->locals + g->globals + 1;
}

/* The numbers in the first `count` rows of a packed triangle of that order. */
static inline sf_index sf_node_size(sf_index count, sf_index order)
{
    return count * order - count * (count - 1) / 2;
}

static inline sf_index sf_factor_size(const sf_group *g)
{
    return g->segments * sf_node_size(g->size, sf_front_order(g)) +
           sf_node_size(g->locals, g->locals + g->globals + 1);
}

_Static_assert(SF_PANEL <= 2 * SF_BATCH, "factoring a contribution takes a panel");

/* Scratch to absorb into a contribution of that order, or to factor one. */
static inline sf_index sf_contribution_space(sf_index order)
{
    return (2 * SF_BATCH + 2) * sf_round_up(order, SF_WIDEST_VECTOR) + SF_WIDEST_VECTOR;
}

/* Groups are eliminated in chunks, each into a contribution of its own, unless its order is above
 * this.
 */
enum { SF_CHUNKED_ORDER = 2048 };

/* Scratch to eliminate groups whose largest front, and whose contribution, have these orders. */
static inline sf_index sf_front_space(sf_index front, sf_index contribution, sf_index n_global)
{
    sf_index own = contribution > SF_CHUNKED_ORDER ? 0 : contribution;
    return sf_contribution_space(front > contribution ? front : contribution) +
           sf_node_size(front, front) + sf_node_size(own, own) +
           (SF_ERROR_VECTORS + 5) * (front + own + 4 * SF_WIDEST_VECTOR) + n_global;
}

/* More of that scratch, if the priors have exact rows. */
static inline sf_index sf_ties_space(sf_priors priors)
{
    sf_index l = priors.local.rows.columns, s = 2 * priors.last.rows.columns, n = l > s ? l : s;
    bool any = priors.local.exact || priors.inner.exact || priors.last.exact;
    return any ? sf_node_size(n, n) + SF_WIDEST_VECTOR : 0;
}

static inline sf_index sf_whitening_space(sf_index n)
{
    return (n + 4) * sf_round_up(2 * n, SF_WIDEST_VECTOR) + SF_WIDEST_VECTOR;
}

/* Besides the most that a group needs of sf_loadings_space. */
static inline sf_index sf_fitted_space(sf_index b, sf_index n_global, sf_index widest)
{
    return (b + 3) * sf_round_up(n_global + 2 * widest, SF_WIDEST_VECTOR) + SF_WIDEST_VECTOR;
}

static inline sf_index sf_stiff_front_space(sf_index front, sf_index contribution,
                                            sf_index n_global)
{
    return sf_pile_size(front, front) + sf_pile_size(2, front + contribution) + n_global;
}

static inline sf_index sf_loadings_size(const sf_group *g)
{
    return (g->locals + g->segments * g->size) * (sf_front_order(g) - 1);
}

/* Scratch to fill that. */
static inline sf_index sf_loadings_space(const sf_group *g)
{
    sf_index width = sf_round_up(sf_front_order(g) + 2 * g->size, SF_WIDEST_VECTOR);
    return (3 * g->locals + 5 * g->size + 8) * width + SF_WIDEST_VECTOR;
}

/* The products that a group's deviations save if z z' is at hand, for n global parameters; see
 * deviations.c. Fetching an entry of it counts as 64. */
static inline double sf_block_saving(const sf_group *g, sf_index n)
{
    double rows = (double)(g->locals + g->segments * g->size), c = (double)g->globals;
    return c * (rows * ((double)n - c - 64) - 64 * c) / 2;
}

enum { SF_BLOCK_ROWS = 64 }; /* of the loadings, which meet a group's part of z z' at once */

static inline sf_index sf_block_space(const sf_group *g)
{
    return (g->globals + SF_BLOCK_ROWS + 1) * sf_round_up(g->globals, SF_WIDEST_VECTOR);
}

/* Room for z z', and to form it. */
static inline sf_index sf_products_size(sf_index n)
{
    return sf_node_size(n, n) + sf_panel_size(n, n);
}
#endif
