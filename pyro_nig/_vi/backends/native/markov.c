/* The recursions of a hidden Markov model; backends/markov.py holds their torch reference.

   All three take the same inputs, as contiguous doubles:
     emission   (rows, states): each row's density in each state, up to a factor for the row
     transition (states + 1, states): from each state, and last from before a sequence's first row
     first      (rows): 1 where a sequence begins, and 0 elsewhere
   Transitions are positive, but their rows need not sum to one. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stddef.h>

#define INLINE static inline __attribute__((always_inline))

typedef struct {
    ptrdiff_t rows, states;
    const double *emission, *transition, *first;
    double *result, *extra, *work; /* `work` has 2 * states cells */
} Chain;

INLINE int begins(const Chain *c, ptrdiff_t t) { return !t || c->first[t]; }

/* Set `result` to p(state | the rows so far), and `scale` to p(row | the rows before). */
INLINE void forward(const Chain *c, const ptrdiff_t n, double *restrict scale) {
    const double *restrict transition = c->transition;
    for (ptrdiff_t t = 0; t < c->rows; t++) {
        double *now = c->result + t * n, sum = 0;
        const int first = begins(c, t);
        for (ptrdiff_t j = 0; j < n; j++) {
            double predicted = first ? transition[n * n + j] : 0;
            for (ptrdiff_t i = 0; !first && i < n; i++)
                predicted += now[i - n] * transition[i * n + j];
            sum += now[j] = predicted * c->emission[t * n + j];
        }
        const double inverse = 1 / (scale[t] = sum);
        for (ptrdiff_t j = 0; j < n; j++) now[j] *= inverse;
    }
}

/* Turn the filtered `result` into p(state | all rows), and add the expected transitions. */
INLINE void backward(const Chain *c, const ptrdiff_t n, const double *restrict scale,
                     double *restrict counts) {
    const double *restrict transition = c->transition;
    double *restrict later = c->work, *restrict ahead = c->work + n;
    for (ptrdiff_t t = c->rows - 1; t >= 0; t--) {
        double *now = c->result + t * n;
        const double inverse = 1 / scale[t];
        const int last = t + 1 == c->rows || c->first[t + 1], first = begins(c, t);
        for (ptrdiff_t j = 0; j < n; j++) {
            const double rest = last ? 1 : later[j];
            ahead[j] = rest * (c->emission[t * n + j] * inverse);
            now[j] *= rest;
            if (first) counts[n * n + j] += now[j];
        }
        for (ptrdiff_t i = 0; !first && i < n; i++) {
            double sum = 0;
            for (ptrdiff_t j = 0; j < n; j++) {
                const double step = transition[i * n + j] * ahead[j];
                sum += step;
                counts[i * n + j] += now[i - n] * step;
            }
            later[i] = sum;
        }
    }
}

/* `result` is (rows, states). `extra` is each row's scale, and then, to smooth, the counts. */
INLINE void recurse(const Chain *c, const ptrdiff_t n, int smooth) {
    forward(c, n, c->extra);
    if (smooth) backward(c, n, c->extra, c->extra + c->rows);
}

/* The compiler unrolls the loops over a constant number of states. */
static void forward_backward(const Chain *c, int smooth) {
    switch (c->states) {
        case 2: recurse(c, 2, smooth); break;
        case 3: recurse(c, 3, smooth); break;
        case 4: recurse(c, 4, smooth); break;
        case 5: recurse(c, 5, smooth); break;
        case 6: recurse(c, 6, smooth); break;
        default: recurse(c, c->states, smooth);
    }
}

INLINE ptrdiff_t argmax(const double *values, ptrdiff_t count) {
    ptrdiff_t best = 0;
    for (ptrdiff_t i = 1; i < count; i++)
        if (values[i] > values[best]) best = i;
    return best;
}

/* Set `extra` to the likeliest path. `result` takes each state's best path probability, rescaled. */
static void viterbi(const Chain *c) {
    const ptrdiff_t n = c->states;
    for (ptrdiff_t t = 0; t < c->rows; t++) {
        double *now = c->result + t * n;
        for (ptrdiff_t j = 0; j < n; j++) {
            double best = begins(c, t) ? c->transition[n * n + j] : 0;
            for (ptrdiff_t i = 0; !begins(c, t) && i < n; i++) {
                const double through = now[i - n] * c->transition[i * n + j];
                if (through > best) best = through;
            }
            now[j] = best * c->emission[t * n + j];
        }
        const double top = now[argmax(now, n)];
        for (ptrdiff_t j = 0; j < n; j++) now[j] /= top;
    }
    for (ptrdiff_t t = c->rows - 1, next = 0; t >= 0; t--) {
        const int last = t + 1 == c->rows || c->first[t + 1];
        for (ptrdiff_t i = 0; i < n; i++)
            c->work[i] = c->result[t * n + i] * (last ? 1 : c->transition[i * n + next]);
        c->extra[t] = next = argmax(c->work, n);
    }
}

enum { FILTER, SMOOTH, DECODE };

static PyObject *run(int job, PyObject *args) {
    Chain c;
    Py_buffer b[5];
    if (!PyArg_ParseTuple(args, "nny*y*y*w*w*", &c.rows, &c.states, b, b + 1, b + 2, b + 3, b + 4))
        return NULL;
    const ptrdiff_t cells = c.rows * c.states, table = (c.states + 1) * c.states;
    const ptrdiff_t sizes[] = {cells, table, c.rows, cells, c.rows + (job == SMOOTH) * table};
    int valid = c.states > 0;
    for (int i = 0; i < 5; i++) valid &= b[i].len == sizes[i] * (ptrdiff_t)sizeof(double);
    c.emission = b[0].buf, c.transition = b[1].buf, c.first = b[2].buf;
    c.result = b[3].buf, c.extra = b[4].buf;
    c.work = valid ? PyMem_Calloc(2 * c.states, sizeof(double)) : NULL;
    const int ready = c.work != NULL;
    if (ready) {
        Py_BEGIN_ALLOW_THREADS
        if (job == DECODE) viterbi(&c);
        else forward_backward(&c, job == SMOOTH);
        Py_END_ALLOW_THREADS
    }
    PyMem_Free(c.work);
    for (int i = 0; i < 5; i++) PyBuffer_Release(b + i);
    if (!valid) return PyErr_Format(PyExc_ValueError, "wrong buffer size");
    if (!ready) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *filter(PyObject *module, PyObject *args) { return run(FILTER, args); }
static PyObject *smooth(PyObject *module, PyObject *args) { return run(SMOOTH, args); }
static PyObject *decode(PyObject *module, PyObject *args) { return run(DECODE, args); }

PyMethodDef markov_methods[] = {
    {"forward", filter, METH_VARARGS, "The forward algorithm; see markov.c."},
    {"forward_backward", smooth, METH_VARARGS, "The forward-backward algorithm; see markov.c."},
    {"viterbi", decode, METH_VARARGS, "The Viterbi algorithm; see markov.c."},
    {0}};
