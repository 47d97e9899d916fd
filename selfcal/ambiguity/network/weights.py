"""Whitening, and reduced (centralised) differences."""

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.network.inputs import positive_values
from selfcal.ambiguity.network.recursive import RANK_TOLERANCE
from selfcal.errors import DataError
from selfcal.lattice.checks import real_array, symmetric_matrix
from selfcal.lattice.results import Floats


def whitening(covariance: ArrayLike, size: int) -> Floats:
    """The symmetric U with ``U'U = V^-1``, from one variance, (size,) variances or the (size, size) matrix V.

    Of all square roots, the symmetric one keeps each whitened row closest to its own datum.
    """
    covariance = real_array(covariance, "covariance")
    if covariance.shape != (size, size):
        return np.diag(positive_values(covariance, "covariance", size) ** -0.5)
    values, vectors = np.linalg.eigh(symmetric_matrix(covariance, "covariance"))
    if size and values[0] <= size * np.finfo(float).eps * values[-1]:
        raise DataError("covariance is not positive definite: remove dependent observations")
    return (vectors / np.sqrt(values)) @ vectors.T


def reduce_differences(values: ArrayLike, covariance: ArrayLike) -> Floats:
    """Whiten single differences t and project out their common clock term.

    ``Red(t) = U t - z (z' U t) / (z' z)``, with ``U'U = V^-1`` and ``z = U 1``. Least squares on the result equals
    that on properly correlated double differences, but each row still belongs to one satellite.

    Parameters
    ----------
    values : (satellites,) or (satellites, k) float
        Data, or columns of a design.
    covariance : float, (satellites,) or (satellites, satellites)
        V, or its diagonal.
    """
    values = real_array(values, "values")
    if values.ndim not in (1, 2):
        raise DataError(f"values must have one row per satellite, but has shape {values.shape}")
    root = whitening(covariance, len(values))
    clock = root.sum(axis=1)
    clock /= np.linalg.norm(clock)
    whitened = root @ values
    reduced = whitened - np.multiply.outer(clock, clock @ whitened)
    # What rounding leaves of a constant column must not pass for information.
    constant = np.linalg.norm(reduced, axis=0) <= RANK_TOLERANCE * np.linalg.norm(whitened, axis=0)
    return np.where(constant, 0.0, reduced)
