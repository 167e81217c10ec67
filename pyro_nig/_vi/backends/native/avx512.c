/* The kernel for x86 CPUs with AVX-512. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "sweep.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define LANES 8
#define UNROLL 4
#define VECTOR_SQRT _mm512_sqrt_pd
#define VECTOR_MAX _mm512_max_pd
#define VECTOR_TOTAL _mm512_reduce_add_pd
#define KERNEL sweep_avx512
#define UPDATE update_avx512
#include "kernel.h"
#include "update.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
