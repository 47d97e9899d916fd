"""The whole turns of phase between separated windows, as the integers of a mixed least-squares problem."""

from __future__ import annotations

import numpy as np

from selfcal.gains.slopes.basis import Basis
from selfcal.gains.slopes.fringes import Fringes, phasors
from selfcal.gains.slopes.search import NEAR, Search

_CANDIDATES = 6
_TYPICAL_SNR = 10.0
"""The integers are listed as for this ratio, which only sets how hard the search's range binds. Each is then scored."""
_TINY = 1e-30


def separate_runs(basis: Basis) -> np.ndarray:
    """Number the runs of bands that have no gap wider than a band."""
    order = np.argsort(basis.frequency)
    width, runs = np.abs(basis.width[order]), np.zeros(len(order), np.int64)
    runs[order[1:]] = np.cumsum(np.diff(basis.frequency[order]) > width[1:] + width[:-1])
    return runs


def resolve_wraps(fringes: Fringes, basis: Basis, search: Search, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each antenna its best wraps, and the chi-square by which the runner-up loses. NaN if there are no wraps.

    Against the stack of its baselines, an antenna's residual phases are ``design @ change + 2 pi turns[run]``.
    Integer least squares lists the turns that fit best, and each is scored on the stack itself.
    """
    runs, design = np.tile(separate_runs(basis), len(basis.elapsed)), basis.design
    if not runs.any() or basis.names == ("rate",):
        return values, np.full(values.shape[:2], np.nan)
    changes, excess = _rivals(fringes, basis, search, values, runs)
    best = excess.argmin(axis=2)[..., None]
    leaves = (basis.rms(values[..., 1:]) <= NEAR)[..., None]
    if (better := np.take_along_axis(excess, best, 2) < -2 * (1 + search.penalty * leaves)).any():
        values = fringes.refine(values + better * np.take_along_axis(changes, best[..., None], 2)[:, :, 0], design)
        excess = _rivals(fringes, basis, search, values, runs)[1]
    margin = excess.min(axis=2)
    return values, np.where(np.isfinite(margin), np.maximum(margin, 0), np.nan)


def _rivals(
    fringes: Fringes, basis: Basis, search: Search, values: np.ndarray, runs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the changes to other wraps, (problem, antenna, rival, k), and how much each raises the chi-square."""
    from selfcal.ambiguity import integer_least_squares  # most data have no gaps, and never need the lattice

    design, gains = basis.design, phasors(values, basis.design)
    turned = (fringes.stack(gains) * gains.conj()).swapaxes(1, 2).astype(complex)
    own = fringes.per_antenna(fringes.weight.sum(axis=1))
    noise = np.maximum(fringes.noise(fringes.total(values, design))[:, None] * own, _TINY)
    share = fringes.weight.sum(axis=(0, 2), dtype=float)
    weight = _TYPICAL_SNR**2 * np.maximum(share / max(share.sum(), _TINY), 1e-6 / len(share))

    reach = np.maximum(np.abs(search.trials).max(axis=0), NEAR)
    wraps = 2 * np.pi * (runs[:, None] == np.arange(1, runs.max() + 1))
    real = np.linalg.solve(design.T * weight @ design + np.diag([0, *(3 / reach**2)]), design.T * weight)
    left = wraps - design @ real @ wraps
    covariance = np.linalg.inv(wraps.T * weight @ left)
    # The fit has left no residual that the slopes can explain, so the float turns are those that it cannot.
    residual = turned.imag / np.maximum(np.abs(turned.sum(axis=2, keepdims=True)), _TINY) * _TYPICAL_SNR**2
    estimate = (residual @ left @ covariance).reshape(-1, runs.max())
    turns = integer_least_squares(estimate, (covariance + covariance.T) / 2, count=_CANDIDATES).points
    changes = -(turns @ (real @ wraps).T).reshape(*own.shape, _CANDIDATES, -1)

    power = np.stack(
        [np.abs(np.sum(turned * np.exp(-1j * changes[:, :, k] @ design.T), axis=2)) ** 2 for k in range(_CANDIDATES)], 2
    )
    excess = (np.abs(turned.sum(axis=2, keepdims=True)) ** 2 - power) / noise[..., None]
    aliased = (np.abs(changes[..., 1:]) > reach).any(axis=3)
    same = ~turns.any(axis=2).reshape(excess.shape)
    return changes, np.where(same | aliased | (own == 0)[..., None], np.inf, excess)
