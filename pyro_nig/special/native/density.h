/* The log density of the NIG in any number of columns, and its gradient.

   The formulas and their names are those of distributions/standard_density.py, at
   z = (x - loc) / scale. All arithmetic is in doubles. */
#include "operands.h"

/* sqrt(w) e^w K0(w) and sqrt(w) e^w K1(w) as polynomials in BESSEL_SPAN / (sqrt(w) + BESSEL_SHIFT)
   - 1, as printed by `python -m tests.reference.rationals`. They have more terms than the
   sweep's, because a density is wanted to the last digit. */
enum { BESSEL_TERMS = 24 };
#define BESSEL_SHIFT 0.6
#define BESSEL_SPAN (2 * (0.5 + BESSEL_SHIFT))
static const double FIT[2 * BESSEL_TERMS] = {
    1.202000641905497, -0.12054625426765882, -0.08419879768033446, -0.010848596682981373,
    0.004358116898300221, -0.0006359529574906004, -0.0006821209169474951, 0.00026148618695853433,
    -8.75539244167719e-06, -5.437547362489298e-05, 2.6915641689889656e-05, -3.110374255548411e-06,
    -4.846536469727349e-06, 3.661501372804979e-06, -1.126541080500084e-06, -2.2094448294439213e-07,
    4.859360517940013e-07, -3.2877515434141405e-07, 8.179264209154271e-08, 8.009182379423368e-08,
    -7.783813227705721e-08, 9.863149767347509e-09, 1.3538617894282793e-08, -4.675764653237752e-09,
    1.4196433447964623, 0.41980497074273676, 0.3621719159765479, 0.13702038071164135,
    0.03944877999689282, 0.01677108826937791, 0.007219242470859758, 0.002110449166968229,
    0.0008679589698843976, 0.0004027971453780654, 9.7720730133389e-05, 4.8046920604734616e-05,
    2.390784388618547e-05, 2.641465372910186e-06, 3.5055835259322485e-06, 1.3074055772998045e-06,
    -2.2669411193731185e-07, 4.753432144718207e-07, -3.848828585013083e-09, -7.954420932561375e-08,
    8.196876435969514e-08, -4.578778628910841e-09, -1.2093510722405375e-08, 5.337122570497972e-09,
};

#include "../../_vi/backends/native/bessel.h"

enum { VECTORS = TILE / LANES, ASYMPTOTIC_TERMS = 8 };

/* What the parameters other than loc decide. */
typedef struct {
    vec scale, tail, over_tail, cosh_centre, square_centre, over_square_centre;
    vec front; /* the density's factor for one column; its logarithm for more */
} Shape;

/* c = sqrt(1 + |z|^2), (z - centre) . centre, and c c0 - z . centre - 1. */
typedef struct {
    vec cosh, along, excess;
} Distance;

/* `vlog` with a longer series. */
INLINE vec exact_log(vec x, vec power) {
    static const double series[] = {2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13,
                                    2. / 15, 2. / 17, 2. / 19};
    x *= centring(x, &power);
    const vec quotient = (x - 1) / (x + 1);
    return power * LN2 + quotient * polynomial(series, 10, quotient * quotient);
}

INLINE mask within(vec x, double limit) { return (x > 1 / limit) & (x < limit); }

#define EACH_ELEMENT(type, statement)                                                             \
    do {                                                                                          \
        if (o->step == sizeof(type))                                                              \
            for (int i = 0; i < count; i++) {                                                     \
                type *element = (type *)at + i;                                                   \
                statement;                                                                        \
            }                                                                                     \
        else                                                                                      \
            for (int i = 0; i < count; i++) {                                                     \
                type *element = (type *)(at + i * o->step);                                       \
                statement;                                                                        \
            }                                                                                     \
    } while (0)

/* Read `count` elements, and repeat the last up to a whole vector. */
STAGE void load(const Operand *o, ptrdiff_t start, int count, ptrdiff_t column, double absent,
                vec *tile) {
    double *out = lanes(tile);
    if (o->data) {
        char *at = o->data + start * o->step + column * o->across;
        if (o->step) {
            if (o->single) EACH_ELEMENT(float, out[i] = *element);
            else EACH_ELEMENT(double, out[i] = *element);
            for (int i = count; i % LANES; i++) out[i] = out[count - 1];
            return;
        }
        absent = o->single ? *(float *)at : *(double *)at;
    }
    for (int i = 0; i * LANES < count; i++) tile[i] = splat(absent);
}

STAGE void store(const Operand *o, ptrdiff_t start, int count, vec *tile) {
    char *at = o->data + start * o->step;
    const double *in = lanes(tile);
    if (o->single) EACH_ELEMENT(float, *element = in[i]);
    else EACH_ELEMENT(double, *element = in[i]);
}

