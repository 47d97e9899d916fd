"""Checks on the arrays that users pass in. The kernels index with them blindly."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from selfcal.errors import DataError, UsageError
from selfcal.phase.linear import Floats
from selfcal.phase.problem import Indices

#: The most antennas in one problem. A solve holds a few square matrices of this size.
MOST_ANTENNAS = 8192


def checked_baselines(antenna1: ArrayLike, antenna2: ArrayLike, antennas: int | None) -> tuple[Indices, Indices, int]:
    """The two ends of each baseline as int64, and the number of antennas."""
    first, second = np.asarray(antenna1), np.asarray(antenna2)
    if first.ndim != 1 or first.shape != second.shape:
        raise UsageError(
            f"antenna1 and antenna2 have the shapes {first.shape} and {second.shape}. Give one of each per baseline."
        )
    if not first.size:
        raise DataError("There are no baselines. Give at least one.")
    ends = np.stack([first, second])
    if ends.dtype.kind not in "iuf" or not np.isfinite(ends).all() or (ends % 1).any() or ends.min() < 0:
        raise UsageError("antenna1 and antenna2 must be whole numbers. Count the antennas from 0.")
    highest = int(ends.max())
    if antennas is None:
        antennas = highest + 1
    if highest >= antennas:
        raise UsageError(f"Antenna {highest} is not among the {antennas} antennas. Count them from 0.")
    if antennas > MOST_ANTENNAS:
        raise UsageError(f"{antennas} antennas are more than the limit of {MOST_ANTENNAS}. Number them without gaps.")
    return first.astype(np.int64), second.astype(np.int64), int(antennas)


def checked_coherence(coherence: ArrayLike, baselines: int, *, many: bool = False) -> NDArray[np.complex128]:
    """One complex number for each baseline, 0 where masked; with `many`, rows of them are allowed too."""
    try:
        values = np.ma.filled(np.ma.asarray(coherence, np.complex128), 0)
    except (TypeError, ValueError) as error:
        raise UsageError("coherence must hold complex numbers: give weight * exp(1j * phase).") from error
    if values.shape[-1:] != (baselines,) or values.ndim > 1 + many:
        raise UsageError(f"coherence has the shape {values.shape}. Give one value for each of {baselines} baselines.")
    return np.asarray(values)


def checked_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Floats | None:
    """Weights broadcast to the shape of the coherence, with one row for each problem."""
    if weights is None:
        return None
    values = np.asarray(weights)
    if values.dtype.kind not in "biuf" or values.shape not in (shape, shape[-1:]):
        raise UsageError(f"weights must be real, with the shape {shape} of the coherence.")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise DataError("A weight is negative or not finite. Give 0 to leave a baseline out.")
    return np.atleast_2d(np.broadcast_to(values.astype(float), shape))


def checked_threshold(threshold: float) -> float:
    """A share of the largest weight."""
    if not 0 <= threshold <= 1:
        raise UsageError(f"threshold is a share of the largest weight: give 0 to 1, not {threshold}.")
    return float(threshold)


def no_usable_baseline() -> DataError:
    """The error for a problem with nothing in it."""
    return DataError("No baseline has a finite, non-zero coherence between two antennas. Check the flags and model.")
