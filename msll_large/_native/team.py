"""Helper threads that share the rows of a job a few microseconds long.

numba's own thread pools are unsafe either under Python threads or after a fork. Ours are plain
Python threads that live for one sweep and wait inside a kernel. The leader posts a job and
everyone claims chunks of it, each starting with its own share, which so stays in its own cache.
The leader waits only for chunks already claimed: a helper that gets no core costs little.

A job is the address of a function, and that of its arguments on the leader's stack. So helpers
know nothing of what they run, and a kernel shares any loop by calling it through `in_parts`.
"""

import contextlib
import ctypes
import platform
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from msll_large._native._linking import slimmed
from msll_large._native.jit import deferred, inlined, intrinsic, kernel, subroutine
from msll_large._native.lanes import LANES_TYPE, aligned_zeros

ALONE = 0  # the address of a team without helpers

_CHUNKS_EACH = 4
_DISMISSED = -1
_SPINS_PER_YIELD = 2000
# Rows of the board, each on cache lines of its own. A chunk's row holds its claim, then its result.
_JOB, _DONE, _SETTINGS, _CLAIMS = range(4)
_ROW_WORDS, _RESULT_WORD = 48, 8
# The words of the job's row, and of the settings'.
_NUMBER, _TASK, _FRAME, _COUNT, _GRAIN = range(5)
_CHUNKS, _GIVE_WAY = range(2)
_WORD = ir.IntType(64)
# A task as helpers call it: (frame, first, end, where to put the result).
_ENTRY = types.none, (types.int64,) * 4


class Team:
    """Kernels know it by its `address`. Outside `helpers`, the leader does all the work."""

    def __init__(self, members: int) -> None:
        self.members, self.address = members, ALONE
        if members == 1:
            return
        self._board = aligned_zeros(_CLAIMS + members * _CHUNKS_EACH, _ROW_WORDS, dtype=np.int64)
        if sys.platform == "win32":
            give_way = ctypes.windll.kernel32.SwitchToThread
        else:
            give_way = ctypes.CDLL(None).sched_yield
        self._board[_SETTINGS, _CHUNKS] = members * _CHUNKS_EACH
        self._board[_SETTINGS, _GIVE_WAY] = ctypes.cast(give_way, ctypes.c_void_p).value or 0
        self.address = self._board.ctypes.data

    def helpers(self) -> contextlib.AbstractContextManager[None]:
        """Keep a thread for each helper at hand, until the block ends."""
        return self._assembled() if self.members > 1 else contextlib.nullcontext()

    @contextlib.contextmanager
    def _assembled(self) -> Iterator[None]:
        board = self._board
        board[_JOB, _NUMBER] = _DISMISSED
        _serve(self.address, 0)  # returns at once: any compiling is done on this thread
        board[[_JOB, _DONE]] = board[_CLAIMS:] = 0
        threads = [
            threading.Thread(target=self._assist, args=(member,), daemon=True)
            for member in range(1, self.members)
        ]
        try:
            for thread in threads:
                thread.start()
            yield
        finally:
            board[_JOB, _NUMBER] = _DISMISSED
            for thread in threads:
                if thread.is_alive():
                    thread.join()
            board[[_JOB, _DONE]] = board[_CLAIMS:] = 0

    def _assist(self, member: int) -> None:
        _serve(self.address, member)


def _cell(builder: Any, team: Any, row: Any, word: Any) -> Any:
    at = builder.add(builder.mul(row, _WORD(_ROW_WORDS)), word)
    return builder.gep(builder.inttoptr(team, _WORD.as_pointer()), [at])


@intrinsic
def _read(typing_context: Any, team: Any, row: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_cell(builder, *args), "acquire", 8)

    return types.int64(*[types.int64] * 3), generate


@intrinsic
def _write(typing_context: Any, team: Any, row: Any, word: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[3], _cell(builder, *args[:3]), "release", 8)

    return types.none(*[types.int64] * 4), generate


