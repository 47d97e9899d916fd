"""Quick looks for phases that vary across the band, which spare most data the trials of such terms."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from selfcal.gains.sums import Sums
from selfcal.gains.terms import Chain
from selfcal.loop.policy import POLICY
from selfcal.loop.validation import CrossValidation

_TINY, _ROUNDING = np.finfo(float).tiny, 1e-14


def shows_slopes(trials: CrossValidation, chain: Chain) -> tuple[bool, bool]:
    """Tell whether constant phases leave a variation across the band: in each of their intervals, and throughout.

    Windows that were solved apart may hide a slope in their own phases, and so may an antenna that has lost its signal.
    """
    data, phase = trials.data, chain.terms[-1]
    cells, bands = data.cells, data.cells.layout.bands
    if len(bands) < 2:
        return False, False
    track = trials.trial(chain, trials.folds[0]).evaluate(data.sums.intervals)
    layout = cells.layout_of(phase)
    used = np.isin(np.arange(len(cells.graph.antenna1)), trials.folds[0], invert=True)
    sums = data.sums.regroup(cells.layout, replace(layout, bands=bands), (track.gain, track.group), used)
    graph, noise = cells.graph, _noise_across(sums)

    aligned, power = graph.total(
        np.stack([sums.coherence.real.sum(axis=(0, 1, 2)), sums.model_power.sum(axis=(0, 1, 2))])
    )
    amplitude = aligned[power > 0] / power[power > 0]
    if len(amplitude) and amplitude.min() < POLICY.lost_signal * np.median(amplitude):
        return True, True

    shape = (*sums.count.shape[:3], graph.antennas)
    across = sums.coherence.imag.reshape(-1, len(graph.antenna1))
    residual = graph.difference(across).reshape(shape)
    weight = graph.total(sums.model_power.reshape(across.shape)).reshape(shape) * noise
    owner = bands.within(layout.bands)
    offset = bands.centre - (np.bincount(owner, bands.centre) / np.bincount(owner))[owner]
    slope = np.einsum("b,tbha->tha", offset, residual), np.einsum("b,tbha->tha", offset**2, weight)
    apart = len(layout.bands) > 1
    fast = apart or _significant(*slope)
    return fast, _significant(*(each.sum(axis=0) for each in slope)) or _significant(residual.sum(0), weight.sum(0))


def _noise_across(sums: Sums) -> float:
    """Measure the noise by the scatter of the phases across the band, which errors of amplitude hardly enter."""
    across, weight = sums.coherence.imag, sums.model_power
    mean = across.sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), _TINY)
    squares = np.sum((across - mean * weight) ** 2 / np.maximum(weight, _TINY))
    degrees = int(np.count_nonzero(weight) - np.count_nonzero(weight.any(axis=1)))
    return max(float(squares) / max(degrees, 1), _ROUNDING * float(sums.data_power.sum() / max(sums.count.sum(), 1)))


def _significant(value: np.ndarray, variance: np.ndarray) -> bool:
    count = np.count_nonzero(variance)
    return bool(np.sum(value**2 / np.maximum(variance, _TINY)) > count + POLICY.slope_sigma * math.sqrt(2 * count))
