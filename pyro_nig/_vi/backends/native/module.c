/* The Python face of the kernel: checks sizes, picks an instruction set, releases the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "sweep.h"

static int widest_lanes(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 8;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
    return 2;
}

static int run(const Sweep *s, int lanes) {
#ifdef __x86_64__
    if (lanes == 8) return sweep_avx512(s);
    if (lanes == 4) return sweep_avx2(s);
#endif
    return sweep_baseline(s);
}

enum { INPUTS = 28, BUFFERS = INPUTS + 2 };

/* Point `s` at one of `sets` sets in the buffers, which come in the order of its fields, if all
   have the right size. */
static int attach(Sweep *s, const Py_buffer *buffers, ptrdiff_t set, ptrdiff_t sets) {
    const ptrdiff_t d = s->columns, m = s->covariate_count, all = s->candidates * s->components;
    const ptrdiff_t conditioned = s->has_missing * all;
    const struct {
        const double **field;
        ptrdiff_t size;
        int shared; /* by all sets */
    } inputs[INPUTS] = {{&s->values, s->rows * d},
                        {&s->weights, buffers[1].len ? s->rows : 0},
                        {&s->groups, s->group_count ? s->rows : 0},
                        {&s->covariates, s->rows * m},
                        {&s->given, buffers[4].len ? all * s->rows : 0},
                        {&s->centre, d, 1},
                        {&s->scale, d, 1},
                        {&s->covariate_centre, m, 1},
                        {&s->covariate_scale, m, 1},
                        {&s->noise, d, 1},
                        {&s->point_masses, 4 * s->point_mass_slots * d, 1},
                        {&s->limits, 2 * d, 1},
                        {&s->bounds, buffers[12].len ? 2 * d : 0, 1},
                        {&s->mills, MILLS_TERMS, 1},
                        {&s->rule, 2 * NODES, 1},
                        {&s->cauchy, d + 2, 1},
                        {&s->bessel, 2 * BESSEL_TERMS, 1},
                        {&s->loc, all * d},
                        {&s->whitening, all * matrix_size(s)},
                        {&s->drift, all * d},
                        {&s->offset, all},
                        {&s->rate, all},
                        {&s->constant, all},
                        {&s->by_group, all * s->group_count},
                        {&s->precision, conditioned * matrix_size(s)},
                        {&s->pull, conditioned * d},
                        {&s->slopes, all * m * d},
                        {&s->slope_spread, all * m * regressors(s)}};
    const ptrdiff_t outputs[][2] = {[STATISTICS] = {all * statistics_size(s), 3 * s->candidates},
                                    [MEMBERSHIPS] = {s->rows * s->components, 2 * s->rows},
                                    [MEANS] = {s->rows * d, 0}};
    if (s->job != STATISTICS && (s->job < 0 || s->job > MEANS || s->candidates != 1)) return 0;
    for (int i = 0; i < BUFFERS; i++) {
        const ptrdiff_t size = i < INPUTS ? inputs[i].size : outputs[s->job][i - INPUTS];
        const int shared = i < INPUTS && inputs[i].shared;
        if (buffers[i].len != (shared ? 1 : sets) * size * (ptrdiff_t)sizeof(double)) return 0;
        double *start = size ? (double *)buffers[i].buf + (shared ? 0 : set * size) : NULL;
        if (i < INPUTS) *inputs[i].field = start;
        else *(i == INPUTS ? &s->result : &s->totals) = start;
    }
    for (ptrdiff_t row = 0; s->group_count && row < s->rows; row++)
        if (!(s->groups[row] >= 0 && s->groups[row] < s->group_count)) return 0;
    return 1;
}

/* Take the buffers of a tuple, of which the first `inputs` are only read; return how many. */
static int hold(PyObject *arrays, Py_buffer *buffers, int count, int inputs) {
    int held = 0;
    for (; PyTuple_Size(arrays) == count && held < count; held++) {
        const int flags = held < inputs ? PyBUF_SIMPLE : PyBUF_WRITABLE;
        if (PyObject_GetBuffer(PyTuple_GetItem(arrays, held), buffers + held, flags)) break;
    }
    return held;
}

