/* Checks every function of sqrtfilt.h against plain loops, with no Python. Compile it with the
 * sources in csrc/, and with -DSINGLE for float32. Its argument, if any, names the kernel set. */
#include "sqrtfilt.h"

#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef SINGLE
typedef float real;
static const sqrtfilt_f32 *sf;
#define OPEN sqrtfilt_open_f32
#define EPSILON FLT_EPSILON
#define LARGEST FLT_MAX
#else
typedef double real;
static const sqrtfilt_f64 *sf;
#define OPEN sqrtfilt_open_f64
#define EPSILON DBL_EPSILON
#define LARGEST DBL_MAX
#endif

enum { MOST = 140, ROWS = 11, ROOM = 4 * MOST * MOST };
enum { R_ROWS, R_COLUMNS, ROOT, UD };

static real t[MOST * MOST], old[MOST * MOST], rows[ROWS * MOST], work[ROOM];
static double a[MOST][MOST];
static int n, form, passed, failed;

#define CHECK(condition) check(condition, #condition, __LINE__)
#define EXPECT(call, code, index) CHECK((call) == (code) + 256 * (int64_t)(index))
#define RUN(call) EXPECT(call, SQRTFILT_OK, 0)

static void check(int sound, const char *text, int line)
{
    sound ? passed++ : failed++;
    if (!sound)
        printf("line %d, n = %d, form %d: %s\n", line, n, form, text);
}

static double uniform(void)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (double)(state >> 11) * 0x1p-52 - 1;
}

static real *at(int i, int j)
{
    return t + (form == R_ROWS ? i * n - i * (i + 1) / 2 + j : j * (j + 1) / 2 + i);
}

/* An entry of R'R, S S' or U D U'. */
static double product(int i, int j)
{
    double sum = 0;
    for (int k = 0; k < n; k++)
        if (form < ROOT && k <= i && k <= j)
            sum += (double)*at(k, i) * *at(k, j);
        else if (form == ROOT && k >= i && k >= j)
            sum += (double)*at(i, k) * *at(j, k);
        else if (form == UD && k >= i && k >= j)
            sum += (double)*at(k, k) * (k > i ? *at(i, k) : 1) * (k > j ? *at(j, k) : 1);
    return sum;
}

/* The matrices here have norms near 1, and are well conditioned. */
static int is_close(double actual, double expected)
{
    return fabs(actual - expected) <= 15 * (n + ROWS) * EPSILON;
}

static int factors_a(const int64_t *order)
{
    int close = 1;
    for (int i = 0; i < n; i++)
        for (int j = i; j < n; j++)
            close &= is_close(product(i, j), order ? a[order[i]][order[j]] : a[i][j]);
    return close;
}

static void add_outer(double weight, const real *v)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            a[i][j] += weight * v[i] * v[j];
}

static void start(void)
{
    for (int j = 0; j < n; j++)
        for (int i = 0; i <= j; i++)
            *at(i, j) = (real)((i == j) + uniform() / (2 * sqrt(n + 1)));
    for (int i = 0; i < n * n; i++)
        a[i / n][i % n] = product(i / n, i % n);
    for (int k = 0; k < ROWS * n; k++)
        rows[k] = (real)(uniform() / sqrt(n + ROWS));
}

static void check_information(void)
{
    int layout = form == R_COLUMNS ? SQRTFILT_COLUMNS : 0;
    for (int count = 1; count <= ROWS; count += ROWS - 1)
        for (int sign = 1; sign >= -1; sign -= 2) {
            int64_t room = sf->work_size(n, count) + (sign < 0 && count > 1) * sf->backup_size(n);
            work[room] = 77;
            RUN((sign > 0 ? sf->update : sf->downdate)(t, n, layout, rows, count, work, room));
            for (int l = 0; l < count; l++)
                add_outer(sign, rows + l * n);
            CHECK(factors_a(NULL) && work[room] == 77);
        }

    memcpy(old, rows, sizeof(rows));
    RUN(sf->solve(t, n, layout | SQRTFILT_TRANSPOSE, old, ROWS, work, ROOM));
    RUN(sf->solve(t, n, layout, old, ROWS, work, ROOM));
    int close = 1;
    for (int k = 0; k < n * ROWS; k++) {
        double sum = 0;
        for (int j = 0; j < n; j++)
            sum += a[k / ROWS][j] * old[j * ROWS + k % ROWS];
        close &= is_close(sum, rows[k]);
    }
    CHECK(close);

    real last = *at(n - 1, n - 1);
    RUN(sf->invert(t, n, layout, work, ROOM));
    CHECK(is_close(*at(n - 1, n - 1) * last, 1));
    RUN(sf->invert(t, n, layout, work, ROOM));
    RUN(sf->relayout(t, n, layout));
    form ^= 1;
    CHECK(factors_a(NULL));
    RUN(sf->relayout(t, n, layout ^ SQRTFILT_COLUMNS));
    form ^= 1;

    int count = form == R_ROWS ? n / 2 : 0;
    for (int j = 0; j < n; j++)
        for (int i = 0; i <= j; i++)
            *at(i, j) = (real)a[i][j];
    if (count > 0)
        RUN(sf->eliminate(t, n, 0, count, work, ROOM));
    RUN(sf->cholesky(at(count, count), n - count, layout, work, ROOM));
    CHECK(factors_a(NULL));
}

