/* The packed kernels of sqrtfilt, for C, C++ and Cython. The manual's "Compiled callers" has the
 * details and examples.
 *
 * In a Python extension, include this after Python.h, and get a table once with sqrtfilt_import_f64
 * or _f32. There is nothing to link. A plain program compiles the sources in csrc/, and calls
 * sqrtfilt_open_f64 or _f32.
 *
 * No function needs the GIL or keeps any state, and none allocates on one thread. */
#ifndef SQRTFILT_H
#define SQRTFILT_H

#include <stddef.h>
#include <stdint.h>

/* A later version only adds to the end of a table, so old callers keep working. */
#define SQRTFILT_API_VERSION 1

/* Zero, or a code with an index. */
typedef int64_t sqrtfilt_status;
#define SQRTFILT_CODE(status) ((int)((status) & 0xff))
#define SQRTFILT_INDEX(status) ((int64_t)(status) >> 8)

enum {
    SQRTFILT_OK = 0,
    SQRTFILT_INDEFINITE = 1,   /* the result would not be positive definite, at this column */
    SQRTFILT_INACCURATE = 2,   /* this column would lose more than half its digits */
    SQRTFILT_SINGULAR = 3,     /* this pivot is zero */
    SQRTFILT_OVERFLOW = 4,     /* the result is too large for its type */
    SQRTFILT_NOT_FINITE = 5,   /* this argument, counted from 0, holds NaN or infinity */
    SQRTFILT_BAD_ARGUMENT = 6, /* this argument is not allowed */
    SQRTFILT_NO_ROOM = 7       /* `room` must be at least the index */
};

/* Options, joined by |. A function refuses one that means nothing to it. */
enum {
    SQRTFILT_COLUMNS = 1,    /* R is packed by columns, not rows. S and UD always are */
    SQRTFILT_TRANSPOSE = 2,  /* solve with R' */
    SQRTFILT_ACCEPT_LOSS = 4 /* go ahead where the answer would be SQRTFILT_INACCURATE */
};

/* Each kernel does what its namesake in sqrtfilt.kernels does, to a packed upper triangle of order
 * n. `rows` is count x n and `b` is n x count, both contiguous by rows. `work` holds `room`
 * numbers. No two arrays may overlap. `gain` and `total` may be NULL.
 *
 * A failure changes nothing, except the triangle of `cholesky` and `eliminate`, and `b` or `gain`.
 */
/* clang-format off */
#define SQRTFILT_TABLE(real)                                                                       \
    int version;                                                                                   \
    const char *isa;                                                                               \
    int64_t (*work_size)(int64_t n, int64_t rows);                                                 \
    int64_t (*backup_size)(int64_t n);                                                             \
    sqrtfilt_status (*relayout)(real *r, int64_t n, int options);                                  \
    sqrtfilt_status (*cholesky)(real *a, int64_t n, int options, real *work, int64_t room);        \
    sqrtfilt_status (*eliminate)(real *a, int64_t n, int options, int64_t count, real *work,       \
                                 int64_t room);                                                    \
    sqrtfilt_status (*update)(real *r, int64_t n, int options, const real *rows, int64_t count,    \
                              real *work, int64_t room);                                           \
    sqrtfilt_status (*downdate)(real *r, int64_t n, int options, const real *rows, int64_t count,  \
                                real *work, int64_t room);                                         \
    sqrtfilt_status (*solve)(const real *r, int64_t n, int options, real *b, int64_t count,        \
                             real *work, int64_t room);                                            \
    sqrtfilt_status (*invert)(real *r, int64_t n, int options, real *work, int64_t room);          \
    sqrtfilt_status (*src_update)(real *s, int64_t n, int options, const real *h, double variance, \
                                  real *gain, double *total, real *work, int64_t room);            \
    sqrtfilt_status (*src_downdate)(real *s, int64_t n, int options, const real *h,                \
                                    double variance, real *gain, double *total, real *work,        \
                                    int64_t room);                                                 \
    sqrtfilt_status (*ud_update)(real *ud, int64_t n, int options, const real *h, double variance, \
                                 real *gain, double *total, real *work, int64_t room);             \
    sqrtfilt_status (*ud_downdate)(real *ud, int64_t n, int options, const real *h,                \
                                   double variance, real *gain, double *total, real *work,         \
                                   int64_t room);                                                  \
    sqrtfilt_status (*ud_rank_one)(real *ud, int64_t n, int options, const real *a, double c,      \
                                   real *work, int64_t room);                                      \
    sqrtfilt_status (*permute)(real *r, int64_t n, int options, const int64_t *order,              \
                               int64_t count, real *work, int64_t room);                           \
    sqrtfilt_status (*src_permute)(real *s, int64_t n, int options, const int64_t *order,          \
                                   int64_t count, real *work, int64_t room);                       \
    sqrtfilt_status (*ud_permute)(real *ud, int64_t n, int options, const int64_t *order,          \
                                  int64_t count, real *work, int64_t room);

typedef struct { SQRTFILT_TABLE(double) } sqrtfilt_f64;
typedef struct { SQRTFILT_TABLE(float) } sqrtfilt_f32;
/* clang-format on */

#ifdef __cplusplus
extern "C" {
#endif

/* For plain programs. `isa` is "baseline", "avx2", "avx512", or NULL for the best. They return NULL
 * for one that this machine cannot run. */
const sqrtfilt_f64 *sqrtfilt_open_f64(const char *isa);
const sqrtfilt_f32 *sqrtfilt_open_f32(const char *isa);

#ifdef __cplusplus
}
#endif

#ifdef Py_PYTHON_H
static inline const void *sqrtfilt_import_table(const char *name)
{
    const int *version = (const int *)PyCapsule_Import(name, 0);
    if (version == NULL || *version >= SQRTFILT_API_VERSION)
        return version;
    return PyErr_Format(PyExc_ImportError,
                        "this extension needs version %d of sqrtfilt's C interface, but finds "
                        "version %d; upgrade sqrtfilt",
                        SQRTFILT_API_VERSION, *version);
}

/* The kernels that the Python package has chosen. These two need the GIL. On failure they return
 * NULL, with an exception set. */
static inline const sqrtfilt_f64 *sqrtfilt_import_f64(void)
{
    return (const sqrtfilt_f64 *)sqrtfilt_import_table("sqrtfilt._C_API_F64");
}

static inline const sqrtfilt_f32 *sqrtfilt_import_f32(void)
{
    return (const sqrtfilt_f32 *)sqrtfilt_import_table("sqrtfilt._C_API_F32");
}
#endif

#endif
