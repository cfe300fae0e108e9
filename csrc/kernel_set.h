/* All the kernels as one translation unit. Each file in sets/ compiles it for one precision
 * (REAL_BYTES) and one instruction set (VECTOR_BYTES), and exports only the table KERNEL_SET. */
#ifndef KERNEL_SET /* for an editor, or a check of the syntax */
#define KERNEL_SET sf_baseline_f64
#include "platform/real.h"
#endif

#include "kernels.h"
#include "platform/threads.h"
#include "sqrtfilt.h"

/* These come before the instruction set is chosen, so that it applies to our own code alone. */
#include <float.h>
#include <math.h>
#include <string.h>

#if VECTOR_BYTES == 16 || defined(__x86_64__)

#if VECTOR_BYTES > 16
#include <immintrin.h>
#if defined(_MSC_VER) /* Clang before 19 then leaves out what the command line has not enabled. */
#include <smmintrin.h>

#include <avxintrin.h>

#include <avx2intrin.h>
#include <avx512fintrin.h>
#include <fmaintrin.h>

#include <avx512dqintrin.h>
#endif
#if defined(__clang__) && VECTOR_BYTES == 64
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma"))),        \
                             apply_to = function)
#elif defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VECTOR_BYTES == 64
#pragma GCC target("avx512f,avx512dq,avx512vl,avx2,fma")
#else
#pragma GCC target("avx2,fma")
#endif
#endif

/* Each file includes what it uses, so these may come in any order. */
#include "api/public.c"
#include "bank/kernels.c"
#include "conditioning/kernels.c"
#include "filter/kernels.c"
#include "multigroup/kernels.c"
#include "permute/kernels.c"
#include "stiff/kernels.c"
#include "triangle/kernels.c"
#include "update/kernels.c"
#if REAL_BYTES == 8
#include "recursive/kernels.c"
#include "smooth/kernels.c"
#include "statespace/kernels.c"
#endif

#if VECTOR_BYTES > 16 && defined(__clang__)
#pragma clang attribute pop
#endif

const sf_kernels KERNEL_SET = {
    .bytes = REAL_BYTES,
    .epsilon = EPSILON,
    .safe_abs_sum = SAFE_ABS_SUM,
    .safe_square = SQUARE_MAX,
    .triangle = &TRIANGLE,
    .conditioning = &CONDITIONING,
    .update = &UPDATE,
    .permute = &PERMUTE,
    .stiff = &STIFF_KERNELS,
    .filter = &FILTER,
    .bank = &BANK,
    .multigroup = &MULTIGROUP,
    .public_table = &PUBLIC,
#if REAL_BYTES == 8
    .smooth = &SMOOTH,
    .recursive = &RECURSIVE,
    .statespace = &STATESPACE,
#endif
};

#endif
