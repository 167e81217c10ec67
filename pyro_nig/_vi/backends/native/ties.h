/* Cells on a point mass stand for a range of true values; `Scaler.observe` is the reference. */
#pragma once
#include "tile.h"

/* Move such cells to the mean of their true values, and note the variance. */
INLINE void spread_ties(const Sweep *s, Tile *t) {
    const ptrdiff_t d = s->columns, plane = s->point_mass_slots * d;
    t->tied_count = 0;
    for (ptrdiff_t j = 0; plane && j < d; j++) {
        if (s->point_masses[plane + j] == 0) continue;
        vec sum = {0};
        for (ptrdiff_t v = 0; v < t->vectors; v++) {
            vec shift = {0}, variance = {0};
            for (ptrdiff_t slot = 0; slot < s->point_mass_slots; slot++) {
                const double *mass = s->point_masses + slot * d + j;
                const vec difference = t->rows[j][v] - mass[0];
                const mask tied = (difference < mass[plane]) & (-difference < mass[plane]);
                shift += only(tied, splat(mass[2 * plane]));
                variance += only(tied, splat(mass[3 * plane]));
            }
            t->rows[j][v] += shift;
            sum += t->variance[t->tied_count][v] = variance;
        }
        if (total(sum) > 0) t->tied[t->tied_count++] = j;
    }
}

/* Add the trace of E Lambda times those variances to `distance`. */
INLINE void widen_distance(const Sweep *s, Tile *t, ptrdiff_t component) {
    const double *whitening = s->whitening + component * matrix_size(s);
    for (ptrdiff_t at = 0; at < t->tied_count; at++) {
        const ptrdiff_t j = t->tied[at], d = s->columns;
        double precision = s->diagonal ? whitening[j] * whitening[j] : 0;
        for (ptrdiff_t i = j; !s->diagonal && i < d; i++)
            precision += whitening[i * d + j] * whitening[i * d + j];
        for (ptrdiff_t v = 0, end = t->vectors; v < end; v++)
            t->distance[v] += precision * t->variance[at][v];
    }
}

/* Add them, weighted by r w, to the diagonal of the scatter. */
INLINE void widen_scatter(const Sweep *s, const Tile *t, double *scatter) {
    for (ptrdiff_t at = 0; at < t->tied_count; at++) {
        vec sum = {0};
        for (ptrdiff_t v = 0; v < t->vectors; v++) sum += t->precision[v] * t->variance[at][v];
        scatter[t->tied[at] * (s->diagonal ? 1 : s->columns + 1)] += total(sum);
    }
}
