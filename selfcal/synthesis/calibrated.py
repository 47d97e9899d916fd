"""The data under one calibration, for the several passes of a deconvolution."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from imaging.fitting import Pull, Sample
from imaging.sources import Sources
from selfcal.gains.correction import Calibration
from selfcal.synthesis import passes
from selfcal.synthesis.model import ImageModel
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk
from selfcal.workspace.workspace import Workspace

Result = TypeVar("Result")

SAMPLE_SIZE = 2**15


class CalibratedData:
    """Data that are in memory are calibrated and weighted once; others in every pass. `samples` are usable."""

    def __init__(self, workspace: Workspace, plan: passes.Plan, calibration: Calibration | None, samples: int) -> None:
        self.workspace, self.plan, self.calibration, self.samples = workspace, plan, calibration, samples
        self._held: list[list[passes.Weighted]] | None = None

    def map(self, function: Callable[..., Result], *arguments: Any, label: str | None = None) -> Iterator[Result]:
        """Yield ``function(batches, *arguments)`` for some shares of the data, whose results must be added up."""
        if not self.workspace.in_memory:
            return self.workspace.map(_on_chunks, self.plan, self.calibration, function, arguments, label=label)
        if self._held is None:
            chunks: Iterator[Chunk] = chain.from_iterable(self.workspace.map(list))
            self._held = list(passes.weighted(chunks, self.plan, self.calibration))
        return iter([function(self._held, *arguments)])

    @cached_property
    def sample(self) -> Sample:
        """Some of the samples. Those of more weight are the likelier, and are weighted accordingly."""
        drawn = np.concatenate(list(self.map(_draw, self.plan.frequency, SAMPLE_SIZE / self.samples)))
        drawn = drawn[np.random.default_rng(0).permutation(len(drawn))]
        return Sample(drawn[:, :3], drawn[:, 3], drawn[:, 4])

    def pull(self, rest: ImageModel | None, sources: Sources) -> Pull:
        """Sum what the data minus the sources and the `rest` of the sky ask of each source."""
        first, *others = (each for each in self.map(_pull, self.plan, rest, sources, label="Fitting") if each)
        return sum(others, first)


def _on_chunks(
    chunks: Iterable[Chunk],
    plan: passes.Plan,
    calibration: Calibration | None,
    function: Callable[..., Result],
    arguments: tuple[Any, ...],
) -> Result:
    return function(passes.weighted(chunks, plan, calibration), *arguments)


def _draw(data: passes.Batches, reference: float, share: float) -> np.ndarray:
    """Give rows of u, v, w, x and weight."""
    found = [np.zeros((0, 5))]
    for window in (window for batch in data for window in batch if window.sums[0] > 0):
        weight = window.weight.ravel()
        if share >= 1:
            chosen, chance = np.flatnonzero(weight), 1.0
        else:
            odds = (weight * np.float32(np.count_nonzero(weight) / window.sums[0]) + (weight > 0)) * (share / 2)
            places = np.cumsum(odds, dtype=np.float64)
            count, random = int(places[-1]) + 1, np.random.default_rng([len(weight), int(window.frequency[0])])
            chosen = np.searchsorted(places, np.arange(count) + random.random(count), side="right")
            chosen = chosen[chosen < len(weight)]
            chance = odds[chosen]
        row, channel = np.divmod(chosen, len(window.frequency))
        frequency = window.frequency[channel]
        uvw = window.uvw[row] * (frequency / SPEED_OF_LIGHT)[:, None]
        found.append(np.column_stack([uvw, frequency / reference - 1, weight[chosen] / chance]))
    return np.concatenate(found)


def _pull(data: passes.Batches, plan: passes.Plan, rest: ImageModel | None, sources: Sources) -> Pull | None:
    total = None
    for window in (window for batch in data for window in batch):
        where = window.uvw, window.frequency, window.frequency / plan.frequency - 1
        vis = sources.predict(*where, threads=plan.threads)
        np.subtract(window.minus(rest, plan.field), vis, out=vis)
        part = Pull.of_block(sources, *where, vis, window.weight, plan.threads)
        total = part if total is None else total + part
    return total
