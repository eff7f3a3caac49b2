"""Performance profiles and convergence plots. The plots need the `plot` extra."""

from jaxtr.report._history_plot import plot_history
from jaxtr.report._profile import Profile, performance_profile
from jaxtr.report._profile_plot import plot_profile

__all__ = ["Profile", "performance_profile", "plot_history", "plot_profile"]
