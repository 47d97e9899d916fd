"""Finding, among CLEAN's components, the islands that are simply a point or a Gaussian, or a blend of a few.

CLEAN needs dozens of components for a point between pixels, hundreds for a Gaussian, and as many again for each
spectral term. Every one of them can take up calibration errors. A source has a handful of parameters in their place.
"""

from __future__ import annotations

import math

import numpy as np

from imaging.beam import Beam
from imaging.components import CleanComponents
from imaging.convolution import FWHM_PER_SIGMA
from imaging.grid import Grid
from imaging.noise import robust_rms
from imaging.sources import SINC_RADIUS, Sources, determinant, gaussian

MOST_SOURCES = 150  # a direct sum of more would cost as much as gridding
PEAK_SIGMA = 7.0
ISLAND_LEVEL = 0.05  # of its peak
FOOTPRINT_LEVEL = 0.01  # of a source's peak: components inside this contour only correct it
WIDEST_ISLAND = 256  # pixels
BLEND, BLEND_SIGMA = 3, 15.0  # Gaussians in one island, if it peaks at this many times the rms
MISFIT_SIGMA, MISFIT_SHARE = 4.0, 0.03  # a fit may miss by this many times the rms, and this share of the peak...
UNCLEANED_SHARE = 0.3  # ...and this share of the residual, which has the shape of the PSF and not of the beam
SHADOW_BEAMS, SHADOW_SHARE = 3.0, 0.03  # a peak this near a source and this much fainter may be its artefact
FITTED_PIXELS = 300
TRIES = 3  # an island is fitted at most this often in one deconvolution


