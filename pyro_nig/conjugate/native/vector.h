/* Elementary and Bessel functions on LANES doubles at once, in GCC and Clang vector types. */
#pragma once

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 32")

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef long long mask __attribute__((vector_size(8 * LANES)));
typedef unsigned long long bits __attribute__((vector_size(8 * LANES)));

static const double LN2 = 0.6931471805599453, LN2_HIGH = 0.6931471803691238,
                    LN2_LOW = 1.9082149292705877e-10, EULER = 0.5772156649015329,
                    PI = 3.141592653589793;

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec larger(vec a, vec b) { return choose(a > b, a, b); }

INLINE double total(vec x) {
    UNROLLED for (int width = LANES / 2; width; width /= 2)
        UNROLLED for (int i = 0; i < width; i++) x[i] += x[i + width];
    return x[0];
}

INLINE int any(mask m) {
    long long found = 0;
    UNROLLED for (int i = 0; i < LANES; i++) found |= m[i];
    return found != 0;
}

INLINE vec root(vec x) {
#ifdef VECTOR_SQRT
    return (vec)VECTOR_SQRT(x);
#else
    UNROLLED for (int i = 0; i < LANES; i++) x[i] = __builtin_sqrt(x[i]);
    return x;
#endif
}

/* Even and odd powers run as two chains, which halves the latency. `terms` is even. */
INLINE vec polynomial(const double *c, int terms, vec x) {
    vec square = x * x, even = splat(c[terms - 2]), odd = splat(c[terms - 1]);
    UNROLLED for (int i = terms - 4; i >= 0; i -= 2) {
        even = even * square + c[i];
        odd = odd * square + c[i + 1];
    }
    return even + odd * x;
}

/* For x < 700. Below -300 it gives zero, which keeps slow subnormals out of the sums. */
INLINE vec vexp(vec x) {
    static const double taylor[] = {
        1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    mask vanishes = x < -300;
    x = choose(vanishes, splat(0), x);
    vec shifted = x * (1 / LN2) + 0x1.8p52, power = shifted - 0x1.8p52;
    vec rest = x - power * LN2_HIGH - power * LN2_LOW;
    vec result = polynomial(taylor, 14, rest) * (vec)(((bits)shifted + 1023) << 52);
    return choose(vanishes, splat(0), result);
}

/* The power of two that brings a positive x into [1, 2); its exponent goes to `power`. */
INLINE vec normaliser(vec x, vec *power) {
    bits biased = (bits)x >> 52;
    *power += (vec)(biased | (bits)splat(0x1p52)) - (0x1p52 + 1023);
    return (vec)((2046 - biased) << 52);
}

/* log(x 2^power) for a positive normal x. */
INLINE vec scaled_log(vec x, vec power) {
    static const double atanh_series[] = {
        2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19};
    x *= normaliser(x * 1.4142135623730951, &power);
    vec s = (x - 1) / (x + 1);
    return power * LN2 + s * polynomial(atanh_series, 10, s * s);
}

INLINE vec vlog(vec x) { return scaled_log(x, splat(0)); }

/* e^x K0(x) and e^x K1(x): a fitted polynomial above 2, the ascending series below. */
INLINE void scaled_k0_k1(const double *fit, vec x, vec inverse, vec *k0, vec *k1) {
    vec at = 4 * inverse - 1, factor = root(inverse);
    *k0 = factor * polynomial(fit, BESSEL_TERMS, at);
    *k1 = factor * polynomial(fit + BESSEL_TERMS, BESSEL_TERMS, at);
    mask small = x < 2;
    if (!any(small)) return;
    x = choose(small, x, splat(1));
    double i0[12], sum0[12], i1[12], sum1[12], term = 1, harmonic = 0;
    UNROLLED for (int k = 0; k < 12; k++) { /* folded into constants by the compiler */
        i0[k] = term;
        sum0[k] = term * harmonic;
        i1[k] = term / (k + 1);
        sum1[k] = i1[k] * (harmonic + 0.5 / (k + 1));
        harmonic += 1. / (k + 1);
        term /= (k + 1) * (k + 1);
    }
    vec quarter = 0.25 * x * x, shift = vlog(0.5 * x) + EULER, growth = vexp(x);
    vec series0 = polynomial(sum0, 12, quarter) - shift * polynomial(i0, 12, quarter);
    vec series1 = shift * polynomial(i1, 12, quarter) - polynomial(sum1, 12, quarter);
    *k0 = choose(small, growth * series0, *k0);
    *k1 = choose(small, growth * (inverse + 0.5 * x * series1), *k1);
}

/* log(e^x K_v(x) / x^v) and K_(v-1)(x) / K_v(x) for v = (dimensions + 1) / 2.
   h_v = e^x K_v / x^v obeys h_(v+1) = (h_(v-1) + 2 v h_v) / x^2, which needs no division. */
INLINE vec bessel(const double *fit, ptrdiff_t dimensions, vec x, vec inverse, vec *ratio) {
    vec below, here, power = splat(0), square = inverse * inverse;
    if (dimensions % 2) scaled_k0_k1(fit, x, inverse, &below, &here);
    else below = here = splat(1.2533141373155003); /* sqrt(pi / 2) */
    here *= inverse;
    for (ptrdiff_t twice_order = 1 + dimensions % 2; twice_order <= dimensions; twice_order += 2) {
        vec above = (below + (double)twice_order * here) * square;
        vec factor = normaliser(above, &power);
        below = here * factor;
        here = above * factor;
    }
    *ratio = inverse * below / here;
    return scaled_log(here, power);
}
