"""Build the kernels once for each instruction set that the compiler can target."""

import os
import shlex
import tempfile
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("src_cython")
INSTRUCTION_SETS = {
    "portable": [],
    "avx2": ["-DSK_AVX2", "-mavx2", "-mfma"],
    "avx512": ["-DSK_AVX512", "-mfma"]
    + [f"-mavx512{part}" for part in ("f", "dq", "vl", "bw")],
}
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
# For sanitizers and profiling: flags for both the compiler and the linker.
EXTRA_FLAGS = shlex.split(os.environ.get("SKDPGDS_BUILD_FLAGS", "-g0"))


def extension(name: str, flags: list[str]) -> Extension:
    """Describe one build. Cython names a module after its file, so each gets one."""
    source = Path("build", "kernels", f"_{name}.pyx")
    source.parent.mkdir(parents=True, exist_ok=True)
    source.write_text('include "kernels.pyx"\n')
    numpy_root = Path(np.get_include()).parent
    return Extension(
        f"skdpgds._kernels._{name}",
        [str(source)],
        include_dirs=[str(SOURCES), np.get_include()],
        library_dirs=[str(numpy_root / "lib"), str(numpy_root.parent / "random/lib")],
        libraries=["npyrandom", "npymath", "m"],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=[
            "-O3",
            "-fno-math-errno",
            "-fno-wrapv",
            "-funroll-loops",
            *flags,
            *EXTRA_FLAGS,
        ],
        extra_link_args=EXTRA_FLAGS,
    )


class BuildKernels(build_ext):
    """Leave out the instruction sets that the compiler refuses."""

    def build_extensions(self) -> None:
        """Probe, then build in parallel."""
        if not self.accepts(self.extensions[0]):
            raise CompileError(
                "skdpgds needs GCC or Clang on Linux or macOS. On Windows, use WSL."
            )
        self.extensions = [each for each in self.extensions if self.accepts(each)]
        self.parallel = self.parallel or len(self.extensions)
        super().build_extensions()

    def accepts(self, candidate: Extension) -> bool:
        """Tell whether the vector header compiles with a build's flags."""
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(
                '#include "vector/shuffles.h"\n#include "threads/sync.h"\n'
            )
            try:
                self.compiler.compile(
                    [str(probe)],
                    output_dir=folder,
                    include_dirs=[str(SOURCES)],
                    extra_postargs=candidate.extra_compile_args,
                )
            except CompileError:
                return False
        return True


setup(
    ext_modules=cythonize(
        [extension(name, flags) for name, flags in INSTRUCTION_SETS.items()],
        include_path=[str(SOURCES)],
        compiler_directives=DIRECTIVES,
    ),
    cmdclass={"build_ext": BuildKernels},
)
