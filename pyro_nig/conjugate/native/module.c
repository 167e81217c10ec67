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

enum { VALUES, WEIGHTS, CENTRE, SCALE, LOC, WHITENING, DRIFT, SCALARS, BESSEL, STATISTICS, TOTALS,
       BUFFERS };

static PyObject *sweep(PyObject *module, PyObject *args) {
    Sweep s;
    Py_buffer b[BUFFERS];
    int lanes;
    if (!PyArg_ParseTuple(args, "innnnpdy*z*y*y*y*y*y*y*y*w*w*", &lanes, &s.rows, &s.columns,
                          &s.candidates, &s.components, &s.diagonal, &s.background, b, b + 1,
                          b + 2, b + 3, b + 4, b + 5, b + 6, b + 7, b + 8, b + 9, b + 10))
        return NULL;
    const ptrdiff_t all = s.candidates * s.components;
    const ptrdiff_t sizes[BUFFERS] = {
        s.rows * s.columns, b[WEIGHTS].buf ? s.rows : 0, s.columns, s.columns, all * s.columns,
        all * matrix_size(&s), all * s.columns, all * 3, 2 * BESSEL_TERMS,
        all * statistics_size(&s), s.candidates * 3};
    int valid = lanes <= widest_lanes(), status = 0;
    for (int i = 0; i < BUFFERS; i++) valid &= b[i].len == sizes[i] * (ptrdiff_t)sizeof(double);
    if (valid) {
        s.values = b[VALUES].buf, s.weights = b[WEIGHTS].buf;
        s.centre = b[CENTRE].buf, s.scale = b[SCALE].buf;
        s.loc = b[LOC].buf, s.whitening = b[WHITENING].buf, s.drift = b[DRIFT].buf;
        s.scalars = b[SCALARS].buf, s.bessel = b[BESSEL].buf;
        s.statistics = b[STATISTICS].buf, s.totals = b[TOTALS].buf;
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
    {"sweep", sweep, METH_VARARGS, "Add the statistics of some rows to zeroed buffers."}, {0}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddIntConstant(module, "LANES", widest_lanes()) ||
                   PyModule_AddIntMacro(module, BESSEL_TERMS)))
        Py_CLEAR(module);
    return module;
}
