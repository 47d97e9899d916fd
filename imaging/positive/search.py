"""Where a new Gaussian would lower the misfit the most, and where the model shows emission."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from imaging.convolution import FWHM_PER_SIGMA
from imaging.finding import vertex
from imaging.jit.threads import in_order
from imaging.positive.transform import Gaussians, Transform, gridder, taper

STEP = 0.2  # of the finest fringe, for the images in which peaks are looked for
UNSEEN = 1e-3  # of a Gaussian's flux: samples that see less do not move its peaks
SUPPORT_SIGMA = 2.5  # the model is emission where it exceeds this, in a beam or in `WIDE_BEAMS`...
WIDE_BEAMS = 4.0
SUPPORT_MARGIN = 2.0  # ...and within so many beams of there
AROUND = 2.0  # beams: the FWHM of a place's surroundings


class Search:
    """Matched filters for each width, in a box that reaches `half` radians east and north.

    `leeway` is how far each spectral coefficient may be from the sky's mean.

    Attributes
    ----------
    norms : (scale,) float
        The signal-to-noise ratio of each width at unit flux and noise.
    """

    def __init__(
        self, transform: Transform, weight: np.ndarray, half: np.ndarray, resolution: float, leeway: np.ndarray
    ) -> None:
        self._transform, self._half, self._resolution, self._leeway = transform, half, resolution, leeway
        self.norms = np.sqrt([weight @ each.astype(float) ** 2 for each in transform.taper])
        length, self._filters = np.hypot(*transform.uv.T), []
        self._wide_norm = float(np.sqrt(weight @ taper(WIDE_BEAMS * resolution, length) ** 2))
        for width, seen, norm in zip(transform.widths, transform.taper, self.norms, strict=True):
            step, used = max(STEP / length.max(), width / 4), np.flatnonzero(seen > UNSEEN * seen.max())
            shape, turns = tuple(2 * (half / step + 2).astype(int)), (transform.uv[used] * step).astype(np.float32)
            plan = gridder(turns, shape, 1e-3)
            self._filters.append((step, used, plan, (seen[used] * weight[used] / norm).astype(np.float32)))

    def mean_spectrum(self, sky: Gaussians) -> np.ndarray:
        if not len(sky):
            return np.eye(len(self._leeway))[0]
        return np.average(sky.spectrum, axis=0, weights=sky.flux * self.norms[sky.scale])

    def maxima(self, sky: Gaussians, residual: np.ndarray) -> Gaussians:
        """Give a component at each local maximum for each width. Its `flux` is its significance at unit noise."""
        transform, mean = self._transform, self.mean_spectrum(sky)
        lowest, highest = ((mean + sign * self._leeway).astype(np.float32)[:, None, None] for sign in (-1, 1))
        terms = [(residual * each[transform.band]).astype(np.complex64) for each in transform.polynomials.astype("f4")]

        def of_width(scale: int) -> Gaussians:
            step, used, plan, weight = self._filters[scale]
            images = np.stack([plan.nu2u(points=each[used] * weight, forward=True).real for each in terms])
            spectra = np.clip(images / np.maximum(images[0], np.float32(1e-6)), lowest, highest)
            height = (spectra * images).sum(axis=0) / np.sqrt((spectra * spectra).sum(axis=0))
            x, y = np.nonzero(((height >= ndimage.maximum_filter(height, 3)) & (height > 0))[1:-1, 1:-1])
            x, y = x + 1, y + 1
            peak = height[x, y]
            east = x + vertex(height[x - 1, y], peak, height[x + 1, y])
            north = y + vertex(height[x, y - 1], peak, height[x, y + 1])
            position = (np.column_stack([east, north]) - np.array(height.shape) // 2) * step
            own = Gaussians(position, np.full(len(x), scale), spectra[:, x, y].T.astype(float), peak.astype(float))
            return own[(np.abs(position) < self._half).all(axis=1)]

        return sum(in_order(of_width, range(len(self._filters)), transform.threads), Gaussians.none(len(mean)))

    def brightness(self, sky: Gaussians, step: float, shape: np.ndarray, beam: float) -> np.ndarray:
        """Give the sky in Jy per round beam of some FWHM, on a centred grid: (east, north)."""
        east, north = ((np.arange(size) - size // 2)[:, None] * step for size in shape)
        squared = self._transform.widths[sky.scale] ** 2 + beam**2
        across, along = (
            np.exp(-np.minimum((axis - place) ** 2 * FWHM_PER_SIGMA**2 / (2 * squared), 50))
            for axis, place in zip((east, north), sky.position.T, strict=True)
        )
        return across * (sky.flux * beam**2 / squared) @ along.T

    def support(self, sky: Gaussians, noise: float, step: float, shape: np.ndarray) -> np.ndarray:
        """Mark the significant emission and its surroundings, on a centred grid: (east, north)."""
        sure = sky[sky.flux * self.norms[sky.scale] > noise * SUPPORT_SIGMA / 2]
        sharp = self.brightness(sure, step, shape, self._resolution) * self.norms[0]
        wide = self.brightness(sure[sure.scale > 1], step, shape, WIDE_BEAMS * self._resolution) * self._wide_norm
        if not (emission := np.maximum(sharp, wide) > SUPPORT_SIGMA * noise).any():
            return emission
        return ndimage.distance_transform_edt(~emission) * step < SUPPORT_MARGIN * self._resolution

    def surroundings(self, sky: Gaussians, position: np.ndarray) -> np.ndarray:
        """Give the sky's mean brightness about some places, in units of a beam's noise at unit weight."""
        step = self._resolution / 2
        shape = 2 * (self._half / step + 2).astype(int)
        image = self.brightness(sky, step, shape, AROUND * self._resolution) * self.norms[0] / AROUND**2
        return image[tuple((np.rint(position / step).astype(int) + shape // 2).T)]
