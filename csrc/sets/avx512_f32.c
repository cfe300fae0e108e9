#define KERNEL_SET sf_avx512_f32
#define VECTOR_BYTES 64
#define REAL_BYTES 4
#include "../kernel_set.h"
