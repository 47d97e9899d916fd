"""Checks of the input that the network and the single baseline share."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfcal.errors import DataError, UsageError
from selfcal.lattice.checks import centres_of, real_array
from selfcal.lattice.results import Floats


def labels(values: ArrayLike, name: str, size: int | None = None) -> NDArray:
    """A vector of names, all strings or all integers."""
    array = np.asarray(values, dtype=object)
    if all(isinstance(entry, str | int | np.integer) for entry in array.flat):
        array = np.asarray(array.tolist())
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iuU"):
        raise DataError(f"{name} must be a sequence of strings or of integers")
    if size is not None and array.size != size:
        raise DataError(f"there are {array.size} {name} for {size} observations: give one for each")
    return array


def observed(values: ArrayLike, name: str) -> Floats:
    """A vector of finite observations, small enough for their fractions to be known."""
    vector = real_array(values, name, 1)
    return centres_of(vector, name, vector.size)


def flags(values: ArrayLike | None, name: str, *shape: int) -> NDArray[np.bool_]:
    """A boolean array of this shape, all false if none is given."""
    array = np.zeros(shape, bool) if values is None else np.asarray(values)
    if array.shape != shape or not np.isin(array, (0, 1)).all():
        raise DataError(f"{name} must be true or false for each observation, in an array of shape {shape}")
    return array.astype(bool)


def positive_values(values: ArrayLike, name: str, size: int) -> Floats:
    """A (size,) vector of positive numbers, from such a vector or from one number."""
    values = real_array(values, name)
    if values.shape not in ((), (size,)):
        raise DataError(f"{name} has shape {values.shape}: give one number, or {size} of them")
    if (values <= 0).any():
        raise DataError(f"{name} must be positive, but reaches {values.min():g}")
    return np.broadcast_to(values, (size,))


def checked_patience(patience: int | None) -> int | None:
    """A number of epochs, or None for no limit."""
    if patience is not None and not patience >= 0:
        raise UsageError(f"patience must be a number of epochs from 0 up, or None, not {patience!r}")
    return patience
