"""What the array makes of a model, as far as a convolution can tell."""

import math
from functools import cached_property

import numpy as np

from imaging.beam import fit_beam
from imaging.convolution import fast_period, transform, transform_back
from imaging.errors import ImagingError
from imaging.noise import robust_rms


class Response:
    """A PSF prepared for deconvolution. Build it once to deconvolve many times.

    Parameters
    ----------
    psf : (2 size, 2 size) or (2 terms - 1, 2 size, 2 size) float
        From `grid_psf`, of any scale. To fit spectra, give the PSFs of the weights times 1, x, x^2 and so on, where
        ``x = frequency / reference - 1`` and the reference is near the weighted mean frequency.
    size : int, optional
        Of the image, if the PSF is less than twice as wide. Sidelobes beyond it are left to the major cycles.
    covered : (size, size) bool, optional
        Where the images have data, as in a mosaic. The rest stays blank, so that it cannot pass for low noise.

    Attributes
    ----------
    psf : (2 terms - 1, 2 radius, 2 radius) float32
        Scaled so that the first has a peak of one. The radius is the image's size unless that was given.
    terms : int
        Planes in a model: the coefficients of 1, x, x^2 and so on.
    polynomials : (terms, terms) float
        The Taylor terms of the spectra that are orthonormal under the weights. The first is flat.
    beam : Beam
        In pixels.
    """

    def __init__(
        self, psf: np.ndarray, *, threads: int = 1, covered: np.ndarray | None = None, size: int | None = None
    ) -> None:
        planes = psf[None] if psf.ndim == 2 else psf
        if planes.ndim != 3 or len(planes) % 2 == 0 or planes.shape[1] != planes.shape[2] or planes.shape[1] % 4:
            raise ImagingError(f"the PSF must be square and twice as wide as the image, not {psf.shape}")
        self.radius = planes.shape[1] // 2
        self.size = size or self.radius
        self.terms = (len(planes) + 1) // 2
        self.threads, self.covered = threads, covered
        self.beam = fit_beam(planes[0], 1.0)
        self.psf = np.divide(planes, planes[0, self.radius, self.radius], out=np.empty(planes.shape, np.float32))
        moments, order = self.psf[:, self.radius, self.radius].astype(np.float64), np.arange(self.terms)
        hankel = moments[np.add.outer(order, order)]
        if self.terms > 1 and not (moments[2] > 1e-10 and np.linalg.eigvalsh(hankel / _scales(hankel))[0] > 1e-5):
            enough = "more than one frequency" if self.terms == 2 else f"{self.terms} well separated frequencies"
            raise ImagingError(f"{self.terms} spectral terms need {enough}: image with fewer")
        self.polynomials = np.linalg.inv(np.linalg.cholesky(hankel))
        self.tables: dict[tuple[object, ...], np.ndarray] = {}

    @property
    def beam_width(self) -> float:
        """Geometric mean of the beam's axes, in pixels."""
        return math.sqrt(self.beam.major * self.beam.minor)

    @cached_property
    def sidelobes(self) -> float:
        """The rms of the PSF far from its peak."""
        return robust_rms(self.psf[0])

    def shrink(self) -> None:
        """Give up what only deconvolution needs. It is computed again if it is wanted."""
        self.tables = {}
        vars(self).pop("_spectra", None)

    def subtract(self, residual: np.ndarray, term: int, change: np.ndarray) -> None:
        """Update the residual, (term, size, size), in place for a change to one plane of the model."""
        self.subtract_planes(residual, {term: change})

    def subtract_planes(self, residual: np.ndarray, changes: dict[int, np.ndarray]) -> None:
        """The same for changes to several planes at once."""
        spectra = {term: transform(change, self._period, self.threads) for term, change in changes.items()}
        for other, plane in enumerate(residual):
            total = None
            for term, spectrum in spectra.items():
                part = np.multiply(spectrum, self._spectra[term + other], out=spectrum if self.terms == 1 else None)
                total = part if total is None else np.add(total, part, out=total)
            plane -= self.blanked(transform_back(np.asarray(total), plane.shape, self.threads))

    def overlaps(self, image: np.ndarray) -> np.ndarray:
        """``image . (psf * image)`` for each plane of the PSF."""
        power = np.abs(transform(image, self._period, self.threads)) ** 2
        power[:, 1 : (self._period + 1) // 2] *= 2
        return (
            np.array([np.einsum("vu,vu->v", power, each).sum(dtype=float) for each in self._spectra]) / self._period**2
        )

    def shifted(self, pixel: int) -> np.ndarray:
        """The image of a unit point at a flat index."""
        y, x = divmod(pixel, self.size)
        window = (slice(max(0, at - self.radius), min(self.size, at + self.radius)) for at in (y, x))
        image, (rows, columns) = np.zeros((self.size, self.size), np.float32), window
        part = self.psf[0, rows.start - y + self.radius :, columns.start - x + self.radius :]
        image[rows, columns] = part[: rows.stop - rows.start, : columns.stop - columns.start]
        return self.blanked(image)

    def between(self, pixels: np.ndarray) -> np.ndarray:
        """The response of each of some flat indices to a unit point at each of them."""
        up, across = (np.subtract.outer(at, at) for at in np.divmod(pixels, self.size))
        near = np.maximum(np.abs(up), np.abs(across)) < self.radius
        return self.psf[0, self.radius + up * near, self.radius + across * near] * near

    def blanked(self, image: np.ndarray, step: int = 1) -> np.ndarray:
        """An image, or every `step`-th pixel of one, with zeros where there are no data."""
        return image if self.covered is None else image * self.covered[::step, ::step]

    @cached_property
    def _period(self) -> int:
        return fast_period(self.size + self.radius)

    @cached_property
    def _spectra(self) -> list[np.ndarray]:
        """The transform of each PSF, which is real because a PSF is symmetric."""
        shift = np.exp(2j * np.pi * self.radius / self._period * np.arange(self._period)).astype(np.complex64)
        spectra = []
        for plane in self.psf:
            spectrum = transform(plane, self._period, self.threads)
            spectrum *= shift[:, None]
            spectrum *= shift[: spectrum.shape[1]]
            spectra.append(spectrum.real.copy())
        return spectra


def _scales(matrix: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    return np.outer(root, root)
