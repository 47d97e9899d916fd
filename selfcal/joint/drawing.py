"""The sky of a joint fit as a model on the image's grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from imaging.components import CleanComponents
from imaging.convolution import FWHM_PER_SIGMA
from imaging.grid import Grid
from imaging.positive.field import Field
from imaging.positive.patch import Patch
from imaging.sources import DRAWN_SIGMAS, SAMPLED_SIGMA, SINC_RADIUS, Sources, windowed_sinc
from imaging.spectra import SpectralBasis
from selfcal.joint.averages import Averages
from selfcal.joint.fit import Fit
from selfcal.synthesis import ImageModel
from selfcal.synthesis.options import MOST_IMAGE_TERMS
from selfcal.synthesis.parts import Parts

FIELD_RADIUS = 14  # of the field's pixels: so wide a sinc carries its finest fringe, of 2.5 pixels, to 1e-4


def drawn(fit: Fit, patch: Patch, data: Averages, blank: ImageModel, mask: np.ndarray | None) -> ImageModel:
    """Draw the patch into pixels. Components that would spill over the image's edge stay sources.

    What spills over the edge of a mask is cut off.
    """
    grid, sky, offset = blank.grid, fit.components, data.axes.frequency / blank.reference_frequency - 1
    basis = SpectralBasis(offset, np.bincount(data.band, data.weight), MOST_IMAGE_TERMS)
    terms = min(len(basis), patch.terms + (patch.terms > 1))  # powers of the offset need one more than of its logarithm
    powers = np.vander(offset, terms, increasing=True)

    def taylor(spectra: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(powers, spectra.T)[0].T

    sigma, position = patch.transform.widths[sky.scale] / FWHM_PER_SIGMA, sky.position + data.centre
    flux = sky.flux[:, None] * sky.spectrum @ taylor(patch.transform.polynomials)
    sources = Sources(position, np.outer(sigma**2, [1, 0, 1]), flux, np.full(len(sky), terms))
    within = np.abs(position).max(axis=1, initial=0) + DRAWN_SIGMAS * sigma + SINC_RADIUS * grid.pixel < grid.width / 2
    within &= (sigma == 0) | (sigma > SAMPLED_SIGMA * grid.pixel)
    planes, axes = np.zeros((terms, *grid.shape), np.float32), [each.reshape(-1, 1) for each in grid.directions()]
    across, up = (
        _profiles((axis - place) / grid.pixel, sigma[within] / grid.pixel)
        for axis, place in zip(axes, position[within].T, strict=True)
    )
    _add(planes, up, across, lambda up, across: (up * flux[within].T[:, None]) @ across.T)
    if (field := fit.field) is not None:
        add_field(planes, field, fit.white, taylor(field.spectra), data.centre, grid)
    if mask is not None:
        planes *= mask
    return blank._of(Parts(CleanComponents.of_planes(planes), sources[~within]))


def add_field(
    planes: np.ndarray, field: Field, white: np.ndarray, spectra: np.ndarray, centre: np.ndarray, grid: Grid
) -> None:
    """Add the field of a patch at some `centre`, in Jy/pixel. `spectra` has the share of each term in each plane."""
    images = np.tensordot(spectra, field.images(white), (0, 0)) * (grid.pixel / field.step) ** 2
    across, up = (
        windowed_sinc((axis.reshape(-1, 1) - middle) / field.step - (np.arange(size) - size // 2), FIELD_RADIUS)
        for axis, middle, size in zip(grid.directions(), centre + field.centre, images.shape[1:], strict=True)
    )
    _add(planes, up, across, lambda up, across: up @ images.swapaxes(1, 2) @ across.T)


def _profiles(offset: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Give the shares of some pixels, (pixel, component), in points and Gaussians along one axis."""
    shares, wide = np.zeros(offset.shape), sigma > 0
    near = (np.abs(offset) < SINC_RADIUS) & ~wide
    shares[near] = windowed_sinc(offset[near])
    scaled = offset[:, wide] / sigma[wide]
    shares[:, wide] = np.exp(-np.minimum(scaled**2, 99) / 2) * (np.abs(scaled) < DRAWN_SIGMAS) / sigma[wide]
    shares[:, wide] /= np.sqrt(2 * np.pi)
    return shares


def _add(
    planes: np.ndarray, up: np.ndarray, across: np.ndarray, product: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> None:
    """Add a product of two matrices that have a row for each pixel of an axis, where they are not zero."""
    rows, columns = (np.flatnonzero(each.any(axis=1)) for each in (up, across))
    planes[:, rows[:, None], columns] += product(up[rows], across[columns])
