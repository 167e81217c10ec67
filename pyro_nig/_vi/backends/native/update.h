/* The global step of one candidate after another; _vi/empirical_bayes.py is the reference, with
   expansion.py and multivariate.py. */
#pragma once
#include "matrices.h"

/* What is known of an active component on the way. */
typedef struct {
    ptrdiff_t at; /* among all candidates' components */
    double count, mixing, inverse_mixing;
    double *scatter; /* left for Lambda to explain; it becomes the posterior's factor */
    double *spread;  /* (regressors): each row's expected squared distance from its prior */
    double log_volume; /* log |row covariance| */
    double log_scatter, trace, tail, tail_square, log_mass;
    double linear, falling, steep, rising, slope, own, step;
} Part;

typedef struct {
    const Update *u;
    ptrdiff_t blocks, p, d, cells, k, count;
    Part *parts, *end;
    double *precision, *dof, *scale; /* of this candidate's prior */
    double *shared;                  /* its shared slopes, or NULL */
    double *cross;                   /* the last part's cross sums, less those slopes' part */
    double *spare[3];                /* each holds a matrix, or `regressors` rows */
} Candidate;

static const double PINNED = 1e18, SLOPE_RIDGE = 1e-10;

#define PARTS(c) for (Part *part = (c)->parts; part < (c)->end; part++)

INLINE double prior_precision(const Candidate *c, ptrdiff_t row) {
    return c->precision[row * (c->k + 1)];
}

/* Whether a row is a component's own slope, which moves as its location does. */
INLINE int is_free_slope(const Candidate *c, ptrdiff_t row) {
    return row >= 2 && prior_precision(c, row) < PINNED;
}

INLINE void find_row_covariance(const Candidate *c, Part *part, double *covariance) {
    const ptrdiff_t k = c->k;
    EACH(cell, k * k) covariance[cell] = c->precision[cell] + c->u->gram[part->at * k * k + cell];
    if (k == 2) {
        const double a = covariance[0], b = covariance[1], e = covariance[3];
        const double determinant = a * e - b * b;
        covariance[0] = e / determinant, covariance[3] = a / determinant;
        covariance[1] = covariance[2] = -b / determinant;
        part->log_volume = -log(determinant);
    } else {
        part->log_volume = -factorise(covariance, 1, k);
        invert_factor(c->spare[0], covariance, 1, k);
        square_factor(covariance, c->spare[0], 1, k);
    }
}

/* Copy the part's statistics, as those of y less what the shared slopes explain. */
INLINE void load_statistics(const Candidate *c, Part *part) {
    const ptrdiff_t d = c->d, k = c->k, at = part->at;
    const double *gram = c->u->gram + k * k * at, *cross = c->u->cross + k * d * at;
    EACH(cell, k * d) c->cross[cell] = cross[cell];
    EACH(cell, c->cells) part->scatter[cell] = c->u->scatter[at * c->cells + cell];
    if (!c->shared) return;
    EACH(row, k) EACH(a, k - 2)
        add_multiple(c->cross + row * d, -gram[row * k + 2 + a], c->shared + a * d, d);
    EACH(a, k - 2) {
        add_outer(part->scatter, -1, c->shared + a * d, c->cross + (2 + a) * d, c->blocks, c->p);
        add_outer(part->scatter, -1, cross + (2 + a) * d, c->shared + a * d, c->blocks, c->p);
    }
}

