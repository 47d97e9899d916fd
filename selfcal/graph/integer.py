"""Exact linear algebra over the integers.

Matrices come back as numpy arrays of Python integers (``dtype=object``), which cannot overflow; `astype(np.int64)`
raises if an entry does not fit.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfcal.errors import DataError, UsageError


def exact_matrix(matrix: ArrayLike) -> NDArray[np.object_]:
    """A two-dimensional copy in Python integers. Floats are accepted only if whole."""
    given = np.array(matrix, dtype=object)
    if given.ndim != 2:
        raise UsageError(f"expected a matrix, not an array of shape {given.shape}")
    try:
        exact = np.array([int(entry) for entry in given.flat], dtype=object).reshape(given.shape)
    except (TypeError, ValueError, OverflowError):
        exact = None
    if exact is None or (exact != given).any():
        raise UsageError("the matrix must hold whole numbers: clear its denominators first")
    return exact


def hermite_normal_form(matrix: ArrayLike) -> tuple[NDArray[np.object_], NDArray[np.object_], int]:
    """Row-reduce an integer matrix ``X`` to ``U X = H``.

    Returns
    -------
    H : (rows, columns) integers
        In row echelon form, with positive pivots and the entries above each in ``[0, pivot)``. It is the same for
        any two matrices whose rows generate the same lattice.
    U : (rows, rows) integers
        Unimodular. Its rows past the rank are a basis of the integer vectors ``w`` with ``w X = 0``.
    rank : int
    """
    exact = exact_matrix(matrix)
    rows, columns = exact.shape
    work = np.hstack([exact, np.eye(rows, dtype=object)])
    rank = len(_hermite(work, columns))
    return work[:, :columns], work[:, columns:], rank


def _hermite(work: NDArray[np.object_], columns: int) -> list[int]:
    """Bring the first columns of `work` to Hermite form in place, and return the pivot columns."""
    pivots: list[int] = []
    for column in range(columns):
        top = len(pivots)
        rows = top + np.flatnonzero(work[top:, column])
        if not rows.size:
            continue
        while True:  # Euclid's algorithm on the whole column; nearest quotients keep the other entries small
            smallest = rows[np.argmin(np.abs(work[rows, column]))]
            work[[top, smallest]] = work[[smallest, top]]
            if work[top, column] < 0:
                work[top] = -work[top]
            pivot = work[top, column]
            _subtract(work, top, top + 1, (work[top + 1 :, column] + pivot // 2) // pivot)
            rows = top + np.flatnonzero(work[top:, column])
            if rows.size == 1:
                break
        _subtract(work, top, 0, work[:top, column] // pivot)
        pivots.append(column)
    return pivots


def _subtract(work: NDArray, source: int, start: int, multiples: NDArray) -> None:
    """Subtract multiples of one row from the rows from `start` on, skipping zeros: graph matrices are sparse."""
    rows, columns = np.flatnonzero(multiples), np.flatnonzero(work[source])
    work[np.ix_(start + rows, columns)] -= np.outer(multiples[rows], work[source, columns])


def determinant(matrix: ArrayLike) -> int:
    """The exact determinant, by Bareiss's fraction-free elimination."""
    work = _square(matrix)
    sign, previous = 1, 1
    for step in range(len(work)):
        rows = step + np.flatnonzero(work[step:, step])
        if not rows.size:
            return 0
        if rows[0] != step:
            work[[step, rows[0]]] = work[[rows[0], step]]
            sign = -sign
        if work[step, step] < 0:
            work[step] = -work[step]
            sign = -sign
        pivot, rest = work[step, step], slice(step + 1, None)
        if pivot == previous == 1:
            _subtract(work, step, step + 1, work[rest, step])
        else:
            work[rest, rest] = (pivot * work[rest, rest] - np.outer(work[rest, step], work[step, rest])) // previous
        previous = pivot
    return sign * previous


def unimodular_inverse(matrix: ArrayLike) -> NDArray[np.object_]:
    """The integer inverse of a square integer matrix. Raises `DataError` unless its determinant is +-1."""
    form, transform, _ = hermite_normal_form(_square(matrix))
    volume = np.prod(np.diagonal(form))
    if volume != 1:
        raise DataError(f"the matrix has no integer inverse: the size of its determinant is {volume}, not 1")
    return transform


def _square(matrix: ArrayLike) -> NDArray[np.object_]:
    exact = exact_matrix(matrix)
    if exact.shape[0] != exact.shape[1]:
        raise UsageError(f"expected a square matrix, not one of shape {exact.shape}")
    return exact


def _unit_pivot_rows(exact: NDArray[np.object_]) -> NDArray[np.int64] | None:
    """Independent rows by additions and subtractions alone, or None if an entry leaves {-1, 0, 1} (Prieur 2014).

    This always works on incidence matrices, but not on every matrix of triangles or double differences.
    """
    if (np.abs(exact) > 1).any():
        return None
    work, origin, top = exact.astype(np.int64), np.arange(len(exact)), 0
    for column in range(work.shape[1]):
        rows = top + np.flatnonzero(work[top:, column])
        if not rows.size:
            continue
        work[[top, rows[0]]] = work[[rows[0], top]]
        origin[[top, rows[0]]] = origin[[rows[0], top]]
        work[top] *= work[top, column]
        _subtract(work, top, top + 1, work[top + 1 :, column])
        if np.abs(work[rows[1:]]).max(initial=0) > 1:
            return None
        top += 1
    return np.sort(origin[:top])


def independent_rows(matrix: ArrayLike) -> NDArray[np.int64]:
    """The ascending indices of a largest linearly independent set of rows of any integer matrix.

    The rows span the same real space as all rows do, but not always the same integer lattice.
    """
    exact = exact_matrix(matrix)
    rows = _unit_pivot_rows(exact)
    return np.array(_hermite(exact.T.copy(), len(exact)), np.int64) if rows is None else rows


def rank(matrix: ArrayLike) -> int:
    """The exact rank of an integer matrix."""
    return independent_rows(matrix).size
