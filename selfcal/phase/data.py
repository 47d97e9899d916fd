"""From coherences to the weights and phases that the kernels take."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfcal.phase.checks import (
    checked_baselines,
    checked_coherence,
    checked_threshold,
    checked_weights,
    no_usable_baseline,
)
from selfcal.phase.linear import Floats
from selfcal.phase.problem import Indices, Mask


@dataclass(frozen=True, eq=False)
class Data:
    """Problems as the kernels take them. The arrays but the first two have one row for each problem.

    `weights` are at most 1, and 0 for a baseline that is not to be used, though it may be `present`.
    `amplitudes` are ``|X|``, and `noise` is the measured noise variance, 0 if unknown.
    """

    antenna1: Indices
    antenna2: Indices
    weights: Floats
    phases: Floats
    phasors: Floats
    amplitudes: Floats
    present: Mask
    noise: Floats

    def take(self, rows: Indices, weights: Floats) -> "Data":
        """Some rows, with new weights."""
        per_row: tuple[np.ndarray, ...] = (self.phases, self.phasors, self.amplitudes, self.present, self.noise)
        return Data(self.antenna1, self.antenna2, weights, *(values[rows] for values in per_row))


def prepare(
    antenna1: Indices,
    antenna2: Indices,
    coherence: NDArray[np.complex128],
    weights: Floats | None = None,
    noise_variance: Floats | None = None,
    threshold: float = 0.0,
) -> Data:
    """Split (problems, baselines) coherences into weights and phases, leaving out all that cannot be used."""
    amplitudes = np.abs(coherence)
    present = (amplitudes >= np.finfo(float).tiny) & (amplitudes < np.inf) & (antenna1 != antenna2)
    usable = present if weights is None else present & (weights > 0) & (weights < np.inf)
    if not present.all():
        coherence, amplitudes = np.where(present, coherence, 1), np.where(present, amplitudes, 1)
    relative = np.where(usable, amplitudes if weights is None else weights, 0.0)
    relative /= relative.max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    if threshold:
        relative[relative < threshold] = 0
    phasors = np.multiply(coherence, 1 / amplitudes, order="C").view(np.float64)
    phases = np.arctan2(phasors[:, 1::2], phasors[:, ::2])
    noise = np.zeros(len(coherence)) if noise_variance is None else np.nan_to_num(noise_variance, nan=0.0)
    return Data(antenna1, antenna2, np.ascontiguousarray(relative), phases, phasors, amplitudes, present, noise)


def prepare_one(
    antenna1: ArrayLike,
    antenna2: ArrayLike,
    coherence: ArrayLike,
    weights: ArrayLike | None,
    threshold: float,
    antennas: int | None = None,
) -> tuple[Data, int]:
    """Check and `prepare` a single problem from a user, and count its antennas."""
    first, second, antennas = checked_baselines(antenna1, antenna2, antennas)
    values = checked_coherence(coherence, first.size)
    data = prepare(
        first, second, values[None], checked_weights(weights, values.shape), None, checked_threshold(threshold)
    )
    if not data.weights.any():
        raise no_usable_baseline()
    return data, antennas
