"""Slopes that no single baseline shows: each antenna keeps every slope in play, by its probability.

This is belief propagation with the messages' reaction taken out (approximate message passing). An antenna's belief
comes from the stack of its baselines against the others' mean gains, which grow as their own beliefs sharpen.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from selfcal.gains.slopes.fringes import Fringes
from selfcal.gains.slopes.search import Search

ASSUMED_SNR = 7.0
"""Of an antenna. Much stronger fringes are found along the tree, and much weaker ones cannot be told from noise."""
_PASSES = 40
_MEMORY = 0.3
_SETTLED = 0.75
"""Mean gains of this power have made up their minds."""
_TINY = 1e-30


def propagate(fringes: Fringes, search: Search, anchor: np.ndarray) -> np.ndarray:
    """Give the likeliest slopes, (problem, antenna, slope), against an `anchor` antenna for each problem."""
    graph, (problems, samples) = fringes.graph, fringes.coherence.shape[:2]
    weight = fringes.per_antenna(fringes.weight.sum(axis=1))
    noise = fringes.noise(fringes.coherence.sum(axis=1))
    present = np.maximum(np.count_nonzero(weight, axis=1), 1)
    strength = (ASSUMED_SNR / np.sqrt(np.maximum(noise * weight.sum(axis=1) / present, _TINY)))[:, None, None]
    scaled = replace(fringes, coherence=(fringes.coherence * strength).astype(np.complex64))
    power = replace(fringes, coherence=np.abs(scaled.coherence) ** 2 / 2 + np.complex64(0))

    mean = np.zeros((problems, samples, graph.antennas), np.complex64)
    mean[np.arange(problems), :, anchor] = 1
    before, best, active = np.zeros_like(mean), np.zeros(weight.shape, np.int64), np.arange(problems)
    for _ in range(_PASSES):
        now = mean[active]
        field = scaled[active].stack(now) - power[active].stack(1 - np.abs(now) ** 2).real * before[active]
        sums = search.transform(field.swapaxes(1, 2).reshape(-1, samples))
        best[active] = np.abs(sums).argmax(axis=1).reshape(len(active), -1)
        new = search.spread(_expected(sums)).reshape(len(active), -1, samples).swapaxes(1, 2)
        new[np.arange(len(active)), :, anchor[active]] = 1
        before[active] = _MEMORY * before[active] + (1 - _MEMORY) * now
        mean[active] = _MEMORY * now + (1 - _MEMORY) * new
        sure = np.sum(np.abs(new) ** 2, axis=(1, 2)) > _SETTLED * samples * present[active]
        if not len(active := active[~sure]):
            break
    slopes = search.trials[best]
    slopes[np.arange(problems), anchor] = 0
    return slopes


def _expected(sums: np.ndarray) -> np.ndarray:
    """Give each trial's probability times its mean phasor. With the phase unknown these go as I0 and I1 / I0.

    ``I1(x) / I0(x)`` is within 4% of ``x / (1/2 + sqrt(x^2 + 9/4))``, and its integral gives the logarithm of I0.
    """
    root = np.sqrt(sums.real**2 + sums.imag**2 + np.float32(2.25))
    share = np.exp(root - root.max(axis=1, keepdims=True)) / np.sqrt(root + np.float32(0.5))
    return sums * (share / share.sum(axis=1, keepdims=True) / (root + np.float32(0.5)))