/* The mean leaves out the shared slopes, until the candidate is done. */
STAGE void regress(const Candidate *c, Part *part) {
    const Update *u = c->u;
    const ptrdiff_t d = c->d, k = c->k, at = part->at;
    const double *origin = u->origin + at * d, *cross = c->cross;
    double *covariance = u->row_covariance + k * k * at, *mean = u->mean + k * at * d;
    double *pull = c->spare[0], *deviation = c->spare[1], *sum = c->spare[2];
    load_statistics(c, part);
    find_row_covariance(c, part, covariance);
    EACH(row, k) EACH(j, d) {
        const ptrdiff_t cell = row * d + j;
        const double relative = u->prior_mean[cell] - (row ? 0 : origin[j]);
        sum[cell] = (pull[cell] = prior_precision(c, row) * relative) + cross[cell];
        deviation[cell] = -relative, mean[cell] = 0;
    }
    EACH(row, k) {
        EACH(other, k)
            add_multiple(mean + row * d, covariance[row * k + other], sum + other * d, d);
        add_multiple(deviation + row * d, 1, mean + row * d, d);
    }
    EACH(row, k) {
        add_outer(part->scatter, -1, cross + row * d, mean + row * d, c->blocks, c->p);
        add_outer(part->scatter, -1, pull + row * d, deviation + row * d, c->blocks, c->p);
    }
    EACH(j, d) {
        mean[j] += origin[j];
        part->scatter[j * c->p + j % c->p] += part->inverse_mixing * u->noise[j];
    }
}

/* Add one part to the shared slopes' normal equations, which are a system for each block. */
INLINE void add_equations(const Candidate *c, Part *part, double *hessian, double *gradient) {
    const ptrdiff_t d = c->d, p = c->p, k = c->k, m = k - 2, at = part->at;
    const double *gram = c->u->gram + k * k * at, *covariance = c->u->row_covariance + k * k * at;
    const double *mean = c->u->mean + k * d * at;
    double *precision = c->spare[0];
    regress(c, part);
    EACH(cell, c->cells) precision[cell] = *c->dof * c->scale[cell] + part->scatter[cell];
    invert(precision, c->spare[1], c->blocks, p);
    EACH(cell, c->cells) precision[cell] *= *c->dof + part->count;
    EACH(a, m) {
        const double *own = gram + (2 + a) * k;
        double *left = c->cross + (2 + a) * d;
        add_multiple(left, own[0], c->u->origin + at * d, d);
        EACH(row, k) add_multiple(left, -own[row], mean + row * d, d);
        EACH(i, d)
            gradient[(i / p * m + a) * p + i % p] += dot(precision + i * p, left + i / p * p, p);
        EACH(b, m) {
            double curvature = own[2 + b] + (a == b) * SLOPE_RIDGE * (1 + own[2 + b]);
            EACH(x, 2) EACH(y, 2) curvature -= own[x] * covariance[x * k + y] * gram[y * k + 2 + b];
            EACH(i, d) {
                double *row = hessian + ((i / p * m + a) * p + i % p) * m * p;
                add_multiple(row + b * p, curvature, precision + i * p, p);
            }
        }
    }
}

/* Returns -1 when out of memory. */
STAGE int learn_shared_slopes(const Candidate *c) {
    const ptrdiff_t p = c->p, m = c->k - 2, size = m * p, cells = c->blocks * size * size;
    double *hessian = calloc(2 * cells + m * c->d, sizeof(double));
    if (!hessian) return -1;
    double *gradient = hessian + 2 * cells;
    PARTS(c) add_equations(c, part, hessian, gradient);
    invert(hessian, hessian + cells, c->blocks, size);
    EACH(block, c->blocks) EACH(row, size)
        c->shared[row / p * c->d + block * p + row % p] +=
            dot(hessian + (block * size + row) * size, gradient + block * size, size);
    free(hessian);
    return 0;
}

INLINE void learn_scale(const Candidate *c) {
    const ptrdiff_t blocks = c->blocks, p = c->p, cells = c->cells;
    double *sum = c->spare[0], *precision = c->spare[1], *spare = c->spare[2], rows = 0;
    PARTS(c) rows += part->count;
    const int pooled = c->count * *c->dof > rows;
    EACH(cell, cells) sum[cell] = 0;
    PARTS(c) {
        EACH(cell, cells) precision[cell] = *c->dof * c->scale[cell] + part->scatter[cell];
        invert(precision, spare, blocks, p);
        EACH(cell, cells) precision[cell] *= *c->dof + part->count;
        if (pooled) add_product(sum, precision, part->scatter, blocks, p);
        else add_multiple(sum, 1. / c->count, precision, cells);
    }
    if (pooled) {
        EACH(cell, cells) spare[cell] = 0;
        add_product(spare, c->scale, sum, blocks, p);
        EACH(i, c->d) EACH(j, p)
            sum[i * p + j] =
                (spare[i * p + j] + spare[p > 1 ? j * p + i : i]) / (2 * rows + 1e-100);
    }
    if (c->u->diagonal_scale) EACH(i, c->d) EACH(j, p) sum[i * p + j] *= i % p == j;
    if (!pooled) invert(sum, spare, blocks, p);
    EACH(cell, cells) c->scale[cell] = sum[cell];
}

