"""Dense networks of oscillators, patches, species and neurons."""

import numpy as np

from benchmarks.zoo._common import evenly, solved_by, workload


def _oscillators(name, coupling, n, seed):
    rng = np.random.default_rng(seed)
    frequency, x0 = rng.standard_normal(n), rng.normal(0, 1.2, n)

    def rhs(t, x, p):
        strength, spread, lag = p
        return spread * frequency + strength * coupling(x, lag)

    truth = {"strength": 1.5, "spread": 0.5, "lag": 0.3}
    return workload(name, rhs, truth, x0, evenly(50, n), 6, 30, 0.1, seed)


@solved_by("RK45")
def kuramoto_mean_field(n=1000, seed=0):
    """All-to-all phase oscillators in O(n), by two means. J is a diagonal plus rank two."""

    def coupling(x, lag):
        return np.sin(x).mean() * np.cos(x + lag) - np.cos(x).mean() * np.sin(x + lag)

    return _oscillators("kuramoto_mean_field", coupling, n, seed)


@solved_by("RK45")
def kuramoto_order_parameter(n=1000, seed=0):
    """The same, by the complex order parameter of the textbooks."""

    def coupling(x, lag):
        order = np.mean(np.exp(1j * x))
        return np.abs(order) * np.sin(np.angle(order) - x - lag)

    return _oscillators("kuramoto_order_parameter", coupling, n, seed)


@solved_by("RK45")
def metapopulation(patches=40, ages=16, seed=0):
    """SEIR by patch and age, by einsum. Each patch's rate of onsets is measured daily."""
    rng = np.random.default_rng(seed)
    people = rng.lognormal(10, 0.7, (patches, 1)) * np.linspace(1.3, 0.5, ages)
    contacts = 0.2 + 2 * np.exp(-abs(np.subtract.outer(range(ages), range(ages))) / 1.5)
    contacts /= np.linalg.eigvalsh(contacts)[-1]
    travel = rng.lognormal(0, 1.5, (patches, patches))
    travel /= travel.sum(axis=1, keepdims=True)

    def rhs(t, x, p):
        beta, onset, recovery, mobility, lockdown = p
        s, e, i, _ = x.reshape(4, patches, ages)
        local = np.einsum("ab,pb->pa", contacts, i / people)
        mixed = (1 - mobility) * local + mobility * np.einsum("pq,qa->pa", travel, local)
        infections = beta * (1 - lockdown / (1 + np.exp(-(t - 45) / 2))) * mixed * s
        rates = -infections, infections - onset * e, onset * e - recovery * i, recovery * i
        return np.stack(rates).ravel()

    def incidence(t, x, p):  # per 100,000 and day
        return 1e5 * p[1] * x.reshape(4, patches, ages)[1].sum(axis=1) / people.sum(axis=1)

    x0 = np.zeros((4, patches, ages))
    x0[2, :3, 4:8] = 20
    x0[0] = people - x0[2]
    truth = {"beta": 0.6, "onset": 0.3, "recovery": 0.2, "mobility": 0.05, "lockdown": 0.4}
    return workload("metapopulation", rhs, truth, x0.ravel(), range(patches), 120, 120, 30, seed,
                     observe=incidence)  # fmt: skip


@solved_by("RK45")
def food_web(species=400, seed=0):
    """Lotka and Volterra with dense random interactions, and seasons read from a table."""
    rng = np.random.default_rng(seed)
    interactions = rng.standard_normal((species, species)) / species**0.5
    months, season = np.arange(25.0), 1 + 0.3 * rng.standard_normal(25)

    def rhs(t, x, p):
        growth, strength, crowding, inflow = p
        fitness = growth * np.interp(t, months, season) - x - crowding * x.mean()
        return x * (fitness + strength * interactions @ x) + inflow

    truth = {"growth": 1, "strength": 0.6, "crowding": 0.5, "inflow": 0.02}
    x0 = rng.uniform(0.1, 1, species)
    return workload("food_web", rhs, truth, x0, evenly(40, species), 24, 24, 0.02, seed)


@solved_by("RK45")
def neural_ode(width=16, seed=0):
    """A damped oscillator plus a network of 354 weights, which the data cannot all determine."""
    rng = np.random.default_rng(seed)
    shapes = [(width, 2), (width,), (width, width), (width,), (2, width), (2,)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def rhs(t, x, p):
        w1, b1, w2, b2, w3, b3 = (
            w.reshape(s) for w, s in zip(np.split(p, ends[:-1]), shapes, strict=True)
        )
        learned = w3 @ np.tanh(w2 @ np.tanh(w1 @ x + b1) + b2) + b3
        return np.array([x[1], -x[0] - 0.2 * x[1]]) + 0.5 * learned

    weights = np.concatenate([rng.normal(0, s[-1] ** -0.5, s).ravel() for s in shapes])
    truth = {f"w{i}": weight for i, weight in enumerate(weights)}
    return workload("neural_ode", rhs, truth, np.array([2.0, 0.0]), range(2), 15, 300, 0.02, seed)


@solved_by("RK45")
def flock(birds=80, seed=0):
    """Cucker and Smale's alignment, with attraction, over all pairs by broadcasting."""
    rng = np.random.default_rng(seed)

    def rhs(t, x, p):
        alignment, reach, attraction = p
        place, velocity = x.reshape(2, birds, 2)
        apart = place[None] - place[:, None]
        weight = 1 / (1 + (apart**2).sum(axis=-1) / reach**2)
        pull = alignment * (velocity[None] - velocity[:, None]) + attraction * apart
        return np.concatenate([velocity, (weight[..., None] * pull).mean(axis=1)]).ravel()

    x0 = np.r_[rng.normal(0, 2, 2 * birds), rng.normal(0, 1, 2 * birds)]
    truth = {"alignment": 1.0, "reach": 1.5, "attraction": 0.6}
    return workload("flock", rhs, truth, x0, range(40), 10, 25, 0.05, seed)
