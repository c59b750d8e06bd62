"""A finite-element model: the conductivity and heat loss of a plate, from four thermometers."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import factorized
from scipy.spatial import Delaunay

import msll_large as ms

TRUTH = {"conductivity": 0.02, "loss": 0.15}
SWITCHED_OFF = 4.0

# Linear triangles on the unit square. Any finite-element package gives these two matrices.
points = np.mgrid[0:1:21j, 0:1:21j].reshape(2, -1).T
triangles = Delaunay(points).simplices
edges = points[triangles[:, [2, 0, 1]]] - points[triangles[:, [1, 2, 0]]]
areas = 0.5 * np.abs(np.linalg.det(edges[:, :2]))[:, None, None]
places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
mass = sp.csc_array(((areas * (1 + np.eye(3)) / 12).ravel(), places))
stiffness = sp.csr_array(((edges @ edges.transpose(0, 2, 1) / (4 * areas)).ravel(), places))
heater = mass @ (100 * np.exp(-np.sum((points - [0.3, 0.35]) ** 2, axis=1) / 0.02))


def rhs(t, u, p):
    """M u' = rhs, where u is the temperature above the room's."""
    return -p[0] * (stiffness @ u) - p[1] * (mass @ u) + (t < SWITCHED_OFF) * heater


# The data. SciPy takes no mass matrix, so it needs a solve in each call.
spots = np.array([[0.35, 0.5], [0.6, 0.3], [0.2, 0.75], [0.8, 0.8]])
sensors = [np.linalg.norm(points - spot, axis=1).argmin() for spot in spots]
t, u0, solve = np.linspace(0.4, 12, 30), np.zeros(len(points)), factorized(mass)
truth = list(TRUTH.values())
clean = solve_ivp(lambda t, u: solve(rhs(t, u, truth)), (0, 12), u0, t_eval=t, rtol=1e-6).y
z = clean[sensors].T + np.random.default_rng(0).standard_normal((len(t), len(sensors)))

model = ms.Model(rhs, len(points), list(TRUTH), observe=sensors, mass=mass)
data = ms.Experiment(t, z, t0=0, x0=u0)
result = ms.fit(model, data, {"conductivity": 0.1, "loss": 0.05}, log=list(TRUTH))
print(result.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
field = result.predict([SWITCHED_OFF], states=True)[0]
figure.colorbar(left.tricontourf(*points.T, triangles, field, 10, cmap="Greys"))
left.scatter(*spots.T, c=["C0", "C1", "C2", "C3"], edgecolors="white", s=60)
left.set(title="fitted field at t = 4", aspect="equal")
times = np.linspace(0, 12, 121)
right.plot(times, result.predict(times))
right.set_prop_cycle(None)
right.plot(t, z, ".")
right.set(title="thermometers", xlabel="t", ylabel="warming (K)")
figure.savefig("plate.png")
