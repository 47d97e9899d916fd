"""One step of non-negative least squares from a warm start, for a normal matrix."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

DAMPING = 1e-6  # of the diagonal: the matrix is known to a tenth of this


def descend(matrix: np.ndarray, gradient: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Lower ``d . matrix d / 2 - d . gradient`` with ``start + d >= 0``, and give ``start + d``.

    The path leads towards the free minimum. Each unknown that reaches zero is held there, and the path turns to the
    minimum of the others, as in the inner loop of Lawson & Hanson (1974, Solving Least Squares Problems, chapter 23).
    `matrix` has a diagonal of at most 1. Only its upper triangle is read.
    """
    inverse = _inverse(matrix)
    point, goal = start.copy(), start + inverse @ gradient
    variance = inverse.diagonal().copy()
    held, count, free = np.empty_like(inverse), 0, np.ones(len(start), bool)
    while len(blocking := np.flatnonzero(free & (goal < 0))):
        reach = point[blocking] / (point[blocking] - goal[blocking])
        if reach.min() > 0:
            index = blocking[reach.argmin()]
        else:  # of those that are at zero already, the one that leans on it the most
            blocking = blocking[reach <= 0]
            index = blocking[(goal[blocking] / np.sqrt(np.maximum(variance[blocking], 1e-3))).argmin()]
        point += max(reach.min(), 0) * (goal - point)
        column = inverse[index] - held[:count, index] @ held[:count]
        goal -= column * (goal[index] / column[index])
        held[count] = column / np.sqrt(column[index])
        variance -= held[count] ** 2
        count, free[index] = count + 1, False
    return np.where(free, goal, 0)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    damping = DAMPING
    while True:
        damped = matrix.copy()
        damped[np.diag_indices_from(damped)] += damping
        factor, failed = lapack.dpotrf(damped.T, lower=True, overwrite_a=True)
        if not failed:
            break
        damping *= 10
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    diagonal = inverse.diagonal().copy()
    inverse += inverse.T
    inverse[np.diag_indices_from(inverse)] = diagonal
    return inverse
