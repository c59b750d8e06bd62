"""Pictures of results and studies. Each returns its figure. They need the extra `plot`."""

from msll_large.plot._kinds import plot_result
from msll_large.plot._studies import plot_multistart, plot_profiles

__all__ = ["plot_multistart", "plot_profiles", "plot_result"]
