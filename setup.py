"""Builds the CPU kernel. Without a working C compiler the package installs and uses torch."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "pyro_nig._vi.backends._kernel",
    sources=sorted(glob("pyro_nig/_vi/backends/native/*.c")),
    depends=sorted(glob("pyro_nig/_vi/backends/native/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    # NaN marks a gap, so a -ffast-math in the caller's CFLAGS must be undone.
    extra_compile_args=[
        "-O3",
        "-g0",
        "-fno-fast-math",
        "-fno-math-errno",
        "-ffp-contract=fast",
        "-fno-wrapv",
    ],
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
