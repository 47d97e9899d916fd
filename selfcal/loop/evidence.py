"""The data summed against one model, in the finest cells. Every trial and every solve of a round starts from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from selfcal.gains.amplitudes import Incidence
from selfcal.gains.sums import Sums, join
from selfcal.loop.recipe import Cells
from selfcal.visibilities import SkyModel
from selfcal.workspace.coherence import gather
from selfcal.workspace.workspace import Workspace

STRETCHES = 4
"""Sums too large to hold are judged on up to this many unbroken stretches, spread over the observation..."""
LONG_STRETCH = 64
"""...but on fewer if each would have under this many integrations, since no longer interval can be tried."""
MOST_CELLS = 1_000_000
"""More than this, or than one long stretch, would slow the decisions and hardly change them."""
OUTLIER_POWER = 4.0
"""With robust reweighting, a cell counts for less once its power is this many times its baseline's median."""


class Evidence:
    """One pass over the data with a model, or with the model column if it is None.

    Attributes
    ----------
    sums : Sums
        Of the integrations that decisions rest on: all of them, if they have at most `limit` cells.
    graph : Incidence
        The baselines.
    """

    def __init__(self, workspace: Workspace, cells: Cells, model: SkyModel | None, *, limit: int, robust: bool) -> None:
        self.workspace, self.cells, self.model = workspace, cells, model
        timeline = cells.timeline
        self.graph = Incidence(timeline.antenna1, timeline.antenna2, timeline.antennas)
        chosen = judged_integrations(cells, limit)
        self.complete = bool(chosen.all())
        self.sums = join([part if self.complete else part[chosen[part.intervals]] for part in self._gather()])
        self._ceiling = OUTLIER_POWER * _median_power(self.sums) if robust else None
        self.sums = self._reweighted(self.sums)

    def parts(self) -> Iterator[Sums]:
        """Yield the sums of all integrations, from memory if they are all there and otherwise from another pass."""
        parts = [self.sums] if self.complete else map(self._reweighted, self._gather())
        return (part for part in parts if len(part.intervals))

    @cached_property
    def samples(self) -> np.ndarray:
        """The number of samples in each integration of `sums`."""
        return self.sums.moments[..., 0].sum(axis=1)

    def _gather(self) -> Iterator[Sums]:
        return gather(self.workspace, self.cells.layout, self.model, label="Summing")

    def _reweighted(self, sums: Sums) -> Sums:
        """The factor depends on the data alone, so that rounds with different models stay comparable."""
        if self._ceiling is None:
            return sums
        power = sums.data_power / np.maximum(sums.count, 1)
        excess = np.divide(power, self._ceiling, out=np.ones(power.shape), where=self._ceiling > 0)
        return sums.reweighted(1 / np.maximum(excess, 1) ** 2)


def judged_integrations(cells: Cells, limit: int) -> np.ndarray:
    """Mark the integrations whose sums are held: as many as `limit` cells allow, and at least one."""
    chosen, (count, length) = np.zeros(len(cells.time), bool), stretches(cells, limit)
    for stretch in range(count):
        start = int((stretch + 0.5) * (len(chosen) - count * length) / count) + stretch * length
        chosen[start : start + length] = True
    return chosen


def stretches(cells: Cells, limit: int) -> tuple[int, int]:
    """Give the number of unbroken stretches that decisions rest on, and the integrations in each."""
    integrations, bands, hands = cells.shape
    each = bands * hands * len(cells.timeline.antenna1)
    affordable = max(1, min(limit // each, max(MOST_CELLS // each, LONG_STRETCH)))
    if affordable >= integrations:
        return 1, integrations
    count = min(max(affordable // LONG_STRETCH, 1), STRETCHES)
    return count, affordable // count


def with_gains(sums: Sums, product: np.ndarray) -> Sums:
    """Fold known gains into the model. `product` is ``g_i conj(g_j)`` on each baseline, and 0 leaves a cell out."""
    turned = replace(sums, terms=sums.terms * (product != 0)[..., None])
    turned.coherence[...] *= product.conj()
    turned.model_power[...] *= product.real**2 + product.imag**2
    return turned


def _median_power(sums: Sums) -> np.ndarray:
    """Give each baseline's median power in a sample, or 0 if it has no data."""
    count = sums.count.reshape(-1, sums.count.shape[-1])
    power = np.sort(np.where(count > 0, sums.data_power.reshape(count.shape) / np.maximum(count, 1), np.inf), axis=0)
    middle = np.take_along_axis(power, (count > 0).sum(axis=0, keepdims=True) // 2, axis=0)[0]
    return np.where(np.isfinite(middle), middle, 0)
