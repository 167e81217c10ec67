/* The local step and its statistics, fused over tiles of rows that stay in cache.

   A tile is stored by column, so that each vector lane is a row. The including file sets LANES,
   UNROLL (vectors per register block) and KERNEL (the function's name). conjugate/local.py is
   the reference for every formula. */
#include "vector.h"

typedef struct {
    ptrdiff_t vectors;   /* in use: a multiple of UNROLL */
    ptrdiff_t stride;    /* vectors from one column, or component, to the next */
    vec *rows;           /* (columns): working values */
    vec *residual;       /* (columns padded to 4) */
    vec *weighted;       /* (columns padded to 4): residual times r w */
    vec *share;          /* (components): first the log joint, then r */
    vec *mixing;         /* (components) */
    vec *inverse_mixing; /* (components) */
    vec *weight, *background, *square, *linear;
} Tile;

INLINE void load_tile(const Sweep *s, Tile *t, ptrdiff_t start, ptrdiff_t count) {
    const ptrdiff_t d = s->columns, group = LANES * UNROLL;
    t->vectors = (count + group - 1) / group * UNROLL;
    for (ptrdiff_t i = 0; i < t->vectors * LANES; i++) {
        /* The last tile is padded with weightless copies of its first row. */
        const double *row = s->values + (start + (i < count ? i : 0)) * d;
        for (ptrdiff_t j = 0; j < d; j++) ((double *)(t->rows + j * t->stride))[i] = row[j];
        ((double *)t->weight)[i] = i >= count ? 0 : s->weights ? s->weights[start + i] : 1;
    }
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        vec norm = splat(1);
        for (ptrdiff_t j = 0; j < d; j++) {
            vec y = (t->rows[j * t->stride + v] - s->centre[j]) / s->scale[j];
            y = choose(y > 1e50, splat(1e50), choose(y < -1e50, splat(-1e50), y));
            t->rows[j * t->stride + v] = y;
            norm += y * y;
        }
        t->background[v] = s->background - 0.5 * (d + 1) * vlog(norm);
    }
}

/* Add `height` coordinates of the whitened residual, from `first` on, to the two sums. */
INLINE void whiten_block(const Sweep *s, const Tile *t, ptrdiff_t component, ptrdiff_t v,
                         ptrdiff_t first, const int height, vec *square, vec *linear) {
    const ptrdiff_t d = s->columns;
    const double *loc = s->loc + component * d, *drift = s->drift + component * d;
    const double *matrix = s->whitening + component * matrix_size(s);
    const double *row = s->diagonal ? matrix : matrix + first * d;
    vec sum[4][UNROLL] = {{{0}}};
    for (ptrdiff_t j = s->diagonal ? first : 0; j < first + height; j++)
        UNROLLED for (int k = 0; k < UNROLL; k++) {
            vec residual = t->rows[j * t->stride + v + k] - loc[j];
            UNROLLED for (int i = 0; i < height; i++) sum[i][k] += row[i * d + j] * residual;
        }
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int k = 0; k < UNROLL; k++) {
            square[k] += sum[i][k] * sum[i][k];
            linear[k] += sum[i][k] * drift[first + i];
        }
}

INLINE void whiten(const Sweep *s, const Tile *t, ptrdiff_t component) {
    const ptrdiff_t single = s->diagonal ? s->columns : s->columns % 4;
    for (ptrdiff_t v = 0; v < t->vectors; v += UNROLL) {
        vec square[UNROLL] = {{0}}, linear[UNROLL] = {{0}};
        ptrdiff_t i = 0;
        for (; i < single; i++) whiten_block(s, t, component, v, i, 1, square, linear);
        for (; i < s->columns; i += 4) whiten_block(s, t, component, v, i, 4, square, linear);
        UNROLLED for (int k = 0; k < UNROLL; k++) {
            t->square[v + k] = square[k];
            t->linear[v + k] = linear[k];
        }
    }
}

INLINE void integrate_mixing(const Sweep *s, const Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    const double *scalars = s->scalars + 3 * component;
    const double offset = scalars[0], rate = scalars[1], order = 0.5 * (s->columns + 1);
    const double constant = scalars[2] + LN2 + order * log(rate / (2 * PI)), per_rate = 1 / rate;
    for (ptrdiff_t v = 0, at = slot * t->stride; v < t->vectors; v++, at++) {
        vec x = root((offset + t->square[v]) * rate), inverse = 1 / x, ratio;
        vec log_bessel = bessel(s->bessel, s->columns, x, inverse, &ratio);
        t->share[at] = constant + t->linear[v] - x + log_bessel;
        t->mixing[at] = x * per_rate * ratio;
        t->inverse_mixing[at] = (ratio + 2 * order * inverse) * rate * inverse;
    }
}

INLINE void normalise(const Tile *t, ptrdiff_t slots, double *totals) {
    vec log_normaliser = {0}, entropy = {0}, outlying = {0};
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        vec *share = t->share + v, top = share[0], sum = {0}, mean_gap = {0};
        for (ptrdiff_t g = 1; g < slots; g++) top = larger(share[g * t->stride], top);
        for (ptrdiff_t g = 0; g < slots; g++) {
            vec gap = share[g * t->stride] - top, odds = vexp(gap);
            share[g * t->stride] = odds;
            sum += odds;
            mean_gap += odds * gap;
        }
        vec log_sum = vlog(sum), weight = t->weight[v];
        mask stray = t->background[v] > top + log_sum;
        vec kept = choose(stray, splat(0), weight), factor = kept / sum;
        for (ptrdiff_t g = 0; g < slots; g++) share[g * t->stride] *= factor;
        log_normaliser += weight * choose(stray, t->background[v], top + log_sum);
        entropy += kept * log_sum - factor * mean_gap;
        outlying += weight - kept;
    }
    totals[0] += total(log_normaliser);
    totals[1] += total(entropy);
    totals[2] += total(outlying);
}

