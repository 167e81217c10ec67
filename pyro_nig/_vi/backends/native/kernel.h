/* One pass over some rows, tile by tile.

   The including file sets LANES, UNROLL (vectors in a register block: 2 or 4) and KERNEL (the
   function's name). */
#include "local.h"
#include "statistics.h"

/* Load the next tile standardised, with the outlier density. */
STAGE void load_tile(const Sweep *s, Tile *t, ptrdiff_t available) {
    copy_rows(s, t, available);
    spread_ties(s, t);
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        vec norm = splat(s->cauchy[s->columns + 1]), jacobian = {0};
        for (ptrdiff_t j = 0; j < s->columns; j++) {
            const vec y = t->rows[j][v];
            norm += only(y == y, y * y);
            jacobian += only(y == y, splat(t->log_scale[j]));
        }
        t->log_outlier[v] = norm;
        t->jacobian[v] = jacobian;
    }
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        const ptrdiff_t observed = s->columns - t->absent[v];
        const double level = s->log_outlier_rate + s->cauchy[observed];
        t->log_outlier[v] = level - 0.5 * (observed + 1) * vlog(t->log_outlier[v]);
    }
}

INLINE int is_active(const Sweep *s, ptrdiff_t component) {
    return s->constant[component] != -INFINITY;
}

STAGE void store_memberships(const Sweep *s, const Tile *t) {
    for (ptrdiff_t v = 0; v < t->vectors; v++) {
        const ptrdiff_t *source = t->source + v * LANES;
        for (int lane = 0; lane < LANES && source[lane] >= 0; lane++) {
            double *result = s->result + source[lane] * s->components;
            const double normaliser = t->normaliser[v][lane], jacobian = t->jacobian[v][lane];
            for (ptrdiff_t g = 0, slot = 0; g < s->components; g++)
                result[g] = is_active(s, g) ? t->slots[slot++].odds[v][lane] * normaliser : 0;
            s->totals[2 * source[lane]] = t->log_mixture[v][lane] - jacobian;
            s->totals[2 * source[lane] + 1] = t->log_outlier[v][lane] - jacobian;
        }
    }
}

/* The given responsibilities, in place of `normalise` and `weigh_rows`. */
STAGE void take_responsibilities(const Sweep *s, Tile *t, ptrdiff_t first) {
    Slot *slot = t->slots;
    for (ptrdiff_t g = first; g < first + s->components; g++) {
        if (!is_active(s, g)) continue;
        for (ptrdiff_t at = 0; at < t->vectors * LANES; at++)
            lanes(slot->odds)[at] = s->given[g * s->rows + real_row(t->source[at])];
        slot++;
    }
    for (ptrdiff_t v = 0; v < t->vectors; v++) t->normaliser[v] = t->weight[v];
}

INLINE void sweep_tile(const Sweep *s, Tile *t, ptrdiff_t candidate) {
    const ptrdiff_t first = candidate * s->components, end = first + s->components;
    ptrdiff_t slots = 0;
    for (ptrdiff_t g = first; g < end; g++)
        if (is_active(s, g)) score_component(s, t, g, slots++);
    if (s->given) take_responsibilities(s, t, first);
    else normalise(t, slots);
    if (s->job == MEMBERSHIPS) {
        store_memberships(s, t);
        return;
    }
    if (s->job == STATISTICS && !s->given) weigh_rows(t, s->totals + 3 * candidate);
    if (s->job == STATISTICS && !slots) s->totals[3 * candidate] = NAN;
    for (ptrdiff_t g = first, slot = 0; g < end; g++)
        if (is_active(s, g)) (s->job == STATISTICS ? accumulate : add_means)(s, t, g, slot++);
}

/* Hand out the next `bytes` of an arena, keeping what follows aligned. */
INLINE void *take(uintptr_t *next, size_t bytes) {
    void *start = (void *)*next;
    *next += (bytes + sizeof(vec) - 1) / sizeof(vec) * sizeof(vec);
    return start;
}

/* Point the tile's arrays into an arena from `next` on, and return its end. */
INLINE uintptr_t lay_out(const Sweep *s, Tile *t, ptrdiff_t most_absent, uintptr_t next) {
    const ptrdiff_t d = s->columns, largest = tableaux_size(s, most_absent);
    t->capacity = largest * TILE_VECTORS;
    if (t->capacity > TABLEAU_BUDGET) t->capacity = TABLEAU_BUDGET;
    if (t->capacity < largest) t->capacity = largest;
    t->rows = take(&next, d * sizeof(Column));
    t->residual = take(&next, s->diagonal ? 0 : d * sizeof(Column));
    const int fills = most_absent || s->covariate_count || is_sparing(s);
    t->filled = take(&next, fills ? d * sizeof(Column) : 0);
    t->covariates = take(&next, s->covariate_count * sizeof(Column));
    t->variance = take(&next, s->point_mass_slots ? d * sizeof(Column) : 0);
    t->tied = take(&next, d * sizeof(ptrdiff_t));
    t->slots = take(&next, s->components * sizeof(Slot));
    t->tableaux = take(&next, s->components * t->capacity * sizeof(vec));
    t->pivots = take(&next, (most_absent + 2) * sizeof(vec));
    t->missing = take(&next, most_absent * TILE_VECTORS * sizeof(Index));
    const ptrdiff_t most_censored = s->bounds ? most_absent : 0;
    t->sides = take(&next, most_censored * TILE_VECTORS * sizeof(vec));
    t->bounds = take(&next, most_censored * TILE_VECTORS * sizeof(vec));
    t->hidden = take(&next, hidden_size(s, most_censored) * sizeof(vec));
    t->log_scale = take(&next, d * sizeof(double));
    t->zeros = take(&next, d * sizeof(double));
    return next;
}

INLINE int sweep_sorted(const Sweep *s, const ptrdiff_t *order, ptrdiff_t length) {
    const ptrdiff_t most_absent = count_missing(s, real_row(order[length - 1]));
    Tile measured;
    void *arena = calloc(lay_out(s, &measured, most_absent, sizeof(Tile)) + sizeof(vec), 1);
    if (!arena) return -1;
    Tile *t = (Tile *)(((uintptr_t)arena / sizeof(vec) + 1) * sizeof(vec));
    lay_out(s, t, most_absent, (uintptr_t)(t + 1));
    for (ptrdiff_t j = 0; j < s->columns; j++) t->log_scale[j] = log(s->scale[j]);
    for (ptrdiff_t done = 0; done < length; done += t->vectors * LANES) {
        t->source = order + done;
        load_tile(s, t, (length - done) / LANES);
        for (ptrdiff_t candidate = 0; candidate < s->candidates; candidate++)
            sweep_tile(s, t, candidate);
    }
    free(arena);
    return 0;
}

int KERNEL(const Sweep *s) {
    if (!s->rows) return 0;
    const ptrdiff_t groups = s->columns + 1;
    ptrdiff_t *ends = calloc(groups + s->rows + groups * LANES, sizeof(ptrdiff_t));
    if (!ends) return -1;
    const int status = sweep_sorted(s, ends + groups, sort_rows(s, ends + groups, ends));
    free(ends);
    if (s->job == STATISTICS && !s->diagonal)
        for (ptrdiff_t g = 0; g < s->candidates * s->components; g++)
            if (is_active(s, g)) mirror_scatter(s, g);
    return status;
}
