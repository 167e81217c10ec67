/* The Python face of the density's kernel: broadcasts its operands and walks along their axes. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "operands.h"

enum { MOST_AXES = 64, LONG_RUN = 32 };

/* The shape of the result, and each operand's strides along it. */
typedef struct {
    int axes;
    ptrdiff_t shape[MOST_AXES], strides[MOST_AXES][OPERANDS];
} Layout;

static int widest_lanes(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
    return 2;
}

/* Describe operand `k`, or return 0 if it does not broadcast to the result. */
static int attach(Run *r, Layout *l, int k, const Py_buffer *b, int vectors) {
    const int argument = k < GRADIENTS ? k : k - GRADIENTS;
    const int has_columns = vectors && (argument == X || argument == SKEW);
    const int own = b->ndim - has_columns, single = !strcmp(b->format, "f");
    if (own < 0 || own > l->axes || (!single && strcmp(b->format, "d"))) return 0;
    if (has_columns && b->shape[own] != r->columns) return 0;
    if (vectors && (argument == LOC || argument == SCALE)) return 0;
    r->operands[k] = (Operand){b->buf, single, 0, has_columns ? b->strides[own] : 0};
    for (int i = 0, axis = l->axes - own; i < own; i++, axis++) {
        if (b->shape[i] == 1) continue;
        if (b->shape[i] != l->shape[axis]) return 0;
        l->strides[axis][k] = b->strides[i];
    }
    return 1;
}

/* Join neighbouring axes that every operand steps through as one, and return the best to run on. */
static int inner_axis(Layout *l) {
    int kept = 0, longest = 0;
    for (int axis = 0; axis < l->axes; axis++) {
        const ptrdiff_t size = l->shape[axis];
        if (size == 1) continue;
        int joins = kept > 0;
        for (int k = 0; joins && k < OPERANDS; k++)
            joins = l->strides[kept - 1][k] == l->strides[axis][k] * size;
        kept += !joins;
        l->shape[kept - 1] = joins ? l->shape[kept - 1] * size : size;
        memmove(l->strides[kept - 1], l->strides[axis], sizeof l->strides[0]);
    }
    if (!kept) l->shape[kept++] = 1;
    l->axes = kept;
    for (int axis = 1; axis < kept; axis++)
        if (l->shape[axis] >= l->shape[longest]) longest = axis;
    return l->shape[kept - 1] >= LONG_RUN ? kept - 1 : longest;
}

static int walk(Run *r, Layout *l, int (*density)(const Run *)) {
    const int inner = inner_axis(l);
    ptrdiff_t index[MOST_AXES] = {0};
    r->length = l->shape[inner];
    l->shape[inner] = 1;
    for (int k = 0; k < OPERANDS; k++) r->operands[k].step = l->strides[inner][k];
    for (int axis = 0; axis >= 0;) {
        if (!density(r)) return 0;
        for (axis = l->axes - 1; axis >= 0; axis--) {
            const ptrdiff_t move = ++index[axis] < l->shape[axis] ? 1 : 1 - l->shape[axis];
            for (int k = 0; k < OPERANDS; k++)
                if (r->operands[k].data) r->operands[k].data += move * l->strides[axis][k];
            if (move == 1) break;
            index[axis] = 0;
        }
    }
    return 1;
}

static PyObject *evaluate(Run *r, const Py_buffer *b, int lanes, int vectors) {
    Layout l = {b[RESULT].ndim};
    int valid = b[RESULT].obj && b[X].obj && l.axes <= MOST_AXES && b[X].ndim >= vectors;
    for (int axis = 0; valid && axis < l.axes; axis++) l.shape[axis] = b[RESULT].shape[axis];
    r->columns = valid && vectors ? b[X].shape[b[X].ndim - 1] : 1;
    for (int k = 0; valid && k < OPERANDS; k++)
        valid = !b[k].obj || attach(r, &l, k, b + k, vectors);
    if (!valid || lanes > widest_lanes())
        return PyErr_Format(PyExc_ValueError, "wrong shape, dtype or instruction set");
    if (!b[RESULT].len) Py_RETURN_TRUE;
    int (*density)(const Run *) = density_baseline;
#ifdef __x86_64__
    if (lanes == 4) density = density_avx2;
#endif
    char *memory = malloc(2 * r->columns * TILE * sizeof(double) + 64);
    if (!memory) return PyErr_NoMemory();
    r->scratch = memory + (-(uintptr_t)memory & 63);
    Py_BEGIN_ALLOW_THREADS
    valid = walk(r, &l, density);
    Py_END_ALLOW_THREADS
    free(memory);
    return PyBool_FromLong(valid);
}

static PyObject *log_density(PyObject *module, PyObject *args) {
    Run r = {0};
    Py_buffer buffers[OPERANDS] = {0};
    PyObject *arrays, *result = NULL;
    int lanes, vectors, k;
    if (!PyArg_ParseTuple(args, "ippO!", &lanes, &vectors, &r.backward, &PyList_Type, &arrays))
        return NULL;
    for (k = 0; k < OPERANDS; k++) {
        PyObject *array = PyList_GetItem(arrays, k);
        const int flags = k < (r.backward ? GRADIENTS : RESULT) ? PyBUF_RECORDS_RO : PyBUF_RECORDS;
        if (!array || (array != Py_None && PyObject_GetBuffer(array, buffers + k, flags))) break;
    }
    if (k == OPERANDS) result = evaluate(&r, buffers, lanes, vectors);
    while (k--) PyBuffer_Release(buffers + k);
    return result;
}

static PyMethodDef methods[] = {
    {"log_density", log_density, METH_VARARGS, "Run one pass over the arrays of operands.h."}, {0}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_density", NULL, 0, methods};

PyMODINIT_FUNC PyInit__density(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "LANES", widest_lanes())) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
