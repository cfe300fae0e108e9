/* Blocks [c s; -s c] of F that turn by a multiple of a right angle, but for the rounding error in c
 * or s. A diffuse state would be observed through that error. */
#ifndef SQRTFILT_FILTER_TURNS_C
#define SQRTFILT_FILTER_TURNS_C
#include "../platform/simd.h"

/* Whether a contiguous F, which came in that precision, has any. If it `changes`, each such error
 * becomes zero. */
static bool settle_turns(void *matrix, index_t n, double precision, bool changes)
{
    enum { TURN_ERRORS = 64 }; /* units of rounding, in the sine of a multiple of pi */
    real *f = matrix;
    bool found = false;
    for (index_t i = 0; i < n; i++) {
        real a = f[i * n + i], size = magnitude(a);
        /* A slow turn that is given in float32 is no error. */
        real tolerance = (real)(TURN_ERRORS * (a > precision * TURN_ERRORS ? 0x1p-52 : precision));
        real least = tolerance * size, most = size / tolerance;
        lanes any = {0};
        for (index_t k = 0; k < i; k += LANES) {
            vec b = magnitudes(load_span(f + i * n + k, 0, i - k));
            any |= (b > 0) & ((b <= least) | (b >= most));
        }
        for (index_t j = a != 0 && any_lane(any) ? 0 : i; j < i; j++) {
            real b = f[i * n + j], c = f[j * n + i], s = magnitude(b);
            real error = tolerance * larger(size, s);
            if (b == 0 || c == 0 || (b < 0) == (c < 0) || (s > least && s < most) ||
                !(magnitude(b + c) <= fmin(error, s / 2) && magnitude(a - f[j * n + j]) <= error))
                continue;
            found = true;
            if (changes)
                f[i * n + (s < size ? j : i)] = f[j * n + (s < size ? i : j)] = 0;
        }
    }
    return found;
}
#endif
