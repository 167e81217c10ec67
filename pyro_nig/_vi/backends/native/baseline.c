/* The kernel for any CPU: two lanes, as in SSE2 and NEON. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "sweep.h"

#define LANES 2
#define UNROLL 2
#define KERNEL sweep_baseline
#define UPDATE update_baseline
#include "kernel.h"
#include "update.h"