static PyObject *finish(Py_buffer *buffers, int held, int valid, int status) {
    while (held) PyBuffer_Release(buffers + --held);
    if (!valid) return PyErr_Format(PyExc_ValueError, "wrong buffer size or instruction set");
    if (status) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *sweep(PyObject *module, PyObject *args) {
    Sweep s;
    Py_buffer b[BUFFERS];
    PyObject *arrays;
    int lanes, status = 0;
    ptrdiff_t sets;
    if (!PyArg_ParseTuple(args, "iippnnnnnnnndO!", &lanes, &s.job, &s.diagonal, &s.has_missing,
                          &sets, &s.rows, &s.columns, &s.candidates, &s.components,
                          &s.point_mass_slots, &s.group_count, &s.covariate_count,
                          &s.log_outlier_rate, &PyTuple_Type, &arrays))
        return NULL;
    const int held = hold(arrays, b, BUFFERS, INPUTS);
    int valid = held == BUFFERS && lanes <= widest_lanes();
    Py_BEGIN_ALLOW_THREADS
    for (ptrdiff_t set = 0; valid && !status && set < sets; set++)
        if ((valid = attach(&s, b, set, sets))) status = run(&s, lanes);
    Py_END_ALLOW_THREADS
    return finish(b, held, valid, status);
}

static int run_update(const Update *u, int lanes) {
#ifdef __x86_64__
    if (lanes == 8) return update_avx512(u);
    if (lanes == 4) return update_avx2(u);
#endif
    return update_baseline(u);
}

static PyObject *update(PyObject *module, PyObject *args) {
    Update u;
    Py_buffer b[UPDATE_ARRAYS];
    PyObject *arrays;
    int lanes, status = 0;
    if (!PyArg_ParseTuple(args, "ippppppnnnnnddddO!", &lanes, &u.learn_scale, &u.learn_dof,
                          &u.learn_loc, &u.learn_drift, &u.learn_slopes, &u.diagonal_scale,
                          &u.candidates, &u.components, &u.blocks, &u.size, &u.regressors,
                          &u.prior_concentration, &u.prior_tail_loc, &u.prior_tail_precision,
                          &u.outlier_rate, &PyTuple_Type, &arrays))
        return NULL;
    const ptrdiff_t d = u.blocks * u.size, cells = d * u.size, c = u.candidates;
    const ptrdiff_t all = c * u.components, k = u.regressors;
    const int held = hold(arrays, b, UPDATE_ARRAYS, UPDATE_INPUTS);
    const int shared = held == UPDATE_ARRAYS && b[UPDATE_INPUTS + 3].len;
    const ptrdiff_t sizes[UPDATE_ARRAYS] = {
        8, k * d, d, all * d, k * k * all, k * all * d, all * cells, all, k * k * c, c, c * cells,
        shared ? c * (k - 2) * d : 0, all, k * all * d, k * k * all, all, all * cells, all, all,
        all * cells, all * d, all, all, all, c};
    int valid = held == UPDATE_ARRAYS && k >= 2 && lanes <= widest_lanes();
    for (int i = 0; valid && i < held; i++) {
        valid = b[i].len == sizes[i] * (ptrdiff_t)sizeof(double);
        u.arrays[i] = b[i].len ? b[i].buf : NULL;
    }
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        status = run_update(&u, lanes);
        Py_END_ALLOW_THREADS
    }
    return finish(b, held, valid, status);
}

static PyObject *ahead(PyObject *module, PyObject *args) {
    Extrapolation e;
    Py_buffer b[EXTRAPOLATION_ARRAYS];
    PyObject *arrays;
    if (!PyArg_ParseTuple(args, "nnnnnO!", &e.candidates, &e.components, &e.columns, &e.size,
                          &e.regressors, &PyTuple_Type, &arrays))
        return NULL;
    const ptrdiff_t each = e.candidates * e.components * sizeof(double);
    const ptrdiff_t k = e.regressors;
    const ptrdiff_t sizes[] = {e.columns, k * k, k * e.columns, e.columns * e.size};
    const int held = hold(arrays, b, EXTRAPOLATION_ARRAYS, EXTRAPOLATION_INPUTS);
    int valid = held == EXTRAPOLATION_ARRAYS && b->len == e.candidates * (ptrdiff_t)sizeof(double);
    valid = valid && k >= 2;
    for (int i = 0; valid && i < 16; i++) {
        valid = b[1 + i].len == each * sizes[i % 4];
        e.reach = b->buf, e.statistics[i / 4][i % 4] = b[1 + i].buf;
    }
    return finish(b, held, valid, valid && extrapolate(&e));
}

static PyMethodDef methods[] = {
    {"extrapolate", ahead, METH_VARARGS, "Continue three successive statistics; see sweep.h."},
    {"update", update, METH_VARARGS, "Run the global step on some candidates; see sweep.h."},
    {"sweep", sweep, METH_VARARGS, "Run the local step on some rows; see sweep.h."}, {0}};

extern PyMethodDef markov_methods[]; /* markov.c */

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    if (!module) return NULL;
    PyObject *form = Py_BuildValue("idd", BESSEL_TERMS, BESSEL_SHIFT, BESSEL_SPAN);
    PyObject *mills = Py_BuildValue("id", MILLS_TERMS, MILLS_SHIFT);
    if (PyModule_AddFunctions(module, markov_methods) ||
        PyModule_AddObjectRef(module, "BESSEL_FORM", form) ||
        PyModule_AddObjectRef(module, "MILLS_FORM", mills) ||
        PyModule_AddIntConstant(module, "LANES", widest_lanes()) ||
        PyModule_AddIntMacro(module, STATISTICS) || PyModule_AddIntMacro(module, MEMBERSHIPS) ||
        PyModule_AddIntMacro(module, MEANS))
        Py_CLEAR(module);
    Py_XDECREF(form);
    Py_XDECREF(mills);
#ifdef Py_GIL_DISABLED
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
