/* Which kernel sets this machine can run. */
#include "kernels.h"
#include "sqrtfilt.h"

#include <string.h>

extern const sf_kernels sf_baseline_f64, sf_baseline_f32;

#if defined(__x86_64__)
#include <cpuid.h>

extern const sf_kernels sf_avx2_f64, sf_avx2_f32, sf_avx512_f64, sf_avx512_f32;

static const sf_kernels *const sets[SF_ISA_COUNT][2] = {
    {&sf_baseline_f64, &sf_baseline_f32},
    {&sf_avx2_f64, &sf_avx2_f32},
    {&sf_avx512_f64, &sf_avx512_f32},
};

static bool has_all(unsigned bits, unsigned wanted)
{
    return (bits & wanted) == wanted;
}

/* A CPU may have registers that the operating system does not save; XCR0 lists those it does. */
static unsigned saved_registers(void)
{
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}

bool sf_isa_available(sf_isa isa)
{
    enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 };
    unsigned a, b, c, d;
    if (isa == SF_BASELINE)
        return true;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return false;
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2))
        return false;
    if (isa == SF_AVX2)
        return has_all(saved_registers(), YMM_STATE);
    return has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) &&
           has_all(saved_registers(), ZMM_STATE);
}
#else
static const sf_kernels *const sets[SF_ISA_COUNT][2] = {{&sf_baseline_f64, &sf_baseline_f32}};

bool sf_isa_available(sf_isa isa)
{
    return isa == SF_BASELINE;
}
#endif

const sf_kernels *sf_kernel_set(sf_isa isa, bool single)
{
    return sets[isa][single];
}

static const void *open_table(const char *name, bool single)
{
    for (int isa = SF_ISA_COUNT - 1; isa >= 0; isa--)
        if (sf_isa_available(isa) &&
            (!name || strcmp(name, ((const sqrtfilt_f64 *)sets[isa][0]->public_table)->isa) == 0))
            return sets[isa][single]->public_table;
    return NULL;
}

const sqrtfilt_f64 *sqrtfilt_open_f64(const char *isa)
{
    return open_table(isa, false);
}

const sqrtfilt_f32 *sqrtfilt_open_f32(const char *isa)
{
    return open_table(isa, true);
}

const char *sf_compiler(void)
{
#if defined(__clang__)
    return "clang " __clang_version__;
#else
    return "gcc " __VERSION__;
#endif
}
