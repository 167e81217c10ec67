/* A tile's sufficient statistics; _vi/statistics.py is the reference. */
#pragma once
#include "missing.h"
#include "ties.h"

static const double NEGLIGIBLE_ODDS = 1e-20; /* against the row's best component */

/* Whether a scatter matrix costs more than picking out its rows. */
INLINE int is_sparing(const Sweep *s) { return !s->diagonal && s->columns >= 32; }

/* One component's sums, of `rows` less `loc`. */
typedef struct {
    Column *rows;
    const double *loc;
    double *cross, *scatter;
    ptrdiff_t columns, vectors;
} Sums;

/* Add to the three totals, and give `normaliser` each row's weight, or zero if it is outlying. */
STAGE void weigh_rows(Tile *t, double *totals) {
    vec log_normaliser = {0}, entropy = {0}, outlying = {0};
    for (ptrdiff_t v = 0, end = t->vectors; v < end; v++) {
        const vec weight = t->weight[v], outlier = t->log_outlier[v], mixture = t->log_mixture[v];
        const vec kept = only(~(outlier > mixture), weight);
        log_normaliser += weight * (larger(outlier, mixture) - t->jacobian[v]);
        entropy += kept * t->entropy[v];
        outlying += weight - kept;
        t->normaliser[v] *= kept;
    }
    totals[0] += total(log_normaliser);
    totals[1] += total(entropy);
    totals[2] += total(outlying);
}

/* Also leaves r in `member`, and r w in `precision`. */
INLINE void add_gram(Tile *t, const Slot *slot, double *gram, ptrdiff_t k) {
    vec count = {0}, mixing = {0}, inverse_mixing = {0};
    for (ptrdiff_t v = 0, end = t->vectors; v < end; v++) {
        const vec member = t->member[v] = slot->odds[v] * t->normaliser[v];
        count += member;
        mixing += member * slot->mixing[v];
        inverse_mixing += t->precision[v] = member * slot->inverse_mixing[v];
    }
    gram[0] += total(inverse_mixing);
    gram[k] = gram[1] += total(count);
    gram[k + 1] += total(mixing);
}

/* The cross sums of `height` columns from `first` on, and the scatter among them. What the
   rectangles of a `full` matrix will need is left in `weighted` and `residual`. */
INLINE void add_triangle(const Sums *sums, Tile *t, ptrdiff_t first, int height, int full) {
    const ptrdiff_t d = sums->columns;
    Column *rows = sums->rows + first, *kept = t->residual + first;
    vec loc[PANEL], plain[PANEL] = {{0}}, weighted[PANEL] = {{0}}, scatter[PANEL][PANEL] = {{{0}}};
    UNROLLED for (int a = 0; a < height; a++) loc[a] = splat(sums->loc[first + a]);
    for (ptrdiff_t v = 0; v < sums->vectors; v++) {
        const vec member = t->member[v], precision = t->precision[v];
        vec residual[PANEL];
        UNROLLED for (int a = 0; a < height; a++) {
            residual[a] = rows[a][v] - loc[a];
            const vec scaled = residual[a] * precision;
            if (full && first) t->weighted[a][v] = scaled;
            if (full && height == PANEL) kept[a][v] = residual[a];
            plain[a] += residual[a] * member;
            weighted[a] += scaled;
            UNROLLED for (int b = 0; b <= a; b++)
                if (full || b == a) scatter[a][b] += scaled * residual[b];
        }
    }
    UNROLLED for (int a = 0; a < height; a++) {
        double *row = sums->scatter + (full ? (first + a) * d : 0) + first;
        sums->cross[first + a] += total(weighted[a]);
        sums->cross[d + first + a] += total(plain[a]);
        UNROLLED for (int b = 0; b <= a; b++)
            if (full || b == a) row[b] += total(scatter[a][b]);
    }
}

