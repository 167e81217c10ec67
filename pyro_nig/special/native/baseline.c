/* The density for any CPU: two lanes, as in SSE2 and NEON. */
#include <math.h>

#define LANES 2
#define DENSITY density_baseline
#include "density.h"
