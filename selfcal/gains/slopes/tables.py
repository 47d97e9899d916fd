"""Filing a chain's delays, TECs and rates beside its gains."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from selfcal.gains.assemble import assemble
from selfcal.gains.chain import ChainSolution
from selfcal.gains.slopes.term import SlopeSolution
from selfcal.gains.table import Gains, Solutions
from selfcal.phase.verdict import CLOSE_RIVAL
from selfcal.visibilities import Metadata


def slopes_of(solution: ChainSolution) -> list[SlopeSolution]:
    return [each for each in solution.solutions if isinstance(each, SlopeSolution)]


def whole_table(solution: ChainSolution, metadata: Metadata) -> Gains | None:
    """Give the whole chain at every time stamp, as gains at the centre of each window and the slopes about it.

    None if there are no slopes, or if another term varies within a window too.
    """
    slopes = slopes_of(solution)
    if not slopes or any(each.varies_in_window for each in solution.solutions if each not in slopes):
        return None
    gains = solution.table(metadata, by_channel=False)
    parts = (replace(_with_slopes(part, slopes), pivot=float(part.frequency[0])) for part in gains.solutions)
    return replace(gains, solutions=tuple(parts))


def interval_table(solution: ChainSolution, metadata: Metadata, settings: dict[str, Any]) -> Gains:
    """Give the phases, one solution for each interval, and the slopes in the middle of that interval."""
    phases, slopes = solution.phases, slopes_of(solution)
    assert phases
    gains = assemble(phases.estimate, phases.layout, metadata, settings)
    parts = (_with_slopes(part, slopes, at_start=False) if slopes else part for part in gains.solutions)
    return replace(gains, solutions=tuple(parts))


def delays_alone(gains: Gains) -> Gains:
    """Leave the phases at the pivot in the data, as CASA's K does."""
    parts = (replace(part, gain=np.ones_like(part.gain), error=np.zeros_like(part.error)) for part in gains.solutions)
    return replace(gains, solutions=tuple(parts))


def wrap_margins(solution: ChainSolution) -> dict[str, Any]:
    """Describe, as plain JSON values, how safe the wraps between separated windows are. Empty if there are none."""
    margins = np.concatenate([np.zeros(0), *(each.fit.margin.ravel() for each in slopes_of(solution))])
    if not len(margins := margins[np.isfinite(margins)]):
        return {}
    close = int(np.sum(margins < CLOSE_RIVAL))
    return {"count": len(margins), "close": close, "least": float(margins.min()), "median": float(np.median(margins))}


def margins_in_words(margins: dict[str, Any]) -> str:
    return (
        f"the next best wraps between the windows are worse by a chi-square of {margins['median']:.3g} typically and "
        f"{margins['least']:.3g} at least, and are a close rival for {margins['close']} of {margins['count']} values"
    )


def _with_slopes(part: Solutions, slopes: list[SlopeSolution], *, at_start: bool = True) -> Solutions:
    """With `at_start`, a rate adds the delay that it has built up by the first time of each row."""
    cells, timeline = slopes[0].cells, slopes[0].cells.timeline
    keys = zip(
        *(each.tolist() for each in (timeline.time, timeline.field, timeline.scan, timeline.observation)), strict=True
    )
    cell_of = dict(zip(keys, cells.layout.intervals.of_stamp.tolist(), strict=True))
    assert part.span is not None
    labels = part.span[:, 0], part.field, part.scan, part.observation
    rows = np.array([cell_of[key] for key in zip(*(each.tolist() for each in labels), strict=True)])
    hands = max(part.gain.shape[3], *(each.layout.hands for each in slopes))
    shape, found, pivot = (*part.gain.shape[:3], hands), dict[str, Any](), 0.0

    def add(name: str, values: np.ndarray) -> None:
        found[name] = found.get(name, np.zeros(shape)) + values.swapaxes(1, 2)[:, None]

    for each in slopes:
        band, (row, elapsed) = each.layout.bands.of_window[part.window][0], each.rows(rows)
        pivot = float(each.pivot[band])
        for index, name in enumerate(each.names):
            add(name, value := each.fit.value[row, band, ..., index])
            if name == "delay":
                add("delay_error", each.fit.error[row, band, ..., index])
            elif name == "rate" and at_start:
                add("delay", value * elapsed[:, None, None])
    if hands > part.gain.shape[3]:
        arrays: dict[str, Any] = {
            name: each.repeat(2, axis=3) for name, each in vars(part).items() if np.ndim(each) == 4
        }
        part = replace(part, quality=None, **arrays)
    found = {name: np.where(part.flag, 0, values) for name, values in found.items()}
    return replace(part, pivot=pivot, **found)
