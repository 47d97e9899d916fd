"""Exact linear algebra over the integers.

Matrices come back as numpy arrays of Python integers (``dtype=object``), which cannot overflow; `astype(np.int64)`
raises if an entry does not fit. Only `unit_echelon`, whose entries stay small, returns int64.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfcal.errors import DataError, UsageError

# Rows of the transform at most double in a step, so below this bound the next step cannot overflow int64.
_SAFE_ENTRY = 2**61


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


@dataclass(frozen=True, eq=False)
class UnitEchelon:
    """``transform @ matrix == echelon``, with unit pivots and a unimodular transform.

    Row ``i`` of the echelon form began as row ``rows[i]`` of the matrix, so ``rows[:rank]`` are independent.
    """

    echelon: NDArray[np.int64]
    transform: NDArray[np.int64]
    rank: int
    rows: NDArray[np.int64]


def unit_echelon(matrix: ArrayLike) -> UnitEchelon:
    """Row-reduce a matrix of -1, 0 and 1 by additions and subtractions alone (Prieur 2014, appendix A).

    This always works on incidence matrices, but not on every matrix of triangles or double differences.

    Raises
    ------
    DataError
        If an entry leaves {-1, 0, 1}. `hermite_normal_form` has no such limit.
    """
    reduced = _unit_echelon(exact_matrix(matrix), with_transform=True)
    if reduced is None:
        raise DataError("elimination does not keep this matrix within {-1, 0, 1}: use hermite_normal_form")
    return reduced


def _unit_echelon(exact: NDArray[np.object_], *, with_transform: bool) -> UnitEchelon | None:
    if (np.abs(exact) > 1).any():
        return None
    height, width = exact.shape
    work = np.hstack([exact.astype(np.int64), np.eye(height, height if with_transform else 0, dtype=np.int64)])
    origin, top = np.arange(height), 0
    for column in range(width):
        rows = top + np.flatnonzero(work[top:, column])
        if not rows.size:
            continue
        work[[top, rows[0]]] = work[[rows[0], top]]
        origin[[top, rows[0]]] = origin[[rows[0], top]]
        work[top] *= work[top, column]
        _subtract(work, top, top + 1, work[top + 1 :, column])
        changed = np.abs(work[rows[1:]])
        if changed[:, :width].max(initial=0) > 1 or changed.max(initial=0) > _SAFE_ENTRY:
            return None
        top += 1
    return UnitEchelon(work[:, :width], work[:, width:], top, origin)


def independent_rows(matrix: ArrayLike) -> NDArray[np.int64]:
    """The ascending indices of a largest linearly independent set of rows of any integer matrix.

    The rows span the same real space as all rows do, but not always the same integer lattice.
    """
    exact = exact_matrix(matrix)
    reduced = _unit_echelon(exact, with_transform=False)
    if reduced is not None:
        return np.sort(reduced.rows[: reduced.rank])
    return np.array(_hermite(exact.T.copy(), len(exact)), np.int64)


def rank(matrix: ArrayLike) -> int:
    """The exact rank of an integer matrix."""
    return independent_rows(matrix).size
