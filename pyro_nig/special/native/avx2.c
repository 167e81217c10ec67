/* The density for x86 CPUs with AVX2 and FMA. */
#ifdef __x86_64__
#include <immintrin.h>
#include <math.h>

#include "operands.h"

#define LANES 4
#define VECTOR_SQRT _mm256_sqrt_pd
#define DENSITY density_avx2

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#include "density.h"
#pragma clang attribute pop
#else
#pragma GCC target("avx2,fma")
#include "density.h"
#endif
#endif
