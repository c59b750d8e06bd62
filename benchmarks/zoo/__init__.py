"""Large models in the idioms that people really write, as estimation problems.

Each function returns a `Workload`, with x0 known and a start 20 to 50% off. Every true trajectory
comes from SciPy. `ZOO` maps names to those functions, and `METHOD` to the best `solve_ivp` method.
`Workload.extra` always has "names", those of the parameters, and may have

    "options"      further keywords that a careful user gives `solve_ivp`, such as `jac_sparsity`
    "observe"      g(t, x, p), which is measured in place of x[observed]
    "breakpoints"  the times at which rhs jumps
"""

from benchmarks.zoo._common import METHOD, ZOO, scipy_plain, simulate
from benchmarks.zoo.elements import chemotaxis, finite_elements
from benchmarks.zoo.kinetics import coagulation, mass_action
from benchmarks.zoo.networks import (
    flock,
    food_web,
    kuramoto_mean_field,
    kuramoto_order_parameter,
    metapopulation,
    neural_ode,
)
from benchmarks.zoo.spectral import cahn_hilliard, kuramoto_sivashinsky, neural_field, vorticity
from benchmarks.zoo.stencils import (
    burgers,
    cardiac_cable,
    chromatography,
    gray_scott,
    heat_3d,
    membrane,
    python_loop,
    python_loop_if,
)

__all__ = [
    "METHOD",
    "ZOO",
    "burgers",
    "cahn_hilliard",
    "cardiac_cable",
    "chemotaxis",
    "chromatography",
    "coagulation",
    "finite_elements",
    "flock",
    "food_web",
    "gray_scott",
    "heat_3d",
    "kuramoto_mean_field",
    "kuramoto_order_parameter",
    "kuramoto_sivashinsky",
    "mass_action",
    "membrane",
    "metapopulation",
    "neural_field",
    "neural_ode",
    "python_loop",
    "python_loop_if",
    "scipy_plain",
    "simulate",
    "vorticity",
]
