"""Figures of minima and of gains, on matplotlib axes. Names load on first use, and matplotlib with them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from selfcal.report.plots import plot_gains, plot_graph, plot_ladder, plot_margin, plot_residuals, plot_surface

__all__ = ["plot_gains", "plot_graph", "plot_ladder", "plot_margin", "plot_residuals", "plot_surface"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.plots"), name)


def __dir__() -> list[str]:
    return list(__all__)
