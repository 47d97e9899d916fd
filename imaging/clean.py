"""The minor cycles of CLEAN, with one width of component or several, and one spectral term or several.

Each cycle CLEANs a short list of candidates with tabulated PSF values between them (Clark 1980, A&A 89, 377). One FFT
then brings the whole residual up to date. Gaussians of several widths compete in one list, which gives multiscale
CLEAN (Cornwell 2008, IEEE JSTSP 2, 793). A new component takes the spectrum of the model as a whole, and departs from
it only where the residual of a spectral term is significant.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imaging.components import CleanComponents
from imaging.convolution import STAMP_RADIUS, add_stamps, dilate, gaussian_stamp
from imaging.jit.threads import in_order
from imaging.noise import Background, background
from imaging.response import Response
from imaging.scales import Scale, artefact_level, choose_scales, clean_list
from imaging.settings import Deconvolution

CYCLE_DEPTH = 0.08  # a cycle lowers its peak to this share...
CROWDED_DEPTH = 0.25  # ...or to this, if its list cannot hold all the candidates or bright points stay on pixels
TERM_LEAKAGE = 0.3  # of the peak in one spectral term: what it can put into another
MAX_ACTIVE = 6000  # candidates in a cycle's list
MAX_CYCLES = 100
THREADED_PIXELS = 2**19  # a smaller image is searched before threads could start
MASK_RADIUS = 1.0  # in beams, about a significant peak
MIN_MASK_RADIUS = 3.0  # pixels
RUNAWAY = 100.0  # times the residual's peak: so large a step shows that the PSF is too poor to go on with
BRIGHT = 10.0  # times the threshold: relaxed positivity starts here
REFIT_CONTRAST = 20.0  # times the residual peak, and...
REFIT_DEPTH = 50.0  # ...times the threshold: the surroundings of such a pixel are fitted together
REFIT_RADIUS = 3.0  # pixels
REFIT_RIDGE = 0.1  # times the depth to which the PSF is trusted
REFIT_SHARE = 0.03  # of the brightness about a pixel: the error that CLEAN leaves in it
MIN_RIDGE = 3e-4  # well above the error of a PSF in single precision
MAX_REFITTED_PEAKS = 24
LENT = 0.2  # of the brightness: neighbours on a lattice overlap, and must not take back much more than is there
NEGLIGIBLE = 1e-3  # of the threshold: a flux too small to be worth taking back
HIGHEST_ARTEFACT = 0.05  # of the brightest emission: a deeper hole is the bowl about flux that is still to be cleaned
LOW_SIDELOBES = 0.03  # rms: with higher ones a source's own sidelobes could pass for artefacts
NEAR_SOURCE = 2.0  # artefacts are this much higher on a bright source than in the blank sky round it
PRECISION = 1e-6  # of the brightest pixel: the noise that rounding gives to data that have none
TERM_SIGMA = 4.0
SETTLED = 1.1  # the rms moves a little with every cycle, so a peak this near the threshold has reached it


@dataclass(frozen=True)
class Candidates:
    """The places at which one scale may be added or removed."""

    scale: Scale
    places: np.ndarray
    value: np.ndarray
    upper: np.ndarray  # the value above which a place may gain
    held: np.ndarray  # what it may give back
    free: np.ndarray  # whether it may give back any amount
    floor: float

    def __getitem__(self, which: np.ndarray) -> "Candidates":
        arrays = self.places, self.value, self.upper, self.held, self.free
        return Candidates(self.scale, *(each[which] for each in arrays), self.floor)  # type: ignore[call-arg]

    @property
    def due(self) -> bool:
        """Whether any value is well out of bounds."""
        return bool((self.urgency > SETTLED * np.where((self.value > 0) | self.free, self.upper, self.floor)).any())

    @cached_property
    def urgency(self) -> np.ndarray:
        """The size of each value that is out of bounds, otherwise zero."""
        falls = np.where(self.free, self.value < -self.upper, (self.held > 0) & (self.value < -self.floor))
        return np.abs(self.value) * ((self.value > self.upper) | falls)


class Clean:
    """Components that CLEAN improves from one major cycle to the next.

    Flux is added only where `allowed`. Where `signed`, it may be negative, to correct flux that is modelled otherwise,
    and which peaks at `brightest`.
    """

    def __init__(
        self,
        response: Response,
        settings: Deconvolution,
        start: CleanComponents,
        allowed: np.ndarray,
        signed: np.ndarray | None = None,
        brightest: float = 0.0,
    ) -> None:
        self._brightest = brightest
        self._response, self._settings, self._allowed = response, settings, allowed
        self._scales = choose_scales(response, settings, np.unique(start.width))
        self._points = self._scales[0]
        coefficients = start.flux @ np.linalg.inv(response.polynomials)
        clearance = _clearance(allowed) if settings.method == "auto" and not allowed.all() else None
        for scale in self._scales:
            own = start.width == scale.fwhm
            y, x = np.divmod(start.pixel[own], start.size)
            scale.amount[:, y // scale.step * scale.side + x // scale.step] = coefficients[own].T
            margin = math.ceil(STAMP_RADIUS * scale.fwhm)
            scale.allowed = _inset(scale, allowed if clearance is None else clearance > margin, margin)
            if signed is not None and settings.positivity != "strict":
                scale.signed = _spanning(scale, signed)
        self._total = start.with_flux(coefficients).plane(0)
        self._fresh = True
        self.iterations = 0

    @property
    def components(self) -> CleanComponents:
        places = [np.flatnonzero(scale.amount.any(axis=0)) for scale in self._scales]
        found = self._gather(
            [(each, own, each.amount[:, own].T) for each, own in zip(self._scales, places, strict=True)]
        )
        return found.with_flux(found.flux @ self._response.polynomials)

    @property
    def mask(self) -> np.ndarray:
        """Where flux has been allowed."""
        if self._settings.mask_sigma == 0:
            return self._allowed
        mask = self._points.mask.copy()
        for scale in self._scales[1:]:
            y, x = scale.pixels(np.flatnonzero(scale.amount[0] > 0))
            dilate(mask.shape, y * len(mask) + x, scale.fwhm, mask)
        return mask & self._allowed

    def reduce(self, residual: np.ndarray, depth: float) -> bool:
        """Update the components and the residual until the peak has fallen to `depth` of what it was.

        Returns whether the threshold was reached instead.
        """
        limit, settings = None, self._settings
        for _ in range(MAX_CYCLES):
            noise = self._noise(residual)
            if self._fresh:
                self._mask_start(noise.rms)
            found = [self._candidates(term, residual, noise) for term in range(len(residual))]
            peaks = np.array([max((each.urgency.max(initial=0) for each in own), default=0) for own in found], float)
            peaks *= [any(each.due for each in own) for own in found]
            if not peaks.any():
                return True
            limit = depth * peaks.max() if limit is None else limit
            if peaks.max() <= limit or self.iterations >= settings.max_iterations:
                break
            term = int(np.argmax(peaks))
            crowded = (
                sum(np.count_nonzero(each.urgency > CYCLE_DEPTH * peaks[term]) for each in found[term]) > MAX_ACTIVE
            )
            share = CROWDED_DEPTH if crowded or settings.method != "auto" else CYCLE_DEPTH
            leakage = TERM_LEAKAGE * np.delete(peaks, term).max(initial=0)
            stop = max(share * peaks[term], leakage, limit / SETTLED, found[term][0].floor)
            before = self.iterations
            self._cycle(term, found[term], residual, stop, noise.level(settings.mask_sigma))
            if self.iterations == before:
                break
            if term == 0 and settings.positivity != "strict":
                level = max(REFIT_CONTRAST * stop, REFIT_DEPTH * found[0][0].floor)
                self._refit(residual, level, max(REFIT_RIDGE * depth, MIN_RIDGE))
            if term == 0 and len(residual) > 1:
                self._fit_common_spectrum(residual, noise.rms)
        return False

    def _noise(self, residual: np.ndarray) -> Background:
        noise = background(residual[0])
        if self.iterations == 0:
            # With few baselines the sidelobes of the first source can pass for noise and hide it.
            pixel = int(np.argmax(residual[0] * self._allowed))
            noise = min(noise, background(residual[0] - residual[0].flat[pixel] * self._response.shifted(pixel)))
        return noise._replace(rms=max(noise.rms, PRECISION * float(self._total.max())))

    def _mask_start(self, rms: float) -> None:
        """Open the masks about those parts of the start model that are significant."""
        self._fresh, beam = False, min(self._response.beam.minor, self._response.size / 8)
        for scale in self._scales:
            places, width = np.flatnonzero(scale.amount[0] > 0), math.hypot(beam, math.sqrt(2) * scale.fwhm)
            seen = _blurred(scale, places, width / scale.step) / scale.norm[0]
            self._open(scale, places[seen > 0.5 * self._settings.mask_sigma * rms])

    def _radius(self, scale: Scale) -> float:
        return max(MIN_MASK_RADIUS, MASK_RADIUS * self._response.beam_width, scale.fwhm / 2) / scale.step

    def _open(self, scale: Scale, places: np.ndarray) -> None:
        dilate(scale.mask.shape, places, self._radius(scale), scale.mask)

    def _candidates(self, term: int, residual: np.ndarray, noise: Background) -> list[Candidates]:
        if term == 0:
            threads = self._response.threads if residual[0].size > THREADED_PIXELS else 1
            return list(in_order(lambda scale: self._for_flux(scale, residual[0], noise), self._scales, threads))
        plane = np.tensordot(self._response.polynomials[term].astype(np.float32), residual, 1)
        floor, found = max(self._settings.floor(noise.rms), TERM_SIGMA * noise.rms), []
        for scale in self._scales:
            if len(places := np.flatnonzero(scale.amount[0] > 0)):
                value, ones = scale.view(plane, term).ravel()[places], np.ones(len(places))
                found.append(Candidates(scale, places, value, floor * ones, 0 * ones, ones > 0, floor))
        return found

    def _for_flux(self, scale: Scale, plane: np.ndarray, noise: Background) -> Candidates:
        settings, image = self._settings, scale.view(plane, 0)
        view, amount, floor = image.ravel(), scale.amount[0], settings.floor(noise.rms)
        seed = max(floor, noise.level(settings.mask_sigma))
        places = np.flatnonzero((view > seed) | (view < -seed) | scale.mask.ravel() | (amount > 0))
        value, inside, held, (y, x) = view[places], scale.mask.ravel()[places], amount[places], scale.pixels(places)
        total, free = self._total[y, x], scale.signed[places] | (settings.positivity == "off")
        known = np.logical_or.reduce([each.mask[y // each.step, x // each.step] for each in self._scales])
        level, brightness = np.zeros(len(places)), total * self._response.beam.area
        if settings.method == "auto" and self._response.sidelobes < LOW_SIDELOBES:
            blank = ~(known | free) & (np.abs(brightness) < floor)
            level = artefact_level(self._response, scale, y, x, np.maximum(-value, 0) * blank)
            brightest = min(self._total.max() * self._response.beam.area, self._total.sum()) + plane.max()
            level = np.minimum(level, HIGHEST_ARTEFACT * max(brightest, self._brightest))
        outstanding = np.abs(value) > np.maximum(seed, level)
        if scale is self._points:
            # Points take back what wider scales put there, where that is enough to fill a hole.
            lending = (inside | outstanding) & ((brightness > -value) | (settings.positivity == "strict"))
            held = np.where(lending, np.maximum(total, held), held)
            held = np.minimum(held, total) if settings.positivity == "strict" else held
            if settings.positivity == "relaxed":
                free |= dilate(image.shape, places[held > BRIGHT * floor], self._radius(scale)).ravel()[places]
        elif len(places):
            # Errors on short baselines are large-scale noise. Away from known emission a blob must rise above that too.
            own_noise = background(self._response.blanked(image, scale.step))
            outstanding &= known | (np.abs(value) > own_noise.level(settings.mask_sigma))
            if settings.positivity != "strict":  # it can take back what wider scales put there
                held = np.maximum(held, LENT * scale.area * total * (outstanding & scale.allowed[places]))
        held = np.where(held > NEGLIGIBLE * floor, held, 0)
        may_gain = scale.allowed[places] & (inside | outstanding)
        upper = np.where(may_gain, np.maximum(np.where(inside, floor, seed), level), np.inf)
        upper = np.where(free, np.maximum(upper, NEAR_SOURCE * level), upper)
        free &= may_gain & ((np.abs(value) >= upper) | (level == 0))
        found = Candidates(scale, places, value, upper, held / scale.norm[0], free, floor)
        return found[free | (held > 0) | (may_gain & (inside | (value > 0)))]

    def _cycle(self, term: int, found: list[Candidates], residual: np.ndarray, stop: float, significant: float) -> None:
        ranks = [
            (each.urgency + np.abs(each.value) * (each.free | (each.value > 0))) * each.scale.bias for each in found
        ]
        if sum(map(len, ranks)) > MAX_ACTIVE:
            least = np.partition(np.concatenate(ranks), -MAX_ACTIVE)[-MAX_ACTIVE]
            found = [each[(rank >= least) & (rank > 0)] for each, rank in zip(found, ranks, strict=True)]
        found = [each for each in found if len(each.places)]
        value, upper, held, free = (
            np.concatenate([getattr(each, name) for each in found]) for name in ("value", "upper", "held", "free")
        )
        amount = held.astype(np.float64)
        upper = np.maximum(upper, stop)
        lower = np.where(free, -upper, np.where(held > 0, -stop, -np.inf))
        bounds = value.astype(np.float32), amount, upper.astype(np.float32), lower.astype(np.float32), free
        scales, places = [each.scale for each in found], [each.places for each in found]
        budget = int(self._settings.max_iterations - self.iterations)
        steps = clean_list(self._response, term, scales, places, bounds, stop, self._settings.gain, budget)
        if not np.abs(amount - held).max() < RUNAWAY * np.abs(value).max():
            return
        self.iterations += steps
        spectrum, changes = np.eye(len(residual))[term] if term else self._common_spectrum(), []
        for each, step in zip(found, np.split(amount - held, np.cumsum(list(map(len, places)))[:-1]), strict=True):
            moved = each[step != 0]
            changes.append((each.scale, moved.places, np.outer(step[step != 0] * each.scale.norm[term], spectrum)))
            if term == 0:
                self._open(each.scale, moved.places[np.abs(moved.value) > significant])
        self._add(changes, residual)
        if self._settings.positivity == "strict" and len(self._scales) > 1:
            self._restore_positivity(residual, stop)

    def _restore_positivity(self, residual: np.ndarray, stop: float) -> None:
        """Points and a wide component may each have taken back the same flux."""
        places = np.flatnonzero(self._total < -PRECISION * stop)
        if len(places):
            self._add(
                [(self._points, places, np.outer(-self._total.ravel()[places], self._common_spectrum()))], residual
            )

    def _add(self, changes: list[tuple[Scale, np.ndarray, np.ndarray]], residual: np.ndarray) -> None:
        """Add fluxes (place, orthonormal spectrum) to places of some scales, and take them out of the residual."""
        for scale, places, flux in changes:
            before = scale.amount[:, places]
            after = before + flux.T.astype(np.float32)
            after[:, np.abs(after[0]) < PRECISION * np.abs(before[0])] = 0
            scale.amount[:, places], flux[:] = after, (after - before).T
        change = self._gather(changes)
        self._total += (mean := change.plane(0))
        taylor = change.with_flux(change.flux @ self._response.polynomials)
        planes = {term: taylor.plane(term) for term in range(len(residual))} if len(residual) > 1 else {0: mean}
        self._response.subtract_planes(residual, planes)

    def _gather(self, parts: list[tuple[Scale, np.ndarray, np.ndarray]]) -> CleanComponents:
        y, x = np.hstack([scale.pixels(places) for scale, places, _ in parts])
        width = np.concatenate([np.full(len(places), scale.fwhm) for scale, places, _ in parts])
        flux = np.concatenate([flux for _, _, flux in parts], dtype=np.float64)
        return CleanComponents(self._response.size, y * self._response.size + x, width, flux)

    def _common_spectrum(self) -> np.ndarray:
        """The orthonormal coefficients of the whole model's spectrum, for a mean flux of one."""
        if self._response.terms == 1:
            return np.ones(1)
        total = np.sum([scale.amount.sum(axis=1, dtype=np.float64) for scale in self._scales], axis=0)
        return np.clip(total / total[0], -1, 1) if total[0] > 0 else np.eye(self._response.terms)[0]

    def _fit_common_spectrum(self, residual: np.ndarray, rms: float) -> None:
        """Tilt the spectra of all the components alike. Together they measure what none can alone."""
        polynomials, order = self._response.polynomials, np.arange(len(residual))
        normal = polynomials @ self._response.overlaps(self._total)[np.add.outer(order, order)] @ polynomials.T
        if not np.linalg.eigvalsh(normal)[0] > 1e-4 * normal[0, 0] > 0:
            return
        pull = polynomials @ np.einsum("tyx,yx->ty", residual, self._total).sum(axis=1, dtype=np.float64)
        step, now = np.linalg.solve(normal, pull), self._common_spectrum()
        tilt = (now + step) / max(1 + step[0], 0.5) - now
        tilt[0] = 0
        if tilt @ normal @ tilt > (TERM_SIGMA * rms) ** 2:
            places = [np.flatnonzero(scale.amount[0]) for scale in self._scales]
            pairs = zip(self._scales, places, strict=True)
            self._add([(scale, own, np.outer(scale.amount[0, own], tilt)) for scale, own in pairs], residual)

    def _refit(self, residual: np.ndarray, level: float, ridge: float) -> None:
        """Fit the pixels about those brighter than `level` all at once, by damped least squares.

        One pixel at a time, a point between pixels is fitted by ever wider rings of alternating sign, which limits the
        dynamic range to a few thousand. A few dozen pixels fitted together leave nothing to spread.

        The data hardly see a ripple finer than the beam, so a free fit would spend much flux on one to explain a little
        noise. Each pixel is therefore expected to change by only a small share of the brightness about it.
        """
        size, amount = self._response.size, self._points.amount[0]
        bright = np.flatnonzero(amount > level)
        if not len(bright) or self.iterations >= self._settings.max_iterations:
            return
        bright = bright[np.argsort(amount[bright])[-MAX_REFITTED_PEAKS:]]
        pixels = np.flatnonzero(dilate((size, size), bright, REFIT_RADIUS) & self._allowed)
        rms, brightness = self._noise(residual).rms, _blurred(self._points, pixels, REFIT_RADIUS)
        damping = ridge + (rms / (REFIT_SHARE * np.maximum(brightness, rms, dtype=np.float64))) ** 2
        change = np.linalg.solve(self._response.between(pixels) + np.diag(damping), residual[0].ravel()[pixels])
        self._add([(self._points, pixels, np.outer(change, self._common_spectrum()))], residual)


