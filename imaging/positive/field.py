"""What the components leave of a sky, as a Gaussian random field that is fitted by conjugate gradients.

A few hundred components cannot hold all the detail of a large source, and their own detail is partly noise. The field
has room for every mode, each as far as the prior allows: ``image = envelope * (root of the power spectrum * white)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from imaging.convolution import FWHM_PER_SIGMA
from imaging.positive.patch import Patch
from imaging.positive.transform import Gaussians, gridder

STEP = 0.4  # of the finest fringe
CONTRAST, FLOOR = 0.7, 0.1  # the envelope is the brightness over its peak to this power, plus this
INDEX_SCATTER = 0.7  # the rms of the field's spectral index
RING = 0.2  # in the logarithm of a baseline's length, for the power spectrum
SETTLED = 1.0  # the chi-square that further steps would gain


class Field:
    """The field about the components of a patch, whose data have some `noise` at unit weight.

    Its power spectrum is that of the components' visibilities `vis`, scaled so that their peak would be `depth` times
    the image's noise, but never scaled up.

    Its state, `white`, is (term, east, north) float32, with a prior of unit variance.

    Attributes
    ----------
    step : float
        Radians from one pixel to the next.
    centre : (2,) float
        Of the middle pixel, in radians east and north of the patch's centre.
    spectra : (term, band) float
    """

    def __init__(self, patch: Patch, sky: Gaussians, vis: np.ndarray, noise: float, depth: float) -> None:
        self.step, uv = STEP / patch.longest, patch.transform.uv
        self._envelope, self.centre, peak = _envelope(patch, sky, noise, self.step)
        share = min(1.0, depth * noise / (peak * np.sqrt(patch.weight.sum())))
        self._shape, self._weight = self._envelope.shape, (patch.weight / noise**2).astype(np.float32)
        lengths = np.hypot(fft.fftfreq(self._shape[0], self.step)[:, None], fft.rfftfreq(self._shape[1], self.step))
        power = _power(np.hypot(*uv.T), vis, lengths, 1 / (self.step * max(self._shape)))
        self._root = (share * np.sqrt(power / np.sum(self._envelope**2))).astype(np.float32)
        mean, terms = patch.search.mean_spectrum(sky) @ patch.transform.polynomials, patch.terms
        self.spectra = np.array(
            [mean * (INDEX_SCATTER * patch.coordinate) ** k / math.factorial(k) for k in range(terms)]
        )
        self._factors = (self.spectra[:, patch.transform.band] * np.exp(2j * np.pi * uv @ self.centre)).astype("c8")
        self._gridder = gridder((uv * self.step).astype(np.float32), self._shape, 1e-4)
        self._preconditioner = self._inverse_density(uv)

    def nothing(self) -> np.ndarray:
        return np.zeros((len(self.spectra), *self._shape), np.float32)

    def images(self, white: np.ndarray) -> np.ndarray:
        """Give the planes that multiply `spectra`, in Jy/pixel."""
        return self._envelope * fft.irfft2(self._root * fft.rfft2(white), self._shape)

    def predict(self, white: np.ndarray) -> np.ndarray:
        planes = self.images(white).astype(np.complex64)
        parts = (self._gridder.u2nu(grid=x, forward=False) * f for x, f in zip(planes, self._factors, strict=True))
        return sum(parts, np.zeros(len(self._weight), np.complex64))

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """Give the gradient that some residuals exert on `white`."""
        conjugate = self._weight * values.conj()
        planes = np.stack([self._gridder.nu2u(points=conjugate * each, forward=False).real for each in self._factors])
        return fft.irfft2(self._root * fft.rfft2(self._envelope * planes), self._shape)

    def solve(
        self, white: np.ndarray, residual: np.ndarray, leftover: Callable[[np.ndarray], np.ndarray], steps: int
    ) -> np.ndarray:
        """Give the change of `white` that best explains a residual.

        `leftover` gives what other unknowns, such as gains, leave of any visibilities. `residual` has been through it.
        """
        change, gradient = np.zeros_like(white), self.adjoint(residual) - white
        direction, promise = np.zeros_like(white), 1.0
        for _ in range(steps):
            scaled = fft.irfft2((self._preconditioner * fft.rfft2(gradient)).sum(axis=1), self._shape)
            earlier, promise = promise, float(np.sum(gradient * scaled, dtype=float))
            if promise < SETTLED:
                break
            direction = scaled + np.float32(promise / earlier) * direction
            curved = self.adjoint(leftover(self.predict(direction))) + direction
            length = np.float32(promise / np.sum(direction * curved, dtype=float))
            change, gradient = change + length * direction, gradient - length * curved
        return change

    def _inverse_density(self, uv: np.ndarray) -> np.ndarray:
        """Invert the normal matrix as if it were diagonal in the uv plane: the weights, smoothed by the envelope."""
        double, terms = tuple(2 * size for size in self._shape), len(self.spectra)
        overlap = fft.irfft2(np.abs(fft.rfft2(self._envelope.astype(float), double)) ** 2, double)
        plan = gridder(uv * self.step, double, 1e-8, fft_order=True)
        density = np.empty((*self._root.shape, terms, terms))
        for one, other in zip(*np.triu_indices(terms), strict=True):
            weight = self._weight * (self._factors[one] * self._factors[other].conj()).real
            psf = plan.nu2u(points=weight.astype(complex), forward=True).real
            density[..., one, other] = density[..., other, one] = fft.rfft2(psf * overlap).real[::2, ::2]
        values, modes = np.linalg.eigh(density * (self._root**2 / self._envelope.size)[..., None, None])
        inverse = modes / (1 + values.clip(0))[..., None, :] @ modes.swapaxes(2, 3)
        return np.ascontiguousarray(inverse.transpose(2, 3, 0, 1), np.float32)


def _envelope(patch: Patch, sky: Gaussians, noise: float, step: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Give the envelope on the smallest grid that holds it, the centre of that grid, and the sky's peak."""
    beam = patch.resolution / step
    shape = 2 * (patch.half / step + 3 * beam).astype(int)
    brightness = patch.search.brightness(sky, step, shape, patch.resolution)
    level = np.sqrt(ndimage.gaussian_filter(brightness**2, 0.7 * beam))
    support = patch.search.support(sky, noise, step, shape) | (level == level.max())
    soft = ndimage.gaussian_filter(support.astype(float), 2 * beam / FWHM_PER_SIGMA, mode="constant")
    inside = patch.room((np.moveaxis(np.indices(shape), 0, -1) - shape // 2) * step) > 0
    envelope = ((level / level.max()) ** CONTRAST + FLOOR) * soft * (inside | (level == level.max()))
    window = ndimage.find_objects((soft > 0.02 * soft.max()).astype(np.int8))[0]
    size = [2 * fft.next_fast_len(int(0.55 * (each.stop - each.start)) + 1, real=True) for each in window]
    part = envelope[window]
    before = [(whole - own) // 2 for whole, own in zip(size, part.shape, strict=True)]
    padded = np.zeros(size, np.float32)
    padded[before[0] : before[0] + part.shape[0], before[1] : before[1] + part.shape[1]] = part
    middle = np.array([each.start for each in window]) - before + np.array(size) // 2
    return padded, (middle - shape // 2) * step, float(brightness.max())


def _power(length: np.ndarray, vis: np.ndarray, wanted: np.ndarray, shortest: float) -> np.ndarray:
    """Give the mean power of some visibilities at other lengths of baseline."""
    ring = (np.log(np.maximum(length / shortest, 1)) / RING).astype(int)
    count = np.bincount(ring)
    radius, power = (np.bincount(ring, each)[count > 0] / count[count > 0] for each in (length, np.abs(vis) ** 2))
    logarithm = np.interp(np.log(np.maximum(wanted, shortest / 2)), np.log(radius + 1e-9), np.log(power + 1e-60))
    return np.exp(logarithm)
