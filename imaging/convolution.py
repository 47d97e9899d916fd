"""Convolutions: by FFT for whole images, and by stamps for scattered pixels."""

import math

import numpy as np

from selfcal_jit import REORDER, kernel

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
STAMP_RADIUS = 1.5  # in FWHM: a Gaussian has fallen to 0.2% there


class Convolver:
    """Convolution of images with one centred pattern.

    Parameters
    ----------
    pattern : (y, x) float
        Centred on ``[y // 2, x // 2]``. Its precision is that of the results.
    period : int
        Side of the transforms. Flux wraps round unless this is at least the image's side plus the pattern's radius.
    """

    def __init__(self, pattern: np.ndarray, period: int, *, threads: int = 1) -> None:
        self._period, self._threads, self._dtype = period, threads, pattern.dtype
        padded = np.zeros((period, period), pattern.dtype)
        padded[: pattern.shape[0], : pattern.shape[1]] = pattern
        self.spectrum = self._forward(np.roll(padded, (-(pattern.shape[0] // 2), -(pattern.shape[1] // 2)), (0, 1)))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        from ducc0 import fft

        height, width = image.shape
        spectrum = self._forward(image)
        spectrum *= self.spectrum
        fft.c2c(spectrum, axes=(0,), forward=False, inorm=2, out=spectrum, nthreads=self._threads)
        rows = fft.c2r(
            spectrum[:height], axes=(1,), lastsize=self._period, forward=False, inorm=2, nthreads=self._threads
        )
        return rows[:, :width]

    def _forward(self, image: np.ndarray) -> np.ndarray:
        """One axis at a time, so that the rows of padding are never transformed."""
        from ducc0 import fft

        rows = np.zeros((len(image), self._period), self._dtype)
        rows[:, : image.shape[1]] = image
        spectrum = np.zeros((self._period, self._period // 2 + 1), np.result_type(self._dtype, np.complex64))
        fft.r2c(rows, axes=(1,), out=spectrum[: len(image)], nthreads=self._threads)
        return fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=self._threads)


def fast_period(minimum: int) -> int:
    """The least length from `minimum` up that transforms quickly."""
    from ducc0 import fft

    return fft.good_size(minimum, True)


def gaussian_stamp(fwhm: float) -> np.ndarray:
    """A circular Gaussian of unit sum and a FWHM in pixels, cut to a disc; a single pixel for zero width."""
    if fwhm == 0:
        return np.ones((1, 1), np.float32)
    squared = _squared_radii(math.ceil(STAMP_RADIUS * fwhm))
    stamp = np.exp(-0.5 * squared * (FWHM_PER_SIGMA / fwhm) ** 2) * (squared <= squared[0].min())
    return (stamp / stamp.sum()).astype(np.float32)


def add_stamps(image: np.ndarray, pixels: np.ndarray, values: np.ndarray, stamp: np.ndarray) -> None:
    """Add `values` times a centred stamp of odd side at the flat indices `pixels` of a float32 image."""
    _add_stamps(image, pixels.astype(np.int64), values.astype(np.float32), stamp.astype(np.float32))


def dilate(shape: tuple[int, ...], pixels: np.ndarray, radius: float) -> np.ndarray:
    """A mask of everything within `radius` of the flat indices `pixels`."""
    count = np.zeros(shape, np.float32)
    add_stamps(count, pixels, np.ones(len(pixels)), _squared_radii(int(radius)) <= radius**2)
    return count > 0


def _squared_radii(radius: int) -> np.ndarray:
    offset = np.arange(-radius, radius + 1) ** 2
    return offset[:, None] + offset


@kernel(fastmath=REORDER)
def _add_stamps(image: np.ndarray, pixels: np.ndarray, values: np.ndarray, stamp: np.ndarray) -> None:
    height, width = image.shape
    side = len(stamp)
    for index in range(len(pixels)):
        bottom, left = pixels[index] // width - side // 2, pixels[index] % width - side // 2
        for y in range(max(0, -bottom), min(side, height - bottom)):
            for x in range(max(0, -left), min(side, width - left)):
                image[bottom + y, left + x] += values[index] * stamp[y, x]