def _blurred(scale: Scale, places: np.ndarray, fwhm: float) -> np.ndarray:
    """The flux of one scale at these places, after it is convolved with a Gaussian of unit peak."""
    image, stamp = np.zeros(scale.mask.shape, np.float32), gaussian_stamp(fwhm)
    add_stamps(image, places, scale.amount[0, places], stamp / stamp.max())
    return image.ravel()[places]


def _clearance(mask: np.ndarray) -> np.ndarray:
    """The distance from each pixel to the nearest one outside a mask."""
    from scipy.ndimage import distance_transform_edt

    return distance_transform_edt(mask)


def _inset(scale: Scale, mask: np.ndarray, margin: int) -> np.ndarray:
    """The places of a scale that lie in a mask, and at least `margin` pixels from the image's edge."""
    position = np.arange(scale.side) * scale.step
    inside = (position >= margin) & (position < len(mask) - margin)
    return (mask[:: scale.step, :: scale.step] & inside & inside[:, None]).ravel()


def _spanning(scale: Scale, mask: np.ndarray) -> np.ndarray:
    """The places of a scale whose component lies in a mask out to its half maximum."""
    own, reach = mask[:: scale.step, :: scale.step], round(scale.fwhm / 2 / scale.step)
    shifted = [np.roll(own, sign * reach, axis) for sign in (1, -1) for axis in (0, 1) if reach]
    return np.logical_and.reduce([own, *shifted]).ravel()