static void check_covariance(void)
{
    real gain[MOST];
    double total;
    RUN((form == UD ? sf->ud_update : sf->src_update)(t, n, 0, rows, 2, gain, &total, work, ROOM));
    add_outer(-total, gain);
    CHECK(factors_a(NULL) && total > 2);
    RUN((form == UD ? sf->ud_downdate : sf->src_downdate)(t, n, 0, rows, 2, NULL, NULL, work,
                                                          ROOM));
    add_outer(total, gain);
    CHECK(factors_a(NULL));
    if (form == UD) {
        RUN(sf->ud_rank_one(t, n, 0, rows, 0.5, work, ROOM));
        add_outer(0.5, rows);
        CHECK(factors_a(NULL));
    }
}

static void check_permutation(void)
{
    int64_t order[MOST];
    for (int i = 0; i < n; i++) {
        int j = (int)((uniform() + 1) / 2 * (i + 1));
        order[i] = j < i ? order[j] : i, order[j] = i;
    }
    int layout = form == R_COLUMNS ? SQRTFILT_COLUMNS : 0;
    RUN((form == UD     ? sf->ud_permute
         : form == ROOT ? sf->src_permute
                        : sf->permute)(t, n, layout, order, n, work, sf->work_size(n, 1)));
    CHECK(factors_a(order));
}

static void check_failures(void)
{
    const real identity[] = {1, 0, 1}, both[] = {0.6f, 0, 0.9f, 0}, most[] = {0, 1 - 512 * EPSILON};
    const real lost[] = {0, NAN}, huge[] = {LARGEST, 0, LARGEST, 0}, zero[] = {1, 0, 0};
    const int64_t twice[] = {1, 1};
    int64_t size = sf->work_size(n = 2, 2);
    memcpy(t, identity, sizeof(identity));
    EXPECT(sf->downdate(t, 2, 0, both, 2, work, ROOM), SQRTFILT_INDEFINITE, 0);
    EXPECT(sf->downdate(t, 2, 0, both, 2, work, size), SQRTFILT_NO_ROOM, size + sf->backup_size(2));
    EXPECT(sf->downdate(t, 2, 0, most, 1, work, ROOM), SQRTFILT_INACCURATE, 1);
    EXPECT(sf->update(t, 2, 0, both, 2, NULL, ROOM), SQRTFILT_NO_ROOM, size);
    EXPECT(sf->update(t, 2, 0, lost, 1, work, ROOM), SQRTFILT_NOT_FINITE, 3);
    EXPECT(sf->update(t, 2, 0, huge, 2, work, ROOM), SQRTFILT_OVERFLOW, 0);
    EXPECT(sf->update(t, -1, 0, both, 1, work, ROOM), SQRTFILT_BAD_ARGUMENT, 1);
    EXPECT(sf->update(t, 2, SQRTFILT_TRANSPOSE, both, 1, work, ROOM), SQRTFILT_BAD_ARGUMENT, 2);
    EXPECT(sf->update(t, 2, 0, NULL, 1, work, ROOM), SQRTFILT_BAD_ARGUMENT, 3);
    EXPECT(sf->update(t, 2, 0, both, -1, work, ROOM), SQRTFILT_BAD_ARGUMENT, 4);
    EXPECT(sf->permute(t, 2, 0, twice, 2, work, ROOM), SQRTFILT_BAD_ARGUMENT, 3);
    EXPECT(sf->ud_update(t, 2, 0, both, -1, NULL, NULL, work, ROOM), SQRTFILT_BAD_ARGUMENT, 4);
    EXPECT(sf->src_downdate(t, 2, 0, both, 0.1, NULL, NULL, work, ROOM), SQRTFILT_INDEFINITE, 0);
    EXPECT(sf->ud_rank_one(t, 2, 0, both, -9, work, ROOM), SQRTFILT_INDEFINITE, 0);
    EXPECT(sf->solve(zero, 2, 0, rows, 1, work, ROOM), SQRTFILT_SINGULAR, 1);
    CHECK(memcmp(t, identity, sizeof(identity)) == 0);

    RUN(sf->downdate(t, 2, SQRTFILT_ACCEPT_LOSS, most, 1, work, ROOM));
    RUN(sf->ud_update(t, 2, 0, most, 0, NULL, NULL, work, ROOM));
    RUN(sf->update(t, 2, 0, huge, 1, work, ROOM));
    CHECK(t[0] == LARGEST && t[2] == 0);
    RUN(sf->update(NULL, 0, 0, NULL, 0, work, ROOM));
}

int main(int count, char **arguments)
{
    if (!(sf = OPEN(count > 1 ? arguments[1] : NULL))) {
        puts("this machine cannot run that kernel set");
        return 2;
    }
    CHECK(sf->version >= SQRTFILT_API_VERSION && OPEN("sse9") == NULL);
    for (n = 1; n <= MOST; n += n < 52 ? 1 : 44)
        for (form = R_ROWS; form <= UD; form++) {
            start();
            form < ROOT ? check_information() : check_covariance();
            check_permutation();
        }
    check_failures();
    printf("%s: %d passed, %d failed\n", sf->isa, passed, failed);
    return failed > 0;
}
