/* What the C layer offers to Cython: for each precision and instruction set, a table of kernels for
 * each job. A kernel and its scratch are described where it is defined. Kernels keep no state, and
 * allocate only through platform/threads.h. */
#ifndef SQRTFILT_KERNELS_H
#define SQRTFILT_KERNELS_H
#include "bank/kernels.h"
#include "conditioning/kernels.h"
#include "filter/kernels.h"
#include "multigroup/kernels.h"
#include "permute/kernels.h"
#include "recursive/kernels.h"
#include "smooth/kernels.h"
#include "statespace/kernels.h"
#include "stiff/kernels.h"
#include "triangle/kernels.h"
#include "update/kernels.h"

typedef struct {
    sf_index bytes; /* in one number */
    double epsilon;
    double safe_abs_sum; /* no kernel overflows while the magnitudes of its inputs add up to less */
    double safe_square;  /* nor does a permutation while the trace of P is less */

    const sf_triangle_kernels *triangle;
    const sf_conditioning_kernels *conditioning;
    const sf_update_kernels *update;
    const sf_permute_kernels *permute;
    const sf_stiff_kernels *stiff;
    const sf_filter_kernels *filter;
    const sf_bank_kernels *bank;
    const sf_multigroup_kernels *multigroup;
    const sf_smooth_kernels *smooth; /* these three are NULL in float32 */
    const sf_recursive_kernels *recursive;
    const sf_statespace_kernels *statespace;
    const void *public_table; /* of sqrtfilt.h */
} sf_kernels;

typedef enum { SF_BASELINE, SF_AVX2, SF_AVX512, SF_ISA_COUNT } sf_isa;

/* Whether both the CPU and the operating system can run this instruction set. */
bool sf_isa_available(sf_isa isa);
const sf_kernels *sf_kernel_set(sf_isa isa, bool single);
const char *sf_compiler(void);
#endif
