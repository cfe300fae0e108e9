/* The kernels for dense steps on a triangle. */
#ifndef SQRTFILT_TRIANGLE_KERNELS_H
#define SQRTFILT_TRIANGLE_KERNELS_H
#include "../platform/descriptions.h"

/* Rows or columns that a large triangle takes in one pass through memory. It is a multiple of every
 * strip's width. */
enum { SF_PANEL = 4 * SF_WIDEST_STRIP };

typedef struct {
    double log; /* of the product of the pivots that are not zero */
    sf_index zeros;
} sf_determinant;

typedef struct {
    double (*abs_sum)(sf_triangle r);
    double (*rows_abs_sum)(sf_rows rows, sf_index n);
    bool (*is_diagonal)(sf_triangle r);
    sf_determinant (*log_determinant)(sf_triangle r);
    double (*trace)(sf_triangle s, sf_form form);
    void (*copy)(sf_triangle to, sf_triangle from);
    void (*scale)(sf_triangle r, double factor);
    void (*make_pivots_positive)(sf_triangle r);
    void (*make_columns_positive)(sf_triangle s);
    void (*relayout)(void *packed, sf_index n, bool to_rows);
    sf_status (*symmetrize)(sf_triangle to, const void *dense, double tolerance, void *work);
    void (*multiply)(sf_matrix out, sf_matrix a, sf_matrix b, bool upper);
    sf_status (*cholesky)(sf_triangle a, void *work);
    sf_status (*solve)(sf_triangle r, bool transpose, void *b, sf_index count, void *work);
    sf_status (*cholesky_by_panels)(sf_triangle a, void *work);
    sf_status (*solve_by_panels)(sf_triangle r, bool transpose, void *b, sf_index count,
                                 void *work);
    sf_status (*estimate)(sf_triangle r, void *x);
    void (*set_estimate)(sf_triangle r, const void *x, bool add);
    sf_status (*invert)(sf_triangle r, void *work);
    sf_status (*deviations)(sf_triangle r, sf_form form, void *out, void *work);
    sf_status (*covariance)(sf_triangle r, sf_form form, const sf_index *which, sf_index count,
                            void *out, void *space);
} sf_triangle_kernels;

/* Scratch for a panel of vectors of n, or for `count` of them if that is less. */
static inline sf_index sf_panel_size(sf_index n, sf_index count)
{
    sf_index vectors = count < SF_PANEL ? sf_round_up(count, SF_WIDEST_STRIP) : SF_PANEL;
    return vectors * sf_round_up(n, SF_WIDEST_VECTOR) + SF_WIDEST_VECTOR;
}

static inline sf_index sf_covariance_size(sf_index n, sf_index count)
{
    sf_index depth = n < SF_PANEL ? n : SF_PANEL;
    return n * sf_round_up(count, SF_WIDEST_STRIP) + depth * sf_round_up(count, SF_WIDEST_VECTOR) +
           SF_WIDEST_VECTOR;
}
#endif
