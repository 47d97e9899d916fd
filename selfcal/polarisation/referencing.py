"""Taking out of gains what Stokes I cannot know: the ratio of the two hands that all antennas share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from selfcal import feeds
from selfcal.gains.table import Gains, Quality, Solutions

ALIGNED = 0.8  # the antennas' mean phasor between the hands: over this, the input had been calibrated
TYPICAL = 0.2  # an antenna whose logarithm of the ratio is further from the median sets no zero


def with_two_hands(part: Solutions) -> Solutions:
    def repeated(holder: Any, dimensions: int) -> dict[str, Any]:
        return {name: each.repeat(2, axis=-1) for name, each in vars(holder).items() if np.ndim(each) == dimensions}

    if part.gain.shape[3] == 2:
        return part
    return replace(part, quality=part.quality and Quality(**repeated(part.quality, 3)), **repeated(part, 4))


def with_ratio(part: Solutions, logarithm: np.ndarray) -> Solutions:
    """Multiply the first hand by the exponential of (time, frequency or 1, antenna or 1), and divide the second."""
    part, factor = with_two_hands(part), np.exp(logarithm.astype(np.complex64))[..., None] ** np.array([1, -1], np.int8)
    return replace(part, gain=np.where(part.flag, np.complex64(1), part.gain * factor))


def keeping_polarisation(gains: Gains, angles: feeds.FeedAngles | None) -> Gains:
    """Give gains that leave the array's mean ratio of the hands as the input had it, or else a reference antenna's.

    With the `angles` of circular feeds, the gains also give up the part of their turn that they had taken on.
    """
    parts = []
    for part in gains.solutions:
        if angles is not None:
            part = with_ratio(part, 1j * angles(part.time, part.field)[:, None])
        parts.append(part if part.gain.shape[3] == 1 else with_ratio(part, -_shared(part)[..., None] / 2))
    return replace(gains, solutions=tuple(parts))


def _shared(part: Solutions) -> np.ndarray:
    """Give the logarithm of the ratio that all antennas share, (time, frequency), whichever of them are there."""
    ratio, good = part.gain[..., 0] / part.gain[..., 1], ~(part.flag[..., 0] | part.flag[..., 1])
    phasor, size = good * ratio / np.abs(ratio), np.ma.masked_array(np.log(np.abs(ratio)), ~good)
    shared = np.where(good[..., first := good.sum(axis=(0, 1)).argmax()], phasor[..., first], 0)
    for _ in range(3):
        steady = _unit((phasor * shared.conj()[..., None]).sum(axis=0)) * good.any(axis=0)
        shared = _unit((phasor * steady.conj()).sum(axis=-1))
    mean = steady.sum() / max(np.count_nonzero(steady), 1)
    levels = size.mean(axis=0)
    amplitude = _typical(size - levels) + _typical(levels)
    return np.ma.filled(amplitude, 0) + 1j * np.angle(shared * (mean if abs(mean) > ALIGNED else 1))


def _typical(values: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Give the mean over the antennas that are near the median."""
    away = np.ma.filled(np.abs(values - np.ma.median(values, axis=-1, keepdims=True)), np.inf)
    return np.ma.masked_where(away > np.maximum(TYPICAL, away.min(axis=-1, keepdims=True)), values).mean(axis=-1)


def _unit(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))