/* Add to a gradient, if it is wanted. The tile is zero beyond `count`. */
STAGE void add(const Operand *o, ptrdiff_t start, int count, ptrdiff_t column, vec *tile) {
    if (!o->data) return;
    char *at = o->data + start * o->step + column * o->across;
    const double *in = lanes(tile);
    if (!o->step) {
        vec sum = {0};
        for (int i = 0; i * LANES < count; i++) sum += tile[i];
        if (o->single) *(float *)at += total(sum);
        else *(double *)at += total(sum);
    } else if (o->single) EACH_ELEMENT(float, *element += in[i]);
    else EACH_ELEMENT(double, *element += in[i]);
}

/* Fill `shapes` and `centre` (columns, VECTORS), and mark the lanes that are out of range. */
STAGE mask prepare(const Run *r, ptrdiff_t start, int count, Shape *shapes, vec *centre) {
    const ptrdiff_t d = r->columns;
    vec scale[VECTORS], tail[VECTORS];
    mask wrong = {0};
    load(r->operands + SCALE, start, count, 0, 1, scale);
    load(r->operands + TAIL, start, count, 0, 1, tail);
    for (ptrdiff_t j = 0; j < d; j++)
        load(r->operands + SKEW, start, count, j, 0, centre + j * VECTORS);
    for (int i = 0; i * LANES < count; i++) {
        vec square = splat(1), front = {0};
        for (ptrdiff_t j = 0; j < d; j++) {
            const vec c = centre[j * VECTORS + i] /= tail[i];
            square += c * c;
        }
        const vec cosh = root(square), alpha = tail[i] * cosh;
        wrong |= ~(within(scale[i], 1e60) & within(tail[i], 1e30) & within(cosh, 1e30));
        if (!r->backward && d == 1) front = alpha * alpha / (PI * scale[i]);
        if (!r->backward && d > 1)
            front = LN2 + (d + 1) / 2. * exact_log(alpha * alpha / (2 * PI), splat(0));
        shapes[i] = (Shape){scale[i], tail[i], 1 / tail[i], cosh, square, 1 / square, front};
    }
    return wrong;
}

/* Standardise `z` in place. Both it and `centre` have a column every VECTORS. */
INLINE Distance distance(const ptrdiff_t d, vec *z, vec loc, const Shape *s, const vec *centre) {
    vec square = splat(1), inner = splat(1), along = {0}, difference = {0};
    for (ptrdiff_t j = 0; j < d * VECTORS; j += VECTORS) {
        z[j] = (z[j] - loc) / s->scale;
        square += z[j] * z[j];
        inner += z[j] * centre[j];
        along += (z[j] - centre[j]) * centre[j];
    }
    if (d == 1) difference = (*z - *centre) * (*z - *centre);
    else {
        const vec projection = along * s->over_square_centre;
        for (ptrdiff_t j = 0; j < d * VECTORS; j += VECTORS) {
            const vec across = z[j] - centre[j] - centre[j] * projection;
            difference += across * across;
        }
        difference = s->square_centre * difference + along * projection;
    }
    const vec cosh = root(square), both = cosh * s->cosh_centre;
    return (Distance){cosh, along, choose(inner < 0, both - inner, difference / (both + inner))};
}

/* The series of w (1 - K_(v-1) / K_v) in 1 / w, from the ratio's Riccati equation. */
static void asymptotic_series(double order, double series[ASYMPTOTIC_TERMS]) {
    series[0] = order - 0.5;
    for (int n = 1; n < ASYMPTOTIC_TERMS; n++) {
        double square = 0;
        for (int i = 0; i < n; i++) square += series[i] * series[n - 1 - i];
        series[n] = (square - (2 * series[0] + n) * series[n - 1]) / 2;
    }
}

/* `varies` is -1 if each vector has a shape of its own, and 0 if all have the first. */
INLINE mask forward(const Run *r, const ptrdiff_t d, ptrdiff_t start, int count, vec *z, vec *loc,
                    const Shape *shapes, const vec *centre, int varies, const double *series) {
    const int vectors = (count + LANES - 1) / LANES;
    Bessel bessel[VECTORS];
    vec result[VECTORS];
    mask wrong = {0};
    for (int i = 0; i < vectors; i++) {
        const Shape *s = shapes + (i & varies);
        const Distance at = distance(d, z + i, loc[i], s, centre + (i & varies));
        wrong |= ~(at.cosh < 1e30);
        bessel[i].x = s->tail * s->cosh_centre * at.cosh;
        result[i] = -s->tail * at.excess;
    }
    raise_order(FIT, d, bessel, bessel + vectors);
    for (int i = 0; i < vectors; i++) {
        const vec front = shapes[i & varies].front;
        if (d == 1) result[i] += exact_log(bessel[i].here * front, splat(0));
        else result[i] += exact_log(bessel[i].here, bessel[i].power) + front;
    }
    store(r->operands + RESULT, start, count, result);
    if (!r->operands[EXCESS_SLOPE].data) return wrong;
    for (int i = 0; i < vectors; i++) {
        const Bessel *b = bessel + i;
        const vec far = polynomial(series, ASYMPTOTIC_TERMS, b->inverse);
        result[i] = choose(b->x > 50. * (d + 1), far, b->x - b->below / b->here);
    }
    store(r->operands + EXCESS_SLOPE, start, count, result);
    return wrong;
}

