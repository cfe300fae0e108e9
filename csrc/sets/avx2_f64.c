#define KERNEL_SET sf_avx2_f64
#define VECTOR_BYTES 32
#define REAL_BYTES 8
#include "../kernel_set.h"
