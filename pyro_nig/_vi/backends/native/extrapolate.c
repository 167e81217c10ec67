/* SQUAREM on the statistics of each component; _vi/extrapolation.py is the reference. */
#include <math.h>
#include <stdlib.h>

#include "sweep.h"

#define EACH(i, count) for (ptrdiff_t i = 0; i < (count); i++)

static ptrdiff_t covariates_start(const Extrapolation *e) { return 3 + e->columns * (2 + e->size); }

/* Three logs, the mean, the tilt and the covariance of one component. Then the covariates' two
   means, and their covariances with one another and with the columns. */
static void coordinates(const Extrapolation *e, int step, ptrdiff_t at, double *to) {
    const ptrdiff_t d = e->columns, p = e->size, k = e->regressors, m = k - 2;
    double *const *arrays = e->statistics[step];
    const double *gram = arrays[1] + k * k * at, *cross = arrays[2] + k * d * at;
    const double *scatter = arrays[3] + d * p * at, count = gram[1], inverse = 1 / gram[0];
    to[0] = log(count), to[1] = log(gram[k + 1] / count);
    to[2] = log(gram[k + 1] / count * gram[0] / count - 1);
    EACH(i, d) {
        const double plain = cross[d + i] / count, weighted = cross[i] * inverse;
        const double *others = cross + (p == 1 ? i : 0);
        to[3 + i] = arrays[0][d * at + i] + plain;
        to[3 + d + i] = weighted - plain;
        EACH(j, p)
            to[3 + 2 * d + i * p + j] = (scatter[i * p + j] - weighted * others[j]) * inverse;
    }
    double *means = to + covariates_start(e), *centred = means + 2 * m;
    EACH(a, m) {
        const double *own = gram + (2 + a) * k, mean = means[a] = own[0] * inverse;
        means[m + a] = own[1] / count;
        EACH(b, m) *centred++ = (own[2 + b] - mean * gram[2 + b]) * inverse;
        EACH(j, d) *centred++ = (cross[(2 + a) * d + j] - mean * cross[j]) * inverse;
    }
}

static void store(const Extrapolation *e, ptrdiff_t at, const double *from) {
    const ptrdiff_t d = e->columns, cells = d * e->size, k = e->regressors, m = k - 2;
    double *const *arrays = e->statistics[3], *gram = arrays[1] + k * k * at;
    double *cross = arrays[2] + k * d * at;
    const double count = gram[1] = gram[k] = exp(from[0]), mixing = exp(from[1]);
    gram[0] = count * (1 + exp(from[2])) / mixing, gram[k + 1] = count * mixing;
    EACH(i, d) {
        arrays[0][d * at + i] = from[3 + i] + from[3 + d + i];
        cross[i] = 0;
        cross[d + i] = -count * from[3 + d + i];
    }
    EACH(cell, cells) arrays[3][cells * at + cell] = from[3 + 2 * d + cell] * gram[0];
    const double *means = from + covariates_start(e), *centred = means + 2 * m;
    EACH(a, m) {
        double *own = gram + (2 + a) * k;
        gram[2 + a] = own[0] = means[a] * gram[0];
        gram[k + 2 + a] = own[1] = means[m + a] * count;
        EACH(b, m) own[2 + b] = (*centred++ + means[a] * means[b]) * gram[0];
        EACH(j, d) cross[(2 + a) * d + j] = *centred++ * gram[0];
    }
}

int extrapolate(const Extrapolation *e) {
    const ptrdiff_t k = e->regressors, length = covariates_start(e) + (k - 2) * (k + e->columns);
    double *start = malloc(3 * length * sizeof(double));
    if (!start) return -1;
    double *step = start + length, *bend = step + length;
    EACH(at, e->candidates * e->components) {
        int held = 1;
        EACH(i, 3) held &= e->statistics[i][1][k * k * at + 1] > 1;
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
