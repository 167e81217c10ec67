/* K at integer and half-integer orders v, through h_v = e^x K_v(x) / x^v.

   Each step is a short loop over many vectors. One long loop would wait on its own results,
   whereas the processor overlaps the passes of a short one. */
#pragma once
#include "vector.h"

typedef struct {
    vec x, inverse;
    vec below, here, power; /* h_(v-1) and h_v, both divided by 2^power */
} Bessel;

/* The ascending series of h_0 and h_1, for the lanes below 1/4. */
INLINE void mend_small(Bessel *b) {
    enum { TERMS = 6 };
    double i0[TERMS], sum0[TERMS], i1[TERMS], sum1[TERMS], term = 1, harmonic = 0;
    UNROLLED for (int k = 0; k < TERMS; k++) { /* folded into constants by the compiler */
        i0[k] = term;
        sum0[k] = term * harmonic;
        i1[k] = term / (k + 1);
        sum1[k] = i1[k] * (harmonic + 0.5 / (k + 1));
        harmonic += 1. / (k + 1);
        term /= (k + 1) * (k + 1);
    }
    const double euler = 0.5772156649015329;
    mask small = b->x < 0.25;
    vec x = choose(small, b->x, splat(0.25));
    vec quarter = 0.25 * x * x, shift = vlog(0.5 * x) + euler, growth = vexp(x);
    vec series0 = polynomial(sum0, TERMS, quarter) - shift * polynomial(i0, TERMS, quarter);
    vec series1 = shift * polynomial(i1, TERMS, quarter) - polynomial(sum1, TERMS, quarter);
    b->below = choose(small, growth * series0, b->below);
    b->here = choose(small, growth * (b->inverse * b->inverse + 0.5 * series1), b->here);
}

/* Start at v = 1. */
INLINE void start_whole(const double *fit, Bessel *first, Bessel *end) {
    mask small = {0};
    for (Bessel *b = first; b < end; b++) {
        vec x = b->x, half_power = root(x), shifted = half_power + BESSEL_SHIFT;
        vec both = 1 / (x * shifted); /* one division serves two reciprocals */
        b->inverse = both * shifted;
        b->below = half_power * b->inverse;
        b->here = BESSEL_SPAN * x * both - 1;
        small |= x < 0.25;
    }
    for (Bessel *b = first; b < end; b++) {
        vec factor = b->below, at = b->here;
        b->below = factor * polynomial(fit, BESSEL_TERMS, at);
        b->here = factor * b->inverse * polynomial(fit + BESSEL_TERMS, BESSEL_TERMS, at);
    }
    if (total(only(small, splat(1))))
        for (Bessel *b = first; b < end; b++) mend_small(b);
}

/* Start at v = 1/2. */
INLINE void start_half(Bessel *first, Bessel *end) {
    for (Bessel *b = first; b < end; b++) {
        b->inverse = 1 / b->x;
        b->below = splat(1.2533141373155003); /* sqrt(pi / 2) */
        b->here = b->below * b->inverse;
    }
}

/* h_(v+1) = (h_(v-1) + 2 v h_v) / x^2 needs no division. Each step is also scaled by a power of
   two that offsets most of its growth, so that 32 of them cannot leave the range of a double. */
INLINE void recur(ptrdiff_t dimensions, Bessel *first, Bessel *end) {
    for (Bessel *b = first; b < end; b++) {
        vec square = b->inverse * b->inverse, below = b->below, here = b->here, power = {0};
        vec scale = normaliser(square * (b->x + (double)dimensions), &power);
        vec twice_order = splat(1 + dimensions % 2);
        square *= scale;
        power *= (double)(dimensions / 2);
        for (ptrdiff_t step = 1; step <= dimensions / 2; step++, twice_order += 2) {
            vec above = (below + twice_order * here) * square;
            below = here * scale;
            here = above;
            if (step % 32 == 0) {
                vec factor = normaliser(here, &power);
                below *= factor;
                here *= factor;
            }
        }
        b->below = below, b->here = here, b->power = power;
    }
}

/* From each `x`, reach v = (dimensions + 1) / 2. */
INLINE void raise_order(const double *fit, ptrdiff_t dimensions, Bessel *first, Bessel *end) {
    if (dimensions % 2) start_whole(fit, first, end);
    else start_half(first, end);
    if (dimensions > 1) recur(dimensions, first, end);
    else for (Bessel *b = first; b < end; b++) b->power = splat(0);
}

/* log h_v, and K_(v-1) / K_v in `ratio`. */
INLINE vec log_and_ratio(const Bessel *b, vec *ratio) {
    vec power = b->power, factor = centring(b->here, &power), here = b->here * factor;
    vec both = 1 / (here * here + here);
    *ratio = b->below * factor * b->inverse * (here + 1) * both;
    return log_from_quotient((here * here - here) * both, power);
}
