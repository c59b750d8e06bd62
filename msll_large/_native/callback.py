"""Calls from compiled code back into Python: callbacks, and checks for interrupts.

A callback travels as a plain address, so a kernel is compiled and cached once, whatever it
calls. This is how models that cannot be traced, LinearOperators and plug-in backends share the
compiled stepper.

The calls go through Python's C API. An exception that comes out of one unwinds the compiled
frames and is raised by the kernel, so an interrupt is never lost, and needs no status code.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from msll_large._interrupts import is_interrupt, raise_if_cancelled
from msll_large._native.jit import inlined, intrinsic, subroutine
from msll_large._typing import Indices

# Work is counted in multiply-adds of a row of lanes, which take about a nanosecond. A check
# needs the GIL, and may wait 5 ms for it, so checks are some 50 ms apart.
WORK_PER_CHECK = 50_000_000


class Callback:
    """Wraps `function(a, b, c)`, of three integers, for `call`. Keep it while kernels use it.

    If the function raises, compiled callers see 1 and may try a shorter step, while the exception
    waits for `take_error`. After one that is no Exception, every call fails until it is taken.
    An interrupt ends the kernel at once.
    """

    def __init__(self, function: Callable[[int, int, int], None]) -> None:
        errors: list[BaseException] = []

        def has_failed(a: int, b: int, c: int) -> bool:
            if errors and not isinstance(errors[0], Exception):
                return True
            try:
                raise_if_cancelled()
                function(a, b, c)
            except BaseException as error:
                if is_interrupt(error):
                    errors.clear()
                    raise
                errors[:] = [error]
                return True
            return False

        self._errors = errors
        self._target = has_failed
        self.address = id(has_failed)

    def take_error(self) -> BaseException | None:
        """The latest exception, which is then forgotten."""
        return self._errors.pop() if self._errors else None


def array_at(address: int, *shape: int, dtype: Any = float) -> Any:
    """A view of memory that a kernel has lent to a callback."""
    memory = (ctypes.c_char * (math.prod(shape) * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)


def _call_api(builder: Any, name: str, result: Any, fixed: list[Any], *more: Any) -> Any:
    """Emit a call of the C API's function `name`. It is variadic if there are `more` arguments."""
    kind = ir.FunctionType(result, [value.type for value in fixed], var_arg=bool(more))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [*fixed, *more])


def _with_gil(context: Any, builder: Any, emit: Callable[[Any], Any]) -> Any:
    """Emit `emit(api)`, which gives a new reference or null, and return that object's truth.

    On null the compiled function returns with numba's status for "a Python exception is set".
    """
    api = context.get_python_api(builder)
    gil = api.gil_ensure()
    result = emit(api)
    with builder.if_then(cgutils.is_null(builder, result), likely=False):
        api.gil_release(gil)
        context.call_conv.return_exc(builder)
    truth = api.object_istrue(result)
    api.decref(result)
    api.gil_release(gil)
    return builder.sext(truth, ir.IntType(64))


@intrinsic
def call(typing_context: Any, address: Any, a: Any, b: Any, c: Any) -> Any:
    """Call the `Callback` at this address: 1 if it failed, else 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def emit(api: Any) -> Any:
            target = builder.inttoptr(args[0], api.pyobj)
            three_integers = context.insert_const_string(builder.module, "LLL")
            fixed = [target, three_integers]
            return _call_api(builder, "PyObject_CallFunction", api.pyobj, fixed, *args[1:])

        return _with_gil(context, builder, emit)

    return types.int64(*[types.int64] * 4), generate


@intrinsic
def _call_raise_if_cancelled(typing_context: Any) -> Any:
    """The function is found by its name, since a cached kernel can hold no address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def emit(api: Any) -> Any:
            home = context.insert_const_string(builder.module, raise_if_cancelled.__module__)
            module = _call_api(builder, "PyImport_ImportModule", api.pyobj, [home])
            result = cgutils.alloca_once_value(builder, module)
            with builder.if_then(cgutils.is_not_null(builder, module)):
                builder.store(api.call_method(module, raise_if_cancelled.__name__), result)
                api.decref(module)
            return builder.load(result)

        return _with_gil(context, builder, emit)

    return types.int64(), generate


@subroutine
def check_interrupts() -> None:
    """End the kernel if a signal's handler raises, or if this thread has been cancelled.

    Entering any Python function runs the handlers of pending signals.
    """
    _call_raise_if_cancelled()


def new_work_meter() -> Indices:
    """The work that one thread has done since its last check for interrupts."""
    return np.zeros(1, np.int64)


@inlined
def count_work(meter: Indices, work: int) -> None:
    """Add to the meter, and check for interrupts when it is full. Every long loop calls this."""
    meter[0] += work
    if meter[0] > WORK_PER_CHECK:
        meter[0] = 0
        check_interrupts()


@intrinsic
def address_of(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), generate
