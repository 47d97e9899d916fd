"""The arc solver inside the joint fit: it moves the intervals that Gauss-Newton steps have left in a wrong minimum."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from selfcal.joint.averages import Averages
from selfcal.phase.batch import solve_batch

SHARE = 0.5  # of the nearest minimum's cost: a better one leaves less, so errors of the sky cannot have made it
CHI_SQUARE, PER_ANTENNA = 25.0, 2.0  # and it gains more than this, which noise alone does not
DESCENTS = 3


def better_minima(data: Averages, product: np.ndarray) -> np.ndarray:
    """Give the phases, (time, antenna), that lead to each interval's best minimum; zero if that is the nearest one.

    `product` is that of the calibrated data and the conjugate of the model, over the variance of the noise.
    """
    antennas, times = data.axes.antennas, len(data.axes.time)
    pairs, baseline = data.pairs
    (first, second), cell = np.divmod(pairs, antennas), data.time * len(pairs) + baseline
    real, imaginary = (np.bincount(cell, part, times * len(pairs)) for part in (product.real, product.imag))
    coherence = (real + 1j * imaginary).reshape(times, -1)

    def residual(phases: np.ndarray) -> np.ndarray:
        return np.angle(coherence * np.exp(-1j * (phases[:, first] - phases[:, second])))

    def cost(phases: np.ndarray) -> np.ndarray:
        return 2 * np.sum(np.abs(coherence) * (1 - np.cos(residual(phases))), axis=1)

    laplacian = np.zeros((times, antennas, antennas))
    laplacian[:, first, second] = laplacian[:, second, first] = -np.abs(coherence)
    laplacian[:, np.arange(antennas), np.arange(antennas)] = 1 - laplacian.sum(axis=2)
    nearest, identity = np.zeros((times, antennas)), sparse.eye_array(antennas, format="csr")
    incidence = identity[first] - identity[second]
    for _ in range(DESCENTS):
        nearest += np.linalg.solve(laplacian, (np.abs(coherence) * residual(nearest) @ incidence)[..., None])[..., 0]
    stuck = cost(nearest)
    if not (doubtful := stuck > CHI_SQUARE + PER_ANTENNA * antennas).any():
        return 0 * nearest
    best = 0 * nearest
    best[doubtful] = solve_batch(first, second, coherence[doubtful], antennas, rivals=False, loops_only=False).phases
    better = (cost(best) < SHARE * stuck) & (stuck - cost(best) > CHI_SQUARE + PER_ANTENNA * antennas) & doubtful
    return best * better[:, None]
