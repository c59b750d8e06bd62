"""Helper threads that share the rows of a job a few microseconds long.

numba's own thread pools are unsafe either under Python threads or after a fork. Ours are plain
Python threads that live for one sweep and wait inside a kernel. The leader posts a job and
everyone claims chunks of it, each starting with its own share, which so stays in its own cache.
The leader waits only for chunks already claimed: a helper that gets no core costs little.
"""

import contextlib
import ctypes
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from msll_large._native.jit import inlined, intrinsic
from msll_large._typing import Indices

CHUNKS_EACH = 4
DISMISSED = -1
# Rows of the board. Each is a cache line of its own.
_JOB, _DONE, _SETTINGS, _CLAIMS = range(4)
_SPINS_PER_YIELD = 2000


def new_board(members: int) -> Indices:
    board = np.zeros((_CLAIMS + members * CHUNKS_EACH, 16), np.int64)
    board[_SETTINGS, 0] = members
    if members > 1:
        if sys.platform == "win32":
            give_way = ctypes.windll.kernel32.SwitchToThread
        else:
            give_way = ctypes.CDLL(None).sched_yield
        board[_SETTINGS, 1] = ctypes.cast(give_way, ctypes.c_void_p).value or 0
    return board


@contextlib.contextmanager
def helpers(board: Indices, serve: Callable[[int], None]) -> Iterator[None]:
    """Run `serve(member)` on a thread for each helper, until the block ends."""
    board[[_JOB, _DONE]] = board[_CLAIMS:] = 0
    members = range(1, board[_SETTINGS, 0])
    threads = [threading.Thread(target=serve, args=(m,), daemon=True) for m in members]
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        board[_JOB, 0] = DISMISSED
        for thread in threads:
            if thread.is_alive():
                thread.join()


def _cell(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [builder.mul(args[1], ir.IntType(64)(16))])


@intrinsic
def _read(typing_context: Any, board: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, args), "acquire", 8)

    return types.int64(board, types.int64), generate


def _atomic(operation: str) -> Any:
    @intrinsic
    def update(typing_context: Any, board: Any, row: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            cell = _cell(context, builder, signature, args)
            return builder.atomic_rmw(operation, cell, args[2], "acq_rel")

        return types.int64(board, types.int64, types.int64), generate

    return update


@intrinsic
def _pause(typing_context: Any) -> Any:
    """Tell the core that this is a wait, so that its other hardware thread runs at full speed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if platform.machine().lower() in ("x86_64", "amd64"):
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), []
            )

    return types.none(), generate


@intrinsic
def _call_c(typing_context: Any, address: Any) -> Any:
    """Call the C function `int f(void)` at this address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), [])

    return types.int32(types.int64), generate


_add, _raise_to = _atomic("add"), _atomic("max")


@inlined
def _await_change(board: Indices, row: int, seen: int) -> int:
    spins, value = 0, _read(board, row)
    while value == seen:  # ends when the other side posts or finishes
        _pause()
        spins += 1
        if spins % _SPINS_PER_YIELD == 0:
            _call_c(board[_SETTINGS, 1])
        value = _read(board, row)
    return value


@inlined
def chunk_count(board: Indices) -> int:
    return len(board) - _CLAIMS


@inlined
def post(board: Indices) -> int:
    """Open the next job, whose description the leader has written, and return its number."""
    return _add(board, _JOB, 1) + 1


@inlined
def await_job(board: Indices, last: int) -> int:
    return _await_change(board, _JOB, last)


@inlined
def claim(board: Indices, job: int, member: int, turn: int) -> int:
    """The chunk that `member` takes at its `turn`, or -1 if another has it.

    After its own share, a member takes over the others' from their far ends.
    """
    count = chunk_count(board)
    offset = turn if turn < CHUNKS_EACH else CHUNKS_EACH - 1 - turn
    chunk = (member * CHUNKS_EACH + offset) % count
    if _read(board, _CLAIMS + chunk) < job and _raise_to(board, _CLAIMS + chunk, job) < job:
        return chunk
    return -1


@inlined
def report(board: Indices, chunks: int) -> None:
    if chunks:
        _add(board, _DONE, chunks)


@inlined
def await_chunks(board: Indices, job: int) -> None:
    done = _read(board, _DONE)
    while done < job * chunk_count(board):
        done = _await_change(board, _DONE, done)
