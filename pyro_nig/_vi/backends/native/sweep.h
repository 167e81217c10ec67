/* What the Python module hands to the kernel. All arrays are contiguous doubles. */
#pragma once
#include <stddef.h>

/* sqrt(x) e^x K0(x) and sqrt(x) e^x K1(x) are polynomials in BESSEL_SPAN / (sqrt(x) +
   BESSEL_SHIFT) - 1, which lies in (-1, 1] from x = 1/4 on. Their relative error is 3e-14. */
enum { BESSEL_TERMS = 20 };
#define BESSEL_SHIFT 0.6
#define BESSEL_SPAN (2 * (0.5 + BESSEL_SHIFT))

/* (x + MILLS_SHIFT) times Mills' ratio is a polynomial in (x - MILLS_SHIFT) / (x + MILLS_SHIFT),
   from x = 0 on. */
enum { MILLS_TERMS = 22 };
#define MILLS_SHIFT 5.0

enum { NODES = 24 }; /* of the quadrature over u, for a row with censored cells */

/* What a pass puts in `result` and `totals`. The last two take one candidate. */
enum {
    STATISTICS,  /* adds to (candidates, components, statistics_size) and (candidates, 3) */
    MEMBERSHIPS, /* sets (rows, components) and (rows, 2): log mixture and outlier densities */
    MEANS        /* adds to the missing cells of (rows, columns), standardised; no totals */
};

/* One set of rows. A NULL array is absent. */
typedef struct {
    int job, diagonal, has_missing;
    ptrdiff_t rows, columns, candidates, components;
    ptrdiff_t point_mass_slots, group_count, covariate_count;
    double log_outlier_rate;
    const double *values;     /* (rows, columns), the user's values; NaN only if `has_missing` */
    const double *weights;    /* (rows), or NULL for ones */
    const double *groups;     /* (rows): each row's group, from 0 */
    const double *covariates; /* (rows, covariate_count) */
    const double *given;      /* (candidates, components, rows): responsibilities to use for q(z) */
    const double *centre, *scale;                     /* (columns) */
    const double *covariate_centre, *covariate_scale; /* (covariate_count) */
    const double *noise;        /* (columns): the rounding noise that missing cells are spared */
    const double *point_masses; /* (4, point_mass_slots, columns); see `Scaler` */
    const double *limits;       /* (2, columns): standardised values are clamped to these */
    const double *bounds;       /* (2, columns): the user's values beyond these are censored */
    const double *mills;        /* (MILLS_TERMS) */
    const double *rule;         /* (2, NODES): the nodes in (0, 1), and their log weights */
    const double *cauchy;       /* (columns + 2): the outlier density's log constant by observed
                                   cells, and then its squared scale */
    const double *bessel;       /* (2, BESSEL_TERMS) */
    const double *loc;          /* (candidates, components, columns) */
    const double *whitening;    /* (candidates, components, matrix_size) */
    const double *drift;        /* (candidates, components, columns) */
    const double *offset;       /* (candidates, components) */
    const double *rate;         /* (candidates, components) */
    const double *constant;     /* (candidates, components): -inf if switched off */
    const double *by_group;     /* (candidates, components, group_count): added to `constant` */
    const double *precision;    /* like whitening; only if `has_missing` */
    const double *pull;         /* like drift: precision times the mean drift; likewise */
    const double *slopes;       /* (candidates, components, covariate_count, columns) */
    const double *slope_spread; /* (candidates, components, covariate_count, regressors) */
    double *result, *totals;
} Sweep;

static inline ptrdiff_t matrix_size(const Sweep *s) {
    return s->diagonal ? s->columns : s->columns * s->columns;
}

/* One, u and the covariates. */
static inline ptrdiff_t regressors(const Sweep *s) { return 2 + s->covariate_count; }

/* Statistics hold gram (regressors, regressors), cross (regressors, columns), the scatter, and the
   count in each group. */
static inline ptrdiff_t scatter_start(const Sweep *s) {
    return regressors(s) * (regressors(s) + s->columns);
}

static inline ptrdiff_t statistics_size(const Sweep *s) {
    return scatter_start(s) + matrix_size(s) + s->group_count;
}

/* A global step. The arrays are named and shaped as in _vi/, with one axis of candidates. */
enum { UPDATE_INPUTS = 8, UPDATE_ARRAYS = 25 };
typedef struct {
    int learn_scale, learn_dof, learn_loc, learn_drift, learn_slopes, diagonal_scale;
    ptrdiff_t candidates, components, blocks, size, regressors;
    double prior_concentration, prior_tail_loc, prior_tail_precision, outlier_rate;
    union {
        double *arrays[UPDATE_ARRAYS];
        struct {
            const double *ranges; /* (4, 2): of the dof and the precisions of loc, drift, slopes */
            const double *prior_mean, *noise, *origin, *gram, *cross, *scatter, *active;
            double *row_precision, *prior_dof, *scale; /* changed in place */
            double *shared_slopes;                     /* likewise, or NULL */
            double *concentration, *mean, *row_covariance, *dof, *scatter_tril;
            double *tail_loc, *tail_precision;
            double *whitening, *drift, *offset, *rate, *constant, *kl;
        };
    };
} Update;

/* Three successive statistics, and then a copy of the last, which is moved ahead. */
enum { EXTRAPOLATION_INPUTS = 13, EXTRAPOLATION_ARRAYS = 17 };
typedef struct {
    ptrdiff_t candidates, components, columns, size, regressors;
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
