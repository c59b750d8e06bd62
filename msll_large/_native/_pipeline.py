"""numba compilers that optimise each kernel once, as a whole.

By default every function is optimised twice and turned into machine code, then linked into its
caller, where all that happens again. For kernels nested five deep it triples the wait. Here
subroutines stay as LLVM IR until the kernel that Python calls links them in as internal
functions, which also lets LLVM drop the fields of our tuples that they do not read.

This overrides private methods of numba, so versions that we have not tried get the default
compiler: the same kernels after a longer wait.
"""

import functools
import logging
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen, compiler

_OLDEST, _NEWEST = (0, 63), (0, 68)

#: What a kernel is for, by its module and name; or else by its package.
PURPOSES: dict[tuple[str, str], str] = {}
_PACKAGE_PURPOSES = {
    "model": "the differentiation of models",
    "integrate": "the integrator",
    "expm": "matrix exponentials",
    "linalg": "linear solvers",
    "optimize": "the search",
    "shooting": "the Jacobians of shooting",
}


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        # numba writes to each function's environment variable, so that much must be loaded.
        names = [v.name for v in self._final_module.global_variables if "NumbaEnv" in v.name]
        stub = "\n".join(f'@"{name}" = common global i8* null' for name in names)
        self._codegen._add_module(llvm.parse_assembly(stub))
        self._finalized = True


class _WholeLibrary(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and "msll_large" in function.name:
                function.linkage = llvm.Linkage.internal
        # Our loops are short or already in lanes: unrolling them costs time now and at every step.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.slp_vectorization = False
        tuning.loop_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


@functools.cache
def _announce(purpose: str) -> None:
    """Tell the user why a call is slow."""
    logging.getLogger("msll_large").warning(
        "msll_large is compiling %s, for this and all later runs. `msll compile` does all "
        "such work ahead.",
        purpose,
    )


def _purpose_of(function: Any) -> str:
    package = function.__module__.split(".")[:2][-1]
    general = _PACKAGE_PURPOSES.get(package, "its kernels")
    return PURPOSES.get((function.__module__, function.__name__), general)


def _compiler_for(library: Any) -> Any:
    class Compiler(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            if library is _WholeLibrary:
                _announce(_purpose_of(function))
            if _OLDEST <= numba.version_info.short <= _NEWEST:
                self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
                self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Compiler


LinkOnly, Whole = _compiler_for(_LinkOnlyLibrary), _compiler_for(_WholeLibrary)
