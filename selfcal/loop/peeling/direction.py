"""A gain term with a direction: ``V = g_i conj(g_j) (rest + h_i conj(h_j) source)``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration, Corrected
from selfcal.gains.intervals import nearest
from selfcal.gains.table import Gains
from selfcal.synthesis import ImageModel
from selfcal.synthesis.adding import of_parallel_hands
from selfcal.visibilities import Chunk, Field, Metadata, SkyModel


@dataclass(frozen=True, eq=False)
class Source:
    """A part of the model, with a free factor for each band: no polynomial follows a spectrum through a beam's nulls.

    Attributes
    ----------
    east, north : float
        Direction cosines.
    flux : float
        The rms over the band of its apparent flux, in Jy.
    frequency, factor : (band,)
    """

    model: ImageModel
    east: float
    north: float
    flux: float
    frequency: np.ndarray
    factor: np.ndarray

    def predict(self, uvw: np.ndarray, frequency: np.ndarray, field: Field) -> np.ndarray:
        factor = self.factor[nearest(self.frequency, frequency)].astype(np.float32)
        return self.model.predict(uvw, frequency, field) * factor

    @property
    def position(self) -> tuple[float, float]:
        """Right ascension and declination in radians."""
        centre, depth = self.model.field, math.sqrt(max(1 - self.east**2 - self.north**2, 0))
        sine, cosine = math.sin(centre.dec), math.cos(centre.dec)
        ra = centre.ra + math.atan2(self.east, depth * cosine - self.north * sine)
        return ra % (2 * math.pi), math.asin(self.north * cosine + depth * sine)


@dataclass(frozen=True, eq=False)
class Direction:
    """A peeled source.

    Attributes
    ----------
    own : ChainSolution
        Its terms h, which follow those of the field in one chain.
    gains : Gains
        The whole of that chain: the gains towards the source.
    sigma : float
        By how much its own gains improved the prediction of held-back baselines.
    """

    source: Source
    own: ChainSolution
    gains: Gains
    sigma: float


class Subtraction:
    """Takes sources, each times its own gains, out of the uncalibrated rows of one field."""

    def __init__(self, directions: Sequence[Direction], metadata: Metadata, field: int) -> None:
        self._field, self._centre = field, metadata.fields[field]
        self._parts = [(each.source, Calibration([each.gains], metadata, flag_failed=False)) for each in directions]

    def __call__(self, chunk: Chunk) -> Chunk:
        return replace(chunk, data=chunk.data - self.visibilities(chunk) * (chunk.data != 0))

    def visibilities(self, chunk: Chunk) -> np.ndarray:
        total = np.zeros_like(chunk.data)
        own = (chunk.rows.field == self._field) & (chunk.rows.antenna1 != chunk.rows.antenna2)
        if self._parts and own.any():
            unit = replace(chunk, data=np.ones_like(chunk.data))
            for source, calibration in self._parts:
                total += of_parallel_hands(source, chunk, self._centre) / calibration(unit).data
        return total * own[:, None, None]


@dataclass(frozen=True, eq=False)
class Isolation:
    """Leaves one part of the sky in the data: puts back what was subtracted, calibrates, and takes out the `rest`."""

    restored: Subtraction | None
    calibration: Callable[[Chunk], Chunk]
    rest: SkyModel | None
    centre: Field

    def __call__(self, chunk: Chunk) -> Chunk:
        chunk = replace(chunk, flag=~chunk.usable())
        if self.restored:
            chunk = replace(chunk, data=chunk.data + self.restored.visibilities(chunk))
        chunk = self.calibration(chunk)
        return (
            replace(chunk, data=chunk.data - of_parallel_hands(self.rest, chunk, self.centre)) if self.rest else chunk
        )


class PeeledCalibration(Calibration):
    """Corrects as another calibration does, and subtracts. The subtractions follow all its tables but the last."""

    def __init__(self, whole: Calibration, metadata: Metadata, subtractions: Sequence[Subtraction]) -> None:
        super().__init__(whole.matches, metadata, interpolation=whole.interpolation, flag_failed=whole.flag_failed)
        self._last, self._subtractions = Calibration(whole.matches[-1:], metadata), subtractions

    def correct(self, chunk: Chunk) -> Corrected:
        done = super().correct(chunk)
        data = done.chunk.data
        for each in self._subtractions:
            data = data - self._last(replace(chunk, data=each.visibilities(chunk))).data * (chunk.data != 0)
        return replace(done, chunk=replace(done.chunk, data=data))
