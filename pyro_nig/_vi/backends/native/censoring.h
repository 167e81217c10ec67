/* Censored cells, jointly with u; ../censoring.py is the reference, and explains the method.

   They are first taken as missing. This step then corrects the row's log joint and the moments of
   u, and rewrites its tableau with the regression of the truncated cells on u. As in bessel.h,
   each stage is a short loop, here over the nodes, so that the processor overlaps its passes. */
#pragma once
#include "missing.h"

static const double DEPTH = 12, FARTHEST = 100, FARTHEST_HAZARD = 100.00999800099926;
static const double LOG_ROOT_TWO_PI = 0.9189385332046728;

typedef vec Nodes[NODES];
#define EACH_NODE for (int q = 0; q < NODES; q++)

/* One vector's missing and censored cells, in blocks of `size`. Matrices are packed triangles. */
typedef struct {
    ptrdiff_t count, size, entries;
    const vec *side;
    vec *origin, *level, *slope, *initial; /* the cells are origin + level + slope u + noise */
    vec *inward, *filled;
    Nodes *mean, *covariance; /* of (cells - origin) / sqrt(u) */
    Nodes *pull, *precision;  /* the sites of expectation propagation */
    Nodes *column;
} Hidden;

/* Twice the log of the mass that truncation keeps is sum + log(product 2^power). */
typedef struct {
    Nodes sum, product, power;
} Mass;

/* The vectors that a `Hidden` needs. */
INLINE ptrdiff_t hidden_size(const Sweep *s, ptrdiff_t count) {
    return (5 + 4 * NODES) * count + (1 + NODES) * (s->diagonal ? count : triangle(count));
}

INLINE Hidden lay_out_hidden(const Sweep *s, ptrdiff_t n, const vec *side, vec *room) {
    const ptrdiff_t entries = s->diagonal ? n : triangle(n);
    Nodes *nodes = (Nodes *)(room + 5 * n + entries);
    return (Hidden){.count = n, .size = group_size(s, n), .entries = entries, .side = side,
                    .origin = room, .level = room + n, .slope = room + 2 * n,
                    .inward = room + 3 * n, .filled = room + 4 * n, .initial = room + 5 * n,
                    .mean = nodes, .pull = nodes + n, .precision = nodes + 2 * n,
                    .column = nodes + 3 * n, .covariance = nodes + 4 * n};
}

/* Where the row of cell a starts in a packed matrix, and the first cell of its block. */
INLINE ptrdiff_t row_start(const Hidden *h, ptrdiff_t a) { return h->size == 1 ? a : triangle(a); }
INLINE ptrdiff_t block_start(const Hidden *h, ptrdiff_t a) { return h->size == 1 ? a : 0; }

INLINE ptrdiff_t entry(const Hidden *h, ptrdiff_t a, ptrdiff_t b) {
    return row_start(h, a) + b - block_start(h, a);
}

INLINE vec smaller(vec a, vec b) { return -larger(-a, -b); }
INLINE int any(mask m) { return total(only(m, splat(1))) > 0; }

/* The mean and variance of N(centre, 1) above zero. Its mass is `kept`, times the density at zero
   where the centre is negative. */
STAGE void positive_standard(const Sweep *s, const Nodes centre, Nodes kept, Nodes mean,
                             Nodes variance) {
    EACH_NODE mean[q] = 1 / (larger(centre[q], -centre[q]) + MILLS_SHIFT);
    EACH_NODE kept[q] = mean[q] * polynomial(s->mills, MILLS_TERMS, 1 - 2 * MILLS_SHIFT * mean[q]);
    EACH_NODE mean[q] = vexp(-0.5 * centre[q] * centre[q] - LOG_ROOT_TWO_PI);
    EACH_NODE {
        const mask below = centre[q] < 0;
        kept[q] = choose(below, kept[q], 1 - mean[q] * kept[q]);
        vec hazard = choose(below, splat(1), mean[q]) / kept[q];
        hazard = choose(centre[q] < -FARTHEST, splat(FARTHEST_HAZARD), hazard);
        mean[q] = larger(splat(-FARTHEST), centre[q]) + hazard;
        variance[q] = 1 - hazard * mean[q];
    }
}

