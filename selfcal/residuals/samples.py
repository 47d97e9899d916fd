"""A chunk's parallel hands, calibrated and less the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from selfcal.sky.predictor import Predictor
from selfcal.visibilities import Chunk, parallel_hands

Correction = Callable[[Chunk], Chunk]

LARGEST_POWER = np.float32(1e30)  # wilder samples are held to this, so that their sums stay finite


@dataclass(frozen=True, eq=False)
class Samples:
    """Arrays are (hand, row, channel), and zero where the sample is unusable.

    Attributes
    ----------
    chunk : Chunk
        Calibrated.
    model : (row, channel) complex64, optional
        Stokes I.
    given_weight : (row,)
        The weight of the same samples before calibration.
    lost_weight : float
        That of the samples for which the calibration had no gain.
    twins : (row,) bool
        Whether both hands are copies of one measurement, as where a file holds Stokes I in RR and in LL.
    """

    chunk: Chunk
    residual: np.ndarray
    weight: np.ndarray
    model: np.ndarray | None
    given_weight: np.ndarray
    lost_weight: float
    twins: np.ndarray

    def stokes(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the residual of Stokes I times its weight, and that weight, as (row, channel)."""
        return (self.residual * self.weight).sum(axis=0), self.weight.sum(axis=0)


def power(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.minimum(np.square(np.abs(values)), LARGEST_POWER)


def residuals(chunks: Iterable[Chunk], correction: Correction | None, predictor: Predictor | None) -> Iterator[Samples]:
    """Yield the samples of each chunk that has parallel hands."""
    for given in chunks:
        if not (hands := list(parallel_hands(given.correlations).values())):
            continue

        def by_hand(values: np.ndarray, hands: list[int] = hands) -> np.ndarray:
            return np.moveaxis(values, 2, 0)[hands]

        chunk = given if correction is None else correction(given)
        usable, residual = by_hand(chunk.usable()), by_hand(chunk.data)
        usable &= np.isfinite(chunk.rows.uvw).all(axis=1)[:, None]
        weight, model = np.where(usable, by_hand(chunk.weight), np.float32(0)), None
        if predictor is not None:
            model = predictor.predict(chunk)
            model = np.nan_to_num(model[:, :, 0] if model.shape[2] == 1 else by_hand(model).mean(axis=0))
            residual -= model
        residual[~usable] = 0
        before, lost = weight, 0.0
        if chunk is not given:
            before = np.where(by_hand(given.usable()), by_hand(given.weight), np.float32(0))
            lost, before = float(before.sum(where=~usable, dtype=np.float64)), before * usable
        middle = given.data[:, len(given.frequency) // 2]
        twins = (middle[:, hands[0]] == middle[:, hands[-1]]) & (middle[:, hands[0]] != 0)
        yield Samples(chunk, residual, weight, model, np.einsum("hrc->r", before), lost, twins)
