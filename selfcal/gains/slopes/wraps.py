"""The whole turns of phase between separated windows, as the integers of a mixed least-squares problem.

Against the stack of its baselines, an antenna's residual phases are ``design @ change + 2 pi turns[run]``, where a run
is some adjoining bands. Integer least squares lists the turns that fit best, and each is then scored on the data.
"""

from __future__ import annotations

import numpy as np

from selfcal.gains.slopes.basis import Basis
from selfcal.gains.slopes.fringes import Fringes, phasors
from selfcal.gains.slopes.search import NEAR, Search

_CANDIDATES = 6
_TYPICAL_SNR = 100.0
"""The integers are listed as for this ratio, which only sets how hard the range of the search binds them."""
_PASSES = 3
_RIDGE, _TINY = 1e-9, 1e-30


def resolve_wraps(
    fringes: Fringes, basis: Basis, search: Search, values: np.ndarray, *, rivals: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give each antenna its best wraps, and with `rivals` the chi-square by which the runner-up loses; else NaN."""
    runs, margin = np.tile(_runs(basis), len(basis.elapsed)), np.full(values.shape[:2], np.nan)
    if not runs.any() or basis.names == ("rate",):
        return values, margin
    wraps = _Wraps(fringes, basis, search, runs)
    values = wraps.together(values)
    for passes_left in range(_PASSES if rivals else 0, 0, -1):
        changes, excess = wraps.one_by_one(values)
        best, margin = excess.argmin(axis=2)[..., None], excess.min(axis=2)
        better = margin < -2 * (1 + search.penalty * (basis.rms(values[..., 1:]) <= NEAR))
        if not better.any() or passes_left == 1:
            break
        change = np.take_along_axis(changes, best[..., None], 2)[:, :, 0]
        values = fringes.refine(values + better[..., None] * change, basis.design)
    return values, np.where(np.isfinite(margin), np.maximum(margin, 0), np.nan)


def _runs(basis: Basis) -> np.ndarray:
    """Number the runs of bands that have no gap wider than a band."""
    order = np.argsort(basis.frequency)
    width, runs = np.abs(basis.width[order]), np.zeros(len(order), np.int64)
    runs[order[1:]] = np.cumsum(np.diff(basis.frequency[order]) > width[1:] + width[:-1])
    return runs


class _Wraps:
    """The lattice of the turns, which all antennas share up to a scale."""

    def __init__(self, fringes: Fringes, basis: Basis, search: Search, runs: np.ndarray) -> None:
        from selfcal.lattice import Reduction  # most data have no gaps, and never need the lattice

        self._fringes, self._design, self._penalty = fringes, basis.design, search.penalty
        self._weight = fringes.weight.sum(axis=1, dtype=float)
        self._own = fringes.per_antenna(self._weight)
        share, design = fringes.weight.sum(axis=(0, 2), dtype=float), basis.design
        weight = _TYPICAL_SNR**2 * np.maximum(share / max(share.sum(), _TINY), 1e-6 / len(share))
        self._reach = np.maximum(np.abs(search.trials).max(axis=0), NEAR)
        turns = 2 * np.pi * (runs[:, None] == np.arange(1, runs.max() + 1))
        normal = design.T * weight @ design + np.diag([0, *(3 / self._reach**2)])
        self._change = -np.linalg.solve(normal, design.T * weight @ turns).T
        left = turns + design @ self._change.T
        precision = turns.T * weight @ left
        self._lattice = Reduction.from_precision((precision + precision.T) / 2)
        self._estimator = _TYPICAL_SNR**2 * np.linalg.solve(precision, left.T).T

    def together(self, values: np.ndarray) -> np.ndarray:
        """Fix all antennas' turns against the heaviest antenna, and keep them where they fit the data better."""
        fringes, graph, problems = self._fringes, self._fringes.graph, np.arange(len(values))
        laplacian = (self._own * (1 + _RIDGE) + _TINY)[..., None] * np.eye(graph.antennas)
        laplacian[:, graph.antenna1, graph.antenna2] = laplacian[:, graph.antenna2, graph.antenna1] = -self._weight
        estimate = np.linalg.solve(laplacian, self._own[..., None] * self._estimate(self._turned(values)))
        turns = self._nearest(estimate - estimate[problems, self._own.argmax(axis=1), None], 1)[:, :, 0]
        if not len(rows := np.flatnonzero(turns.any(axis=(1, 2)))):
            return values
        own, values = fringes[rows], values.copy()
        other = own.refine(values[rows] + turns[rows] @ self._change, self._design)
        before, after = (own.total(each, self._design) for each in (values[rows], other))
        gained = after.real.sum(axis=1) ** 2 - before.real.sum(axis=1) ** 2
        gained /= 2 * own.noise(after) * self._weight[rows].sum(axis=1)
        better = gained > self._penalty * turns[rows].any(axis=2).sum(axis=1)
        values[rows[better]] = other[better]
        return values

    def one_by_one(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the changes to other turns, (problem, antenna, rival, k), and how much each raises the chi-square."""
        turned, fringes = self._turned(values), self._fringes
        turns = self._nearest(self._estimate(turned), _CANDIDATES)
        changes = turns @ self._change
        sums = [np.sum(turned * np.exp(-1j * changes[:, :, k] @ self._design.T), axis=2) for k in range(_CANDIDATES)]
        noise = np.maximum(fringes.noise(fringes.total(values, self._design))[:, None] * self._own, _TINY)
        excess = (np.abs(turned.sum(axis=2, keepdims=True)) ** 2 - np.abs(np.stack(sums, 2)) ** 2) / noise[..., None]
        aliased = (np.abs(changes[..., 1:]) > self._reach).any(axis=3)
        return changes, np.where(~turns.any(axis=3) | aliased | (self._own == 0)[..., None], np.inf, excess)

    def _turned(self, values: np.ndarray) -> np.ndarray:
        """Give each antenna's stack with its own phases out too: (problem, antenna, sample)."""
        gains = phasors(values, self._design)
        return (self._fringes.stack(gains) * gains.conj()).swapaxes(1, 2).astype(complex)

    def _estimate(self, turned: np.ndarray) -> np.ndarray:
        """Give the float solution of each antenna's turns, from the residual phases that no slope explains."""
        return turned.imag / np.maximum(np.abs(turned.sum(axis=2, keepdims=True)), _TINY) @ self._estimator

    def _nearest(self, estimate: np.ndarray, count: int) -> np.ndarray:
        from selfcal.ambiguity import integer_least_squares

        found = integer_least_squares(estimate.reshape(-1, estimate.shape[2]), self._lattice, count=count)
        return found.points.reshape(*estimate.shape[:2], count, -1)
