"""Gain amplitudes for known phases."""

import numpy as np

from imaging.jit import kernel
from selfcal.gains.intervals import Bands

_ITERATIONS = 60
_TOLERANCE = 1e-8
_LARGEST_STEP = 1.0
_RIDGE = 1e-11
_UNDETERMINED = 1e7
"""An amplitude whose variance is this many times what its own baselines suggest is not fixed by the data."""
_WILD = 4.0
"""An amplitude this many times above or below the median, as a dead antenna's is, does not set the flux scale."""
_STRAY = 6.0, 0.22
"""An antenna strays if its logarithm is this many times as far from the median as is usual, and at least this far."""


class Incidence:
    """Adds values on baselines, (problem, baseline), to the two antennas of each."""

    def __init__(self, antenna1: np.ndarray, antenna2: np.ndarray, antennas: int) -> None:
        self.antenna1, self.antenna2, self.antennas = antenna1, antenna2, antennas

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum over each antenna's baselines, giving (problem, antenna)."""
        totals = np.zeros((len(values), self.antennas))
        _add_to_antennas(np.ascontiguousarray(values, np.float64), self.antenna1, self.antenna2, 1.0, totals)
        return totals

    def difference(self, values: np.ndarray) -> np.ndarray:
        """The same, but taken from the second antenna, as a phase is."""
        totals = np.zeros((len(values), self.antennas))
        _add_to_antennas(np.ascontiguousarray(values, np.float64), self.antenna1, self.antenna2, -1.0, totals)
        return totals

    def product(self, gains: np.ndarray, baselines: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give ``g_i conj(g_j)`` on each baseline, for gains whose last axis is the antenna."""
        first, second = self.antenna1[baselines], self.antenna2[baselines]
        return np.take(gains, first, axis=-1) * np.take(gains.conj(), second, axis=-1)


def solve_amplitudes(
    graph: Incidence, aligned: np.ndarray, power: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise ``sum (a_i a_j)^2 power - 2 a_i a_j aligned + stiffness sum log(a_i)^2`` over positive a.

    This is least squares on the visibilities, by Gauss-Newton steps in log a.

    Parameters
    ----------
    aligned, power : (problem, baseline)
        The real part of the coherence once the phases are taken out, and the model power. Zero on absent baselines.
    stiffness : (problem,)
        The noise variance over the prior variance of log a, or 0.

    Returns
    -------
    amplitude, variance : (problem, antenna)
        The variance is that of log a for unit noise. It is infinite where the amplitude is not determined, as on an
        array whose loops all have an even number of baselines.
    """
    tiny = np.finfo(float).tiny
    scale = np.maximum(aligned, 0).sum(axis=1) / np.maximum(power.sum(axis=1), tiny)
    logarithm = np.repeat(0.5 * np.log(np.where(scale > 0, scale, 1))[:, None], graph.antennas, axis=1)
    floor = logarithm - 20  # data that oppose the model drive an amplitude to zero
    active = np.arange(len(power))
    for _ in range(_ITERATIONS):
        product = graph.product(np.exp(logarithm[active]))
        normal, root = _normal(graph, product**2 * power[active], stiffness[active])
        slope = graph.total(product * (aligned[active] - product * power[active]))
        slope -= stiffness[active, None] * logarithm[active]
        step = np.linalg.solve(normal, (slope / root)[..., None])[..., 0] / root
        moved = np.maximum(logarithm[active] + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP), floor[active])
        change = np.abs(moved - logarithm[active]).max(axis=1)
        logarithm[active] = moved
        if not len(active := active[change > _TOLERANCE]):
            break
    amplitude = np.exp(logarithm)
    normal, root = _normal(graph, graph.product(amplitude) ** 2 * power, stiffness)
    inflation = np.diagonal(np.linalg.inv(normal), axis1=1, axis2=2)
    return amplitude, np.where((inflation < _UNDETERMINED) & (logarithm > floor + 10), inflation / root**2, np.inf)


def normalised(gain: np.ndarray, good: np.ndarray, bands: Bands, *, with_strays: bool = False) -> np.ndarray:
    """Scale gains, (interval, band, hand, antenna), so that the `shared_amplitude` of each window and hand is 1."""
    gain = gain.copy()
    for own in {(each[0], each[-1] + 1) for each in bands.of_window.values()}:
        for hand in range(gain.shape[2]):
            cells = np.s_[:, own[0] : own[1], hand]
            gain[cells] /= shared_amplitude(np.abs(gain[cells]), good[cells], with_strays=with_strays)
    return gain


def shared_amplitude(size: np.ndarray, good: np.ndarray, *, with_strays: bool = False) -> float:
    """Give the mean of the `good` amplitudes, (..., antenna), without wild ones and by default stray antennas."""
    if not good.any() or not (middle := np.quantile(size[good], 0.5, method="higher")) > 0:
        return 1.0
    sane, others = good & (size > middle / _WILD) & (size < middle * _WILD), tuple(range(size.ndim - 1))
    count, total = sane.sum(axis=others), np.sum(size, axis=others, where=sane)
    count, total = count[count > 0], total[count > 0]
    away = np.abs((level := np.log(total / count)) - np.median(level))
    kept = with_strays | (away <= max(_STRAY[0] * np.median(away), _STRAY[1]))
    return float(total[kept].sum() / count[kept].sum())


@kernel
def _add_to_antennas(
    values: np.ndarray, antenna1: np.ndarray, antenna2: np.ndarray, sign: float, totals: np.ndarray
) -> None:
    for problem in range(values.shape[0]):
        for baseline in range(values.shape[1]):
            totals[problem, antenna1[baseline]] += values[problem, baseline]
            totals[problem, antenna2[baseline]] += sign * values[problem, baseline]


def _normal(graph: Incidence, information: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the normal matrix scaled to a unit diagonal, and the square root of the diagonal that it had."""
    diagonal = graph.total(information) + stiffness[:, None]
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    normal = np.zeros((len(information), graph.antennas, graph.antennas))
    normal[:, graph.antenna1, graph.antenna2] = information / graph.product(root)
    normal += normal.transpose(0, 2, 1).copy()
    normal[:, range(graph.antennas), range(graph.antennas)] = 1 + _RIDGE
    return normal, root
