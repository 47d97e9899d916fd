"""The Cholesky factor of the gains' normal matrix: a band for what changes with time, and a border for the rest."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from imaging.jit import REORDER, kernel

ROUNDING = 1e-10  # of the diagonal. A phase that all antennas share has only its prior, which may be far less


class BorderedCholesky:
    """``matrix = L L^T``, for a matrix that is banded but for its last `border` rows and columns."""

    def __init__(self, matrix: sparse.csr_array, border: int) -> None:
        self._size = size = matrix.shape[0] - border
        inner = sparse.tril(matrix[:size, :size], format="coo")
        band = np.zeros(((inner.row - inner.col).max(initial=0) + 1, size))
        band[inner.row - inner.col, inner.col] = inner.data
        band[0] *= 1 + ROUNDING
        self._band = np.ascontiguousarray(linalg.cholesky_banded(band, lower=True, check_finite=False).T)
        self._side = np.ascontiguousarray(matrix[:size, size:].toarray())
        _substitute(self._band, self._side)
        corner = matrix[size:, size:].toarray() * (1 + ROUNDING * np.eye(border)) - self._side.T @ self._side
        self._corner = (
            linalg.solve_triangular(np.linalg.cholesky(corner), np.eye(border), lower=True) if border else corner
        )

    def whiten(self, columns: np.ndarray) -> None:
        """Multiply (unknown, any) float64 by the inverse of L, in place."""
        _substitute(self._band, columns[: self._size])
        columns[self._size :] = self._corner @ (columns[self._size :] - self._side.T @ columns[: self._size])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply a vector by the inverse of the matrix."""
        found = right.astype(float)
        inner, last = found[: self._size], found[self._size :]
        _forward(self._band, inner)
        last[:] = self._corner.T @ (self._corner @ (last - inner @ self._side))
        inner -= self._side @ last
        _backward(self._band, inner)
        return found


@kernel(fastmath=REORDER)
def _substitute(band: np.ndarray, columns: np.ndarray) -> None:
    for row in range(len(band)):
        own, scale = columns[row], 1 / band[row, 0]
        for k in range(len(own)):
            own[k] *= scale
        for below in range(1, min(band.shape[1], len(band) - row)):
            factor, other = band[row, below], columns[row + below]
            for k in range(len(own)):
                other[k] -= factor * own[k]


@kernel(fastmath=REORDER)
def _forward(band: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(band)):
        values[row] = own = values[row] / band[row, 0]
        factors, later = band[row, 1:], values[row + 1 :]
        for k in range(min(len(factors), len(later))):
            later[k] -= factors[k] * own


@kernel(fastmath=REORDER)
def _backward(band: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(band) - 1, -1, -1):
        total, factors, later = values[row], band[row, 1:], values[row + 1 :]
        for k in range(min(len(factors), len(later))):
            total -= factors[k] * later[k]
        values[row] = total / band[row, 0]
