/* The kernel for x86 CPUs with AVX2 and FMA. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "sweep.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define UNROLL 2
#define VECTOR_SQRT _mm256_sqrt_pd
#define VECTOR_MAX _mm256_max_pd
#define KERNEL sweep_avx2
#define UPDATE update_avx2
#include "kernel.h"
#include "update.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
