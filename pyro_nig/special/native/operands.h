/* What the Python module hands to the density's kernel: one run of elements along one axis. */
#pragma once
#include <stddef.h>

/* The five arguments, the result, and the gradient in each argument. */
enum {
    X, LOC, SCALE, TAIL, SKEW,
    ARGUMENTS,
    RESULT = ARGUMENTS, /* the log density; in the backward pass, the loss's gradient in it */
    EXCESS_SLOPE,       /* w (1 - K_(v-1)(w) / K_v(w)), which the backward pass reads back */
    GRADIENTS,
    OPERANDS = GRADIENTS + ARGUMENTS
};

typedef struct {
    char *data;             /* NULL if the operand is absent */
    int single;             /* floats, or else doubles */
    ptrdiff_t step, across; /* in bytes: to the next element, and to its next column */
} Operand;

typedef struct {
    int backward;
    ptrdiff_t length, columns;
    Operand operands[OPERANDS];
    void *scratch; /* 2 * columns * TILE doubles, aligned to 64 bytes */
} Run;

enum { TILE = 128 }; /* elements at a time */

/* Each returns 0 if it met a value outside the range in which it is accurate. */
int density_baseline(const Run *);
#ifdef __x86_64__
int density_avx2(const Run *);
#endif
