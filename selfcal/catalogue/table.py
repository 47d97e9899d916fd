"""From the sources of an image to their true fluxes, spectra and sizes, with errors."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from imaging.beam import LOG_16
from imaging.noise import SIGMA_PER_MAD
from selfcal.catalogue.finding import PEAK_SIGMA, Found, find_sources
from selfcal.catalogue.gaussians import FLUX, MOMENTS, POSITION
from selfcal.gains.table import Gains
from selfcal.io.ecsv import Measured, source_table
from selfcal.synthesis import Image

if TYPE_CHECKING:
    from astropy.table import Table

_UNKNOWN = math.nan, math.nan


def catalogue(image: Image, gains: Gains, gain_errors: tuple[float, float] | None, quality: str) -> Table:
    """List an image's sources, the brightest first. `gain_errors` are a typical gain's, in phase and amplitude.

    Gains that were fitted to the sky err together, so their errors are not taken to average down.
    """
    phase, amplitude = gain_errors or (0.0, 0.0)
    slope, flux_share = image._restored_slope(), math.hypot(2 * amplitude, phase**2)
    measured = (_measure(each, image, slope, flux_share) for each in find_sources(image, flux_share))
    sources, beam = sorted(filter(None, measured), key=lambda each: -each.flux[0]), image._sensitivity
    meta = {
        "quality": quality,
        "shared_flux_error": (scale := scale_error(gains)),
        "primary_beam": beam.model if beam else "none known, so the fluxes and spectra are apparent",
        "selection": f"Peaks over {PEAK_SIGMA:g} times error.fits, on the image and within --pb-limit.",
        "errors_include": "The noise, the gains, and the holes of the uv plane as far as error.fits has them.",
        "errors_exclude": "The input's flux scale, spectrum and position, the primary beam, and resolved-out flux.",
    }
    table = source_table(sources, image.model.field, image.observation.frequency, meta)
    table["flux_error"][:] = np.hypot(table["flux_error"], scale * table["flux"])
    return table


def scale_error(gains: Gains) -> float:
    """Give the error of the flux scale that comes of taking the antennas' mean amplitude for 1."""
    total = count = np.zeros(len(gains.metadata.antenna_names))
    for part in gains.solutions:
        total = total + np.log(np.abs(np.where(part.flag, 1, part.gain))).sum(axis=(0, 1, 3), dtype=float)
        count = count + (~part.flag).sum(axis=(0, 1, 3))
    means = total[count > 0] / count[count > 0]
    return (
        2 * SIGMA_PER_MAD * float(np.median(np.abs(means - np.median(means)))) / len(means) ** 0.5 if len(means) else 0
    )


def _measure(found: Found, image: Image, slope: np.ndarray | None, flux_share: float) -> Measured | None:
    (east, north), pixel, island = found.values[POSITION], image.grid.pixel, found.island
    errors, flux, beam = np.sqrt(np.abs(found.covariance.diagonal())), found.values[FLUX], image._sensitivity

    def summed(plane: np.ndarray | float) -> float:
        return float(found.weights @ np.broadcast_to(plane, image.grid.shape)[found.window][island.inside])

    def at_source(plane: np.ndarray | float) -> float:
        """An extended source has its mean over the emission."""
        from scipy.ndimage import map_coordinates

        plane, middle = np.broadcast_to(plane, image.grid.shape), image.grid.size // 2
        if found.shape == "extended":
            return float(np.average(plane[found.window][island.inside], weights=island.values.clip(0)))
        return float(map_coordinates(plane, [[middle + north], [middle - east]], float, order=1, mode="nearest")[0])

    if flux < PEAK_SIGMA * errors[FLUX] / (1 if found.shape == "point" else 2) or (
        beam and at_source(beam.trusted.view(np.uint8)) < 0.5
    ):
        return None
    response, tilt = (at_source(beam.response), at_source(beam.slope)) if beam else (1.0, 0.0)
    index = _UNKNOWN
    if slope is not None:
        apparent, noise = summed(slope) / flux, math.sqrt(island.covariance(found.weights[None])[0, 0])
        noise = math.hypot(noise, flux_share * flux)
        index = apparent - tilt / response, math.hypot(noise * image._slope_noise, apparent * errors[FLUX]) / flux
    major, minor, angle = (_UNKNOWN,) * 3 if found.shape == "point" else _axes(found, pixel)
    return Measured(
        (east * pixel, math.hypot(errors[1] * pixel, flux_share * image.beam.minor / 2)),
        (north * pixel, math.hypot(errors[2] * pixel, flux_share * image.beam.minor / 2)),
        (flux / response, math.hypot(errors[FLUX], flux_share * flux) / response),
        *(index, major, minor, angle),
        math.sqrt(2 * LOG_16 * found.size_limit) * pixel,
        found.shape,
    )


def _axes(found: Found, pixel: float) -> list[tuple[float, float]]:
    """Give the major and minor widths and the position angle, each with its error."""
    (a, b, c), covariance = found.values[MOMENTS], found.covariance[MOMENTS, MOMENTS]
    half, turn = math.hypot((c - a) / 2, b), math.atan2(2 * b, c - a)
    sine, cosine, sizes = math.sin(turn), math.cos(turn), []

    def error(*gradient: float) -> float:
        return math.sqrt(abs(np.array(gradient) @ covariance @ gradient))

    for sign in (1, -1):
        variance = max((a + c) / 2 + sign * half, 0.0)
        spread = error((1 - sign * cosine) / 2, sign * sine, (1 + sign * cosine) / 2)
        width, wider = (math.sqrt(2 * LOG_16 * each) * pixel for each in (variance, variance + spread))
        sizes.append((width, wider - width))
    return [*sizes, (turn / 2, min(error(sine / 4, cosine / 2, -sine / 4) / max(half, 1e-300), math.pi / 2))]
