"""A tuple of arrays behind one address.

A kernel that only hands such a tuple on need not know its type. That keeps it quick to compile and
to call, whatever its deferred subroutines work with.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from msll_large._native.jit import intrinsic, kernel

_WORDS = 512  # room for some sixty arrays


def _place(context: Any, builder: Any, address: Any, kind: Any) -> Any:
    return builder.inttoptr(address, context.get_value_type(kind).as_pointer())


@intrinsic
def _store_at(typing_context: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        assert context.get_abi_sizeof(args[1].type) <= 8 * _WORDS
        builder.store(args[1], _place(context, builder, args[0], value), align=8)

    return numba.types.none(address, value), generate


@kernel
def _store(address: int, value: Any) -> None:
    _store_at(address, value)


class BoxKind:
    """For tuples of the same type as `example`. Kernels read one by `open(address)`."""

    def __init__(self, example: Any) -> None:
        self._kind = kind = numba.typeof(example)

        @intrinsic
        def opened(typing_context: Any, address: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                return builder.load(_place(context, builder, args[0], kind), align=8)

            return kind(numba.types.int64), generate

        self.open: Callable[[int], Any] = opened

    def box(self, contents: Any) -> "Box":
        if numba.typeof(contents) != self._kind:
            raise TypeError(f"expected {self._kind}, not {numba.typeof(contents)}")
        return Box(contents)


class Box:
    """Keep it for as long as kernels use its `address`."""

    def __init__(self, contents: Any) -> None:
        self.contents, self._memory = contents, np.zeros(_WORDS, np.int64)
        self.address: int = self._memory.ctypes.data
        _store(self.address, contents)