INLINE void multiply_mass(Mass *mass, int q, mask censored, vec factor, vec twice_log) {
    const vec product = mass->product[q] * choose(censored, factor, splat(1));
    mass->product[q] = product * normaliser(product, mass->power + q);
    mass->sum[q] += only(censored, twice_log);
}

/* Move cell j by `shift` and its variance by `change`, and the cells of its block with it. */
INLINE void follow_cell(const Hidden *h, ptrdiff_t j, const Nodes inverse, const Nodes shift,
                        const Nodes change) {
    if (h->size == 1) {
        EACH_NODE h->mean[j][q] += shift[q], h->covariance[j][q] += change[q];
        return;
    }
    for (ptrdiff_t a = 0; a < h->size; a++) {
        const vec *own = h->covariance[a < j ? entry(h, j, a) : entry(h, a, j)];
        EACH_NODE h->mean[a][q] += shift[q] * (h->column[a][q] = own[q] * inverse[q]);
    }
    for (ptrdiff_t a = 0; a < h->size; a++)
        for (ptrdiff_t b = 0; b <= a; b++) {
            vec *cell = h->covariance[triangle(a) + b];
            const vec *left = h->column[a], *right = h->column[b];
            EACH_NODE cell[q] += change[q] * left[q] * right[q];
        }
}

enum { ONLY_PASS, FIRST_PASS, SECOND_PASS };

/* Match the moments of cell j. The first of two passes' mass cancels, and so is left out. */
STAGE void visit_site(const Sweep *s, const Hidden *h, ptrdiff_t j, int pass, Mass *mass) {
    const vec side = h->side[j], least = 1 / h->initial[entry(h, j, j)];
    const mask censored = side != 0;
    const vec *centre = h->mean[j], *variance = h->covariance[entry(h, j, j)];
    Nodes inverse, cavity, deviation, standard, kept, depth, shrinkage;
    if (h->size == 1) {
        const vec own = 1 / root(least);
        EACH_NODE inverse[q] = cavity[q] = least, deviation[q] = own;
    } else {
        EACH_NODE cavity[q] = inverse[q] = 1 / variance[q];
        if (pass == SECOND_PASS)
            EACH_NODE cavity[q] = larger(least, inverse[q] - h->precision[j][q]);
        EACH_NODE deviation[q] = 1 / root(cavity[q]);
    }
    EACH_NODE standard[q] = centre[q] * inverse[q];
    if (pass == SECOND_PASS) EACH_NODE standard[q] -= h->pull[j][q];
    EACH_NODE standard[q] *= side * deviation[q];
    positive_standard(s, standard, kept, depth, shrinkage);
    EACH_NODE {
        const vec square = standard[q] * standard[q];
        vec factor = kept[q] * kept[q];
        vec twice_log = only(standard[q] < 0, -square - 2 * LOG_ROOT_TWO_PI);
        if (pass == FIRST_PASS) {
            const vec sharpness = 1 / shrinkage[q];
            h->pull[j][q] = side * cavity[q] * deviation[q] * (depth[q] * sharpness - standard[q]);
            h->precision[j][q] = only(censored, cavity[q] * (sharpness - 1));
            factor = shrinkage[q], twice_log = depth[q] * depth[q] * sharpness - square;
        } else if (pass == SECOND_PASS) {
            factor *= inverse[q] * deviation[q] * deviation[q];
            twice_log += square - centre[q] * centre[q] * inverse[q];
        }
        multiply_mass(mass, q, censored, factor, twice_log);
        depth[q] = only(censored, side * depth[q] * deviation[q] - centre[q]);
        shrinkage[q] = only(censored, shrinkage[q] * deviation[q] * deviation[q] - variance[q]);
    }
    follow_cell(h, j, inverse, depth, shrinkage);
}

