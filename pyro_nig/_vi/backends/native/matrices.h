/* Small block-diagonal matrices, as in _vi/blocks.py, and two special functions.

   Inner loops add a multiple of one row to another, which compilers vectorise unaided. */
#pragma once
#include "vector.h"

#define EACH(i, count) for (ptrdiff_t i = 0; i < (count); i++)

INLINE void add_multiple(double *restrict to, double factor, const double *restrict from,
                         ptrdiff_t count) {
    EACH(i, count) to[i] += factor * from[i];
}

INLINE double dot(const double *a, const double *b, ptrdiff_t count) {
    double sum = 0;
    EACH(i, count) sum += a[i] * b[i];
    return sum;
}

INLINE double clamp(double x, double low, double high) {
    return x < low ? low : x > high ? high : x;
}

/* Replace a matrix by its lower factor, or by NaN, and return its log determinant. */
STAGE double factorise(double *matrix, ptrdiff_t blocks, ptrdiff_t p) {
    double product = 1, logs = 0;
    for (double *a = matrix; a < matrix + blocks * p * p; a += p * p)
        EACH(k, p) {
            double *row = a + k * p;
            const double pivot = row[k] > 0 ? sqrt(row[k]) : NAN, inverse = 1 / pivot;
            row[k] = pivot;
            for (ptrdiff_t i = k + 1; i < p; i++) a[i * p + k] = row[i] *= inverse;
            for (ptrdiff_t i = k + 1; i < p; i++)
                add_multiple(a + i * p + i, -row[i], row + i, p - i);
            for (ptrdiff_t i = k + 1; i < p; i++) row[i] = 0;
            product *= pivot;
            if (product > 1e100 || product < 1e-100) logs += log(product), product = 1;
        }
    return 2 * (logs + log(product));
}

STAGE void invert_factor(double *to, const double *factor, ptrdiff_t blocks, ptrdiff_t p) {
    EACH(cell, blocks * p * p) to[cell] = 0;
    for (ptrdiff_t b = 0; b < blocks; b++, to += p * p, factor += p * p)
        EACH(i, p) {
            const double inverse = to[i * p + i] = 1 / factor[i * p + i];
            EACH(k, i) add_multiple(to + i * p, -factor[i * p + k] * inverse, to + k * p, k + 1);
        }
}

/* W'W for a lower triangular W. */
STAGE void square_factor(double *to, const double *w, ptrdiff_t blocks, ptrdiff_t p) {
    EACH(cell, blocks * p * p) to[cell] = 0;
    for (ptrdiff_t b = 0; b < blocks; b++, to += p * p, w += p * p)
        EACH(i, p) {
            for (ptrdiff_t k = i; k < p; k++)
                add_multiple(to + i * p, w[k * p + i], w + k * p, i + 1);
            EACH(j, i) to[j * p + i] = to[i * p + j];
        }
}

INLINE void invert(double *matrix, double *spare, ptrdiff_t blocks, ptrdiff_t p) {
    factorise(matrix, blocks, p);
    invert_factor(spare, matrix, blocks, p);
    square_factor(matrix, spare, blocks, p);
}

STAGE void add_product(double *to, const double *a, const double *b, ptrdiff_t blocks,
                       ptrdiff_t p) {
    EACH(row, blocks * p)
        EACH(k, p) add_multiple(to + row * p, a[row * p + k], b + (row - row % p + k) * p, p);
}

/* Add `factor` times the diagonal blocks of left' right, for two rows. */
INLINE void add_outer(double *to, double factor, const double *left, const double *right,
                      ptrdiff_t blocks, ptrdiff_t p) {
    if (p == 1) EACH(j, blocks) to[j] += factor * left[j] * right[j];
    else EACH(i, p) add_multiple(to + i * p, factor * left[i], right, p);
}

/* W x for a lower triangular W. */
INLINE void apply_factor(double *to, const double *w, const double *x, ptrdiff_t blocks,
                         ptrdiff_t p) {
    if (p == 1) EACH(j, blocks) to[j] = w[j] * x[j];
    else EACH(i, p) to[i] = dot(w + i * p, x, i + 1);
}

INLINE double digamma(double x) {
    double sum = 0;
    for (; x < 16; x++) sum -= 1 / x;
    const double s = 1 / (x * x);
    const double series = 1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132)));
    return sum + log(x) - 0.5 / x - s * series;
}

/* libm's lgamma sets a global sign, which threads would race for. */
INLINE double log_gamma(double x) {
    double product = 1;
    for (; x < 16; x++) product *= x;
    const double s = 1 / (x * x);
    const double series = 1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s / 1188)));
    return (x - 0.5) * log(x) - x + 0.9189385332046728 + series / x -
           (product == 1 ? 0 : log(product));
}

/* Their sums over (dof - s) / 2, for s below p. */
STAGE double sum_digamma(double dof, ptrdiff_t p) {
    double sum = 0;
    EACH(s, p) sum += digamma(0.5 * (dof - s));
    return sum;
}

STAGE double sum_log_gamma(double dof, ptrdiff_t p) {
    double sum = 0;
    EACH(s, p) sum += log_gamma(0.5 * (dof - s));
    return sum;
}
