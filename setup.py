"""Compiles the kernels of both packages. Everything else about the distribution is in pyproject.toml."""

import os
import shlex
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = [source for package in ("ctopt", "ocp") for source in sorted(Path(package, "_kernels").glob("[a-z]*.py"))]
DIRECTIVES = {
    "language_level": 3,
    "infer_types": True,
    "cdivision": True,  # as in NumPy, a division by zero gives infinity or NaN
    "nonecheck": True,
    "auto_pickle": False,
    "allow_none_for_extension_args": False,
    "binding": False,
}


class Build(build_ext):
    def run(self) -> None:
        if not Path(sysconfig.get_path("include"), "Python.h").exists():
            version = sysconfig.get_python_version()
            sys.exit(
                "ctopt compiles its kernels, and Python's headers are missing. Install the package "
                f"python{version}-dev on Debian or Ubuntu, or python3-devel on Fedora, or else use a wheel of ctopt."
            )
        if os.name == "posix" and find_spec("ziglang") and not has_compiler():
            os.environ["CC"] = shlex.join([sys.executable, "-m", "ziglang", "cc"])
            shared = "-shared -undefined dynamic_lookup" if sys.platform == "darwin" else "-shared"
            os.environ["LDSHARED"] = f"{os.environ['CC']} {shared}"
        self.parallel = os.cpu_count()
        super().run()

    def build_extensions(self) -> None:
        translated = cythonize(self.extensions, build_dir="build", compiler_directives=DIRECTIVES, quiet=True)
        # A fused multiply-add would make a result depend on the processor.
        flags = [] if self.compiler.compiler_type == "msvc" else ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
        for extension, in_c in zip(self.extensions, translated):
            extension.sources = in_c.sources
            extension.extra_compile_args = flags + shlex.split(os.environ.get("CFLAGS", ""))
        super().build_extensions()


sys.path.insert(0, "backend")
from ctopt_backend import has_compiler  # noqa: E402

extensions = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
    )
    for source in KERNELS
]
setup(ext_modules=extensions, cmdclass={"build_ext": Build})
