"""The three factors of the gains, from plain arrays of (..., baseline), for trials and final solves alike."""

from __future__ import annotations

import numpy as np

from selfcal.gains.amplitudes import Incidence, solve_amplitudes
from selfcal.phase.batch import solve_batch

AMPLITUDE_PRIOR = 0.3
"""The expected scatter of the logarithm of an amplitude. It holds those near 1 that the data hardly measure."""
AMPLITUDE_RANGE = (0.1, 10.0)
TYPICAL_SPREAD = 4.5
"""Amplitudes within this many median deviations (3 sigma) of the median set the flux scale; a dead antenna does not."""

_BLOCK_ENTRIES = 2**20
_TINY = np.finfo(float).tiny


def trial_phases(graph: Incidence, coherence: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Give unit gains and their connected groups, (..., antenna). Closed loops are not required."""
    flat = coherence.reshape(-1, coherence.shape[-1])
    found = solve_batch(
        graph.antenna1, graph.antenna2, flat, graph.antennas, rivals=False, loops_only=False, threads=threads
    )
    shape = (*coherence.shape[:-1], graph.antennas)
    return np.exp(1j * found.phases).reshape(shape), found.group.reshape(shape)


def grouped_products(
    graph: Incidence, gains: np.ndarray, group: np.ndarray, baselines: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Give ``g_i conj(g_j)``, and 0 unless both antennas were solved in one group."""
    first, second = (np.take(group, ends[baselines], axis=-1) for ends in (graph.antenna1, graph.antenna2))
    return graph.product(gains, baselines) * ((first == second) & (first >= 0))


def constant_offsets(graph: Incidence, coherence: np.ndarray, epoch: np.ndarray, epochs: int) -> np.ndarray:
    """Find the constant phase of each band and hand against the others, as unit gains (epoch, band, hand, antenna).

    In the product of one band's coherence, (integration, band, hand, baseline), with the conjugate of another's, what
    they share cancels, so it can be summed over a whole observation whatever the atmosphere does.
    """
    offsets = np.ones((epochs, *coherence.shape[1:3], graph.antennas), dtype=complex)
    for number in np.unique(epoch):
        streams = coherence[epoch == number].reshape(-1, np.prod(coherence.shape[1:3]), coherence.shape[3])
        strongest = np.argmax(np.count_nonzero(streams, axis=(0, 2)))
        gains = trial_phases(graph, np.einsum("tsb,tb->sb", streams, streams[:, strongest].conj()), 1)[0]
        if streams.shape[1] > 2:  # all the others together are a better reference than any one
            aligned = streams * graph.product(gains).conj()
            others = aligned.sum(axis=1, keepdims=True) - aligned
            gains = trial_phases(graph, np.einsum("tsb,tsb->sb", streams, others.conj()), 1)[0]
        offsets[number] = gains.reshape(offsets.shape[1:])
    return offsets


def fit_amplitudes(graph: Incidence, aligned: np.ndarray, power: np.ndarray, scale: float, noise: float) -> np.ndarray:
    """Give amplitudes (..., antenna), 0 where there are no data, against the model times `scale`.

    `aligned` is the real part of the coherence once the phases are out, and `noise` the variance at unit weight.
    """
    shape = (*power.shape[:-1], graph.antennas)
    aligned, power = (values.reshape(-1, values.shape[-1]) for values in (scale * aligned, scale**2 * power))
    amplitude, step = np.zeros((len(power), graph.antennas)), max(1, _BLOCK_ENTRIES // graph.antennas**2)
    for start in range(0, len(power), step):
        block = slice(start, start + step)
        stiffness = np.full(len(power[block]), max(noise / AMPLITUDE_PRIOR**2, 1e-9 * power[block].max(), _TINY))
        amplitude[block] = solve_amplitudes(graph, aligned[block], power[block], stiffness)[0]
    return (np.clip(amplitude, *AMPLITUDE_RANGE) * (graph.total(power) > 0)).reshape(shape)


def normalised(amplitude: np.ndarray) -> np.ndarray:
    """Scale each band and hand of (interval, band, hand, antenna) to a typical amplitude of 1, to keep the flux."""
    result = amplitude.copy()
    for band, hand in np.ndindex(amplitude.shape[1:3]):
        values = result[:, band, hand]
        if len(logarithm := np.log(values[values > 0])):
            deviation = np.abs(logarithm - np.median(logarithm))
            values /= np.exp(logarithm[deviation <= TYPICAL_SPREAD * np.median(deviation)].mean())
    return result