class Finder:
    """Moves flux between components and sources in the course of one deconvolution. The beam is in radians."""

    def __init__(self, grid: Grid, beam: Beam, allowed: np.ndarray) -> None:
        self._grid, self._beam, self._allowed = grid, beam, allowed
        self._in_pixels = Beam(beam.major / grid.pixel, beam.minor / grid.pixel, beam.position_angle)
        self._tries = np.zeros(grid.shape, np.uint8)

    def revise(
        self, components: CleanComponents, sources: Sources, residual: np.ndarray
    ) -> tuple[CleanComponents, Sources] | None:
        """Give components and sources anew, or None if none need change. New sources are only first guesses.

        A source whose surroundings have turned out not to be simple is dropped, for CLEAN to model afresh.
        """
        rms, smooth = robust_rms(residual), components.restored(self._in_pixels)
        doubtful, taken = np.zeros(len(sources), bool), np.zeros(self._grid.shape, bool)
        peaks, profiles = sources.peaks(self._beam), list(sources.profiles(self._grid, self._beam, FOOTPRINT_LEVEL))
        for index, (window, profile) in enumerate(profiles):
            left, core = residual[window], profile > ISLAND_LEVEL
            miss, cleaned = np.abs(smooth[window] + left)[core], np.abs(smooth[window][core]).max(initial=0)
            doubtful[index] = cleaned > 2 * rms and miss.max() > _tolerance(rms, peaks[index], left[core])
            taken[window] |= core & ~doubtful[index]
        for index in np.flatnonzero(doubtful).tolist():
            smooth[profiles[index][0]] += peaks[index] * profiles[index][1]

        found: list[Sources] = []
        cleared = np.zeros(len(components), bool)
        for y, x in local_maxima(smooth, PEAK_SIGMA * rms / 2)[: 3 * MOST_SOURCES]:
            peak = smooth[y, x] + residual[y, x]
            if taken[y, x] or self._tries[y, x] >= TRIES or not 2 * smooth[y, x] > peak > PEAK_SIGMA * rms:
                continue
            if self._shadowed(Sources.joined([sources[~doubtful], *found]), y, x, peak):
                continue
            window, island = _island(smooth, y, x, max(ISLAND_LEVEL * smooth[y, x], rms / 2))
            if smooth[window][island].max() > smooth[y, x]:
                continue
            taken[window] |= island
            self._tries[window] += island
            if sum(map(len, found)) + len(sources) < MOST_SOURCES and max(island.shape) <= WIDEST_ISLAND:
                fitted = self._fit(smooth[window], residual[window], window, island, rms)
                if len(fitted) and self._inside_mask(fitted):
                    found.append(fitted)
                    cleared |= _centred_on(components, window, island, 2 * math.sqrt(island.sum()))
        for index in np.flatnonzero(doubtful).tolist():
            window, profile = profiles[index]
            cleared |= _centred_on(components, window, profile > FOOTPRINT_LEVEL, math.inf)
            self._tries[window] += profile > ISLAND_LEVEL
        if not (found or doubtful.any()):
            return None
        new = Sources.joined(found)
        return self.without_corrections(components[~cleared], new), Sources.joined([sources[~doubtful], new])

    def without_corrections(self, components: CleanComponents, sources: Sources) -> CleanComponents:
        """Leave out the components that lie on a source, and are not so wide that they would be its background."""
        cleared = np.zeros(len(components), bool)
        for window, profile in sources.profiles(self._grid, self._beam, FOOTPRINT_LEVEL) if len(components) else ():
            cleared |= _centred_on(components, window, profile > FOOTPRINT_LEVEL, min(profile.shape))
        return components[~cleared]

    def footprints(self, sources: Sources) -> np.ndarray:
        """A mask of where sources have flux."""
        mask = np.zeros(self._grid.shape, bool)
        for window, profile in sources.profiles(self._grid, self._beam, FOOTPRINT_LEVEL):
            mask[window] |= profile > FOOTPRINT_LEVEL
        return mask

    def _shadowed(self, sources: Sources, y: int, x: int, peak: float) -> bool:
        place = np.array([self._grid.size // 2 - x, y - self._grid.size // 2]) * self._grid.pixel
        near = np.hypot(*(sources.position - place).T) < SHADOW_BEAMS * self._beam.major
        return bool((SHADOW_SHARE * sources.peaks(self._beam)[near] > peak).any())

    def _inside_mask(self, sources: Sources) -> bool:
        """Whether all the pixels on which these would be drawn are allowed."""
        width = FWHM_PER_SIGMA * SINC_RADIUS * self._grid.pixel / math.sqrt(-2 * math.log(FOOTPRINT_LEVEL))
        windows = sources.profiles(self._grid, Beam(width, width), FOOTPRINT_LEVEL)
        return all(self._allowed[window].all() for window, _ in windows)

    def _fit(
        self, smooth: np.ndarray, residual: np.ndarray, window: tuple[slice, slice], island: np.ndarray, rms: float
    ) -> Sources:
        """Fit ever more Gaussians to an island of the restored image, and give none if a few will not do."""
        from scipy.optimize import least_squares

        tolerance, peak = _tolerance(rms, smooth[island].max(), residual[island]), smooth[island].max()
        if len(local_maxima(smooth * island, tolerance)) > BLEND:
            return Sources()
        y, x = np.nonzero(island)
        step = max(1, min(int(math.sqrt(len(y) / FITTED_PIXELS)), int(self._in_pixels.minor / 2)))
        chosen = (y % step == 0) & (x % step == 0)
        y, x = y[chosen], x[chosen]
        east, north = self._grid.size // 2 - window[1].start - x, y + window[0].start - self._grid.size // 2
        values, beam = (smooth[y, x] + residual[y, x]).astype(np.float64) / peak, self._in_pixels.covariance

        def shapes(rows: np.ndarray) -> np.ndarray:
            row = np.moveaxis(rows, -1, 0)[..., None]
            covariance = _square(row) + beam.reshape(3, *[1] * (row.ndim - 1))
            return row[0] * gaussian(east - row[1], north - row[2], covariance)

        def miss(parameters: np.ndarray) -> np.ndarray:
            return values - shapes(parameters.reshape(-1, 6)).sum(axis=0)

        def slopes(parameters: np.ndarray) -> np.ndarray:
            moved = shapes(parameters.reshape(-1, 1, 6) + 1e-6 * np.eye(7, 6))
            return 1e6 * (moved[:, 6:] - moved[:, :6]).reshape(len(parameters), -1).T

        parameters, left = np.zeros(0), values
        for _ in range(min(BLEND if peak > BLEND_SIGMA * rms else 1, len(values) // 8)):
            top = int(np.argmax(left))
            area = np.count_nonzero(left > left[top] / 2) * step**2
            sigma = math.sqrt(
                max(area / (2 * math.pi * math.log(2)) - math.sqrt(determinant(beam)), beam[::2].min() / 9)
            )
            guess = np.append(parameters, [left[top], east[top], north[top], sigma, 0, sigma])
            fit = least_squares(miss, guess, slopes, method="lm", x_scale=1.0, ftol=1e-3, max_nfev=30)
            parameters, left, rows = fit.x, fit.fun, fit.x.reshape(-1, 6)
            if np.abs(left).max() * peak < tolerance and self._distinct(rows, math.sqrt(island.sum())):
                covariance, pixel = _square(rows.T).T, self._grid.pixel
                flux = peak * rows[:, 0] * np.sqrt(determinant(beam + covariance) / determinant(beam))
                return Sources(rows[:, 1:3] * pixel, covariance * pixel**2, flux[:, None], np.ones(len(rows), int))
        return Sources()

    def _distinct(self, rows: np.ndarray, extent: float) -> bool:
        """Whether Gaussians could be separate sources. Wide ones on top of each other only imitate another shape."""
        width = FWHM_PER_SIGMA * np.sqrt(_square(rows.T)[::2].mean(axis=0))
        wide = width > 1.5 * self._in_pixels.minor
        apart = np.hypot(*(rows[wide, None, 1:3] - rows[wide, 1:3]).T) > np.add.outer(width[wide], width[wide]) / 3
        return bool(
            (rows[:, 0] > 0).all() and (width < 2 * extent).all() and (apart | np.eye(len(apart), dtype=bool)).all()
        )


def local_maxima(image: np.ndarray, least: float) -> np.ndarray:
    """The rows and columns, (peak, 2), of the pixels above `least` and their eight neighbours, from the highest."""
    y, x = np.divmod(np.flatnonzero(image > least), image.shape[1])
    for up, across in ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)):
        higher = image[y, x] >= image[np.clip(y + up, 0, len(image) - 1), np.clip(x + across, 0, image.shape[1] - 1)]
        y, x = y[higher], x[higher]
    return np.stack([y, x], axis=1)[np.argsort(-image[y, x], kind="stable")]


def vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Place the top of the parabola through three values, from the middle one."""
    return np.clip((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-20), -1, 1)


def peak_position(image: np.ndarray, grid: Grid) -> tuple[float, float]:
    """Give the offsets east and north of an image's highest point, in radians, to a fraction of a pixel."""
    y, x = np.clip(np.unravel_index(image.argmax(), image.shape), 1, grid.size - 2)
    across, up = x + float(vertex(*image[y, x - 1 : x + 2])), y + float(vertex(*image[y - 1 : y + 2, x]))
    return (grid.size // 2 - across) * grid.pixel, (up - grid.size // 2) * grid.pixel


def _tolerance(rms: float, peak: float, residual: np.ndarray) -> float:
    return MISFIT_SIGMA * rms + MISFIT_SHARE * peak + UNCLEANED_SHARE * float(np.abs(residual).max())


def _square(row: np.ndarray) -> np.ndarray:
    """A covariance from the triangular factor that ends a Gaussian's parameters."""
    return np.array([row[3] ** 2, row[3] * row[4], row[4] ** 2 + row[5] ** 2])


def _island(image: np.ndarray, y: int, x: int, level: float) -> tuple[tuple[slice, slice], np.ndarray]:
    """A window, and in it the pixels above a level that are connected to one of them."""
    from scipy.ndimage import label

    reach = 16
    while True:
        window = slice(max(0, y - reach), y + reach + 1), slice(max(0, x - reach), x + reach + 1)
        labels = label(image[window] > level)[0]
        island = labels == labels[y - window[0].start, x - window[1].start]
        if 2 * reach > WIDEST_ISLAND or not (island[[0, -1]].any() or island[:, [0, -1]].any()):
            rows, columns = np.flatnonzero(island.any(axis=1)), np.flatnonzero(island.any(axis=0))
            bottom, left = window[0].start, window[1].start
            window = slice(bottom + rows[0], bottom + rows[-1] + 1), slice(left + columns[0], left + columns[-1] + 1)
            return window, island[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        reach *= 2


def _centred_on(
    components: CleanComponents, window: tuple[slice, slice], mask: np.ndarray, widest: float
) -> np.ndarray:
    y, x = np.divmod(components.pixel, components.size)
    y, x = y - window[0].start, x - window[1].start
    found = (y >= 0) & (y < mask.shape[0]) & (x >= 0) & (x < mask.shape[1]) & (components.width <= widest)
    found[found] = mask[y[found], x[found]]
    return found
