/* A tile: a few hundred rows that stay in cache, stored by column so that each lane is a row.

   Rows are sorted by their number of missing cells, which is the same for all rows of a vector.
   They have in common the order of their Bessel function, and the sizes of their matrices. A
   censored cell counts as missing everywhere but in censoring.h. */
#pragma once
#include "bessel.h"

enum { TILE_ROWS = 256, TILE_VECTORS = TILE_ROWS / LANES, PANEL = 4 };
/* The odd stride between columns keeps them from landing in one cache set. */
enum { STRIDE = TILE_VECTORS + 1 };
/* Vectors of tableaux (see missing.h) that a component may hold, unless one vector needs more. */
enum { TABLEAU_BUDGET = 4096 };
enum { AHEAD = 512 }; /* cells; how far ahead of use the rows are fetched */

typedef vec Column[STRIDE];
typedef int Index[LANES];

/* The local step's results in one active component. */
typedef struct {
    Column odds; /* first the log joint, then the odds against the best component */
    Column mixing, inverse_mixing;
} Slot;

typedef struct {
    Column weight, jacobian, log_outlier;
    Column log_mixture, entropy, normaliser; /* the last turns odds into responsibilities */
    Column distance, linear, rate;             /* of the component being scored */
    Column member, precision, weighted[PANEL]; /* of the one being summed: r, r w and r w e */
    Bessel bessel[TILE_VECTORS];
    Index group[TILE_VECTORS];
    Column *rows, *residual, *filled; /* (columns) */
    Column *covariates;               /* (covariate_count), standardised */
    Column *variance;                 /* (tied columns): of the true values; see ties.h */
    ptrdiff_t *tied, tied_count;      /* the columns with a cell on a point mass in this tile */
    Slot *slots;                      /* (components) */
    vec *tableaux, *pivots;           /* (components, capacity) and (most missing cells + 2) */
    Index *missing;                   /* the columns of each vector's missing cells, in turn */
    vec *sides, *bounds;              /* of those cells: -1 or 1 if censored, and where */
    vec *hidden;                      /* room for censoring.h */
    double *log_scale, *zeros;        /* (columns) */
    const ptrdiff_t *source;          /* its rows; ~row is a weightless copy that fills a vector */
    ptrdiff_t vectors, capacity, has_missing;
    ptrdiff_t absent[TILE_VECTORS]; /* how many cells of each row are missing */
} Tile;

/* Missing cells in one block of the scale matrix are conditioned together. */
INLINE ptrdiff_t group_size(const Sweep *s, ptrdiff_t absent) { return s->diagonal ? 1 : absent; }
INLINE ptrdiff_t triangle(ptrdiff_t size) { return size * (size + 1) / 2; }

INLINE ptrdiff_t tableaux_size(const Sweep *s, ptrdiff_t absent) {
    return s->diagonal || !absent ? absent * triangle(3) : triangle(absent + 2);
}

/* -1 or 1 if the user's value x in column j is censored from below or above, and else 0. */
INLINE int side_of(const Sweep *s, ptrdiff_t j, double x) {
    return s->bounds ? (x > s->bounds[s->columns + j]) - (x < s->bounds[j]) : 0;
}

INLINE ptrdiff_t count_missing(const Sweep *s, ptrdiff_t row) {
    const double *cells = s->values + row * s->columns;
    ptrdiff_t absent = 0;
    for (ptrdiff_t j = 0; s->has_missing && j < s->columns; j++) absent += cells[j] != cells[j];
    for (ptrdiff_t j = 0; s->has_missing && s->bounds && j < s->columns; j++)
        absent += side_of(s, j, cells[j]) != 0;
    return absent;
}

INLINE ptrdiff_t real_row(ptrdiff_t source) { return source < 0 ? ~source : source; }

