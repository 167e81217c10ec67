/* The local step on a tile; ../local.py is the reference for every formula. */
#pragma once
#include "censoring.h"
#include "ties.h"

/* What is whitened: `rows` less `loc`, for UNROLL vectors from `v` on. */
typedef struct {
    Column *rows;
    const double *loc, *matrix, *drift;
    ptrdiff_t columns, v;
    vec square[UNROLL], linear[UNROLL];
} Whitening;

INLINE void add_coordinate(Whitening *w, ptrdiff_t i, int k, vec whitened) {
    w->square[k] += whitened * whitened;
    w->linear[k] += whitened * w->drift[i];
}

/* `height` coordinates from `first` on, in registers: a rectangle of W, then its triangle. */
INLINE void whiten_panel(Whitening *w, ptrdiff_t first, const int height) {
    const ptrdiff_t d = w->columns;
    const double *row = w->matrix + first * d;
    vec sum[PANEL][UNROLL] = {{{0}}};
    for (ptrdiff_t j = 0; j < first; j++)
        UNROLLED for (int k = 0; k < UNROLL; k++) {
            vec residual = w->rows[j][w->v + k] - w->loc[j];
            UNROLLED for (int i = 0; i < height; i++) sum[i][k] += row[i * d + j] * residual;
        }
    UNROLLED for (int j = 0; j < height; j++)
        UNROLLED for (int k = 0; k < UNROLL; k++) {
            vec residual = w->rows[first + j][w->v + k] - w->loc[first + j];
            UNROLLED for (int i = j; i < height; i++)
                sum[i][k] += row[i * d + first + j] * residual;
            add_coordinate(w, first + j, k, sum[j][k]);
        }
}

INLINE void whiten_full(Whitening *w) {
    const ptrdiff_t ragged = w->columns % PANEL;
    if (ragged == 1) whiten_panel(w, 0, 1);
    if (ragged == 2) whiten_panel(w, 0, 2);
    if (ragged == 3) whiten_panel(w, 0, 3);
    for (ptrdiff_t first = ragged; first < w->columns; first += PANEL)
        whiten_panel(w, first, PANEL);
}

INLINE void whiten_diagonal(Whitening *w) {
    for (ptrdiff_t j = 0; j < w->columns; j++)
        UNROLLED for (int k = 0; k < UNROLL; k++)
            add_coordinate(w, j, k, (w->rows[j][w->v + k] - w->loc[j]) * w->matrix[j]);
}

/* Add |e|^2 to `distance` and e . drift to `linear`. The last block may run past the vectors in
   use; nothing reads what it finds there. */
STAGE void whiten(const Sweep *s, Tile *t, ptrdiff_t component) {
    const ptrdiff_t d = s->columns, end = t->vectors, diagonal = s->diagonal;
    const int subtracted = t->has_missing || s->covariate_count;
    Whitening w = {.rows = subtracted ? t->filled : t->rows,
                   .loc = subtracted ? t->zeros : s->loc + component * d,
                   .matrix = s->whitening + component * matrix_size(s),
                   .drift = s->drift + component * d,
                   .columns = d};
    for (; w.v < end; w.v += UNROLL) {
        UNROLLED for (int k = 0; k < UNROLL; k++)
            w.square[k] = t->distance[w.v + k], w.linear[k] = t->linear[w.v + k];
        if (diagonal) whiten_diagonal(&w);
        else whiten_full(&w);
        UNROLLED for (int k = 0; k < UNROLL; k++) {
            t->distance[w.v + k] = w.square[k];
            t->linear[w.v + k] = w.linear[k];
            t->bessel[w.v + k].x = root(w.square[k] * t->rate[w.v + k]);
        }
    }
}

/* The log joint with u integrated out, E u and E 1/u, for vectors with as many missing cells. */
STAGE void integrate_mixing(const Sweep *s, Tile *t, Slot *slot, ptrdiff_t first, ptrdiff_t end) {
    const ptrdiff_t observed = s->columns - t->absent[first];
    const double twice_order = observed + 1;
    raise_order(s->bessel, observed, t->bessel + first, t->bessel + end);
    for (ptrdiff_t v = first; v < end; v++) {
        const Bessel *b = t->bessel + v;
        vec ratio, inverse = b->inverse, log_bessel = log_and_ratio(b, &ratio);
        slot->odds[v] = t->linear[v] - b->x + log_bessel;
        slot->mixing[v] = t->distance[v] * inverse * ratio;
        slot->inverse_mixing[v] = (ratio + twice_order * inverse) * (t->rate[v] * inverse);
    }
}

/* What `condition` does for rows with missing cells. */
INLINE void start_complete(const Sweep *s, Tile *t, ptrdiff_t component) {
    const double offset = s->offset[component], rate = s->rate[component];
    const double order = 0.5 * (s->columns + 1);
    const double constant = s->constant[component] + LN2 + order * log(rate * (0.5 / PI));
    for (ptrdiff_t v = 0, end = t->vectors; v < end; v++)
        t->distance[v] = splat(offset), t->rate[v] = splat(rate), t->linear[v] = splat(constant);
}

INLINE void score_component(const Sweep *s, Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    const ptrdiff_t vectors = t->vectors;
    if (t->has_missing) condition(s, t, component, slot);
    else start_complete(s, t, component);
    for (ptrdiff_t v = 0; s->group_count && v < vectors; v++)
        t->linear[v] += gather(s->by_group + component * s->group_count, t->group[v]);
    if (s->covariate_count && !t->has_missing) subtract_regression(s, t, component);
    if (s->covariate_count) add_slope_spread(s, t, component);
    widen_distance(s, t, component);
    whiten(s, t, component);
    for (ptrdiff_t first = 0, end; first < vectors; first = end) {
        end = t->has_missing ? first : vectors;
        while (end < vectors && t->absent[end] == t->absent[first]) end++;
        integrate_mixing(s, t, t->slots + slot, first, end);
    }
    if (s->bounds && t->has_missing) censor(s, t, component, slot);
}

/* The softmax over `count` slots. */
STAGE void normalise(Tile *t, ptrdiff_t count) {
    const ptrdiff_t vectors = t->vectors;
    Slot *first = t->slots, *end = first + count;
    for (ptrdiff_t v = 0; v < vectors; v++) {
        vec top = splat(-INFINITY);
        for (Slot *slot = first; slot < end; slot++) top = larger(slot->odds[v], top);
        t->log_mixture[v] = top;
    }
    for (ptrdiff_t v = 0; v < vectors; v++) {
        vec top = t->log_mixture[v], sum = {0}, lag = {0};
        for (Slot *slot = first; slot < end; slot++) {
            vec log_odds = slot->odds[v] - top, odds = slot->odds[v] = vexp(log_odds);
            sum += odds;
            lag += odds * log_odds;
        }
        t->normaliser[v] = sum;
        t->entropy[v] = lag;
    }
    for (ptrdiff_t v = 0; v < vectors; v++) {
        vec log_sum = vlog(t->normaliser[v]), inverse = t->normaliser[v] = 1 / t->normaliser[v];
        t->log_mixture[v] += log_sum;
        t->entropy[v] = log_sum - inverse * t->entropy[v];
    }
}
