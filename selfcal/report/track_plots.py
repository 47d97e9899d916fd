"""Phases through time: the minima of one solution among its neighbours, and closure phases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from selfcal.errors import DataError, UsageError
from selfcal.phase.problem import arc
from selfcal.report import style
from selfcal.report.labels import short_names, time_unit, utc
from selfcal.report.panels import Panels, panels_for

_LOOPS_SHOWN = 12
_LEAST_RANGE = 10.0  # degrees: rounding errors must not fill a panel


def plot_neighbours(
    time: ArrayLike, phases: ArrayLike, now: float, candidates: ArrayLike, names: Sequence[str] | None, ax: Any = None
) -> Axes | Panels:
    """Draw each minimum's phases among the solutions of the neighbouring times, on one axes for each antenna.

    Whole turns are added so that close phases look close. Antennas without candidates are left out.

    Parameters
    ----------
    time : (time,) float
        MJD seconds of the neighbouring solutions.
    phases : (time, antenna) float
        Radians, NaN where unsolved.
    now : float
        The time in doubt, which is 0 on the axis.
    candidates : (minimum, antenna) float
        Radians, on the same reference as `phases`.
    names : sequence of str
    ax
        As for `plot_gains`, which also says what is returned.
    """
    time, phases, candidates = (np.asarray(each, float) for each in (time, phases, candidates))
    if candidates.ndim != 2 or phases.shape != (time.size, candidates.shape[1]):
        shapes = f"{time.shape}, {phases.shape} and {candidates.shape}"
        raise UsageError(f"time, phases and candidates must be (T,), (T, antennas) and (minima, antennas): {shapes}.")
    if not (shown := antennas_in_doubt(candidates)).size:
        raise DataError("No antenna has a candidate phase, so there is nothing to plot.")
    labels = short_names(names, candidates.shape[1])
    panels = panels_for(ax, [labels[antenna] for antenna in shown])
    size, unit = time_unit(np.ptp(np.r_[time, now]))
    order = np.argsort(time)
    x, handles = (time[order] - now) / size, {}
    for panel, antenna in zip(panels, shown, strict=True):
        solved = np.isfinite(track := phases[order, antenna])
        track, own = np.unwrap(track[solved]), candidates[:, antenna]
        middle = own[np.isfinite(own)][0]
        if track.size:
            here = np.interp(0, x[solved], track)
            track, middle = track + arc(here) - here, arc(here)
        own = middle + arc(own - middle)
        panel.axvline(0, color=style.PALE, lw=0.6)
        handles["neighbours"] = style.points(panel, x[solved], np.degrees(track), style.GREY, size=3.5)
        for index, phase in enumerate(np.degrees(own)):
            colour, marker = style.COLOURS[index % len(style.COLOURS)], style.MARKERS[index % len(style.MARKERS)]
            mark = style.points(panel, [0.0], [phase], "none", marker, 6 + min(index, 3), mec=colour, mew=1.4)
            handles[f"minimum {index}"] = mark
        for label, handle in handles.items():
            handle.set_label(label)
        _limits(panel, np.r_[x, 0], np.degrees(np.r_[track, own]))
    panels.label(panels.names, f"time from {utc(now)} ({unit})", "gain phase (°)", list(handles.values()))
    return panels.squeezed()


def antennas_in_doubt(candidates: ArrayLike) -> np.ndarray:
    """The antennas that `plot_neighbours` shows."""
    return np.flatnonzero(np.isfinite(candidates).any(axis=0))


def plot_closures(closures: Any, ax: Any = None, *, loops: Sequence[int] | None = None) -> Axes | Panels:
    """Draw the closure phases of data and model through time, on one axes for each loop.

    The model is drawn within half a turn of its mean, and the data within half a turn of the model.

    Parameters
    ----------
    closures
        Has `time` (time,) in MJD seconds, `loops` as tuples of antenna names, and `data`, `model` and `error` as
        (time, loop) radians, NaN where a loop is open. `model` may be None.
    ax
        As for `plot_gains`, which also says what is returned.
    loops : sequence of int, optional
        Indices of the loops to show. By default the first 12.
    """
    count = len(closures.loops)
    shown = list(range(min(count, _LOOPS_SHOWN)) if loops is None else np.ravel(loops))
    if not count:
        raise DataError("No baselines close a loop, so there are no closure phases to plot.")
    if not shown or not all(isinstance(index, Integral) and 0 <= int(index) < count for index in shown):
        raise UsageError(f"loops must be indices from 0 to {count - 1}, not {loops!r}.")
    names = ["\N{EN DASH}".join(short_names(closures.loops[k], len(closures.loops[k]))) for k in shown]
    panels = panels_for(ax, names)
    start = math.floor(np.min(closures.time))
    size, unit = time_unit(np.max(closures.time) - start)
    x = (np.asarray(closures.time) - start) / size
    for panel, loop in zip(panels, shown, strict=True):
        data, error = closures.data[:, loop], np.degrees(np.minimum(closures.error[:, loop], np.pi))
        model = np.full(x.shape, np.nan) if closures.model is None else closures.model[:, loop]
        guide = np.where(np.isfinite(model), model, data)
        middle = np.angle(np.nansum(np.exp(1j * guide)))
        guide = middle + arc(guide - middle)
        data, model = np.degrees(guide + arc(data - guide)), np.degrees(np.where(np.isfinite(model), guide, np.nan))
        dot = float(np.clip(30 / math.sqrt(np.isfinite(data).sum() + 1), 2, 4.5))
        panel.vlines(x, data - error, data + error, style.SKY, lw=0.6, zorder=1)
        handles = [style.points(panel, x, data, style.BLUE, size=dot, label="data")]
        if closures.model is not None:
            handles.append(style.points(panel, x, model, style.VERMILION, "x", dot, label="model"))
        bar = np.minimum(error, 30)
        _limits(panel, x, np.r_[data, data - bar, data + bar, model])
    panels.label(names, f"time since {utc(start)} ({unit})", "closure phase (°)", handles)
    return panels.squeezed()


def _limits(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    y = y[np.isfinite(y)] if np.isfinite(y).any() else np.array([-150, 150])
    beside, above = 0.05 * np.ptp(x) or 1.0, max(0.12 * np.ptp(y), _LEAST_RANGE / 2)
    ax.set(xlim=(x.min() - beside, x.max() + beside), ylim=(y.min() - above, y.max() + above))
