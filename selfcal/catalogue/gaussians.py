"""Fitting Gaussians to one island of a restored image. Lengths are pixels, east and north."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imaging.convolution import Convolver, fast_period
from imaging.sources import determinant, gaussian

FLUX, POSITION, MOMENTS = 0, slice(1, 3), slice(3, 6)
STEPS = 30


@dataclass(frozen=True, eq=False)
class Island:
    """The pixels `inside` a window, with their places, values and errors. `beam` has its second moments."""

    inside: np.ndarray
    east: np.ndarray
    north: np.ndarray
    values: np.ndarray
    error: np.ndarray
    beam: np.ndarray

    @property
    def beam_area(self) -> float:
        return float(2 * np.pi * np.sqrt(determinant(self.beam)))

    def covariance(self, estimators: np.ndarray) -> np.ndarray:
        """Give that of some (estimator, pixel) sums. Errors are correlated over a beam."""
        scaled, window = estimators * self.error, np.zeros(self.inside.shape)
        spread = np.empty_like(scaled)
        for row, each in enumerate(scaled):
            window[self.inside] = each
            spread[row] = self._correlate(window)[self.inside]
        return scaled @ spread.T

    @cached_property
    def _correlate(self) -> Convolver:
        offset = np.arange(-(radius := int(4 * np.sqrt(self.beam[::2].max())) + 1), radius + 1)
        return Convolver(
            gaussian(-offset, offset[:, None], self.beam), fast_period(max(self.inside.shape) + 2 * radius)
        )


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Each of the `values` is a flux, a position and three deconvolved second moments. Some are not `free`."""

    island: Island
    values: np.ndarray
    free: np.ndarray

    @cached_property
    def derivatives(self) -> np.ndarray:
        """Of the image, (source, 6, pixel)."""
        island, values = self.island, self.values[..., None]
        a, b, c = (values[:, 3 + index] + island.beam[index] for index in range(3))
        east, north, size = island.east - values[:, 1], island.north - values[:, 2], a * c - b * b
        x, y = (c * east - b * north) / size, (a * north - b * east) / size
        unit = np.exp(-(x * east + y * north) / 2) * np.sqrt(determinant(island.beam) / size)
        shares = x, y, (x * x - c / size) / 2, x * y + b / size, (y * y - a / size) / 2
        return np.stack([unit, *(values[:, FLUX] * unit * each for each in shares)], axis=1)

    @cached_property
    def residual(self) -> np.ndarray:
        return self.island.values - self.values[:, FLUX] @ self.derivatives[:, FLUX]

    @cached_property
    def estimators(self) -> np.ndarray:
        """Give the sums over the pixels by which the free values change, (free, pixel)."""
        design = self.derivatives[self.free]
        design = design / (norms := np.linalg.norm(design, axis=1, keepdims=True) + 1e-300)
        return np.linalg.solve(design @ design.T + 1e-9 * np.eye(len(design)), design) / norms

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of each source's own values, (source, 6, 6)."""
        whole, count = np.zeros((self.free.size,) * 2), len(self.values)
        whole[np.ix_(self.free.ravel(), self.free.ravel())] = self.island.covariance(self.estimators)
        return whole.reshape(count, 6, count, 6)[range(count), :, range(count)]

    def fitted(self) -> Gaussians:
        """Take Gauss-Newton steps, each halved until it helps."""
        best = self
        for _ in range(STEPS):
            step, cost = np.zeros_like(best.values), best.residual @ best.residual
            step[best.free] = best.estimators @ best.residual
            trials = (Gaussians(self.island, best.values + step / 2**halved, self.free) for halved in range(8))
            better = next((each for each in trials if each._is_sound and each.residual @ each.residual < cost), None)
            if better is None or (best := better).residual @ best.residual > (1 - 1e-4) * cost:
                break
        return best

    @property
    def _is_sound(self) -> bool:
        """No source may be negative, or much narrower than the beam."""
        narrowed = self.values[:, MOMENTS] + 0.7 * self.island.beam
        return bool(
            (self.values[:, FLUX] > 0).all() and (narrowed[:, 0] > 0).all() and (determinant(narrowed) > 0).all()
        )
