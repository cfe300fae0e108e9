/* How arrays, methods and failures are described to every kernel, and the usual sizes of scratch.
 */
#ifndef SQRTFILT_PLATFORM_DESCRIPTIONS_H
#define SQRTFILT_PLATFORM_DESCRIPTIONS_H
#include <stdbool.h>
#include <stdint.h>

typedef int64_t sf_index;

/* An upper triangle of order n, stored as lines that are its rows or its columns. Line i + 1
 * starts stride + i * growth numbers after line i, counting each line from its index 0 whether
 * or not that entry is stored:
 *
 *     row-packed     stride n - 1, growth -1
 *     column-packed  stride 1,     growth +1
 *     dense          stride ld,    growth  0 */
typedef struct {
    void *data;
    sf_index n, stride, growth;
    bool by_rows;
} sf_triangle;

/* Rows to add to or take from a factor. Steps count numbers, not bytes. */
typedef struct {
    const void *data;
    sf_index count, row_step, column_step;
    const void *rhs;     /* if not NULL, the last column is this vector and is not in data */
    const double *scale; /* if not NULL, row l is multiplied by scale[l]; 0 ignores its rhs */
} sf_rows;

typedef enum {
    SF_AUTO,
    SF_GIVENS,
    SF_HOUSEHOLDER,
    SF_AGEE_TURNER,
    SF_CHOLESKY,
    SF_HYPERBOLIC,
    SF_ORTHOGONAL,
} sf_method;

typedef enum {
    SF_OK,
    SF_INDEFINITE, /* the result would be indefinite, or singular to within rounding */
    SF_INACCURATE, /* more than half the digits would be lost */
    SF_SINGULAR,   /* a zero pivot */
    SF_OVERFLOW,
    SF_ASYMMETRIC,
    SF_NOT_FINITE,
    SF_CONTRADICTION, /* an exact observation denies what is known exactly */
    SF_INTERRUPTED,
    SF_NO_ROOM,
    SF_STIFF, /* the work must be done again in tracked numbers */
} sf_code;

typedef struct {
    sf_code code;
    sf_index row, column; /* where it went wrong */
} sf_status;

/* A long call asks `stop` every few hundredths of a second. */
typedef struct sf_poller {
    double work;
    bool (*stop)(struct sf_poller *self);
} sf_poller;

typedef enum {
    SF_INFORMATION, /* R, or [R z; 0 e], by rows */
    SF_ROOT,        /* S with P = S S', by columns */
    SF_UD,          /* U with D on its diagonal, by columns */
} sf_form;

/* Row-major. It is padded if each row has zeros up to the end of a cache line. */
typedef struct {
    void *data;
    sf_index rows, columns, step;
} sf_matrix;

/* Numbers of either precision, with a row for each time. Steps count numbers. */
typedef struct {
    void *data;
    sf_index row_step, column_step;
    bool single;
} sf_series;

enum {
    SF_WIDEST_VECTOR = 16, /* numbers in a register, over all kernel sets */
    SF_WIDEST_STRIP = 48,  /* columns solved at once, likewise */
    SF_CACHE_LINE = 64,    /* bytes */
    SF_BATCH = 96,         /* rows reflected at once */
};

static inline sf_index sf_round_up(sf_index n, sf_index unit)
{
    return (n + unit - 1) / unit * unit;
}

/* Scratch to add or remove `rows` rows at once. A method that works a row at a time touches one
 * vector of it, or three to judge a doubtful downdate. */
static inline sf_index sf_work_size(sf_index n, sf_index rows)
{
    sf_index vectors = (rows < SF_BATCH ? rows : SF_BATCH) + 1;
    return (vectors < 3 ? 3 : vectors) * sf_round_up(n, SF_WIDEST_VECTOR) + SF_WIDEST_VECTOR;
}

/* Scratch for the kernels that ask for a strip, or for a few vectors. */
static inline sf_index sf_strip_size(sf_index n)
{
    return sf_work_size(n, SF_WIDEST_STRIP - 1);
}

static inline sf_index sf_backup_size(sf_index n)
{
    return n * (n + 1) / 2 + 3 * n;
}

static inline sf_triangle sf_packed(void *data, sf_index n, bool by_rows)
{
    sf_triangle r = {data, n, by_rows ? n - 1 : 1, by_rows ? -1 : 1, by_rows};
    return r;
}

static inline sf_triangle sf_dense(void *data, sf_index n, sf_index stride, bool by_rows)
{
    sf_triangle r = {data, n, stride, 0, by_rows};
    return r;
}
#endif
