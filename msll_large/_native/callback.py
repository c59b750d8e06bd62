"""Calls from compiled code back into Python, and out to the C library.

A callback travels as a plain address, so a kernel is compiled and cached once, whatever it
calls. This is how models that cannot be traced, LinearOperators and plug-in backends share the
compiled stepper.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from msll_large._native.jit import intrinsic

_PROTOTYPE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)


class Callback:
    """Wraps `function(a, b, c)`, of three integers. Compiled callers see 1 if it raised.

    An exception cannot cross compiled frames, so it waits in `error`.
    """

    def __init__(self, function: Callable[[int, int, int], None]) -> None:
        errors: list[BaseException] = []

        def guarded(a: int, b: int, c: int) -> int:
            if errors and not isinstance(errors[0], Exception):
                return 1  # Ctrl-C: fail every call until the kernel gives up
            try:
                function(a, b, c)
            except BaseException as error:
                errors[:] = [error]
                return 1
            return 0

        self._errors = errors
        self._pointer = _PROTOTYPE(guarded)
        self.address = int(ctypes.cast(self._pointer, ctypes.c_void_p).value or 0)

    def take_error(self) -> BaseException | None:
        """The latest exception, which is then forgotten."""
        return self._errors.pop() if self._errors else None


def array_at(address: int, *shape: int, dtype: Any = float) -> Any:
    """A view of memory that a kernel has lent to a callback."""
    memory = (ctypes.c_char * (math.prod(shape) * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)


@intrinsic
def call(typing_context: Any, address: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        pointer = builder.inttoptr(args[0], ir.FunctionType(word, [word] * 3).as_pointer())
        return builder.call(pointer, args[1:])

    return types.int64(*[types.int64] * 4), generate


@intrinsic
def address_of(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), generate
