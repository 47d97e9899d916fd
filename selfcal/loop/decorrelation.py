"""How many channels can be averaged before delays that are not yet solved would cancel the signal."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from selfcal.loop.policy import POLICY
from selfcal.visibilities import Chunk
from selfcal.workspace.workspace import Workspace

_SAMPLES = 2**19


def coherent_channels(workspace: Workspace, most: int) -> int:
    """Halve a number of channels until the data's phase hardly turns across it, or the noise hides that it does.

    The product of a channel with the conjugate of another has the phase between them, whatever the gains and the sky.
    The two halves of a window have independent noise, so the product of their sums measures its square without bias.
    """
    lags = [most >> halvings for halvings in range(max(most, 1).bit_length() - 1)]
    if not lags:
        return 1
    turned, power, variance = sum(workspace.map(_lag_sums, lags), np.zeros((3, len(lags))))
    allowed = (2 * math.pi * POLICY.smearing_turns) ** 2 * np.maximum(power, 0) + POLICY.slope_sigma * np.sqrt(variance)
    spoiled = [lag for lag, bad in zip(lags, turned > allowed, strict=True) if bad]
    return min(spoiled) // 2 if spoiled else most


def _lag_sums(chunks: Iterable[Chunk], lags: list[int]) -> np.ndarray:
    sums = np.zeros((3, len(lags)))
    for chunk in islice(chunks, 8):
        rows = slice(None, None, -(-chunk.data.size // _SAMPLES) or 1)
        data = np.where(chunk.usable()[rows], chunk.data[rows], 0).astype(complex)
        data /= np.maximum(np.sqrt(np.mean(np.abs(data) ** 2, axis=1, keepdims=True)), 1e-300)  # no row dominates
        for index, lag in enumerate(lags):
            low, high = (np.sum(half[:, lag:] * half[:, :-lag].conj(), axis=1) for half in np.array_split(data, 2, 1))
            square = low.imag * high.imag
            sums[:, index] += square.sum(), np.vdot(low, high).real, np.sum(square**2)
    return sums
