"""Finite elements and volumes, with a sparse solve inside `rhs`."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

from benchmarks.zoo._common import evenly, lattice, solved_by, workload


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


@solved_by("RK23")
def chemotaxis(n=48, seed=0):
    """Keller and Segel's cells in finite volumes, with the attractant solved for at each call."""
    h = 10 / n
    slope = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) / h
    helmholtz = sp.eye_array(n * n) + sp.kronsum(slope.T @ slope, slope.T @ slope)
    attractant = splu(helmholtz.tocsc())

    def rhs(t, x, p):
        diffusion, attraction, growth = p
        u, c = x.reshape(n, n), attractant.solve(x).reshape(n, n)
        rate = growth * u * (1 - u)
        for axis in (0, 1):
            drift = attraction * np.diff(c, axis=axis) / h
            upwind = np.where(drift > 0, np.delete(u, -1, axis), np.delete(u, 0, axis))
            flux = drift * upwind - diffusion * np.diff(u, axis=axis) / h
            rate -= np.diff(flux, axis=axis, prepend=0, append=0) / h
        return rate.ravel()

    gx, gy = np.meshgrid(*[h * (np.arange(n) + 0.5)] * 2)
    x0 = (0.6 + 0.3 * np.cos(0.9 * gx + 0.5) * np.cos(1.3 * gy) + 0.1 * np.sin(gx * gy / 8)).ravel()
    truth = {"diffusion": 0.3, "attraction": 1.5, "growth": 0.4}
    return workload("chemotaxis", rhs, truth, x0, lattice(8, n), 10, 20, 0.02, seed)
