"""What the array makes of a model, as far as a convolution can tell."""

import math

import numpy as np

from imaging.beam import fit_beam
from imaging.convolution import Convolver
from imaging.errors import ImagingError


class Response:
    """A PSF prepared for deconvolution. Build it once to deconvolve many times.

    Parameters
    ----------
    psf : (2 size, 2 size) or (3, 2 size, 2 size) float
        From `grid_psf`, of any scale. To fit a spectral slope, give the PSFs of the weights times 1, x and x^2, where
        ``x = frequency / reference - 1`` and the reference is near the weighted mean frequency.
    covered : (size, size) bool, optional
        Where the images have data, as in a mosaic. The rest stays blank, so that it cannot pass for low noise.

    Attributes
    ----------
    psf : (1 or 3, 2 size, 2 size) float32
        Scaled so that the first has a peak of one.
    terms : int
        Planes in a model: flux, and perhaps its derivative with respect to x.
    beam : Beam
        In pixels.
    """

    def __init__(self, psf: np.ndarray, *, threads: int = 1, covered: np.ndarray | None = None) -> None:
        planes = psf[None] if psf.ndim == 2 else psf
        if planes.ndim != 3 or len(planes) not in (1, 3) or planes.shape[1] != planes.shape[2] or planes.shape[1] % 4:
            raise ImagingError(f"the PSF must be square and twice as wide as the image, not {psf.shape}")
        self.size = planes.shape[1] // 2
        self.terms = (len(planes) + 1) // 2
        self.threads, self.covered = threads, covered
        self.beam = fit_beam(planes[0], 1.0)
        self.psf = (planes / planes[0, self.size, self.size]).astype(np.float32)
        if self.terms > 1 and not self.psf[2, self.size, self.size] > 1e-10:
            raise ImagingError("a spectral slope needs more than one frequency: image without it")
        self._convolvers = [Convolver(plane, 2 * self.size, threads=threads) for plane in self.psf]

    @property
    def beam_width(self) -> float:
        """Geometric mean of the beam's axes, in pixels."""
        return math.sqrt(self.beam.major * self.beam.minor)

    def subtract(self, residual: np.ndarray, term: int, change: np.ndarray) -> None:
        """Update the residual, (term, size, size), in place for a change to one plane of the model."""
        for other, plane in enumerate(residual):
            plane -= self.blanked(self._convolvers[term + other](change))

    def shifted(self, pixel: int) -> np.ndarray:
        """The image of a unit point at a flat index."""
        y, x = divmod(pixel, self.size)
        return self.blanked(self.psf[0, self.size - y : 2 * self.size - y, self.size - x : 2 * self.size - x])

    def blanked(self, image: np.ndarray) -> np.ndarray:
        return image if self.covered is None else image * self.covered
