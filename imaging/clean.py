"""The minor cycles of CLEAN, with one shape of component or several.

Each cycle picks the shape that explains the most, and CLEANs a short list of its pixels with exact PSF values between
them (Clark 1980, A&A 89, 377). One FFT then brings the whole residual up to date. Gaussians of several widths give
multiscale CLEAN (after Offringa & Smirnov 2017, MNRAS 471, 301), and a second plane gives a spectral slope.
"""

import math
from dataclasses import dataclass

import numpy as np

from imaging.convolution import STAMP_RADIUS, Convolver, add_stamps, dilate, gaussian_stamp
from imaging.noise import Background, background
from imaging.response import Response
from imaging.settings import Deconvolution
from selfcal_jit import REORDER, kernel

CYCLE_DEPTH = 0.25  # a cycle lowers its peak to this share...
SHARED_CYCLE_DEPTH = 0.6  # ...or to this, where other shapes wait for their turn
MAX_ACTIVE = 8000  # pixels in a cycle's list
MAX_CYCLES = 1000
MASK_RADIUS = 1.0  # in beams, about a significant peak
MIN_MASK_RADIUS = 3.0  # pixels
BRIGHT = 10.0  # times the threshold: relaxed positivity starts here
REFIT_CONTRAST = 20.0  # times the residual peak, and...
REFIT_DEPTH = 50.0  # ...times the threshold: the surroundings of such a pixel are fitted together
REFIT_RADIUS = 3.0  # pixels
REFIT_RIDGE = 0.1  # times the depth to which the PSF is trusted
REFIT_SHARE = 0.03  # of the brightness about a pixel: the error that CLEAN leaves in it
MIN_RIDGE = 3e-4  # well above the error of a PSF in single precision
MAX_REFITTED_PEAKS = 24
FIRST_SCALE = 1.5  # beams
WIDEST_SCALE = 1 / 6  # of the image
SCALE_BIAS = 0.9  # per step in scale: a wide component on a narrow source is the harder mistake to undo
MIN_SCALE_RESPONSE = 1e-3  # a shape that the array resolves out further than this cannot be measured
PRECISION = 1e-6  # of the brightest pixel: the noise that rounding gives to data that have none
SLOPE_SIGMA = 3.0
SETTLED = 1.1  # the rms moves a little with every cycle, so a peak this near the threshold has reached it


