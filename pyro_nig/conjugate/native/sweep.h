/* What the Python module hands to the kernel. All arrays are contiguous doubles. */
#pragma once
#include <stddef.h>

enum { BESSEL_TERMS = 20 };

typedef struct {
    ptrdiff_t rows, columns, candidates, components;
    int diagonal;
    const double *values;     /* (rows, columns), in the user's units */
    const double *weights;    /* (rows), or NULL for ones */
    const double *centre;     /* (columns) */
    const double *scale;      /* (columns) */
    const double *loc;        /* (candidates, components, columns) */
    const double *whitening;  /* (candidates, components, columns[, columns]) */
    const double *drift;      /* (candidates, components, columns) */
    const double *scalars;    /* (candidates, components, 3): offset, rate, constant */
    const double *bessel;     /* (2, BESSEL_TERMS): sqrt(x) e^x K0 and K1 in powers of 4/x - 1 */
    double background;        /* log weight and normaliser of the background, or -inf */
    double *statistics;       /* (candidates, components, 4 + 2 columns + scatter), zeroed */
    double *totals;           /* (candidates, 3), zeroed */
} Sweep;

static inline ptrdiff_t matrix_size(const Sweep *s) {
    return s->diagonal ? s->columns : s->columns * s->columns;
}

static inline ptrdiff_t statistics_size(const Sweep *s) {
    return 4 + 2 * s->columns + matrix_size(s);
}

/* Each returns 0, or -1 when out of memory. */
int sweep_baseline(const Sweep *);
#ifdef __x86_64__
int sweep_avx2(const Sweep *);
int sweep_avx512(const Sweep *);
#endif
