/* The kernels for taking rows into R and out of it. */
#ifndef SQRTFILT_UPDATE_KERNELS_H
#define SQRTFILT_UPDATE_KERNELS_H
#include "../conditioning/kernels.h"

enum { SF_ROWS_A_ROUNDING = 32 }; /* reflectors round R about once for this many rows */

typedef struct {
    double (*update)(sf_triangle r, sf_rows rows, sf_method method, void *work);
    sf_status (*downdate)(sf_triangle r, sf_rows rows, sf_method method, sf_history history,
                          double *residual, void *work, void *backup);
    double (*clear_dependents)(sf_triangle r, sf_index count, sf_history history, void *work);
    sf_status (*border)(sf_triangle r, const void *column, sf_history history, double *margin,
                        void *work);
} sf_update_kernels;
#endif
