"""Figures of designs and of results. The public ones take and return Matplotlib axes."""

from unfolded_isac.plots.leakage import plot_leakage
from unfolded_isac.plots.patterns import plot_pattern
from unfolded_isac.plots.results import plot_convergence, plot_sweep

__all__ = ["plot_convergence", "plot_leakage", "plot_pattern", "plot_sweep"]