/* A counting sort into `order`, whose padded length is returned. `ends` is (columns + 1) zeros. */
STAGE ptrdiff_t sort_rows(const Sweep *s, ptrdiff_t *order, ptrdiff_t *ends) {
    ptrdiff_t length = 0;
    if (s->has_missing) {
        for (ptrdiff_t row = 0; row < s->rows; row++) ends[count_missing(s, row)]++;
        for (ptrdiff_t absent = 0; absent <= s->columns; absent++) {
            const ptrdiff_t count = ends[absent];
            ends[absent] = length;
            length += (count + LANES - 1) / LANES * LANES;
        }
        for (ptrdiff_t row = 0; row < s->rows; row++) order[ends[count_missing(s, row)]++] = row;
    } else {
        for (ptrdiff_t row = 0; row < s->rows; row++) order[row] = row;
        ends[0] = s->rows;
        length = (s->rows + LANES - 1) / LANES * LANES;
    }
    for (ptrdiff_t absent = 0; absent <= s->columns; absent++)
        for (ptrdiff_t at = ends[absent]; at % LANES; at++) order[at] = ~order[ends[absent] - 1];
    return length;
}

/* List the missing cells of one lane of vector v, from place `first` on, and blank the censored. */
INLINE void find_missing(const Sweep *s, Tile *t, ptrdiff_t v, int lane, const double *cells,
                         ptrdiff_t first) {
    for (ptrdiff_t j = 0, at = first; at < first + t->absent[v] && j < s->columns; j++) {
        const int side = side_of(s, j, cells[j]);
        t->missing[at][lane] = j;
        if (s->bounds) lanes(t->sides + at)[lane] = side;
        if (side) {
            const double bound = s->bounds[(side > 0) * s->columns + j];
            lanes(t->bounds + at)[lane] = (bound - s->centre[j]) / s->scale[j];
            lanes(t->rows[j] + v)[lane] = NAN;
        }
        at += side || cells[j] != cells[j];
    }
}

/* Standardise up to `available` vectors of rows from `source`, as far as their tableaux fit. */
INLINE void copy_rows(const Sweep *s, Tile *t, ptrdiff_t available) {
    const ptrdiff_t d = s->columns;
    ptrdiff_t v = 0, used = 0;
    for (ptrdiff_t first = 0; v < available && v < TILE_VECTORS; first += t->absent[v++]) {
        const ptrdiff_t *source = t->source + v * LANES, absent = count_missing(s, source[0]);
        if (used + tableaux_size(s, absent) > t->capacity) break;
        used += tableaux_size(s, t->absent[v] = absent);
        const double *cells[LANES];
        UNROLLED for (int lane = 0; lane < LANES; lane++) {
            const ptrdiff_t row = source[lane];
            cells[lane] = s->values + real_row(row) * d;
            lanes(t->weight + v)[lane] = row < 0 ? 0 : s->weights ? s->weights[row] : 1;
            if (s->group_count) t->group[v][lane] = s->groups[real_row(row)];
        }
        for (ptrdiff_t j = 0; j < d; j++) {
            double x[LANES];
            UNROLLED for (int lane = 0; lane < LANES; lane++) x[lane] = cells[lane][j];
            __builtin_prefetch(cells[0] + AHEAD + j * LANES);
            const vec negated = (s->centre[j] - from_lanes(x)) / s->scale[j];
            t->rows[j][v] = larger(splat(s->limits[j]), -larger(splat(-s->limits[d + j]), negated));
        }
        for (ptrdiff_t a = 0, m = s->covariate_count; a < m; a++) {
            double x[LANES];
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                x[lane] = s->covariates[real_row(source[lane]) * m + a];
            t->covariates[a][v] = (from_lanes(x) - s->covariate_centre[a]) / s->covariate_scale[a];
        }
        for (int lane = 0; absent && lane < LANES; lane++)
            find_missing(s, t, v, lane, cells[lane], first);
    }
    t->vectors = v;
    t->has_missing = used > 0;
}
