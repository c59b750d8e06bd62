"""A seeded signalling network with mass-action rates, measured at rest, as a PEtab problem.

Each protein is plain or phosphorylated. A kinase (the phosphorylated form of a protein upstream)
and a phosphatase (the plain form of a neighbour) convert it through their complexes, and so does a
slow basal reaction. Three proteins in four bind a neighbour, in all four pairs of forms, and are
modified while bound. Partners are near in a chain, but for a few hubs. Each protein's total is
conserved, and the rates span five decades. N proteins give 7 N states and 20 N parameters.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.integrate import BDF
from scipy.stats import norm

from benchmarks.storage import cached
from benchmarks.workloads import Array

_REACH = 6  # places in the chain between partners
_HUBS, _HUB_SHARE = 5, 0.05  # the first proteins are this share of all kinases
# Decades of the rate constants
_BINDING, _UNBINDING, _CATALYSIS, _BASAL = (0, 2), (-1, 2), (-1, 1), (-3, -1)
_AT_REST = 1e-11  # the largest rate of change; the slowest reaction has a constant of 1e-3
_MOST_STEPS = 5000
_NOISE = 0.05  # of each measured value


class Reaction(NamedTuple):
    reactants: tuple[int, ...]
    products: tuple[int, ...]
    constant: float


class Network(NamedTuple):
    reactions: list[Reaction]
    x0: Array
    measured: list[int]


def network(proteins=200, seed=0) -> Network:
    """Protein i has the states 2 i (plain) and 2 i + 1. The complexes follow."""
    random, reactions = np.random.default_rng(seed), []
    new_state = itertools.count(2 * proteins)

    def react(reactants, products, decades):
        reactions.append(Reaction(reactants, products, 10 ** random.uniform(*decades)))

    def bind(a, b):
        pair = next(new_state)
        react((a, b), (pair,), _BINDING)
        react((pair,), (a, b), _UNBINDING)
        return pair

    def interconvert(a, b):
        react((a,), (b,), _BASAL)
        react((b,), (a,), _BASAL)

    def neighbour(i, side):
        return int(i + side * random.integers(1, min(_REACH, proteins - 1) + 1)) % proteins

    for i in range(proteins):
        plain, active = 2 * i, 2 * i + 1
        is_by_hub = i >= _HUBS and random.random() < _HUB_SHARE
        kinase = 2 * (int(random.integers(_HUBS)) if is_by_hub else neighbour(i, -1)) + 1
        phosphatase = 2 * neighbour(i, 1)
        react((bind(kinase, plain),), (kinase, active), _CATALYSIS)
        react((bind(phosphatase, active),), (phosphatase, plain), _CATALYSIS)
        interconvert(plain, active)
        if i % 4:
            other = 2 * neighbour(i, 1)
            dimers = [[bind(a, b) for b in (other, other + 1)] for a in (plain, active)]
            for form in range(2):
                interconvert(dimers[form][0], dimers[form][1])
                interconvert(dimers[0][form], dimers[1][form])
    x0 = np.zeros(next(new_state))
    x0[: 2 * proteins : 2] = 10 ** random.uniform(-1, 1, proteins)
    return Network(reactions, x0, list(range(1, 2 * proteins, 2)))


def steady_state(net: Network) -> Array:
    """By SciPy's BDF, with the exact Jacobian."""
    d, count = len(net.x0), len(net.reactions)
    stoichiometry = sp.lil_array((d, count))
    for j, reaction in enumerate(net.reactions):
        for states, sign in (reaction.reactants, -1), (reaction.products, 1):
            for state in states:
                stoichiometry[state, j] += sign
    stoichiometry = stoichiometry.tocsr()
    constants = np.array([reaction.constant for reaction in net.reactions])
    # A reaction of first order has the constant 1, at index d, as its second reactant.
    first, second = np.array([(*reaction.reactants, d)[:2] for reaction in net.reactions]).T
    where = np.tile(np.arange(count), 2), np.r_[first, second]

    def rhs(t, x):
        x = np.r_[x, 1.0]
        return stoichiometry @ (constants * x[first] * x[second])

    def jacobian(t, x):
        x = np.r_[x, 1.0]
        slopes = np.r_[constants * x[second], constants * x[first]]
        return stoichiometry @ sp.csr_array((slopes, where), shape=(count, d + 1))[:, :d]

    def integrate():
        solver = BDF(rhs, 0.0, net.x0, np.inf, jac=jacobian, rtol=1e-6, atol=1e-10)
        for _ in range(_MOST_STEPS):
            solver.step()
            if np.abs(rhs(solver.t, solver.y)).max() < _AT_REST:
                return solver.y
        raise ArithmeticError("the network does not come to rest")

    return cached(integrate, steady_state, constants, first, second, net.x0)


def _sbml(net: Network) -> str:
    def references(states):
        return "".join(f'<speciesReference species="x{state}"/>' for state in states)

    species = [
        f'<species id="x{i}" compartment="cell" initialConcentration="{value!r}"/>'
        for i, value in enumerate(net.x0.tolist())
    ]
    parameters, reactions = [], []
    for j, (reactants, products, constant) in enumerate(net.reactions):
        factors = "".join(f"<ci>x{state}</ci>" for state in reactants)
        parameters.append(f'<parameter id="k{j}" value="{constant!r}"/>')
        reactions.append(
            f'<reaction id="r{j}" reversible="false">'
            f"<listOfReactants>{references(reactants)}</listOfReactants>"
            f"<listOfProducts>{references(products)}</listOfProducts>"
            '<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">'
            f"<apply><times/><ci>cell</ci><ci>k{j}</ci>{factors}</apply>"
            "</math></kineticLaw></reaction>"
        )
    return "\n".join([
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">',
        '<model id="signalling">',
        '<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>',
        "<listOfSpecies>", *species, "</listOfSpecies>",
        "<listOfParameters>", *parameters, "</listOfParameters>",
        "<listOfReactions>", *reactions, "</listOfReactions>",
        "</model></sbml>",
    ])  # fmt: skip


_YAML = """\
format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def write_petab(net: Network, folder: Path, seed=0) -> tuple[Path, float]:
    """The problem's YAML file, and its nominal log-likelihood by SciPy."""
    clean = steady_state(net)[net.measured]
    sigma = _NOISE * clean
    data = np.random.default_rng([seed, 1]).normal(clean, sigma)
    tables = {
        "conditions": [["conditionId"], ["rest"]],
        "parameters": [
            ["parameterId", "parameterScale", "lowerBound", "upperBound", "nominalValue",
             "estimate"],
            *([f"k{j}", "log10", 1e-5, 1e4, each.constant, 1]
              for j, each in enumerate(net.reactions)),
        ],
        "observables": [
            ["observableId", "observableFormula", "noiseFormula"],
            *([f"y{i}", f"x{i}", each] for i, each in zip(net.measured, sigma, strict=True)),
        ],
        "measurements": [
            ["observableId", "simulationConditionId", "time", "measurement"],
            *([f"y{i}", "rest", "inf", each] for i, each in zip(net.measured, data, strict=True)),
        ],
    }  # fmt: skip
    for name, rows in tables.items():
        lines = ["\t".join(map(str, row)) + "\n" for row in rows]
        (folder / f"{name}.tsv").write_text("".join(lines))
    (folder / "model.xml").write_text(_sbml(net))
    (folder / "problem.yaml").write_text(_YAML)
    return folder / "problem.yaml", float(norm.logpdf(data, clean, sigma).sum())