/* The scatter between those columns and all before them, UNROLL at a time. */
INLINE void add_rectangle(const Sums *sums, const Tile *t, ptrdiff_t first, const int height) {
    for (ptrdiff_t j = 0; j < first; j += UNROLL) {
        Column *residual = t->residual + j;
        vec sum[PANEL][UNROLL] = {{{0}}};
        for (ptrdiff_t v = 0; v < sums->vectors; v++)
            UNROLLED for (int a = 0; a < height; a++)
                UNROLLED for (int b = 0; b < UNROLL; b++)
                    sum[a][b] += t->weighted[a][v] * residual[b][v];
        UNROLLED for (int a = 0; a < height; a++)
            UNROLLED for (int b = 0; b < UNROLL; b++)
                sums->scatter[(first + a) * sums->columns + j + b] += total(sum[a][b]);
    }
}

INLINE void add_panel(const Sums *sums, Tile *t, ptrdiff_t first, int height, int full) {
    add_triangle(sums, t, first, height, full);
    if (full) add_rectangle(sums, t, first, height);
}

INLINE void add_panels(const Sums *sums, Tile *t, const int full) {
    const ptrdiff_t ragged = sums->columns % PANEL, last = sums->columns - ragged;
    for (ptrdiff_t first = 0; first < last; first += PANEL) add_panel(sums, t, first, PANEL, full);
    if (ragged == 1) add_panel(sums, t, last, 1, full);
    if (ragged == 2) add_panel(sums, t, last, 2, full);
    if (ragged == 3) add_panel(sums, t, last, 3, full);
}

/* Among many columns few rows belong to each component. If so, sum over a copy of those alone. */
STAGE void keep_own_rows(Sums *sums, Tile *t, const Slot *slot) {
    const double *odds = (const double *)slot->odds;
    double *member = lanes(t->member), *precision = lanes(t->precision);
    ptrdiff_t own[TILE_ROWS + 1], count = 0;
    for (ptrdiff_t row = 0; row < t->vectors * LANES; row++) {
        own[count] = row;
        count += !(odds[row] < NEGLIGIBLE_ODDS);
    }
    if (2 * count > t->vectors * LANES) return;
    for (ptrdiff_t at = 0; at < count; at++)
        member[at] = member[own[at]], precision[at] = precision[own[at]];
    for (; count % LANES; count++) own[count] = own[0], member[count] = precision[count] = 0;
    for (ptrdiff_t j = 0; j < sums->columns; j++)
        for (ptrdiff_t at = 0; at < count; at++)
            lanes(t->filled[j])[at] = lanes(sums->rows[j])[own[at]];
    sums->rows = t->filled;
    sums->vectors = count / LANES;
}

/* Only the lower triangle of a full scatter is summed, until `mirror_scatter`. */
STAGE void accumulate(const Sweep *s, Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    const ptrdiff_t d = s->columns, k = regressors(s);
    double *gram = s->result + component * statistics_size(s);
    Sums sums = {.rows = t->has_missing ? t->filled : t->rows,
                 .loc = t->has_missing ? t->zeros : s->loc + component * d,
                 .cross = gram + k * k,
                 .scatter = gram + scatter_start(s),
                 .columns = d,
                 .vectors = t->vectors};
    add_gram(t, t->slots + slot, gram, k);
    for (ptrdiff_t v = 0; s->group_count && v < t->vectors; v++)
        add_to_cells(sums.scatter + matrix_size(s), t->group[v], t->member[v]);
    widen_scatter(s, t, sums.scatter);
    if (t->has_missing) fill_for_statistics(s, t, component, slot, sums.cross + d, sums.scatter);
    if (s->covariate_count) add_covariate_sums(s, t, sums.rows, sums.loc, gram);
    if (is_sparing(s)) keep_own_rows(&sums, t, t->slots + slot);
    if (s->diagonal) add_panels(&sums, t, 0);
    else if (sums.vectors) add_panels(&sums, t, 1);
}

INLINE void mirror_scatter(const Sweep *s, ptrdiff_t component) {
    const ptrdiff_t d = s->columns;
    double *scatter = s->result + component * statistics_size(s) + scatter_start(s);
    for (ptrdiff_t i = 0; i < d; i++)
        for (ptrdiff_t j = 0; j < i; j++) scatter[j * d + i] = scatter[i * d + j];
}