/* Truncate the cells at each node, and add the log of the mass that is kept to `log_terms`. */
INLINE void truncate_cells(const Sweep *s, const Hidden *h, const Nodes root_mixing,
                           const Nodes inverse_root, Nodes log_terms) {
    Mass mass;
    vec censored = {0};
    EACH_NODE mass.sum[q] = mass.power[q] = splat(0), mass.product[q] = splat(1);
    for (ptrdiff_t a = 0; a < h->count; a++) {
        EACH_NODE h->mean[a][q] = h->level[a] * inverse_root[q] + h->slope[a] * root_mixing[q];
        censored += h->side[a] * h->side[a];
    }
    for (ptrdiff_t at = 0; at < h->entries; at++) EACH_NODE h->covariance[at][q] = h->initial[at];
    const int coupled = h->size > 1 && any(censored > 1);
    for (int pass = coupled ? FIRST_PASS : ONLY_PASS; pass <= coupled * SECOND_PASS; pass++)
        for (ptrdiff_t j = 0; j < h->count; j++)
            if (any(h->side[j] != 0)) visit_site(s, h, j, pass, &mass);
    EACH_NODE log_terms[q] +=
        0.5 * smaller(splat(0), mass.sum[q] + scaled_log(mass.product[q], mass.power[q]));
}

INLINE vec mode_of_mixing(vec distance, vec rate, double order) {
    return distance / (order + root(order * order + distance * rate));
}

/* The log u between which the integrand may be within DEPTH of its peak. */
INLINE void find_range(const Hidden *h, vec distance, vec rate, double order, vec *ends) {
    const vec mode = mode_of_mixing(distance, rate, order), zero = {0};
    vec *inward = h->inward, farther = distance, faster = rate;
    for (ptrdiff_t a = 0; a < h->count; a++) {
        inward[a] = h->side[a] / root(h->initial[entry(h, a, a)]);
        const vec level = inward[a] * h->level[a], slope = inward[a] * h->slope[a];
        const mask outside = level + slope * mode < 0;
        farther += only(outside, level * level), faster += only(outside, slope * slope);
    }
    const vec peak = mode_of_mixing(farther, faster, order);
    vec depth = DEPTH + order * vlog(peak / mode) +
                0.5 * (distance / peak - distance / mode + rate * (peak - mode));
    for (ptrdiff_t a = 0; a < h->count; a++) {
        const vec shortfall = smaller(zero, inward[a] * (h->level[a] + h->slope[a] * peak));
        depth += 0.5 * shortfall * shortfall / peak;
    }
    const vec least = root(2 * depth);
    vec lowest = splat(1e-100), highest = lowest;
    for (ptrdiff_t a = 0; a < h->count; a++) {
        const vec level = inward[a] * h->level[a], slope = inward[a] * h->slope[a];
        const vec scale = -2 / (least + root(larger(zero, least * least - 4 * level * slope)));
        lowest = larger(lowest, level * scale), highest = larger(highest, slope * scale);
    }
    const vec rise = depth / (rate * mode), ratio = 2 * depth * mode / distance;
    const vec steep = vlog(1 + rise + root(rise) * root(rise + 2));
    const vec gentle = ratio + root(2 * ratio), middle = vlog(mode);
    ends[0] = larger(2 * vlog(lowest), middle - smaller(steep, vlog(1 + gentle)));
    ends[1] = larger(ends[0] + 1e-9, smaller(-2 * vlog(highest), middle + smaller(steep, gentle)));
}

/* The tableau that holds cell a; its place there goes to `at`. */
INLINE vec *tableau_of(const Hidden *h, vec *tableaux, ptrdiff_t a, ptrdiff_t *at) {
    *at = a - block_start(h, a);
    return tableaux + block_start(h, a) * triangle(3);
}

INLINE void read_tableaux(const Hidden *h, vec *tableaux) {
    for (ptrdiff_t a = 0, at; a < h->count; a++) {
        vec *tableau = tableau_of(h, tableaux, a, &at), level = -tableau_row(tableau, h->size)[at];
        h->origin[a] = choose(h->side[a] != 0, h->origin[a], level);
        h->level[a] = level - h->origin[a];
        h->slope[a] = tableau_row(tableau, h->size + 1)[at];
        for (ptrdiff_t b = 0; b <= at; b++)
            h->initial[row_start(h, a) + b] = -tableau_row(tableau, at)[b];
    }
}

