/* The kernels for reordering the parameters of a factor. */
#ifndef SQRTFILT_PERMUTE_KERNELS_H
#define SQRTFILT_PERMUTE_KERNELS_H
#include "../platform/descriptions.h"

typedef struct {
    bool (*can_permute)(sf_triangle t, sf_form form, sf_index from, sf_index to);
    void (*permute)(sf_triangle t, sf_form form, const sf_index *order, sf_index count,
                    sf_method method, void *work);
} sf_permute_kernels;
#endif
