/* Covariates c move a component's location by c'B; ../local.py is the reference. */
#pragma once
#include "tile.h"

INLINE const double *slopes_of(const Sweep *s, ptrdiff_t component) {
    return s->slopes + component * s->covariate_count * s->columns;
}

/* Set `filled` to the rows less their location, and to zero in the missing cells. */
STAGE void subtract_regression(const Sweep *s, Tile *t, ptrdiff_t component) {
    const ptrdiff_t d = s->columns, m = s->covariate_count, end = t->vectors;
    const double *slopes = slopes_of(s, component);
    const Column *covariates = t->covariates;
    for (ptrdiff_t j = 0; j < d; j++) {
        const double loc = s->loc[component * d + j];
        const vec *row = t->rows[j];
        vec *filled = t->filled[j];
        for (ptrdiff_t v = 0; v < end; v += UNROLL) { /* it may overrun, as `whiten` does */
            vec residual[UNROLL];
            UNROLLED for (int k = 0; k < UNROLL; k++) residual[k] = row[v + k] - loc;
            for (ptrdiff_t a = 0; a < m; a++)
                UNROLLED for (int k = 0; k < UNROLL; k++)
                    residual[k] -= slopes[a * d + j] * covariates[a][v + k];
            UNROLLED for (int k = 0; k < UNROLL; k++)
                filled[v + k] = only(row[v + k] == row[v + k], residual[k]);
        }
    }
}

/* What the uncertainty of the slopes adds to each row's distance and log joint. */
STAGE void add_slope_spread(const Sweep *s, Tile *t, ptrdiff_t component) {
    const ptrdiff_t m = s->covariate_count, k = regressors(s), end = t->vectors;
    const double *spread = s->slope_spread + component * m * k;
    const Column *covariates = t->covariates;
    for (ptrdiff_t v = 0; v < end; v++) {
        vec distance = t->distance[v], linear = t->linear[v];
        for (ptrdiff_t a = 0; a < m; a++) {
            const double *own = spread + a * k;
            vec sum = splat(own[0]);
            for (ptrdiff_t b = 0; b < a; b++) sum += own[2 + b] * covariates[b][v];
            distance += covariates[a][v] * (2 * sum + own[2 + a] * covariates[a][v]);
            linear -= covariates[a][v] * own[1];
        }
        t->distance[v] = distance, t->linear[v] = linear;
    }
}

/* The sum over the tile of left (right - shift). */
INLINE double sum_products(const vec *left, const vec *right, double shift, ptrdiff_t count) {
    vec sum[UNROLL] = {{0}};
    ptrdiff_t v = 0;
    for (; v + UNROLL <= count; v += UNROLL)
        UNROLLED for (int k = 0; k < UNROLL; k++) sum[k] += left[v + k] * (right[v + k] - shift);
    for (; v < count; v++) sum[0] += left[v] * (right[v] - shift);
    UNROLLED for (int k = 1; k < UNROLL; k++) sum[0] += sum[k];
    return total(sum[0]);
}

/* The covariates' rows and columns of the Gram matrix, and their rows of the cross sums. */
STAGE void add_covariate_sums(const Sweep *s, Tile *t, const Column *rows, const double *loc,
                              double *gram) {
    const ptrdiff_t d = s->columns, k = regressors(s), end = t->vectors;
    vec *weighted = t->weighted[0];
    for (ptrdiff_t a = 2; a < k; a++) {
        const vec *own = t->covariates[a - 2];
        vec first = {0}, second = {0};
        for (ptrdiff_t v = 0; v < end; v++) {
            first += weighted[v] = own[v] * t->precision[v];
            second += own[v] * t->member[v];
        }
        gram[a] = gram[a * k] += total(first);
        gram[k + a] = gram[a * k + 1] += total(second);
        for (ptrdiff_t b = 2; b <= a; b++)
            gram[b * k + a] = gram[a * k + b] +=
                sum_products(weighted, t->covariates[b - 2], 0, end);
        for (ptrdiff_t j = 0; j < d; j++)
            gram[k * k + a * d + j] += sum_products(weighted, rows[j], loc[j], end);
    }
}
