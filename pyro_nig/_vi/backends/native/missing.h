/* The Gaussian distribution of a row's missing cells; ../conditioning.py is the reference.

   Each lane has its own pattern, so the cost does not depend on how many patterns there are. For
   k missing cells m, a tableau holds the lower triangle of a symmetric matrix of k + 2 rows:

       Lambda_mm              pivoting on       -covariance
       Lambda_mo e_o  .       the first k       -fill       .
       pull_m         .  0    rows gives         slope      .  -spent rate */
#pragma once
#include "covariates.h"

INLINE vec *tableau_row(vec *tableau, ptrdiff_t row) { return tableau + triangle(row); }

INLINE vec gather(const double *from, const Index index) {
    double found[LANES];
    UNROLLED for (int lane = 0; lane < LANES; lane++) found[lane] = from[index[lane]];
    return from_lanes(found);
}

INLINE void add_to_cells(double *cells, const Index index, vec x) {
    UNROLLED for (int lane = 0; lane < LANES; lane++) cells[index[lane]] += x[lane];
}

/* Add each lane of x to its own column of vector v. */
INLINE void add_to_columns(Column *columns, ptrdiff_t v, const Index index, vec x) {
    UNROLLED for (int lane = 0; lane < LANES; lane++)
        lanes(columns[index[lane]] + v)[lane] += x[lane];
}

/* Where each lane's entry (row, column) of a scale matrix lies. */
INLINE void locate(const Sweep *s, const Index row, const Index column, Index cell) {
    const int width = s->diagonal ? 0 : s->columns;
    UNROLLED for (int lane = 0; lane < LANES; lane++) cell[lane] = row[lane] * width + column[lane];
}

/* The residuals of the observed cells, and zero in the missing ones. */
STAGE void subtract_loc(const Sweep *s, Tile *t, ptrdiff_t component) {
    for (ptrdiff_t j = 0; j < s->columns; j++) {
        const double loc = s->loc[component * s->columns + j];
        for (ptrdiff_t v = 0, end = t->vectors; v < end; v++)
            t->filled[j][v] = only(t->rows[j][v] == t->rows[j][v], t->rows[j][v] - loc);
    }
}

INLINE void build_tableau(const Sweep *s, const Tile *t, ptrdiff_t component, ptrdiff_t v,
                          Index *missing, ptrdiff_t size, vec *tableau) {
    const ptrdiff_t d = s->columns;
    const double *precision = s->precision + component * matrix_size(s);
    vec *fill = tableau_row(tableau, size), *slope = tableau_row(tableau, size + 1);
    for (ptrdiff_t a = 0; a < size; a++) {
        for (ptrdiff_t b = 0; b <= a; b++) {
            Index cell;
            locate(s, missing[a], missing[b], cell);
            tableau_row(tableau, a)[b] = gather(precision, cell);
        }
        vec sum = {0};
        for (ptrdiff_t j = 0; !s->diagonal && j < d; j++)
            sum += gather(precision + j * d, missing[a]) * t->filled[j][v];
        fill[a] = sum;
        slope[a] = gather(s->pull + component * d, missing[a]);
    }
    fill[size] = slope[size] = slope[size + 1] = splat(0);
}

/* Gauss-Jordan steps. The pivots multiply into determinant 2^power; `column` is scratch. */
INLINE void pivot_tableau(vec *tableau, ptrdiff_t size, vec *column, vec *determinant, vec *power) {
    for (ptrdiff_t p = 0; p < size; p++) {
        vec *own = tableau_row(tableau, p), inverse = 1 / own[p];
        /* A matrix that rounding has left indefinite gives NaN, as it does in torch. */
        *determinant *= choose(own[p] > 0, own[p], splat(NAN));
        *determinant *= normaliser(*determinant, power);
        for (ptrdiff_t a = 0; a < size + 2; a++)
            column[a] = a < p ? own[a] : tableau_row(tableau, a)[p];
        for (ptrdiff_t a = 0; a < size + 2; a++) {
            vec *row = tableau_row(tableau, a), multiple = column[a] * inverse;
            if (a != p)
                for (ptrdiff_t b = 0; b <= a; b++) row[b] -= multiple * column[b];
            *(a < p ? own + a : row + p) = multiple;
        }
        own[p] = -inverse;
    }
}

