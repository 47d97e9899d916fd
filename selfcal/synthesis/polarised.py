"""The planes of Stokes Q, U and V, and the maps that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

INTENSITY_SIGMA, POLARISED_SIGMA = 5.0, 3.0  # a fraction and an angle are given where I and P both exceed these


@dataclass(frozen=True, eq=False)
class Polarisation:
    """Q, U and V on the grid of an image, and in its beam.

    Attributes
    ----------
    restored, error, residual : (3, size, size) float
        In Jy/beam. The errors include those of the leakages.
    model : (3, size, size) float
        In Jy/pixel.
    total : (size, size) float
        Stokes I, and NaN where it is under five times its error.
    """

    restored: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    model: np.ndarray = field(repr=False)
    total: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, planes: Sequence[ArrayLike], total: np.ndarray, total_error: np.ndarray) -> Polarisation:
        """Take the first four attributes, and Stokes I with its errors."""
        restored, error, residual, model = (np.asarray(each, np.float32) for each in planes)
        return cls(restored, error, residual, model, np.where(total > INTENSITY_SIGMA * total_error, total, np.nan))

    @property
    def q(self) -> np.ndarray:
        return self.restored[0]

    @property
    def u(self) -> np.ndarray:
        return self.restored[1]

    @property
    def v(self) -> np.ndarray:
        return self.restored[2]

    @cached_property
    def intensity(self) -> np.ndarray:
        """``sqrt(Q^2 + U^2 - error^2)`` in Jy/beam, or 0: the noise alone would bias it up (Wardle & Kronberg 1974)."""
        return np.sqrt(np.maximum(self.q**2 + self.u**2 - self._variance, 0))

    @property
    def fraction(self) -> np.ndarray:
        """`intensity` over Stokes I, and NaN where either is not significant."""
        return np.where(self._is_significant, self.intensity / self.total, np.nan)

    @property
    def angle(self) -> np.ndarray:
        """Of the electric vector, in degrees from north through east, and NaN as `fraction` is."""
        return np.where(self._is_significant, np.degrees(np.arctan2(self.u, self.q)) / 2, np.nan)

    @property
    def _variance(self) -> np.ndarray:
        return np.square(self.error[:2]).mean(axis=0)

    @property
    def _is_significant(self) -> np.ndarray:
        return (self.intensity**2 > POLARISED_SIGMA**2 * self._variance) & np.isfinite(self.total)
