"""PEtab problems with SBML models, as a `Model` and its `Experiment`s."""

from msll_large.io.petab._problem import PetabProblem, read_petab

__all__ = ["PetabProblem", "read_petab"]