INLINE double log_determinant(const Candidate *c, const double *added, double factor) {
    EACH(cell, c->cells) c->spare[0][cell] = c->scale[cell] + factor * added[cell];
    return factorise(c->spare[0], c->blocks, c->p);
}

INLINE void learn_dof(const Candidate *c) {
    const double log_scale = log_determinant(c, c->scale, 0), before = *c->dof;
    const double factors[] = {1, 0.25, sqrt(0.5), sqrt(2), 4};
    double best = -INFINITY;
    EACH(trial, 5) {
        const double dof = clamp(before * factors[trial], c->u->ranges[0], c->u->ranges[1]);
        if (trial && dof == before) continue;
        double evidence = c->count * (0.5 * dof * log_scale - c->blocks * sum_log_gamma(dof, c->p));
        PARTS(c) {
            const double grown = dof + part->count;
            evidence += c->blocks * sum_log_gamma(grown, c->p) -
                        0.5 * part->count * c->d * log(dof) -
                        0.5 * grown * log_determinant(c, part->scatter, 1 / dof);
        }
        if (evidence > best) best = evidence, *c->dof = dof;
    }
}

/* The moments of the tail, and the whitened distances of the mean's rows from their prior. */
INLINE void measure(const Candidate *c, Part *part) {
    const Update *u = c->u;
    const ptrdiff_t d = c->d, k = c->k, at = part->at;
    const double loc = u->tail_loc[at], width = 1 / sqrt(u->tail_precision[at]), z = loc / width;
    part->log_mass = log1p(-0.5 * erfc(z * sqrt(0.5)));
    part->tail = loc + width * exp(-0.5 * z * z - 0.9189385332046728 - part->log_mass);
    part->tail_square = loc * part->tail + width * width;
    EACH(row, k) {
        EACH(j, d) c->spare[0][j] = u->mean[(k * at + row) * d + j] - u->prior_mean[row * d + j];
        apply_factor(c->spare[1], u->whitening + at * c->cells, c->spare[0], c->blocks, c->p);
        part->spread[row] =
            dot(c->spare[1], c->spare[1], d) + d * u->row_covariance[(k * at + row) * k + row];
    }
}

INLINE void complete(const Candidate *c, Part *part) {
    const Update *u = c->u;
    const ptrdiff_t at = part->at, cells = c->cells;
    double *whitening = u->whitening + at * cells;
    const double root_dof = sqrt(u->dof[at] = *c->dof + part->count);
    u->concentration[at] = u->prior_concentration + part->count;
    u->tail_precision[at] = u->prior_tail_precision + part->mixing;
    u->tail_loc[at] =
        (u->prior_tail_precision * u->prior_tail_loc + part->count) / u->tail_precision[at];
    add_multiple(part->scatter, *c->dof, c->scale, cells);
    part->log_scatter = factorise(part->scatter, c->blocks, c->p);
    invert_factor(whitening, part->scatter, c->blocks, c->p);
    EACH(cell, cells) whitening[cell] *= root_dof;
    square_factor(c->spare[0], whitening, c->blocks, c->p);
    part->trace = dot(c->spare[0], c->scale, cells);
    measure(c, part);
}