class Shape:
    """One kind of component, scaled so that its response to itself is one, and where it has been put so far."""

    def __init__(self, response: Response, term: int, fwhm: float, bias: float, allowed: np.ndarray) -> None:
        size = response.size
        stamp, psf = gaussian_stamp(fwhm), response.psf[2 * term]
        self.allowed = allowed
        self._smooth = None
        if fwhm > 0:
            twice = Convolver(stamp, 2 * size, threads=response.threads)
            psf = twice(twice(psf))
            self._smooth = Convolver(stamp, size, threads=response.threads)
            self.allowed = allowed & _interior(size, len(stamp) // 2)
        peak = max(float(psf[size, size]), 1e-30)
        self.term, self.bias = term, bias
        self.visible = peak / response.psf[2 * term, size, size] > MIN_SCALE_RESPONSE
        self.norm = 1 / math.sqrt(peak)
        self.stamp = stamp * self.norm
        self.psf = np.ascontiguousarray(psf if peak == 1 else psf / peak).ravel()
        self.radius = max(MIN_MASK_RADIUS, MASK_RADIUS * response.beam_width, fwhm / 2)
        self.amount = np.zeros((size, size), np.float32)
        self.mask = np.zeros((size, size), bool)

    def view(self, residual: np.ndarray) -> np.ndarray:
        """The best amount of this shape at each pixel, taken alone; its noise is about that of the image."""
        plane = residual[self.term] if self._smooth is None else self._smooth(residual[self.term])
        return (plane if self.norm == 1 else plane * self.norm).ravel()


@dataclass(frozen=True)
class Candidates:
    """The pixels at which a shape may be added or removed."""

    shape: Shape
    pixels: np.ndarray
    value: np.ndarray
    upper: np.ndarray  # the value above which a pixel may gain
    free: np.ndarray  # whether it may go below zero
    floor: float

    @property
    def urgency(self) -> np.ndarray:
        """The size of each value that is out of bounds, otherwise zero."""
        may_fall = self.free | (self.shape.amount.ravel()[self.pixels] > 0)
        return np.abs(self.value) * ((self.value > self.upper) | (may_fall & (self.value < -self.floor)))


class Clean:
    """A model, (term, size, size), that CLEAN improves from one major cycle to the next."""

    def __init__(self, response: Response, settings: Deconvolution, start: np.ndarray, allowed: np.ndarray) -> None:
        self._response, self._settings, self._model = response, settings, start.copy()
        self._shapes: list[Shape] = []
        for index, fwhm in enumerate(_scales(response, settings)):
            shapes = [Shape(response, term, fwhm, SCALE_BIAS**index, allowed) for term in range(response.terms)]
            for shape in shapes:
                shape.mask = shapes[0].mask  # a slope is fitted only where there is flux
            self._shapes += shapes if shapes[0].visible else []
        self._points = self._shapes[0]
        self._points.amount = self._model[0]  # so points can take back what any shape put there
        self._fresh = True
        self.iterations = 0

    @property
    def model(self) -> np.ndarray:
        return self._model.copy()

    @property
    def mask(self) -> np.ndarray:
        """Where flux has been allowed."""
        if self._settings.mask_sigma == 0:
            return self._points.allowed
        mask = self._points.mask.copy()
        for shape in self._shapes[self._response.terms :: self._response.terms]:
            mask |= dilate(mask.shape, np.flatnonzero(shape.amount > 0), len(shape.stamp) / (2 * STAMP_RADIUS))
        return mask & self._points.allowed

    def reduce(self, residual: np.ndarray, depth: float) -> bool:
        """Update the model and the residual until the peak has fallen to `depth` of what it was.

        Returns whether the threshold was reached instead.
        """
        limit = None
        for _ in range(MAX_CYCLES):
            noise = self._noise(residual)
            if self._fresh:
                self._mask_start(noise.rms)
            found = [self._candidates(shape, residual, noise) for shape in self._shapes]
            peaks = [float(each.urgency.max(initial=0)) for each in found]
            due = [
                peak * each.shape.bias * (peak > SETTLED * each.floor) for each, peak in zip(found, peaks, strict=True)
            ]
            if max(due) == 0:
                return True
            limit = depth * max(peaks) if limit is None else limit
            if max(peaks) <= limit or self.iterations >= self._settings.max_iterations:
                break
            best = int(np.argmax(due))
            share = CYCLE_DEPTH if len(self._shapes) == 1 else SHARED_CYCLE_DEPTH
            stop = max(share * peaks[best], min(limit, peaks[best]) / SETTLED)
            self._cycle(found[best], residual, stop, noise.level(self._settings.mask_sigma))
            if found[best].shape is self._points and self._settings.positivity != "strict":
                level = max(REFIT_CONTRAST * stop, REFIT_DEPTH * found[best].floor)
                self._refit(residual, level, max(REFIT_RIDGE * depth, MIN_RIDGE))
        return False

    def _noise(self, residual: np.ndarray) -> Background:
        noise = background(residual[0])
        if self.iterations == 0:
            # With few baselines the sidelobes of the first source can pass for noise and hide it.
            pixel = int(np.argmax(residual[0] * self._points.allowed))
            noise = min(noise, background(residual[0] - residual[0].flat[pixel] * self._response.shifted(pixel)))
        return noise._replace(rms=max(noise.rms, PRECISION * float(self._model[0].max())))

    def _mask_start(self, rms: float) -> None:
        """Open the mask about those parts of the start model that are significant."""
        self._fresh = False
        amount = self._points.amount
        pixels = np.flatnonzero(amount > 0)
        restored = self._blurred(pixels, min(self._response.beam.minor, len(amount) / 8))
        significant = pixels[restored > 0.5 * self._settings.mask_sigma * rms]
        self._points.mask |= dilate(amount.shape, significant, self._points.radius)

    def _blurred(self, pixels: np.ndarray, fwhm: float) -> np.ndarray:
        """The model at these pixels, after their flux is convolved with a Gaussian of unit peak."""
        amount, stamp = self._points.amount, gaussian_stamp(fwhm)
        image = np.zeros_like(amount)
        add_stamps(image, pixels, amount.ravel()[pixels], stamp / stamp.max())
        return image.ravel()[pixels]

    def _candidates(self, shape: Shape, residual: np.ndarray, noise: Background) -> Candidates:
        settings = self._settings
        view, amount, mask = shape.view(residual), shape.amount.ravel(), shape.mask.ravel()
        floor = settings.floor(noise.rms)
        if shape.term > 0:
            pixels = np.flatnonzero(mask & shape.allowed.ravel())
            floor = max(floor, SLOPE_SIGMA * noise.rms)
            return Candidates(
                shape, pixels, view[pixels], np.full(len(pixels), floor), np.ones(len(pixels), bool), floor
            )

        seed = max(floor, noise.level(settings.mask_sigma))
        height = np.abs(view) if settings.positivity == "off" else view
        outstanding = height > seed
        if shape is not self._points:
            # Errors on short baselines are large-scale noise. Away from known emission a blob must rise above that too.
            known = np.logical_or.reduce([each.mask for each in self._shapes]).ravel()
            outstanding &= known | (
                height > background(self._response.blanked(view.reshape(shape.mask.shape))).level(settings.mask_sigma)
            )
        pixels = np.flatnonzero((outstanding | mask) & shape.allowed.ravel() | (amount > 0))
        value, inside = view[pixels], mask[pixels]
        may_gain = shape.allowed.ravel()[pixels] & (inside | outstanding[pixels] | (shape is self._points))
        upper = np.where(may_gain, np.where(inside, floor, seed), np.inf)
        free = np.zeros(len(pixels), bool)
        if settings.positivity == "off":
            free = inside | outstanding[pixels]
        elif settings.positivity == "relaxed" and shape is self._points:
            bright = pixels[amount[pixels] > BRIGHT * floor]
            free = dilate(shape.mask.shape, bright, shape.radius).ravel()[pixels]
        return Candidates(shape, pixels, value, upper, free & (upper < np.inf), floor)

    def _cycle(self, found: Candidates, residual: np.ndarray, stop: float, significant: float) -> None:
        shape, size = found.shape, self._response.size
        keep = np.arange(len(found.pixels))
        if len(keep) > MAX_ACTIVE:
            rank = found.urgency + np.abs(found.value) * (found.free | (found.value > 0))
            keep = np.sort(np.argpartition(rank, -MAX_ACTIVE)[-MAX_ACTIVE:])
        pixels, value = found.pixels[keep], found.value[keep]
        before = shape.amount.ravel()[pixels]
        amount, stop = before.astype(np.float64), max(stop, found.floor)
        self.iterations += _clean_pixels(
            (pixels + pixels // size * size).astype(np.int32),
            value.astype(np.float32),
            amount,
            np.maximum(found.upper[keep], stop).astype(np.float32),
            np.where(found.free[keep] | (before > 0), -stop, -np.inf).astype(np.float32),
            found.free[keep],
            shape.psf,
            2 * size * size + size,
            stop,
            self._settings.gain,
            int(self._settings.max_iterations - self.iterations),
        )
        step = amount.astype(np.float32) - before
        moved = step != 0
        change = np.zeros((size, size), np.float32)
        add_stamps(change, pixels[moved], step[moved], shape.stamp)
        if shape is not self._points:
            shape.amount.ravel()[pixels] = amount
            if shape.term == 0 and self._settings.positivity != "off":
                np.maximum(change, -np.maximum(self._model[0], 0), out=change)
        self._model[shape.term] += change
        self._response.subtract(residual, shape.term, change)
        if shape.term == 0:
            shape.mask |= dilate(change.shape, pixels[moved & (np.abs(value) > significant)], shape.radius)

    def _refit(self, residual: np.ndarray, level: float, ridge: float) -> None:
        """Fit the pixels about those brighter than `level` all at once, by damped least squares.

        One pixel at a time, a point between pixels is fitted by ever wider rings of alternating sign, which limits the
        dynamic range to a few thousand. A few dozen pixels fitted together leave nothing to spread.

        The data hardly see a ripple finer than the beam, so a free fit would spend much flux on one to explain a little
        noise. Each pixel is therefore expected to change by only a small share of the brightness about it.
        """
        points, size = self._points, self._response.size
        amount = points.amount.ravel()
        bright = np.flatnonzero(amount > level)
        if not len(bright) or self.iterations >= self._settings.max_iterations:
            return
        bright = bright[np.argsort(amount[bright])[-MAX_REFITTED_PEAKS:]]
        pixels = np.flatnonzero(dilate((size, size), bright, REFIT_RADIUS) & points.allowed)
        offset = pixels + pixels // size * size
        gram = points.psf[2 * size * size + size + offset[:, None] - offset]
        rms, brightness = self._noise(residual).rms, self._blurred(pixels, REFIT_RADIUS)
        damping = ridge + (rms / (REFIT_SHARE * np.maximum(brightness, rms, dtype=np.float64))) ** 2
        change = np.zeros((size, size), np.float32)
        change.ravel()[pixels] = np.linalg.solve(gram + np.diag(damping), residual[0].ravel()[pixels])
        points.amount += change
        self._response.subtract(residual, 0, change)


def _scales(response: Response, settings: Deconvolution) -> list[float]:
    """FWHM in pixels of each shape, points first."""
    widest = WIDEST_SCALE * response.size
    if settings.method == "clean":
        return [0.0]
    wanted = settings.scales or [FIRST_SCALE * response.beam_width * 2**step for step in range(6)]
    return [0.0, *sorted({scale for scale in wanted if 0 < scale <= widest})]


def _interior(size: int, margin: int) -> np.ndarray:
    inside = np.zeros((size, size), bool)
    inside[margin : size - margin, margin : size - margin] = True
    return inside


@kernel(fastmath=REORDER)
def _clean_pixels(
    offset: np.ndarray,
    value: np.ndarray,
    amount: np.ndarray,
    upper: np.ndarray,
    lower: np.ndarray,
    free: np.ndarray,
    psf: np.ndarray,
    centre: int,
    stop: float,
    gain: float,
    budget: int,
) -> int:
    """CLEAN until every value is between its bounds, and return the number of iterations.

    Pixel i sees a component at pixel j as ``psf[centre + offset[i] - offset[j]]``. Unless `free`, a pixel can give
    back only what it holds, so its lower bound is minus infinity while it is empty and ``-stop`` otherwise.
    """
    step, origin = np.float32(0), centre - offset[0]
    for iteration in range(budget):
        best, peak = -1, np.float32(0)
        for index in range(len(value)):
            now = value[index] - step * psf[np.uint64(origin + offset[index])]
            value[index] = now
            if abs(now) > peak and (now > upper[index] or now < lower[index]):
                best, peak = index, abs(now)
        if best < 0:
            return iteration
        change = gain * value[best]
        if not free[best]:
            change = max(change, -max(amount[best], 0.0))
            lower[best] = -stop if amount[best] + change > 0 else -np.inf
        amount[best] += change
        step, origin = np.float32(change), centre - offset[best]
    return budget
