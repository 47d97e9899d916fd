"""Finding the sources of a restored image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from imaging.sources import determinant
from selfcal.catalogue.gaussians import FLUX, MOMENTS, POSITION, Gaussians, Island
from selfcal.synthesis import Image

PEAK_SIGMA, EDGE_SIGMA, RESOLVED_SIGMA = 5.0, 3.0, 3.0
MOST_GAUSSIANS, MOST_BEAMS = 16, 400  # in one island: a larger one is summed
MISFIT = 0.03  # of the emission: what Gaussians may leave of it beyond the noise


@dataclass(frozen=True, eq=False)
class Found:
    """One source, with the `values` of `Gaussians` and their covariance.

    Its flux in any image is the sum of the island's pixels times `weights`.
    """

    shape: str
    values: np.ndarray
    covariance: np.ndarray
    window: tuple[slice, slice]
    island: Island
    weights: np.ndarray
    size_limit: float = np.nan


def find_sources(image: Image, share: float) -> Iterator[Found]:
    """The gains leave the flux on any baseline uncertain by a `share`, which can mimic a size."""
    from scipy import ndimage

    assert image.error is not None
    restored, error, beam = image.restored, image.error, image.beam.covariance / image.grid.pixel**2
    labels, middle = ndimage.label(restored > EDGE_SIGMA * error)[0], image.grid.size // 2
    margin, boxes = int(np.sqrt(beam[::2].min())) + 1, ndimage.find_objects(labels)
    for label in np.unique(labels[restored > PEAK_SIGMA * error]):
        rows, columns = (slice(max(each.start - margin, 0), each.stop + margin) for each in boxes[label - 1])
        window, own = (rows, columns), labels[rows, columns] == label
        inside = own | (ndimage.binary_dilation(own, iterations=margin) & (labels[window] == 0))
        y, x = np.nonzero(inside)
        values, errors = (each[window][inside].astype(float) for each in (restored, error))
        island = Island(inside, middle - x - columns.start, y + rows.start - middle, values, errors, beam)
        fit = _decomposed(island) if len(x) <= MOST_BEAMS * island.beam_area else None
        yield from _of_fit(fit, window, share) if fit else [_summed(island, window)]


def _decomposed(island: Island) -> Gaussians | None:
    """Add a Gaussian wherever the others leave a significant peak. Give nothing if a few do not describe the island."""
    fit, residual = None, island.values
    for _ in range(MOST_GAUSSIANS):
        significant = residual > PEAK_SIGMA * island.error + MISFIT * (island.values - residual)
        if not significant[peak := int((residual * significant).argmax())]:
            break
        values = np.array(
            [*(fit.values if fit else ()), [residual[peak], island.east[peak], island.north[peak], 0, 0, 0]]
        )
        fit = Gaussians(island, values, np.ones(values.shape, bool)).fitted()
        residual = fit.residual
    if fit is None or (np.abs(residual) > PEAK_SIGMA * island.error + MISFIT * island.values.max()).any():
        return None
    return None if len(fit.values) == MOST_GAUSSIANS else fit


def _of_fit(wide: Gaussians, window: tuple[slice, slice], share: float) -> Iterator[Found]:
    """Fit again, with points for the sources whose size is not significant."""
    beam = wide.island.beam
    along = np.array([beam[2], -2 * beam[1], beam[0]]) / determinant(beam)
    size, error = wide.values[:, MOMENTS] @ along, np.sqrt(np.abs(wide.covariance[:, MOMENTS, MOMENTS] @ along @ along))
    resolved, free = size > RESOLVED_SIGMA * np.hypot(error, 2 * share), wide.free.copy()
    free[~resolved, MOMENTS] = False
    fit = Gaussians(wide.island, wide.values * free, free).fitted()
    weights = np.linalg.pinv(fit.derivatives[:, FLUX].T)
    for index, (values, covariance) in enumerate(zip(fit.values, fit.covariance, strict=True)):
        moments, spread = wide.values[index, MOMENTS], wide.covariance[index].diagonal()[MOMENTS] + (share * beam) ** 2
        limit = np.nan if resolved[index] else (moments.clip(0) + RESOLVED_SIGMA * np.sqrt(np.abs(spread)))[::2].max()
        shape = "gaussian" if resolved[index] else "point"
        yield Found(shape, values, covariance, window, fit.island, weights[index], limit)


def _summed(island: Island, window: tuple[slice, slice]) -> Found:
    """Measure an island by its sum, its centroid and its second moments."""
    weights, total = np.full(len(island.values), 1 / island.beam_area), island.values.sum()
    places = np.array([island.east, island.north])
    east, north = offsets = places - (centre := places @ island.values / total)[:, None]
    squares = np.array([east * east, east * north, north * north])
    values, moments = np.empty(6), squares @ island.values / total
    values[FLUX], values[POSITION], values[MOMENTS] = total / island.beam_area, centre, moments - island.beam
    estimators = np.vstack([weights, offsets / total, (squares - moments[:, None]) / total])
    return Found("extended", values, island.covariance(estimators), window, island, weights)