INLINE void stretch(const Candidate *c, Part *part, double shared_step) {
    const Update *u = c->u;
    const ptrdiff_t at = part->at, k = c->k;
    const double factor = exp(part->step), root = sqrt(factor), inverse_root = 1 / root;
    EACH(j, c->d) u->mean[(k * at + 1) * c->d + j] /= factor;
    double *rows = c->spare[0];
    EACH(row, k) {
        rows[row] = row == 1 ? inverse_root : !row || is_free_slope(c, row) ? root : 1;
        if (is_free_slope(c, row)) part->log_volume += part->step;
    }
    EACH(row, k) EACH(other, k)
        u->row_covariance[(k * at + row) * k + other] *= rows[row] * rows[other];
    EACH(cell, c->cells)
        part->scatter[cell] *= inverse_root, u->whitening[at * c->cells + cell] *= root;
    u->tail_loc[at] /= factor, u->tail_precision[at] *= factor * factor;
    part->log_scatter -= c->d * part->step;
    part->trace *= exp(part->step - shared_step);
    measure(c, part);
}

INLINE void rescale(const Candidate *c) {
    const Update *u = c->u;
    const double dof = *c->dof, pull = dof * c->d;
    double push = 0, curvature = 0, gain = 0;
    PARTS(c) {
        const double tie = dof * part->trace;
        double rising = c->precision[0] * part->spread[0];
        part->linear = part->count + 2;
        EACH(row, c->k)
            if (is_free_slope(c, row))
                rising += prior_precision(c, row) * part->spread[row], part->linear -= c->d;
        part->rising = rising;
        part->falling =
            part->inverse_mixing + part->tail_square * part->mixing -
            2 * part->tail * (part->count + u->prior_tail_precision * u->prior_tail_loc) +
            prior_precision(c, 1) * part->spread[1];
        part->steep = u->prior_tail_precision * part->tail_square;
        part->slope = part->falling + 2 * part->steep - part->linear - rising + pull - tie;
        part->own = part->count + 2 + 4 * part->steep + rising;
        push += tie * part->slope / (part->own + tie) - (pull - tie);
        curvature += part->own * tie / (part->own + tie);
    }
    const double shared_step = u->learn_scale ? clamp(push / curvature, -1, 1) : 0;
    PARTS(c) {
        const double tie = dof * part->trace;
        const double t = part->step =
            clamp((part->slope + tie * shared_step) / (part->own + tie), -1, 1);
        gain += pull * (t - shared_step) - tie * expm1(t - shared_step) - part->linear * t -
                part->falling * expm1(-t) - part->steep * expm1(-2 * t) -
                part->rising * expm1(t);
    }
    if (!(gain > 0)) return;
    const double shrink = exp(-shared_step);
    EACH(cell, c->cells) c->scale[cell] *= shrink;
    PARTS(c) stretch(c, part, shared_step);
}

INLINE void learn_row_precision(const Candidate *c) {
    const int learned[] = {c->u->learn_loc, c->u->learn_drift, c->u->learn_slopes};
    EACH(row, c->k) {
        const ptrdiff_t kind = row < 2 ? row : 2;
        double spread = 0, *precision = c->precision + (c->k + 1) * row;
        const double *range = c->u->ranges + 2 + 2 * kind;
        PARTS(c) spread += part->spread[row];
        if (learned[kind] && *precision < PINNED)
            *precision = clamp(c->count * c->d / spread, range[0], range[1]);
    }
}