/* Fill the missing cells with their mean at u = 0, and give each row its own terms. */
STAGE void condition(const Sweep *s, Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    vec *tableau = t->tableaux + slot * t->capacity;
    Index *missing = t->missing;
    (s->covariate_count ? subtract_regression : subtract_loc)(s, t, component);
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        const ptrdiff_t size = group_size(s, t->absent[v]);
        vec offset = splat(s->offset[component]), rate = splat(s->rate[component]);
        vec determinant = splat(1), power = {0};
        for (Index *end = missing + t->absent[v]; missing < end; missing += size) {
            build_tableau(s, t, component, v, missing, size, tableau);
            for (ptrdiff_t a = 0; a < size; a++)
                offset -= tableau_row(tableau, a)[a] * gather(s->noise, missing[a]);
            pivot_tableau(tableau, size, t->pivots, &determinant, &power);
            for (ptrdiff_t a = 0; !s->diagonal && a < size; a++)
                add_to_columns(t->filled, v, missing[a], -tableau_row(tableau, size)[a]);
            tableau += triangle(size + 2);
            rate += tableau[-1];
        }
        const double order = 0.5 * (s->columns - t->absent[v] + 1);
        t->distance[v] = offset;
        t->rate[v] = rate;
        t->linear[v] = s->constant[component] + LN2 + order * vlog(rate * (0.5 / PI)) -
                       0.5 * scaled_log(determinant, power);
    }
}

/* The covariates' part of the location in each lane's own column. */
INLINE vec explained(const Sweep *s, const Tile *t, ptrdiff_t component, ptrdiff_t v,
                     const Index column) {
    vec sum = {0};
    for (ptrdiff_t a = 0; a < s->covariate_count; a++)
        sum += gather(slopes_of(s, component) + a * s->columns, column) * t->covariates[a][v];
    return sum;
}

/* Complete the square: fill the missing cells with their mean at u = 1 / E[1/u], and add what is
   left of the expected statistics, which lies in those cells alone. */
STAGE void fill_for_statistics(const Sweep *s, Tile *t, ptrdiff_t component, ptrdiff_t slot,
                               double *plain, double *scatter) {
    const Slot *own = t->slots + slot;
    vec *tableau = t->tableaux + slot * t->capacity;
    Index *missing = t->missing;
    subtract_loc(s, t, component);
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        const ptrdiff_t size = group_size(s, t->absent[v]);
        const vec member = t->member[v], harmonic = 1 / own->inverse_mixing[v];
        for (Index *end = missing + t->absent[v]; missing < end; missing += size) {
            const vec *fill = tableau_row(tableau, size), *slope = tableau_row(tableau, size + 1);
            for (ptrdiff_t a = 0; a < size; a++) {
                const vec excess = member * (own->mixing[v] - harmonic) * slope[a];
                const vec start = explained(s, t, component, v, missing[a]) - fill[a];
                add_to_columns(t->filled, v, missing[a], harmonic * slope[a] + start);
                add_to_cells(plain, missing[a], excess);
                for (ptrdiff_t b = 0; b <= a; b++) {
                    vec rest = excess * slope[b] - member * tableau_row(tableau, a)[b];
                    if (b == a) rest -= t->precision[v] * gather(s->noise, missing[a]);
                    Index cell;
                    locate(s, missing[a], missing[b], cell);
                    add_to_cells(scatter, cell, rest);
                }
            }
            tableau += triangle(size + 2);
        }
    }
}

/* Add this component's part of the mean of each missing cell. */
STAGE void add_means(const Sweep *s, Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    const Slot *own = t->slots + slot;
    vec *tableau = t->tableaux + slot * t->capacity;
    Index *missing = t->missing;
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        const ptrdiff_t size = group_size(s, t->absent[v]), *source = t->source + v * LANES;
        for (Index *end = missing + t->absent[v]; missing < end; missing += size) {
            const vec *fill = tableau_row(tableau, size), *slope = tableau_row(tableau, size + 1);
            for (ptrdiff_t a = 0; a < size; a++) {
                vec loc = gather(s->loc + component * s->columns, missing[a]);
                loc += explained(s, t, component, v, missing[a]);
                vec mean = loc + (own->mixing[v] * slope[a] - fill[a]);
                vec part = mean * own->odds[v] * t->normaliser[v];
                for (int lane = 0; lane < LANES && source[lane] >= 0; lane++) {
                    const ptrdiff_t cell = source[lane] * s->columns + missing[a][lane];
                    if (s->values[cell] != s->values[cell]) s->result[cell] += part[lane];
                }
            }
            tableau += triangle(size + 2);
        }
    }
}
