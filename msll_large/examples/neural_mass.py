"""A network of Jansen-Rit neural masses, its coupling and gain estimated from eight EEG channels.

This is a random differential equation: a noise path drives every column. The path is known, and
enters as a `Signal`, so that it is integrated at its own resolution.

Each column has three postsynaptic potentials (mV) and their rates: y0 on the interneurons, and
the excitatory y1 and inhibitory y2 on the pyramidal cells, whose y1 - y2 makes the EEG.
"""

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import msll_large as ms
from msll_large._typing import Array

TRUTH = {"coupling": 20.0, "gain": 3.25}
START = {"coupling": 10.0, "gain": 3.6}
_EXCITATORY_RATE, _INHIBITORY_RATE = 100.0, 50.0  # 1/s
_INHIBITORY_GAIN = 22.0  # mV
_CONTACTS = 135.0
_CHANNELS, _SIGMA = 8, 0.2  # mV
_DRIVE_STEP = 0.004  # s; the EEG is sampled at the same times


def _firing_rate(potential: Array) -> Array:
    return 5.0 / (1.0 + np.exp(0.56 * (6.0 - potential)))


def _connections(columns: int, rng: np.random.Generator) -> sp.csr_array:
    """A ring on which each column hears its two neighbours and one distant column."""
    own = np.arange(columns)
    sources = np.concatenate([own - 1, own + 1, rng.permutation(columns)]) % columns
    weights = np.full(len(sources), 1 / 3)
    return sp.csr_array((weights, (np.tile(own, 3), sources)), shape=(columns, columns))


def _lead_field(columns: int) -> Array:
    """Each electrode averages y1 - y2 over the columns near it."""
    angles = 2 * np.pi * (np.arange(columns) / columns - np.arange(_CHANNELS)[:, None] / _CHANNELS)
    weights = np.exp(8 * np.cos(angles))
    return np.kron([0, 1, -1, 0, 0, 0], weights / weights.sum(axis=1, keepdims=True))


def make_model(columns: int, seed: int = 0) -> ms.Model:
    """Six states a column. The parameter `drive` is the noise path's present value."""
    rng = np.random.default_rng(seed)
    connections = _connections(columns, rng)
    background = 170 + 50 * np.cos(2 * np.pi * np.arange(columns) / columns)  # pulses/s
    exposure = rng.uniform(0.5, 1.5, columns)
    a, b, c = _EXCITATORY_RATE, _INHIBITORY_RATE, _CONTACTS

    def rhs(t: float, x: Array, p: Array) -> Array:
        coupling, gain, drive = p
        y0, y1, y2, v0, v1, v2 = x.reshape(6, columns)
        firing = _firing_rate(y1 - y2)
        from_outside = background + drive * exposure + coupling * (connections @ firing)
        excitation = from_outside + 0.8 * c * _firing_rate(c * y0)
        inhibition = 0.25 * c * _firing_rate(0.25 * c * y0)
        accelerations = [
            gain * a * firing - 2 * a * v0 - a * a * y0,
            gain * a * excitation - 2 * a * v1 - a * a * y1,
            _INHIBITORY_GAIN * b * inhibition - 2 * b * v2 - b * b * y2,
        ]
        return np.concatenate([v0, v1, v2, *accelerations])

    channels = [f"EEG {k + 1}" for k in range(_CHANNELS)]
    params = [*TRUTH, "drive"]
    return ms.Model(rhs, 6 * columns, params, observe=_lead_field(columns), outputs=channels)


def make_data(model: ms.Model, duration: float, seed: int = 0) -> ms.Experiment:
    """SciPy's solution from rest, restarted at each step of the drive, with sensor noise."""
    rng = np.random.default_rng(seed)
    t = _DRIVE_STEP * np.arange(round(duration / _DRIVE_STEP) + 1)
    drive = 60.0 * rng.standard_normal(len(t))
    states = [np.zeros(len(model.states))]
    for start, end, value in zip(t, t[1:], drive, strict=False):
        p = [*TRUTH.values(), value]
        path = solve_ivp(model.rhs, (start, end), states[-1], args=(p,), rtol=1e-8, atol=1e-8)
        states.append(path.y[:, -1])
    clean = np.array(states) @ model.observe.T
    eeg = clean + _SIGMA * rng.standard_normal(clean.shape)
    return ms.Experiment(t, eeg, x0=states[0], conditions={"drive": ms.Signal(t, drive)})


def run(columns: int = 170, duration: float = 1.0) -> ms.FitResult:
    """Estimate the coupling and the excitatory gain; by default of 1,020 states."""
    model = make_model(columns)
    return ms.fit(model, make_data(model, duration), START, backend="krylov")


if __name__ == "__main__":
    print(run().summary())
    print(f"The data were simulated with {TRUTH}.")
