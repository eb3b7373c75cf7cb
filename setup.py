"""Build the kernels once for each instruction set that the compiler can target."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from importlib import resources
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, PlatformError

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
            raise CompileError("skdpgds needs GCC or Clang.")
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


class BuildKernelsOnWindows(build_ext):
    """Build with the Clang, the linker and the MinGW headers of PyPI's ziglang.

    The kernels use vector extensions that Visual Studio lacks. The tools are called one
    by one, since `zig cc` does not run under Wine, where this build is tested. No
    start-up code or static runtime is linked: the kernels call Windows's own C library,
    as Python and NumPy do.
    """

    def build_extensions(self) -> None:
        """Describe Windows's libraries to the linker, then build in parallel."""
        is_free_threaded = sysconfig.get_config_var("Py_GIL_DISABLED")
        if sysconfig.get_platform() != "win-amd64" or is_free_threaded:
            raise PlatformError(
                "On Windows, skdpgds needs the standard Python for x86-64. "
                "Install that, or use WSL."
            )
        self.zig = Path(str(resources.files("ziglang")))
        Path(self.build_temp).mkdir(parents=True, exist_ok=True)
        self.write_import_library("ucrtbase", self.exports_of("ucrtbase"))
        self.write_import_library("kernel32", self.exports_of("kernel32"))
        self.write_import_library("ntdll", "LIBRARY ntdll.dll\nEXPORTS\n__chkstk\n")
        self.parallel = self.parallel or len(self.extensions)
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        """Compile and link one instruction set."""
        object_file = Path(self.build_temp, f"{ext.name}.obj")
        self.clang(
            "-c",
            *ext.sources,
            f"--output={object_file}",
            "-DNDEBUG",
            "-DMS_WIN64",  # Python's headers define this only for Visual Studio.
            *(f"-D{name}={value}" for name, value in ext.define_macros),
            *(f"-I{folder}" for folder in ext.include_dirs + self.include_dirs),
            *ext.extra_compile_args,
        )
        module = Path(self.get_ext_fullpath(ext.name))
        module.parent.mkdir(parents=True, exist_ok=True)
        python = f"python{sys.version_info.major}{sys.version_info.minor}"
        libraries = ["npyrandom", "npymath", python, "ucrtbase", "kernel32", "ntdll"]
        folders = [self.build_temp, *ext.library_dirs, *self.library_dirs]
        self.run_tool(
            "lld-link",
            str(object_file),
            f"/out:{module}",
            "/dll",
            "/noentry",
            "/noimplib",
            # NumPy's libraries ask for Visual Studio's, and for a mark that none reads.
            "/nodefaultlib",
            "/alternatename:_fltused=__ImageBase",
            # Large frames probe the stack, and Windows has that under another name.
            "/alternatename:___chkstk_ms=__chkstk",
            *(f"/libpath:{folder}" for folder in folders),
            *(f"{name}.lib" for name in libraries),
        )

    def exports_of(self, name: str) -> str:
        """Return MinGW's list of what one of Windows's libraries exports."""
        mingw = self.zig / "lib/libc/mingw"
        template = mingw / f"lib-common/{name}.def.in"
        exports = self.clang("-E", "-P", "-xc", f"-I{mingw}/def-include", str(template))
        # MinGW calls a function data, which hides it, where it has its own: lgamma.
        return exports.replace(" DATA", "")

    def write_import_library(self, name: str, exports: str) -> None:
        """Write the file by which the linker knows one of Windows's libraries."""
        definition = Path(self.build_temp, f"{name}.def")
        definition.write_text(exports)
        library = definition.with_suffix(".lib")
        self.run_tool(
            "dlltool", "-m", "i386:x86-64", "-d", str(definition), "-l", str(library)
        )

    def clang(self, *arguments: str) -> str:
        """Run Clang with no headers but its own and MinGW's."""
        return self.run_tool(
            "clang",
            "--target=x86_64-w64-windows-gnu",
            "-nostdinc",
            f"-isystem{self.zig}/lib/include",
            f"-isystem{self.zig}/lib/libc/include/any-windows-any",
            *arguments,
        )

    def run_tool(self, tool: str, *arguments: str) -> str:
        """Run one of ziglang's tools, and return its output. Its errors are shown."""
        command = [str(self.zig / "zig.exe"), tool, *arguments]
        return subprocess.check_output(command, text=True)


setup(
    ext_modules=cythonize(
        [extension(name, flags) for name, flags in INSTRUCTION_SETS.items()],
        include_path=[str(SOURCES)],
        compiler_directives=DIRECTIVES,
    ),
    cmdclass={"build_ext": BuildKernelsOnWindows if os.name == "nt" else BuildKernels},
)
