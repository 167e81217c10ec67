/* Elementary functions on LANES doubles at once, in GCC and Clang vector types.

   The including file may name an instruction in VECTOR_SQRT, VECTOR_MAX or VECTOR_TOTAL. */
#pragma once

#define INLINE static inline __attribute__((always_inline))
/* A loop that is compiled alone keeps its sums in registers. */
#define STAGE static __attribute__((noinline))
#ifdef __clang__
#define UNROLLED _Pragma("unroll")
#else
#define UNROLLED _Pragma("GCC unroll 32")
#endif

typedef double vec __attribute__((vector_size(8 * LANES), may_alias));
typedef long long mask __attribute__((vector_size(8 * LANES)));
typedef unsigned long long bits __attribute__((vector_size(8 * LANES)));

static const double LN2 = 0.6931471805599453, PI = 3.141592653589793;

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec only(mask m, vec a) { return (vec)(m & (mask)a); }
INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE double *lanes(vec *x) { return (double *)x; }

/* One initialiser compiles to better code than a loop that sets each lane. */
INLINE vec from_lanes(const double x[LANES]) {
#if LANES == 8
    return (vec){x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]};
#elif LANES == 4
    return (vec){x[0], x[1], x[2], x[3]};
#else
    return (vec){x[0], x[1]};
#endif
}

/* b if either is NaN. */
INLINE vec larger(vec a, vec b) {
#ifdef VECTOR_MAX
    return VECTOR_MAX(a, b);
#else
    return choose(a > b, a, b);
#endif
}

INLINE double total(vec x) {
#ifdef VECTOR_TOTAL
    return VECTOR_TOTAL(x);
#else
    double sum = x[0] + x[LANES / 2];
    UNROLLED for (int i = 1; i < LANES / 2; i++) sum += x[i] + x[i + LANES / 2];
    return sum;
#endif
}

INLINE vec root(vec x) {
#ifdef VECTOR_SQRT
    return VECTOR_SQRT(x);
#else
    UNROLLED for (int i = 0; i < LANES; i++) x[i] = __builtin_sqrt(x[i]);
    return x;
#endif
}

/* Even and odd powers run as two chains, which halves the latency. `terms` is even. */
INLINE vec polynomial(const double *c, const int terms, vec x) {
    vec square = x * x, even = splat(c[terms - 2]), odd = splat(c[terms - 1]);
    UNROLLED for (int i = terms - 4; i >= 0; i -= 2) {
        even = even * square + c[i];
        odd = odd * square + c[i + 1];
    }
    return even + odd * x;
}

/* For x < 700. Below -300 it gives zero, which keeps slow subnormals out of the sums. */
INLINE vec vexp(vec x) {
    static const double taylor[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040,
                                    1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800};
    /* Adding 1.5 * 2^52 rounds to an integer, and leaves it, biased, in the low bits. */
    const double rounder = 0x1.8p52 + 1023;
    vec shifted = x * (1 / LN2) + rounder, rest = x - (shifted - rounder) * LN2;
    return only(~(x < -300), polynomial(taylor, 12, rest) * (vec)((bits)shifted << 52));
}

/* The power of two that brings a positive x into [1, 2); its exponent goes to `power`. */
INLINE vec normaliser(vec x, vec *power) {
    bits biased = (bits)x >> 52;
    *power += (vec)(biased | (bits)splat(0x1p52)) - (0x1p52 + 1023);
    return (vec)((2046 - biased) << 52);
}

/* The same, into [sqrt(1/2), sqrt(2)). */
INLINE vec centring(vec x, vec *power) { return normaliser(x * 1.4142135623730951, power); }

/* log(m 2^power) for a centred m, from quotient = (m - 1) / (m + 1). */
INLINE vec log_from_quotient(vec quotient, vec power) {
    static const double atanh_series[] = {
        2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15};
    return power * LN2 + quotient * polynomial(atanh_series, 8, quotient * quotient);
}

/* log(x 2^power) for a positive normal x. */
INLINE vec scaled_log(vec x, vec power) {
    x *= centring(x, &power);
    return log_from_quotient((x - 1) / (x + 1), power);
}

INLINE vec vlog(vec x) { return scaled_log(x, splat(0)); }