INLINE void backward(const Run *r, const ptrdiff_t d, ptrdiff_t start, int count, vec *z, vec *loc,
                     const Shape *shapes, const vec *centre, int varies) {
    const int vectors = (count + LANES - 1) / LANES;
    const Operand *gradients = r->operands + GRADIENTS;
    vec weight[VECTORS], slope[VECTORS], radial[VECTORS], linear[VECTORS], pull[VECTORS];
    vec by_x[VECTORS], by_scale[VECTORS], by_tail[VECTORS], by_skew[VECTORS];
    load(r->operands + RESULT, start, count, 0, 0, weight);
    load(r->operands + EXCESS_SLOPE, start, count, 0, 0, slope);
    for (int i = count; i % LANES; i++) lanes(weight)[i] = 0;
    for (int i = 0; i < vectors; i++) {
        const Shape *s = shapes + (i & varies);
        const Distance at = distance(d, z + i, loc[i], s, centre + (i & varies));
        const vec both = 1 / (at.cosh * s->scale), sech = both * s->scale;
        radial[i] = weight[i] * both * sech * (slope[i] - (double)(d + 1));
        linear[i] = weight[i] * both * s->tail * s->cosh_centre;
        slope[i] *= s->over_tail * s->over_square_centre;
        by_tail[i] = weight[i] * (slope[i] - (at.excess + at.along) * s->over_square_centre);
        by_scale[i] = -weight[i] * both * at.cosh;
        pull[i] = at.excess;
        if (d > 1) pull[i] = (at.excess + at.along) * s->over_square_centre;
    }
    add(gradients + TAIL, start, count, 0, by_tail);
    for (ptrdiff_t j = 0; j < d; j++, z += VECTORS, centre += VECTORS) {
        for (int i = 0; i < vectors; i++) {
            const vec c = centre[i & varies];
            vec towards = c * pull[i] - (z[i] - c);
            if (d == 1) towards *= shapes[i & varies].over_square_centre;
            by_x[i] = radial[i] * z[i] + linear[i] * towards;
            by_skew[i] = weight[i] * (slope[i] * c - towards);
            if (d == 1) by_scale[i] -= z[i] * by_x[i], loc[i] = -by_x[i];
        }
        add(gradients + X, start, count, j, by_x);
        add(gradients + SKEW, start, count, j, by_skew);
    }
    add(gradients + LOC, start, count, 0, loc);
    add(gradients + SCALE, start, count, 0, by_scale);
}

/* loc and scale must be absent unless there is one column. */
int DENSITY(const Run *r) {
    const Operand *o = r->operands;
    const ptrdiff_t d = r->columns;
    const int varies = -(o[SCALE].step || o[TAIL].step || o[SKEW].step);
    vec *z = r->scratch, *centre = z + d * VECTORS, loc[VECTORS];
    double series[ASYMPTOTIC_TERMS];
    Shape shapes[VECTORS];
    mask wrong = {0};
    asymptotic_series((d + 1) / 2., series);
    for (ptrdiff_t start = 0; start < r->length; start += TILE) {
        const int count = r->length - start < TILE ? r->length - start : TILE;
        if (varies || !start) wrong |= prepare(r, start, varies ? count : 1, shapes, centre);
        load(o + LOC, start, count, 0, 0, loc);
        for (ptrdiff_t j = 0; j < d; j++) load(o + X, start, count, j, 0, z + j * VECTORS);
        /* With the constant 1, the compiler removes the loops over columns. */
        if (r->backward && d == 1) backward(r, 1, start, count, z, loc, shapes, centre, varies);
        else if (r->backward) backward(r, d, start, count, z, loc, shapes, centre, varies);
        else if (d == 1)
            wrong |= forward(r, 1, start, count, z, loc, shapes, centre, varies, series);
        else wrong |= forward(r, d, start, count, z, loc, shapes, centre, varies, series);
        if (total(only(wrong, splat(1)))) return 0;
    }
    return 1;
}
