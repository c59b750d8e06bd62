"""Finite elements, whose equations have a mass matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from benchmarks.zoo._common import evenly, solved_by, workload


def disc(nodes):
    """The stiffness and mass matrices of linear triangles on the unit disc, and a colony on it."""
    rim = round(3.4 * nodes**0.5)
    i = np.arange(nodes - rim) + 0.5
    turn = np.r_[np.pi * (3 - 5**0.5) * i, 2 * np.pi * np.arange(rim) / rim]
    radius = np.r_[np.sqrt(i / nodes), np.ones(rim)]
    points = radius[:, None] * np.c_[np.cos(turn), np.sin(turn)]
    triangles = Delaunay(points).simplices
    edges = np.roll(points[triangles], 1, axis=1) - np.roll(points[triangles], -1, axis=1)
    area = (
        0.5 * abs(edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0])[:, None, None]
    )
    where = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffness = sp.csr_array(((edges @ edges.transpose(0, 2, 1) / (4 * area)).ravel(), where))
    mass = sp.csc_array(((area * (1 + np.eye(3)) / 12).ravel(), where))
    x0 = 0.5 * np.exp(-((points - [0.3, 0.1]) ** 2).sum(axis=1) / 0.05)
    return stiffness, mass, x0


@solved_by("RK45")
def finite_elements(nodes=1500, seed=0):
    """Fisher-KPP by linear triangles on a disc; rhs solves with the factorised mass matrix."""
    stiffness, mass, x0 = disc(nodes)
    factors = splu(mass)

    def rhs(t, u, p):
        diffusion, growth, capacity = p
        return factors.solve(
            -diffusion * (stiffness @ u) + mass @ (growth * u * (1 - u / capacity))
        )

    truth = {"diffusion": 0.01, "growth": 1, "capacity": 1}
    return workload("finite_elements", rhs, truth, x0, evenly(40, nodes), 6, 24, 0.02, seed)
