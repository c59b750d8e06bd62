"""Studies made of many fits: multistart, profiles, the bootstrap, and mixed effects."""

from msll_large.inference._bootstrap import Bootstrap, bootstrap
from msll_large.inference._mixed import fit_mixed
from msll_large.inference._mixed_result import MixedResult
from msll_large.inference._multistart import Multistart, multistart
from msll_large.inference._profile import Profile, profile

__all__ = [
    "Bootstrap",
    "MixedResult",
    "Multistart",
    "Profile",
    "bootstrap",
    "fit_mixed",
    "multistart",
    "profile",
]
