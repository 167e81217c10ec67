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

enum { INPUTS = 15, BUFFERS = INPUTS + 2 };

/* Point `s` at the buffers, which come in the order of its fields, if all have the right size. */
static int attach(Sweep *s, const Py_buffer *buffers) {
    const ptrdiff_t d = s->columns, all = s->candidates * s->components, gapped = s->gaps * all;
    const struct {
        const double **field;
        ptrdiff_t size;
    } inputs[INPUTS] = {{&s->values, s->rows * d},
                        {&s->weights, buffers[1].buf ? s->rows : 0},
                        {&s->centre, d},
                        {&s->scale, d},
                        {&s->noise, d},
                        {&s->cauchy, d + 2},
                        {&s->bessel, 2 * BESSEL_TERMS},
                        {&s->loc, all * d},
                        {&s->whitening, all * matrix_size(s)},
                        {&s->drift, all * d},
                        {&s->offset, all},
                        {&s->rate, all},
                        {&s->constant, all},
                        {&s->precision, gapped * matrix_size(s)},
                        {&s->pull, gapped * d}};
    const ptrdiff_t outputs[][2] = {[STATISTICS] = {all * statistics_size(s), 3 * s->candidates},
                                    [MEMBERSHIPS] = {s->rows * s->components, 2 * s->rows},
                                    [MEANS] = {s->rows * d, 0}};
    if (s->job != STATISTICS && (s->job < 0 || s->job > MEANS || s->candidates != 1)) return 0;
    for (int i = 0; i < BUFFERS; i++) {
        const ptrdiff_t size = i < INPUTS ? inputs[i].size : outputs[s->job][i - INPUTS];
        if (buffers[i].len != size * (ptrdiff_t)sizeof(double)) return 0;
        if (i < INPUTS) *inputs[i].field = buffers[i].buf;
    }
    s->result = buffers[INPUTS].buf;
    s->totals = buffers[INPUTS + 1].buf;
    return 1;
}

static PyObject *sweep(PyObject *module, PyObject *args) {
    Sweep s;
    Py_buffer b[BUFFERS];
    int lanes, status = 0;
    if (!PyArg_ParseTuple(args, "iippnnnndy*z*y*y*y*y*y*y*y*y*y*y*y*y*y*w*w*", &lanes, &s.job,
                          &s.diagonal, &s.gaps, &s.rows, &s.columns, &s.candidates, &s.components,
                          &s.log_outlier_rate, b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6, b + 7,
                          b + 8, b + 9, b + 10, b + 11, b + 12, b + 13, b + 14, b + 15, b + 16))
        return NULL;
    const int valid = lanes <= widest_lanes() && attach(&s, b);
    if (valid) {
        Py_BEGIN_ALLOW_THREADS
        status = run(&s, lanes);
        Py_END_ALLOW_THREADS
    }
    for (int i = 0; i < BUFFERS; i++) PyBuffer_Release(b + i);
    if (!valid) return PyErr_Format(PyExc_ValueError, "wrong buffer size or instruction set");
    if (status) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"sweep", sweep, METH_VARARGS, "Run the local step on some rows; see sweep.h."}, {0}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    if (!module) return NULL;
    PyObject *form = Py_BuildValue("idd", BESSEL_TERMS, BESSEL_SHIFT, BESSEL_SPAN);
    if (PyModule_AddObjectRef(module, "BESSEL_FORM", form) ||
        PyModule_AddIntConstant(module, "LANES", widest_lanes()) ||
        PyModule_AddIntMacro(module, STATISTICS) || PyModule_AddIntMacro(module, MEMBERSHIPS) ||
        PyModule_AddIntMacro(module, MEANS))
        Py_CLEAR(module);
    Py_XDECREF(form);
    return module;
}
