"""Real signals end long calls, with the handler's own exception.

Signals that arrive during a kernel merge into one, unless the kernel checks for them. So the
handler here raises only at its sixth call, which a kernel that never checks does not reach. The
timer counts CPU time, so that a busy machine changes nothing.
"""

import contextlib
import functools
import itertools
import os
import signal
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import msll_large as ms
from msll_large._interrupts import Cancellation, Cancelled, is_interrupt, raise_if_cancelled
from msll_large._threads import share
from msll_large.expm import expmv, get_backend, phimv

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")

LORENZ = ms.Model(
    lambda t, x, p: [10 * (x[1] - x[0]), x[0] * (p[0] - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
    3,
    1,
)


class Deadline(ArithmeticError):
    """Of a kind that the library itself raises and catches."""


@contextlib.contextmanager
def signalled(error, period=0.05, at_call=6):
    calls = itertools.count(1)

    def handler(number, frame):
        if next(calls) == at_call:
            raise error

    threads = set(threading.enumerate())
    before = signal.signal(signal.SIGPROF, handler)
    try:
        with pytest.raises(error):
            signal.setitimer(signal.ITIMER_PROF, period, period)
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert set(threading.enumerate()) <= threads


def second_difference(size):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def rotation(size):
    return sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(size, size), format="csr")


def chaos(scale):
    return ms.simulate(LORENZ, [0, 1e5 * scale], [1, 1, 1], [28])


def exponents(scale):
    return ms.lyapunov(LORENZ, [1, 1, 1], [28], 1e5 * scale)


def diffusion(scale, backend="krylov"):
    """Large enough for helper threads to share its products."""
    size = 3000
    laplacian = 1e5 * second_difference(size)
    model = ms.Model(lambda t, x, p: laplacian @ x - x**3 + np.sin(30 * t), size, 0)
    return ms.simulate(model, [0, 100 * scale], np.ones(size), [], backend=backend)


def waves(scale, function=expmv):
    return function(rotation(20_000), np.cos(np.arange(20_000) ** 2.0), 1e5 * scale)


def dense(scale):
    size = 8 + int(600 * scale)
    return phimv(second_difference(size), np.ones(size), 1e30, backend="van_loan")


@pytest.mark.parametrize("error", [KeyboardInterrupt, Deadline])
@pytest.mark.parametrize(
    "call",
    [
        chaos,
        exponents,
        diffusion,
        pytest.param(functools.partial(diffusion, backend="rational"), id="rational"),
        waves,
        pytest.param(functools.partial(waves, function=phimv), id="phimv"),
        dense,
    ],
)
def test_a_signal_ends_compiled_work(call, error):
    call(1e-5)
    with signalled(error):
        call(1.0)


def test_a_signal_ends_a_rational_action_and_not_only_its_first_attempt():
    size = 100_000
    phimv(second_difference(3), np.ones(3), 100.0, backend="rational")
    with signalled(Deadline, period=0.01, at_call=3):
        phimv(rotation(size), np.cos(np.arange(size) ** 2.0), 300.0, backend="rational")


class Wrapped:
    def prepare(self, J, h):
        return get_backend("krylov").prepare(J, h)


def untraceable(t, x, p):
    return LORENZ.rhs(t, np.frombuffer(x.tobytes()), p)


def in_the_model(scale):
    return ms.simulate(ms.Model(untraceable, 3, 1), [0, 100 * scale], [1, 1, 1], [28])


def in_a_backend(scale):
    return ms.simulate(LORENZ, [0, 100 * scale], [1, 1, 1], [28], backend=Wrapped())


def in_an_operator(scale):
    matrix = rotation(500)
    return expmv(LinearOperator((500, 500), lambda v: matrix @ v), np.ones(500), 1e5 * scale)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (in_the_model, KeyboardInterrupt),
        (in_the_model, SystemExit),
        (in_a_backend, KeyboardInterrupt),
        (in_a_backend, Deadline),
        (in_an_operator, KeyboardInterrupt),
        (in_an_operator, Deadline),
    ],
)
def test_no_signal_is_lost_in_a_callback(call, error):
    call(1e-4)
    for moment in range(1, 13):
        with signalled(error, period=0.001, at_call=1 + moment % 4):
            call(1.0)


def test_a_fit_ends_at_sigint_and_resumes_from_its_checkpoint(tmp_path):
    t = np.linspace(0, 2, 40)
    z = ms.simulate(LORENZ, t, [1, 1, 1], [28]).x
    data = ms.Experiment(t, z + np.random.default_rng(0).normal(0, 0.1, z.shape))
    iterations, path = [], tmp_path / "fit"

    def rhs(t, x, p):
        if len(iterations) == 2:
            iterations.append("interrupted")
            os.kill(os.getpid(), signal.SIGINT)
        return untraceable(t, x, p)

    model = ms.Model(rhs, 3, 1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ms.fit(model, data, [20], checkpoint=path, callback=iterations.append)
    finally:
        signal.signal(signal.SIGINT, before)
    assert path.stat().st_size > 0
    iterations.append("resumed")
    unbroken = ms.fit(LORENZ, data, [20])
    np.testing.assert_allclose(ms.fit(model, data, [20], checkpoint=path).p, unbroken.p, rtol=1e-4)


@pytest.mark.parametrize("caller_works", [True, False])
def test_a_signal_cancels_the_kernels_of_other_threads(caller_works):
    chaos(1e-5)
    started, outcomes = threading.Event(), []

    def work(item, thread):
        if thread == 0:
            started.wait()
            return chaos(1.0) if caller_works else None
        started.set()
        try:
            chaos(1.0)
        except BaseException as error:
            outcomes.append(type(error))
            raise

    with signalled(KeyboardInterrupt):
        share(work, range(2), 2)
    assert outcomes == [Cancelled]
    chaos(1e-5)


def test_cancelling_reaches_nested_work_and_ends_with_its_block():
    outer = Cancellation()
    with outer.obeyed():
        inner = Cancellation()
    with inner.obeyed():
        raise_if_cancelled()
        outer.cancel()
        with pytest.raises(Cancelled):
            raise_if_cancelled()
    raise_if_cancelled()


def give_up(*arguments):
    raise TimeoutError


class Watchdog:
    def __call__(self, number, frame):
        signal.signal(number, signal.SIG_IGN)
        give_up()


@pytest.mark.parametrize("handler", [give_up, functools.partial(give_up, "slow"), Watchdog()])
def test_the_error_of_a_handler_is_told_from_that_of_the_code(handler):
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(TimeoutError) as from_signal:
            signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    with pytest.raises(TimeoutError) as from_code:
        give_up(1, None)
    assert is_interrupt(from_signal.value)
    assert not is_interrupt(from_code.value)
