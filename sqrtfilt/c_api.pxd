# The packed kernels for Cython callers. sqrtfilt.h, in sqrtfilt.get_include(), describes them.
from libc.stdint cimport int64_t


cdef extern from "sqrtfilt.h" nogil:
    ctypedef int64_t sqrtfilt_status
    int SQRTFILT_CODE(sqrtfilt_status status)
    int64_t SQRTFILT_INDEX(sqrtfilt_status status)

    enum:
        SQRTFILT_API_VERSION
        SQRTFILT_OK, SQRTFILT_INDEFINITE, SQRTFILT_INACCURATE, SQRTFILT_SINGULAR
        SQRTFILT_OVERFLOW, SQRTFILT_NOT_FINITE, SQRTFILT_BAD_ARGUMENT, SQRTFILT_NO_ROOM
        SQRTFILT_COLUMNS, SQRTFILT_TRANSPOSE, SQRTFILT_ACCEPT_LOSS

    ctypedef struct sqrtfilt_f64:
        int version
        const char *isa
        int64_t (*work_size)(int64_t n, int64_t rows) noexcept nogil
        int64_t (*backup_size)(int64_t n) noexcept nogil
        sqrtfilt_status (*relayout)(double *r, int64_t n, int options) noexcept nogil
        sqrtfilt_status (*cholesky)(double *a, int64_t n, int options, double *work,
            int64_t room) noexcept nogil
        sqrtfilt_status (*eliminate)(double *a, int64_t n, int options, int64_t count, double *work,
            int64_t room) noexcept nogil
        sqrtfilt_status (*update)(double *r, int64_t n, int options, const double *rows,
            int64_t count, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*downdate)(double *r, int64_t n, int options, const double *rows,
            int64_t count, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*solve)(const double *r, int64_t n, int options, double *b, int64_t count,
            double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*invert)(double *r, int64_t n, int options, double *work,
            int64_t room) noexcept nogil
        sqrtfilt_status (*src_update)(double *s, int64_t n, int options, const double *h,
            double variance, double *gain, double *total, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*src_downdate)(double *s, int64_t n, int options, const double *h,
            double variance, double *gain, double *total, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_update)(double *ud, int64_t n, int options, const double *h,
            double variance, double *gain, double *total, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_downdate)(double *ud, int64_t n, int options, const double *h,
            double variance, double *gain, double *total, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_rank_one)(double *ud, int64_t n, int options, const double *a,
            double c, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*permute)(double *r, int64_t n, int options, const int64_t *order,
            int64_t count, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*src_permute)(double *s, int64_t n, int options, const int64_t *order,
            int64_t count, double *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_permute)(double *ud, int64_t n, int options, const int64_t *order,
            int64_t count, double *work, int64_t room) noexcept nogil

    ctypedef struct sqrtfilt_f32:
        int version
        const char *isa
        int64_t (*work_size)(int64_t n, int64_t rows) noexcept nogil
        int64_t (*backup_size)(int64_t n) noexcept nogil
        sqrtfilt_status (*relayout)(float *r, int64_t n, int options) noexcept nogil
        sqrtfilt_status (*cholesky)(float *a, int64_t n, int options, float *work,
            int64_t room) noexcept nogil
        sqrtfilt_status (*eliminate)(float *a, int64_t n, int options, int64_t count, float *work,
            int64_t room) noexcept nogil
        sqrtfilt_status (*update)(float *r, int64_t n, int options, const float *rows,
            int64_t count, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*downdate)(float *r, int64_t n, int options, const float *rows,
            int64_t count, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*solve)(const float *r, int64_t n, int options, float *b, int64_t count,
            float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*invert)(float *r, int64_t n, int options, float *work,
            int64_t room) noexcept nogil
        sqrtfilt_status (*src_update)(float *s, int64_t n, int options, const float *h,
            double variance, float *gain, double *total, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*src_downdate)(float *s, int64_t n, int options, const float *h,
            double variance, float *gain, double *total, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_update)(float *ud, int64_t n, int options, const float *h,
            double variance, float *gain, double *total, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_downdate)(float *ud, int64_t n, int options, const float *h,
            double variance, float *gain, double *total, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_rank_one)(float *ud, int64_t n, int options, const float *a, double c,
            float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*permute)(float *r, int64_t n, int options, const int64_t *order,
            int64_t count, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*src_permute)(float *s, int64_t n, int options, const int64_t *order,
            int64_t count, float *work, int64_t room) noexcept nogil
        sqrtfilt_status (*ud_permute)(float *ud, int64_t n, int options, const int64_t *order,
            int64_t count, float *work, int64_t room) noexcept nogil


cdef extern from "sqrtfilt.h":
    const sqrtfilt_f64 *sqrtfilt_import_f64() except NULL
    const sqrtfilt_f32 *sqrtfilt_import_f32() except NULL
