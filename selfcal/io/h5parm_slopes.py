"""Delays and TECs as an H5parm's clock and tec tables, whose phases count from zero or infinite frequency."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from selfcal.gains.slopes.sloped import slope_phase
from selfcal.gains.table import Solutions

TITLES = {"clock": "delay", "tec": "tec"}
_BESIDE = ("rate", "delay_error")


def about(part: Solutions, pivot: float) -> np.ndarray:
    """Give, in double precision, the gains that go with the slopes of a part when they count from another pivot."""
    if not part.slopes or pivot == part.pivot:
        return part.gain.astype(complex)
    new, old = (slope_phase(part.slopes, np.array([end]), 0.0) if end else 0.0 for end in (pivot, part.pivot))
    return part.gain * np.exp(1j * (new - old))


def slope_tables(
    parts: Sequence[Solutions], places: Sequence[tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Put each kind on the grid, by title. One that is the same in all windows gets a frequency axis of length 1."""
    tables = {}
    for title, name in TITLES.items():
        if any(name in part.slopes for part in parts):
            values = np.full(shape, np.nan)
            for part, place in zip(parts, places, strict=True):
                values[np.ix_(*place)] = np.where(part.flag, np.nan, part.slopes.get(name, 0))[:, :, :, None]
            highest = np.fmax.reduce(values, axis=1, keepdims=True)
            tables[title] = highest if ((values == highest) | np.isnan(values)).all() else values
    return tables


def pack(part: Solutions) -> dict[str, np.ndarray]:
    """Name what the format has no place for."""
    arrays = {name: getattr(part, name) for name in _BESIDE if getattr(part, name) is not None}
    return arrays | ({"pivot": np.array(part.pivot)} if part.slopes else {})


def unpack(part: Solutions, arrays: Mapping[str, np.ndarray]) -> Solutions:
    """Turn one window of selfcal's own file back to its pivot."""
    pivot = float(arrays.get("pivot", 0.0))
    gain = np.where(part.flag, 1, about(part, pivot))
    gain = np.where(np.abs(gain - 1) < 1e-6, 1, gain) if part.slopes else gain  # a delay alone stays one
    return replace(part, gain=gain.astype(np.complex64), pivot=pivot, **{name: arrays.get(name) for name in _BESIDE})  # type: ignore[arg-type]


def with_slopes(part: Solutions, values: Mapping[str, np.ndarray]) -> Solutions:
    """Add the clock and tec among some tables, NaN where flagged, to gains on the same grid.

    A phase that was solved with them cannot be interpolated apart from them, so each solution then holds until half
    way to the next.
    """
    slopes = {name: values[title] for title, name in TITLES.items() if title in values}
    if not slopes:
        return part
    arrays = {name: np.where(part.flag, 0, each) for name, each in slopes.items()}
    edges = np.concatenate([part.time[:1], (part.time[1:] + part.time[:-1]) / 2, part.time[-1:]])
    span = np.column_stack([edges[:-1], edges[1:]]) if "phase" in values else None
    return replace(part, span=span, **arrays)  # type: ignore[arg-type]
