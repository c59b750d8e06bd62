"""The decorators that compile our kernels, once per installation.

Kernels take their workspaces from the caller. That lets them be built
without numba's reference counting, which would otherwise dominate a step at small d.
Only contraction to fused multiply-adds is allowed, so NaN checks survive.
"""

import functools
import hashlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numba.extending

from msll_large._native import _cache, _linking, _pipeline
from msll_large._version import __version__

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError(
        "msll_large cannot run with NUMBA_DISABLE_JIT set, because its kernels exist only as "
        "compiled code. Unset it. Your own rhs stays plain Python, and can be debugged as it is."
    )

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = __name__.partition(".")[0]
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _source(module: ModuleType) -> bytes:
    """The module's file, which may lie in a zip archive. A frozen program has only a version."""
    try:
        return cast(Any, module.__loader__).get_data(module.__file__)
    except (AttributeError, OSError):
        return __version__.encode()


@functools.cache
def _digest(module_name: str) -> str:
    """Hash a module with the modules of ours that it imports from.

    numba checks only a kernel's own file, and would keep a caller whose callee has changed.
    """
    module = sys.modules[module_name]
    homes = {
        str(getattr(value, "__name__" if isinstance(value, ModuleType) else "__module__", ""))
        for value in vars(module).values()
        if not isinstance(value, _linking.Deferred)  # a caller holds none of its code
    }
    digest = hashlib.sha256(_source(module))
    for home in sorted(homes - {module_name}):
        if home.startswith(_PACKAGE + "."):
            digest.update(_digest(home).encode())
    return digest.hexdigest()[:10]


def _entry(function: F, **options: Any) -> F:
    function.__qualname__ += "_" + _digest(function.__module__)  # names the cache file
    options = _OPTIONS | {"nogil": True, "pipeline_class": _pipeline.Whole} | options
    dispatcher = numba.njit(**options)(function)
    _cache.enable(dispatcher)
    return cast(F, dispatcher)


def _inner(function: F, **options: Any) -> F:
    options |= {"no_cpython_wrapper": True, "pipeline_class": _pipeline.LinkOnly}
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    # Otherwise numba compiles the function again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template(
        tuple(map(numba.types.unliteral, args)), keywords
    )
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """A compiled function that Python calls. It releases the GIL."""
    return _entry(function)


def allocating_kernel(function: F) -> F:
    """A kernel that may allocate, for work that is not done at every step."""
    return _entry(function, _nrt=True)


def subroutine(function: F) -> F:
    """A compiled function that only kernels call."""
    # Left unset, the option is inherited from the first caller. One `inlined` caller would then
    # have all that it calls copied into it, which triples the time to compile.
    return _inner(function, forceinline=False)


def inlined(function: F) -> F:
    """A short subroutine, merged into its callers."""
    return _inner(function, forceinline=True)


def deferred(returns: type, purpose: str) -> Callable[[F], F]:
    """A subroutine that is compiled, and cached, by itself when a kernel first reaches it.

    So a fit waits only for what it uses. It `returns` an int, a float or a bool. `purpose` is told
    to the user who waits.
    """

    def decorate(function: F) -> F:
        _pipeline.PURPOSES[function.__module__, function.__name__] = purpose
        dispatcher = _entry(function, no_cpython_wrapper=True)
        return cast(F, _linking.Deferred(function, dispatcher, numba.typeof(returns())))

    return decorate


def intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """numba's `intrinsic`. Callers pass values for the typer's types, and get what it generates."""
    return numba.extending.intrinsic(typer)


def with_fixed_types(function: F) -> F:
    """For a kernel whose callers always pass the same types, with every array contiguous.

    Finding the types of some seventy arrays takes numba as long as fifty small steps, so this
    finds them once.
    """
    entry: list[Any] = []

    def call(*args: Any) -> Any:
        if not entry:
            entry.append(cast(Any, function).compile(tuple(map(numba.typeof, args))))
        return entry[0](*args)

    return cast(F, functools.update_wrapper(call, function, updated=()))
