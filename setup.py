"""Builds the Cython kernels. Everything else is declared in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("sklph/_kernels")
CHECKED = os.environ.get("SKLPH_CHECK_BOUNDS") == "1"

# Neither of the two -fno flags changes a result: they only let loops with comparisons and
# square roots be vectorised. The instruction set is chosen at run time, in dispatch.h.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-fno-trapping-math", "-fno-math-errno"]

# Cython's memoryview support is compiled once, into this module, and not into every kernel.
SHARED = "sklph._kernels._cython_support"

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[(KERNELS / "shared").as_posix(), source.parent.as_posix()],
        depends=sorted(header.as_posix() for header in KERNELS.rglob("*.h")),
        extra_compile_args=FLAGS,
    )
    for source in sorted(KERNELS.rglob("*.pyx"))
]
extensions.append(Extension(SHARED, [], extra_compile_args=FLAGS))

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
