#define KERNEL_SET sf_baseline_f64
#define VECTOR_BYTES 16
#define REAL_BYTES 8
#include "../kernel_set.h"
