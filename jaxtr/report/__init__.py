"""Performance profiles, and plots of runs and studies. The plots need the `plot` extra."""

from jaxtr.report._history_plot import plot_history
from jaxtr.report._profile import Profile, performance_profile
from jaxtr.report._profile_plot import plot_profile
from jaxtr.report._study_plots import plot_basins, plot_values

__all__ = [
    "Profile",
    "performance_profile",
    "plot_basins",
    "plot_history",
    "plot_profile",
    "plot_values",
]
