"""A chunk's parallel hands, calibrated and less the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from imaging.jit.threads import in_order
from selfcal.quality import kernels
from selfcal.sky.predictor import Predictor, threads_for
from selfcal.visibilities import Chunk, parallel_hands

Result = TypeVar("Result")
Correction = Callable[[Chunk], Chunk]

NO_MODEL = np.zeros((0, 0), np.complex64)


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
        return np.minimum(np.square(np.abs(values)), kernels.LARGEST_POWER)


def of_residuals(
    function: Callable[[Samples], Result],
    chunks: Iterable[Chunk],
    correction: Correction | None,
    predictor: Predictor | None,
    threads: int = 1,
) -> Iterator[Result]:
    """Yield a function of the samples of each chunk that has parallel hands. Threads share both steps."""
    chunks = (chunk for chunk in chunks if parallel_hands(chunk.correlations))
    threads = threads_for(predictor.model if predictor else None, threads)
    return in_order(lambda chunk: function(_samples(chunk, correction, predictor)), chunks, threads)


def _samples(given: Chunk, correction: Correction | None, predictor: Predictor | None) -> Samples:
    hands = list(parallel_hands(given.correlations).values())
    chunk, model = given if correction is None else correction(given), None
    if predictor is not None:
        model = predictor.predict(chunk)
        model = np.ascontiguousarray(model[:, :, 0] if model.shape[2] == 1 else model[:, :, hands].mean(axis=2))
        model = model if np.isfinite(model).all() else np.nan_to_num(model, posinf=0, neginf=0)
    usable, placed = chunk.usable(), np.isfinite(chunk.rows.uvw).all(axis=1)
    usable[~placed] = False
    shape = len(hands), *chunk.data.shape[:2]
    residual, weight = np.empty(shape, np.complex64), np.empty(shape, np.float32)
    arrays = np.ascontiguousarray(chunk.data), np.ascontiguousarray(chunk.weight, np.float32), usable
    kernels.subtract(*arrays, np.array(hands), NO_MODEL if model is None else model, residual, weight)
    before, lost = _row_weights(given, usable, hands), 0.0
    if chunk.flag is not given.flag:
        lost = float((_row_weights(given, given.usable(), hands) - before)[placed].sum(dtype=np.float64))
    middle = given.data[:, len(given.frequency) // 2]
    twins = (middle[:, hands[0]] == middle[:, hands[-1]]) & (middle[:, hands[0]] != 0)
    return Samples(chunk, residual, weight, model, before, lost, twins)


def _row_weights(chunk: Chunk, usable: np.ndarray, hands: list[int]) -> np.ndarray:
    weights = (np.where(usable[:, :, hand], chunk.weight[:, :, hand], np.float32(0)) for hand in hands)
    return np.sum([np.einsum("rc->r", each) for each in weights], axis=0)
