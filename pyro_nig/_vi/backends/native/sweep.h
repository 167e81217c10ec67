/* What the Python module hands to the kernel. All arrays are contiguous doubles. */
#pragma once
#include <stddef.h>

/* sqrt(x) e^x K0(x) and sqrt(x) e^x K1(x) are polynomials in BESSEL_SPAN / (sqrt(x) +
   BESSEL_SHIFT) - 1, which lies in (-1, 1] from x = 1/4 on. Their relative error is 3e-14. */
enum { BESSEL_TERMS = 20 };
#define BESSEL_SHIFT 0.6
#define BESSEL_SPAN (2 * (0.5 + BESSEL_SHIFT))

/* What a pass puts in `result` and `totals`. The last two take one candidate. */
enum {
    STATISTICS,  /* adds to (candidates, components, statistics_size) and (candidates, 3) */
    MEMBERSHIPS, /* sets (rows, components) and (rows, 2): log mixture, log background */
    MEANS        /* adds to the gaps of (rows, columns), in working units; no totals */
};

typedef struct {
    int job, diagonal, gaps;
    ptrdiff_t rows, columns, candidates, components, pile_slots, group_count;
    double log_outlier_rate;
    const double *values;    /* (rows, columns), in the user's units; NaN only with `gaps` */
    const double *weights;   /* (rows), or NULL for ones */
    const double *groups;    /* (rows): each row's group, from 0; only with a `group_count` */
    const double *centre;    /* (columns) */
    const double *scale;     /* (columns) */
    const double *noise;     /* (columns): the rounding noise that gaps are spared */
    const double *piles;     /* (4, pile_slots, columns); see `Units` */
    const double *cauchy;    /* (columns + 2): the background's log constant by observed cells,
                                and then its squared scale */
    const double *bessel;    /* (2, BESSEL_TERMS) */
    const double *loc;       /* (candidates, components, columns) */
    const double *whitening; /* (candidates, components, matrix_size) */
    const double *drift;     /* (candidates, components, columns) */
    const double *offset;    /* (candidates, components) */
    const double *rate;      /* (candidates, components) */
    const double *constant;  /* (candidates, components): -inf if switched off */
    const double *by_group;  /* (candidates, components, group_count): added to `constant` */
    const double *precision; /* like whitening; only with `gaps` */
    const double *pull;      /* like drift: precision times the mean drift; only with `gaps` */
    double *result, *totals;
} Sweep;

static inline ptrdiff_t matrix_size(const Sweep *s) {
    return s->diagonal ? s->columns : s->columns * s->columns;
}

/* gram (2, 2), cross (2, columns), scatter, and the count in each group. */
static inline ptrdiff_t statistics_size(const Sweep *s) {
    return 4 + 2 * s->columns + matrix_size(s) + s->group_count;
}

/* A global step. The arrays are named and shaped as in conjugate/, with one axis of candidates. */
enum { UPDATE_INPUTS = 8, UPDATE_ARRAYS = 24 };
typedef struct {
    int learn_scale, learn_dof, learn_loc, learn_drift, diagonal_scale;
    ptrdiff_t candidates, components, blocks, size;
    double prior_concentration, prior_tail_loc, prior_tail_precision, outlier_rate;
    union {
        double *arrays[UPDATE_ARRAYS];
        struct {
            const double *ranges; /* (3, 2): of the dof, and of the precisions of loc and drift */
            const double *prior_mean, *noise, *origin, *gram, *cross, *scatter, *active;
            double *row_precision, *prior_dof, *scale; /* changed in place */
            double *concentration, *mean, *row_covariance, *dof, *scatter_tril;
            double *tail_loc, *tail_precision;
            double *whitening, *drift, *offset, *rate, *constant, *kl;
        };
    };
} Update;

/* Three successive statistics, and then a copy of the last, which is moved ahead. */
enum { EXTRAPOLATION_INPUTS = 13, EXTRAPOLATION_ARRAYS = 17 };
typedef struct {
    ptrdiff_t candidates, components, columns, size;
    const double *reach;      /* (candidates) */
    double *statistics[4][4]; /* each: origin, gram, cross and scatter */
} Extrapolation;

/* Each returns 0, or -1 when out of memory. */
int extrapolate(const Extrapolation *);
int sweep_baseline(const Sweep *), update_baseline(const Update *);
#ifdef __x86_64__
int sweep_avx2(const Sweep *), update_avx2(const Update *);
int sweep_avx512(const Sweep *), update_avx512(const Update *);
#endif