/* The regression of the cells on u, under the nodes' `weights`, in the `censored` lanes. */
INLINE void write_tableaux(const Hidden *h, vec *tableaux, mask censored, const Nodes weights,
                           const Nodes root_mixing, const Nodes inverse_root, vec mixing,
                           vec inverse_mixing) {
    const vec harmonic = 1 / inverse_mixing, excess = larger(1e-9 * harmonic, mixing - harmonic);
    for (ptrdiff_t a = 0, at; a < h->count; a++) {
        vec *tableau = tableau_of(h, tableaux, a, &at), *row = tableau_row(tableau, at);
        vec *fill = tableau_row(tableau, h->size), *slope = tableau_row(tableau, h->size + 1);
        vec inverse_sum = {0}, plain_sum = {0};
        Nodes weighted;
        EACH_NODE {
            weighted[q] = weights[q] * h->mean[a][q];
            inverse_sum += weighted[q] * inverse_root[q], plain_sum += weighted[q] * root_mixing[q];
        }
        const vec filled = h->filled[a] = harmonic * inverse_sum;
        const vec rise = h->slope[a] = (plain_sum - filled) / excess;
        fill[at] = choose(censored, harmonic * rise - filled - h->origin[a], fill[at]);
        slope[at] = choose(censored, rise, slope[at]);
        for (ptrdiff_t b = 0, other = a - at; b <= at; b++, other++) {
            const vec *covariance = h->covariance[entry(h, a, other)];
            vec spread = {0}, square = {0};
            EACH_NODE
                spread += weights[q] * covariance[q], square += weighted[q] * h->mean[other][q];
            const vec fitted = inverse_sum * h->filled[other] + excess * rise * h->slope[other];
            row[b] = choose(censored, fitted - square - spread, row[b]);
        }
    }
}

/* Integrate u out of vector v. */
INLINE void integrate_nodes(const Sweep *s, const Tile *t, const Hidden *h, ptrdiff_t v, Slot *slot,
                            vec *tableaux, mask censored) {
    const double order = 0.5 * (s->columns - h->count + 1);
    const vec distance = t->distance[v], rate = t->rate[v];
    vec ends[2], top = splat(-INFINITY), sum = {0}, mixing = {0}, inverse_mixing = {0};
    Nodes root_mixing, inverse_root, terms;
    find_range(h, distance, rate, order, ends);
    const vec width = ends[1] - ends[0];
    EACH_NODE root_mixing[q] = vexp(0.5 * (terms[q] = ends[0] + s->rule[q] * width));
    EACH_NODE {
        const vec own = root_mixing[q], inverse = inverse_root[q] = 1 / own;
        terms[q] = s->rule[NODES + q] - order * terms[q] -
                   0.5 * (distance * inverse * inverse + rate * own * own);
    }
    truncate_cells(s, h, root_mixing, inverse_root, terms);
    EACH_NODE top = larger(top, terms[q]);
    EACH_NODE sum += terms[q] = vexp(terms[q] - top);
    const vec inverse_sum = 1 / sum, level = t->linear[v] - LN2 - order * vlog(rate);
    EACH_NODE {
        terms[q] *= inverse_sum;
        mixing += terms[q] * root_mixing[q] * root_mixing[q];
        inverse_mixing += terms[q] * inverse_root[q] * inverse_root[q];
    }
    slot->odds[v] = choose(censored, level + top + vlog(sum * width), slot->odds[v]);
    slot->mixing[v] = choose(censored, mixing, slot->mixing[v]);
    slot->inverse_mixing[v] = choose(censored, inverse_mixing, slot->inverse_mixing[v]);
    write_tableaux(h, tableaux, censored, terms, root_mixing, inverse_root, mixing, inverse_mixing);
}

STAGE void censor(const Sweep *s, Tile *t, ptrdiff_t component, ptrdiff_t slot) {
    vec *tableaux = t->tableaux + slot * t->capacity;
    for (ptrdiff_t v = 0, first = 0; v < t->vectors; first += t->absent[v++]) {
        const Hidden h = lay_out_hidden(s, t->absent[v], t->sides + first, t->hidden);
        mask censored = {0};
        for (ptrdiff_t a = 0; a < h.count; a++) censored |= h.side[a] != 0;
        if (any(censored)) {
            for (ptrdiff_t a = 0; a < h.count; a++) {
                const int *column = t->missing[first + a];
                h.origin[a] = t->bounds[first + a] - explained(s, t, component, v, column) -
                              gather(s->loc + component * s->columns, column);
            }
            read_tableaux(&h, tableaux);
            integrate_nodes(s, t, &h, v, t->slots + slot, tableaux, censored);
        }
        tableaux += tableaux_size(s, h.count);
    }
}