def _atomic(operation: str) -> Any:
    """An update of a row's first word, which returns the old value."""

    @intrinsic
    def update(typing_context: Any, team: Any, row: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            cell = _cell(builder, args[0], args[1], _WORD(0))
            return builder.atomic_rmw(operation, cell, args[2], "acq_rel")

        return types.int64(*[types.int64] * 3), generate

    return update


_add, _raise_to = _atomic("add"), _atomic("max")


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


@intrinsic
def _call_task(typing_context: Any, task: Any, frame: Any, first: Any, end: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = context.call_conv.get_function_type(*_ENTRY)
        entry = builder.inttoptr(args[0], kind.as_pointer())
        context.call_conv.call_function(builder, entry, *_ENTRY, args[1:])

    return types.none(*[types.int64] * 5), generate


@inlined
def _await_change(team: int, row: int, seen: int) -> int:
    spins, value = 0, _read(team, row, 0)
    while value == seen:  # ends when the other side posts or finishes
        _pause()
        spins += 1
        if spins % _SPINS_PER_YIELD == 0:
            _call_c(_read(team, _SETTINGS, _GIVE_WAY))
        value = _read(team, row, 0)
    return value


@subroutine
def _take_part(team: int, job: int, member: int) -> None:
    """After its own share, a member takes over the others' from their far ends."""
    chunks, done = _read(team, _SETTINGS, _CHUNKS), 0
    for turn in range(chunks):
        offset = turn if turn < _CHUNKS_EACH else _CHUNKS_EACH - 1 - turn
        chunk = (member * _CHUNKS_EACH + offset) % chunks
        row = _CLAIMS + chunk
        if _read(team, row, 0) < job and _raise_to(team, row, job) < job:
            count, grain = _read(team, _JOB, _COUNT), _read(team, _JOB, _GRAIN)
            grains = (count + grain - 1) // grain
            first = min(grains * chunk // chunks * grain, count)
            end = min(grains * (chunk + 1) // chunks * grain, count)
            result = team + 8 * (row * _ROW_WORDS + _RESULT_WORD)
            _call_task(_read(team, _JOB, _TASK), _read(team, _JOB, _FRAME), first, end, result)
            done += 1
    if done:
        _add(team, _DONE, done)


@kernel
def _serve(team: int, member: int) -> None:
    """A helper thread's life: take part in each job until dismissed."""
    job = _await_change(team, _JOB, 0)
    while job != _DISMISSED:
        _take_part(team, job, member)
        job = _await_change(team, _JOB, job)


@deferred(int, "its threads")
def _lead(team: int, task: int, frame: int, count: int, grain: int) -> int:
    """Post a job, take part in it, and wait for its end. Returns the number of chunks."""
    _write(team, _JOB, _TASK, task)
    _write(team, _JOB, _FRAME, frame)
    _write(team, _JOB, _COUNT, count)
    _write(team, _JOB, _GRAIN, grain)
    job, chunks = _add(team, _JOB, 1) + 1, _read(team, _SETTINGS, _CHUNKS)
    _take_part(team, job, 0)
    done = _read(team, _DONE, 0)
    while done < job * chunks:
        done = _await_change(team, _DONE, done)
    return chunks


def _define_entry(context: Any, module: Any, task: Any, signature: Any, frame_type: Any) -> Any:
    """A function of the form _ENTRY that runs the task."""
    kind = context.call_conv.get_function_type(*_ENTRY)
    entry = ir.Function(module, kind, module.get_unique_name("team_task"))
    entry.linkage = "internal"
    builder = ir.IRBuilder(entry.append_basic_block())
    frame, first, end, out = context.call_conv.get_arguments(entry)
    stored = builder.load(builder.inttoptr(frame, frame_type.as_pointer()))
    arguments = first, end, *cgutils.unpack_tuple(builder, stored)
    result = context.get_function(task, signature)(builder, arguments)
    if signature.return_type != types.none:
        assert context.get_abi_sizeof(result.type) <= 8 * (_ROW_WORDS - _RESULT_WORD)
        builder.store(result, builder.inttoptr(out, result.type.as_pointer()), align=8)
    context.call_conv.return_native_none(builder)
    return entry


def _sum(builder: Any, kind: Any, first: Any, second: Any) -> Any:
    if kind in (LANES_TYPE, types.float64):
        return builder.fadd(first, second)
    for i, part in enumerate(kind):
        pair = builder.extract_value(first, i), builder.extract_value(second, i)
        first = builder.insert_value(first, _sum(builder, part, *pair), i)
    return first


@intrinsic
def in_parts(
    typing_context: Any, team: Any, task: Any, count: Any, grain: Any, arguments: Any
) -> Any:
    """`task(first, end, *arguments)` on parts of range(count), which start at multiples of `grain`.

    The task is a subroutine that neither raises nor calls Python, and a part may be empty. It
    returns nothing, or numbers or rows of lanes, which are summed in the order of the parts.
    """
    arguments = types.BaseTuple.from_types([types.unliteral(each) for each in arguments])
    called = task.get_call_type(typing_context, (types.int64, types.int64, *arguments), {})
    returned, lead = called.return_type, typing_context.resolve_value_type(_lead)
    leading = lead.get_call_type(typing_context, (types.int64,) * 5, {})

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        team, _, count, grain, values = args
        total = cgutils.alloca_once(builder, context.get_value_type(returned), zfill=True)
        with builder.if_else(builder.icmp_signed("==", team, _WORD(ALONE))) as (alone, together):
            with alone:
                whole = _WORD(0), count, *cgutils.unpack_tuple(builder, values)
                builder.store(context.get_function(task, called)(builder, whole), total)
            with together:
                entry = _define_entry(context, builder.module, task, called, values.type)
                frame = cgutils.alloca_once(builder, values.type)
                builder.store(slimmed(context, builder, arguments, values), frame)
                job = team, *(builder.ptrtoint(each, _WORD) for each in (entry, frame))
                chunks = context.get_function(lead, leading)(builder, (*job, count, grain))
                if returned != types.none:
                    with cgutils.for_range(builder, chunks) as loop:
                        row = builder.add(loop.index, _WORD(_CLAIMS))
                        cell = _cell(builder, team, row, _WORD(_RESULT_WORD))
                        part = builder.load(builder.bitcast(cell, total.type), align=8)
                        builder.store(_sum(builder, returned, builder.load(total), part), total)
        return builder.load(total)

    return returned(types.int64, task, types.int64, types.int64, arguments), generate
