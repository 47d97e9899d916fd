"""Checks of input, shared by everything that is built on the engine. Each error names the argument at fault."""

import operator

import numpy as np
from numpy.typing import ArrayLike

from selfcal.errors import DataError, UsageError
from selfcal.lattice.results import Floats

#: Largest difference between mirrored entries, relative to their diagonal entries, that is put down to rounding.
#: A Kalman filter that never symmetrises drifts far beyond the rounding of one operation.
SYMMETRY_TOLERANCE = 1e-3
#: Beyond this, neighbouring floats are more than 1e-3 apart, so the fraction that decides the integers is lost.
LARGEST_CENTRE = 2.0**43


def real_array(values: ArrayLike, name: str, ndim: int | None = None) -> Floats:
    """Return `values` as a contiguous array of finite floats with `ndim` axes."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise DataError(f"{name} has masked entries: remove those components first")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{name} must be an array of real numbers, with rows of equal length") from None
    if ndim is not None and array.ndim != ndim:
        raise DataError(f"{name} must be a {('number', 'vector', 'matrix')[ndim]}, but has shape {array.shape}")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise DataError(f"{name} is not finite: entry {where} is {array[tuple(where)]}. Remove or repair it")
    # A read-only array would make numba compile every kernel a second time.
    return array if array.flags.writeable else array.copy()


def square_matrix(values: ArrayLike, name: str) -> Floats:
    """Return `values` as a finite square matrix."""
    matrix = real_array(values, name, 2)
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"{name} must be square, but has shape {matrix.shape}")
    return matrix


def symmetric_matrix(values: ArrayLike, name: str) -> Floats:
    """Return `values` as an exactly symmetric matrix, forgiving only the asymmetry that rounding leaves."""
    matrix = square_matrix(values, name)
    if matrix.tobytes() == matrix.T.tobytes():
        return matrix
    scale = np.sqrt(np.abs(matrix.diagonal()))
    asymmetric = np.abs(matrix - matrix.T) > SYMMETRY_TOLERANCE * scale * scale[:, None]
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0]
        raise DataError(
            f"{name} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.9g} but [{j}, {i}] is {matrix[j, i]:.9g}. "
            "Give both triangles"
        )
    return np.ascontiguousarray(0.5 * (matrix + matrix.T))


def centres_of(values: ArrayLike, name: str, dimension: int, ndim: int | None = 1) -> Floats:
    """Return `values` as a vector (or rows of vectors) of length `dimension`, small enough to have fractions."""
    array = real_array(values, name, ndim)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must be a vector, or a matrix with a vector in each row, but has shape {array.shape}")
    if array.shape[-1] != dimension:
        raise DataError(
            f"the sizes do not match: {name} has {array.shape[-1]} components, "
            f"but the matrix is {dimension} by {dimension}"
        )
    if array.size and np.abs(array).max() > LARGEST_CENTRE:
        raise DataError(
            f"{name} reaches {np.abs(array).max():.3g}, where floating point has lost the fraction: "
            "subtract approximate integers before computing it"
        )
    return array


def positive_integer(value: float, name: str) -> int:
    """Return `value` as an int of at least 1. Whole floats such as ``1e6`` are accepted."""
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)  # type: ignore[arg-type]
    except TypeError:
        number = 0
    if number < 1:
        raise UsageError(f"{name} must be a whole number of at least 1, not {value!r}")
    return number
