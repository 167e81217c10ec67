/* SQUAREM on the statistics of each component; conjugate/extrapolation.py is the reference. */
#include <math.h>
#include <stdlib.h>

#include "sweep.h"

#define EACH(i, count) for (ptrdiff_t i = 0; i < (count); i++)

/* Three logs, the mean, the tilt and the covariance of one component. */
static void coordinates(const Extrapolation *e, int step, ptrdiff_t at, double *to) {
    const ptrdiff_t d = e->columns, p = e->size;
    double *const *arrays = e->statistics[step];
    const double *gram = arrays[1] + 4 * at, *cross = arrays[2] + 2 * d * at;
    const double *scatter = arrays[3] + d * p * at, count = gram[1], inverse = 1 / gram[0];
    to[0] = log(count), to[1] = log(gram[3] / count);
    to[2] = log(gram[3] / count * gram[0] / count - 1);
    EACH(i, d) {
        const double plain = cross[d + i] / count, weighted = cross[i] * inverse;
        const double *others = cross + (p == 1 ? i : 0);
        to[3 + i] = arrays[0][d * at + i] + plain;
        to[3 + d + i] = weighted - plain;
        EACH(j, p)
            to[3 + 2 * d + i * p + j] = (scatter[i * p + j] - weighted * others[j]) * inverse;
    }
}

static void store(const Extrapolation *e, ptrdiff_t at, const double *from) {
    const ptrdiff_t d = e->columns, cells = d * e->size;
    double *const *arrays = e->statistics[3], *gram = arrays[1] + 4 * at;
    const double count = gram[1] = gram[2] = exp(from[0]), mixing = exp(from[1]);
    gram[0] = count * (1 + exp(from[2])) / mixing, gram[3] = count * mixing;
    EACH(i, d) {
        arrays[0][d * at + i] = from[3 + i] + from[3 + d + i];
        arrays[2][2 * d * at + i] = 0;
        arrays[2][2 * d * at + d + i] = -count * from[3 + d + i];
    }
    EACH(cell, cells) arrays[3][cells * at + cell] = from[3 + 2 * d + cell] * gram[0];
}

int extrapolate(const Extrapolation *e) {
    const ptrdiff_t length = 3 + e->columns * (2 + e->size);
    double *start = malloc(3 * length * sizeof(double));
    if (!start) return -1;
    double *step = start + length, *bend = step + length;
    EACH(at, e->candidates * e->components) {
        int held = 1;
        EACH(i, 3) held &= e->statistics[i][1][4 * at + 1] > 1;
        if (!held) continue;
        EACH(i, 3) coordinates(e, i, at, start + i * length);
        double steps = 0, bends = 1e-100;
        EACH(i, length) {
            bend[i] -= step[i], step[i] -= start[i], bend[i] -= step[i];
            steps += step[i] * step[i], bends += bend[i] * bend[i];
        }
        const double far = fmax(1, fmin(sqrt(steps / bends), e->reach[at / e->components]));
        EACH(i, length) start[i] += far * (2 * step[i] + far * bend[i]);
        store(e, at, start);
    }
    free(start);
    return 0;
}