/* Set the local step's expectations, and return the KL of q from the prior. */
INLINE double conclude(const Candidate *c) {
    const Update *u = c->u;
    const ptrdiff_t d = c->d, k = c->k;
    const double alpha = u->prior_concentration, loc = u->prior_tail_loc,
                 tight = u->prior_tail_precision;
    const double log_prior_scatter = log_determinant(c, c->scale, 0) + d * log(*c->dof);
    double total = 0, log_precision = 0;
    EACH(row, k) log_precision += log(prior_precision(c, row));
    PARTS(c) total += u->concentration[part->at];
    double kl = log_gamma(total) - log_gamma(c->count * alpha);
    kl += c->count *
          (log_gamma(alpha) + c->blocks * sum_log_gamma(*c->dof, c->p) - 0.5 * k * d +
           log(0.5 * erfc(-loc * sqrt(tight / 2))) + 0.5 * (tight * loc * loc - log(tight) - 1));
    PARTS(c) {
        const ptrdiff_t at = part->at;
        const double *whitening = u->whitening + at * c->cells;
        const double *cov = u->row_covariance + k * k * at;
        const double dof = u->dof[at], own = u->concentration[at];
        const double psi = c->blocks * sum_digamma(dof, c->p),
                     log_weight = digamma(own) - digamma(total);
        double *drift = u->drift + at * d, noise = 0;
        apply_factor(drift, whitening, u->mean + (k * at + 1) * d, c->blocks, c->p);
        EACH(i, d) EACH(j, c->p)
            noise += whitening[i * c->p + j] * whitening[i * c->p + j] * u->noise[c->p > 1 ? j : i];
        u->offset[at] = 1 + d * cov[0] + noise;
        u->rate[at] = part->tail_square + dot(drift, drift, d) + d * cov[k + 1];
        u->constant[at] = log_weight + part->tail + 0.5 * (psi - part->log_scatter + d * LN2) -
                          d * cov[1] + log1p(-u->outlier_rate);
        kl += (own - alpha) * log_weight - log_gamma(own);
        EACH(row, k) kl += 0.5 * prior_precision(c, row) * part->spread[row];
        kl -= 0.5 * d * (part->log_volume + log_precision);
        kl += 0.5 * (*c->dof * (part->trace + part->log_scatter - log_prior_scatter - psi) +
                     dof * (psi - d)) -
              c->blocks * sum_log_gamma(dof, c->p);
        kl +=
            0.5 * (log(u->tail_precision[at]) + tight * (part->tail_square - 2 * loc * part->tail) +
                   u->tail_precision[at] * u->tail_loc[at] * (part->tail - u->tail_loc[at])) -
            part->log_mass;
    }
    return kl;
}

/* Harmless values, in outputs that start as zeros. */
INLINE void switch_off(const Candidate *c, ptrdiff_t at) {
    const Update *u = c->u;
    u->constant[at] = -INFINITY, u->dof[at] = *c->dof;
    u->offset[at] = u->rate[at] = u->tail_loc[at] = u->tail_precision[at] = 1;
    EACH(row, c->k) u->row_covariance[(c->k * at + row) * c->k + row] = 1;
    EACH(j, c->d) u->scatter_tril[at * c->cells + j * c->p + j % c->p] = 1;
}

int UPDATE(const Update *u) {
    Candidate c = {.u = u, .blocks = u->blocks, .p = u->size, .d = u->blocks * u->size};
    const ptrdiff_t k = c.k = u->regressors;
    c.cells = c.d * c.p;
    const ptrdiff_t room = c.cells + k * (k + c.d);
    const ptrdiff_t numbers = 4 * room + u->components * k;
    c.parts = malloc(u->components * sizeof(Part) + numbers * sizeof(double));
    if (!c.parts) return -1;
    EACH(i, 3) c.spare[i] = (double *)(c.parts + u->components) + i * room;
    c.cross = c.spare[2] + room;
    int status = 0;
    EACH(candidate, u->candidates) {
        if (u->shared_slopes) c.shared = u->shared_slopes + candidate * (k - 2) * c.d;
        c.precision = u->row_precision + k * k * candidate, c.dof = u->prior_dof + candidate;
        c.scale = u->scale + candidate * c.cells, c.end = c.parts;
        EACH(g, u->components) {
            const ptrdiff_t at = candidate * u->components + g;
            const double *gram = u->gram + k * k * at;
            double *scatter = u->scatter_tril + at * c.cells, *spread = c.cross + room + g * k;
            if (!u->active[at]) switch_off(&c, at);
            else *c.end++ = (Part){at, gram[1], gram[k + 1], gram[0], scatter, spread};
        }
        c.count = c.end - c.parts;
        if (c.shared && u->learn_slopes) status |= learn_shared_slopes(&c);
        PARTS(&c) regress(&c, part);
        if (u->learn_scale) learn_scale(&c);
        if (u->learn_dof) learn_dof(&c);
        PARTS(&c) complete(&c, part);
        rescale(&c);
        learn_row_precision(&c);
        u->kl[candidate] = conclude(&c);
        if (c.shared)
            PARTS(&c) add_multiple(u->mean + (k * part->at + 2) * c.d, 1, c.shared, (k - 2) * c.d);
    }
    free(c.parts);
    return status;
}
