"""The public figures. Each takes matplotlib axes, or makes a figure of its own, and returns the axes."""

from selfcal.report.gain_plots import plot_gains, plot_margin
from selfcal.report.graph_plot import plot_graph
from selfcal.report.image_plots import plot_image
from selfcal.report.minima_plots import minima_figure, plot_ladder, plot_residuals, plot_surface
from selfcal.report.track_plots import plot_closures, plot_neighbours

__all__ = [
    "minima_figure",
    "plot_closures",
    "plot_gains",
    "plot_graph",
    "plot_image",
    "plot_ladder",
    "plot_margin",
    "plot_neighbours",
    "plot_residuals",
    "plot_surface",
]
