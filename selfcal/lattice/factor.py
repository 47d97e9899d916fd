"""The factorisation ``covariance = L diag(d) L'``, with L unit lower triangular.

``d[i]`` is the variance of component i given components 0 to i - 1, which is the order in which a search fixes them.
"""

import numpy as np

from selfcal._jit import kernel
from selfcal.errors import DataError
from selfcal.lattice.results import Floats, Integers

EPSILON = float(np.finfo(np.float64).eps)
#: A pivot below this share of its diagonal entry is rounding error.
SMALLEST_PIVOT = 16 * EPSILON


def factorise(matrix: Floats, name: str, *, pivot: bool) -> tuple[Floats, Floats, Integers]:
    """Return ``L, d, order`` with ``matrix[order][:, order] = L diag(d) L'``.

    With `pivot`, each step takes the smallest pivot left, which does much of a reduction's sorting in advance.
    """
    n = len(matrix)
    lower, pivots, order = np.zeros((n, n)), np.empty(n), np.arange(n)
    failed = _factorise(matrix, pivot, lower, pivots, order, np.empty(n))
    if failed >= 0:
        eigenvalues = np.linalg.eigvalsh(matrix)
        span = f"its eigenvalues run from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
        if eigenvalues[0] < -n * SMALLEST_PIVOT * abs(eigenvalues[-1]):
            raise DataError(f"{name} is not positive definite: {span}. Check its signs, and give it with all digits")
        raise DataError(
            f"{name} is singular to working precision, so not positive definite: {span}. "
            f"Remove dependent components, such as number {order[failed]} (from 0)"
        )
    return lower, pivots, order


@kernel(fastmath={"reassoc", "contract"})
def _factorise(matrix: Floats, pivot: bool, lower: Floats, pivots: Floats, order: Integers, scaled: Floats) -> int:
    """Fill `lower`, `pivots` and `order`. Return the step at which a pivot vanished, or -1."""
    n = len(pivots)
    for i in range(n):
        pivots[i] = matrix[i, i]
    for j in range(n):
        best = j
        if pivot:
            for i in range(j + 1, n):
                if pivots[i] < pivots[best]:
                    best = i
        order[j], order[best] = order[best], order[j]
        pivots[j], pivots[best] = pivots[best], pivots[j]
        if not pivots[j] > SMALLEST_PIVOT * abs(matrix[order[j], order[j]]):
            return j
        for k in range(j):
            lower[j, k], lower[best, k] = lower[best, k], lower[j, k]
        for k in range(j):
            scaled[k] = lower[j, k] * pivots[k]
        lower[j, j] = 1.0
        for i in range(j + 1, n):
            explained = 0.0
            for k in range(j):
                explained += lower[i, k] * scaled[k]
            rest = matrix[order[j], order[i]] - explained
            lower[i, j] = rest / pivots[j]
            pivots[i] -= rest * lower[i, j]
    return -1


def invert(lower: Floats) -> Floats:
    """Invert a unit lower triangular matrix."""
    inverse = np.zeros(lower.shape)
    _invert(np.ascontiguousarray(lower), inverse)
    return inverse


@kernel(fastmath={"contract"})
def _invert(lower: Floats, inverse: Floats) -> None:
    for i in range(len(lower)):
        inverse[i, i] = 1.0
        for j in range(i):
            entry = lower[i, j]
            if entry != 0.0:
                for k in range(j + 1):
                    inverse[i, k] -= entry * inverse[j, k]
