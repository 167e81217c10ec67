"""Builds the CPU kernels. Without a working C compiler the package installs and uses torch."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

SWEEP, DENSITY = "pyro_nig/_vi/backends/native", "pyro_nig/special/native"
# Free-threaded Python has no stable ABI.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


def kernel(name: str, folder: str, *borrowed_headers: str) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=[*sorted(glob(f"{folder}/*.h")), *borrowed_headers],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
        # NaN marks a missing value, so a -ffast-math in the caller's CFLAGS must be undone.
        extra_compile_args=[
            "-O3",
            "-g0",
            "-fno-fast-math",
            "-fno-math-errno",
            "-ffp-contract=fast",
            "-fno-wrapv",
        ],
        py_limited_api=STABLE_ABI,
        optional=True,
    )


setup(
    ext_modules=[
        kernel("pyro_nig._vi.backends._kernel", SWEEP),
        kernel("pyro_nig.special._density", DENSITY, f"{SWEEP}/vector.h", f"{SWEEP}/bessel.h"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