/* The part below the diagonal of weighted^T residual, in register blocks of 4 by UNROLL. */
INLINE void add_scatter(const Tile *t, ptrdiff_t d, double *scatter) {
    for (ptrdiff_t i = 1; i < d; i += 4)
        for (ptrdiff_t j = 0; j < i + 3 && j < d - 1; j += UNROLL) {
            vec sum[4][UNROLL] = {{{0}}};
            const vec *left = t->weighted + i * t->stride, *right = t->residual + j * t->stride;
            for (ptrdiff_t v = 0; v < t->vectors; v++)
                UNROLLED for (int a = 0; a < 4; a++)
                    UNROLLED for (int b = 0; b < UNROLL; b++)
                        sum[a][b] += left[a * t->stride + v] * right[b * t->stride + v];
            UNROLLED for (int a = 0; a < 4; a++)
                UNROLLED for (int b = 0; b < UNROLL; b++)
                    if (i + a < d && j + b < i + a) scatter[(i + a) * d + j + b] += total(sum[a][b]);
        }
}

INLINE void accumulate(const Sweep *s, const Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    const ptrdiff_t d = s->columns;
    double *gram = s->statistics + component * statistics_size(s);
    double *cross = gram + 4, *scatter = cross + 2 * d;
    const vec *share = t->share + slot * t->stride, *mixing = t->mixing + slot * t->stride;
    vec *precision = t->inverse_mixing + slot * t->stride;
    vec count = {0}, sum_mixing = {0}, sum_precision = {0};
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        count += share[v];
        sum_mixing += share[v] * mixing[v];
        sum_precision += precision[v] *= share[v];
    }
    gram[0] += total(sum_precision);
    gram[2] = gram[1] += total(count);
    gram[3] += total(sum_mixing);
    for (ptrdiff_t j = 0; j < d; j++) {
        const double loc = s->loc[component * d + j];
        vec plain = {0}, weighted = {0}, square = {0};
        for (ptrdiff_t v = 0, at = j * t->stride; v < t->vectors; v++, at++) {
            vec residual = t->rows[at] - loc, scaled = residual * precision[v];
            t->residual[at] = residual;
            t->weighted[at] = scaled;
            plain += residual * share[v];
            weighted += scaled;
            square += scaled * residual;
        }
        cross[j] += total(weighted);
        cross[d + j] += total(plain);
        scatter[s->diagonal ? j : j * d + j] += total(square);
    }
    if (!s->diagonal) add_scatter(t, d, scatter);
}

INLINE int is_active(const Sweep *s, ptrdiff_t component) {
    return s->scalars[3 * component + 2] != -INFINITY;
}

INLINE void sweep_tile(const Sweep *s, const Tile *t, ptrdiff_t candidate) {
    const ptrdiff_t first = candidate * s->components, end = first + s->components;
    ptrdiff_t slots = 0;
    for (ptrdiff_t g = first; g < end; g++)
        if (is_active(s, g)) {
            whiten(s, t, g);
            integrate_mixing(s, t, g, slots++);
        }
    if (!slots) {
        s->totals[3 * candidate] = -INFINITY;
        return;
    }
    normalise(t, slots, s->totals + 3 * candidate);
    for (ptrdiff_t g = first, slot = 0; g < end; g++)
        if (is_active(s, g)) accumulate(s, t, g, slot++);
}

INLINE void mirror_scatter(const Sweep *s) {
    const ptrdiff_t d = s->columns;
    for (ptrdiff_t g = 0; g < s->candidates * s->components; g++) {
        double *scatter = s->statistics + g * statistics_size(s) + 4 + 2 * d;
        for (ptrdiff_t i = 0; i < d; i++)
            for (ptrdiff_t j = 0; j < i; j++) scatter[j * d + i] = scatter[i * d + j];
    }
}

int KERNEL(const Sweep *shared) {
    /* A local copy tells the compiler that no store can change the sizes. */
    const Sweep copy = *shared, *s = &copy;
    const ptrdiff_t tile_rows = 256, padded = s->columns + 4;
    /* The odd stride keeps the columns from landing in one cache set. */
    Tile t = {.stride = tile_rows / LANES + 1};
    char *memory = calloc((3 * padded + 3 * s->components + 4) * t.stride + 1, sizeof(vec));
    if (!memory) return -1;
    t.rows = (vec *)(memory + sizeof(vec) - (size_t)memory % sizeof(vec));
    t.residual = t.rows + padded * t.stride;
    t.weighted = t.residual + padded * t.stride;
    t.share = t.weighted + padded * t.stride;
    t.mixing = t.share + s->components * t.stride;
    t.inverse_mixing = t.mixing + s->components * t.stride;
    t.weight = t.inverse_mixing + s->components * t.stride;
    t.background = t.weight + t.stride;
    t.square = t.background + t.stride;
    t.linear = t.square + t.stride;
    for (ptrdiff_t start = 0; start < s->rows; start += tile_rows) {
        load_tile(s, &t, start, s->rows - start < tile_rows ? s->rows - start : tile_rows);
        for (ptrdiff_t candidate = 0; candidate < s->candidates; candidate++)
            sweep_tile(s, &t, candidate);
    }
    if (!s->diagonal) mirror_scatter(s);
    free(memory);
    return 0;
}
