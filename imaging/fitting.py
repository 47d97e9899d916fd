"""Fitting sources to the visibilities, by Gauss-Newton steps.

The gradient is summed over all the data, so the fit converges to their least-squares solution. The curvature only sets
the length of a step, and is taken from a few thousand samples. After each step, whatever is not significant is held:
spectral terms at those of the other sources, an ellipse at a circle, a circle at a point, and a flux at zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from imaging.beam import Beam
from imaging.direct import correlate_points
from imaging.gridding import directions
from imaging.sources import Sources, as_matrix
from imaging.spectra import SpectralBasis, evaluate

MOST_TERMS = 8  # enough for a source that passes through a null of the primary beam
STEEPNESS = 4.0  # Taylor term t of a spectrum, with the beam's, may be this to the power t times the flux
FLUX_SIGMA, TERM_SIGMA, SHAPE_SIGMA = 3.0, 3.5, 4.0  # what chance seldom gives among some hundred parameters
SHAPE_SHARE = 0.1  # of a source: a shape that explains this much is kept, whatever the threshold
RIDGE = 1e-4  # well above the rounding of the curvature in single precision
SAMPLES_PER_PARAMETER, FEWEST_SAMPLES, SAMPLES_AT_ONCE = 20, 4096, 4096
MAX_STEPS = 12
CONTRACTION = (0.35, 0.15)  # about what a step leaves of the error: any, and a nearly linear one
LINEAR_SHARE = 0.15  # of a source: a smaller change is nearly linear, and leaves the curvature as it was
WORTH_HALVING = 10.0  # times the tolerance: a step that promised less, and failed, ends the fit
GEOMETRY = 5  # parameters after the spectrum: east, north, size and two of ellipticity


@dataclass(frozen=True, eq=False)
class Sample:
    """Some samples that stand for all, in random order: `uvw` in wavelengths, `offset` as x, and their weights."""

    uvw: np.ndarray
    offset: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Pull:
    """Weighted sums of a residual: with the derivatives of each source, and with itself. Those of blocks add.

    Attributes
    ----------
    flux : (source, MOST_TERMS) float
    shape : (source, 6) float
    power : (3,) float
        The sums of ``weight |residual|^2``, of ``|weight residual|^2`` and of the weights.
    """

    flux: np.ndarray
    shape: np.ndarray
    power: np.ndarray

    @classmethod
    def of_block(
        cls,
        sources: Sources,
        uvw: np.ndarray,
        frequency: np.ndarray,
        offset: np.ndarray,
        residual: np.ndarray,
        weight: np.ndarray,
        threads: int = 1,
    ) -> Pull:
        geometry = directions(*sources.position.T), evaluate(sources.flux, offset), sources.covariance
        by_channel, shape, power = correlate_points(uvw, frequency, *geometry, residual, weight, threads=threads)
        powers = offset.astype(np.float64)[:, None] ** np.arange(MOST_TERMS)
        return cls(by_channel @ powers, shape, np.append(power, weight.sum(dtype=np.float64)))

    def __add__(self, other: Pull) -> Pull:
        return Pull(self.flux + other.flux, self.shape + other.shape, self.power + other.power)


class SourceFit:
    """Fits sources to data that are known by a sample of their coverage, with a beam in radians.

    No source becomes wider than a FWHM of `widest`, or has more than `terms` spectral terms.
    """

    def __init__(self, sample: Sample, beam: Beam, widest: float, terms: int) -> None:
        self._sample, self._beam, self._unit = sample, beam, beam.minor
        self._largest = widest**2 / (8 * math.log(2))
        self.basis = SpectralBasis(sample.offset, sample.weight, terms)

    def __call__(self, sources: Sources, pull: Callable[[Sources], Pull], noise: float, depth: float) -> Sources:
        """Give the sources that fit best. `pull` is a pass over the data.

        `noise` is the rms of the image in Jy/beam, and detail under `depth` need not be fitted.
        """
        best, lowest, slack, hope, curvature = sources, math.inf, 0.0, 0.0, None
        for _ in range(MAX_STEPS):
            if not len(sources):
                return sources
            sums = pull(sources)
            misfit, rms = sums.power[0] / sums.power[2], max(noise, math.sqrt(sums.power[1] / 2) / sums.power[2])
            rms = max(rms, 1e-6 * np.abs(sources.flux[:, 0]).max())
            if misfit > lowest - slack and len(best) == len(sources):
                if hope < WORTH_HALVING * slack:
                    return sources if misfit < lowest + slack else best
                sources, curvature, hope = _between(best, sources), None, hope / 4
                continue
            spectra = self.basis.project(sources.flux)
            curvature = curvature or self._curvature(sources, spectra, rms)
            step = _Step(self, sources, spectra, sums, curvature, rms, depth)
            best, lowest, hope, sources = sources, misfit, step.change, step.result
            slack = max((4 + len(curvature.matrix) / 5) * rms**2, depth**2 / 10)
            curvature = curvature if step.linear else None
            if len(sources) == len(best) and CONTRACTION[bool(step.linear)] ** 2 * step.change < slack:
                return sources
        return best

    def common_spectrum(self, sources: Sources) -> np.ndarray:
        """The orthonormal coefficients, for a mean flux of one, that are typical of the sources that measure them."""
        spectra = self.basis.project(sources.flux)
        own = [(sources.terms > term) & (spectra[:, 0] > 0) for term in range(len(self.basis))]
        typical = [np.median(spectra[each, term] / spectra[each, 0]) for term, each in enumerate(own) if each.any()]
        return np.array(typical or [1.0])

    def _curvature(self, sources: Sources, spectra: np.ndarray, rms: float) -> _Curvature:
        terms = np.array([self.basis.worth_fitting(flux / (TERM_SIGMA * rms), STEEPNESS) for flux in spectra[:, 0]])
        first = np.cumsum([0, *(terms + GEOMETRY)])
        count = min(len(self._sample.weight), max(FEWEST_SAMPLES, SAMPLES_PER_PARAMETER * first[-1]))
        matrix, total = np.zeros((first[-1], first[-1])), self._sample.weight[:count].sum(dtype=np.float64)
        direction, mean = directions(*sources.position.T), np.where(spectra[:, 0] != 0, spectra[:, 0], 1)
        for start in range(0, count, SAMPLES_AT_ONCE):
            which = slice(start, min(count, start + SAMPLES_AT_ONCE))
            uvw, values = self._sample.uvw[which], evaluate(self.basis.polynomials, self._sample.offset[which])
            u, v, w = (uvw.T * self._unit).astype(np.float32)
            moments = -2 * np.float32(np.pi**2) * np.stack([u * u + v * v, u * u - v * v, 2 * u * v])
            turns = direction @ uvw.T
            phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            size = np.exp(np.maximum(_shapes(sources.covariance / self._unit**2).astype(np.float32) @ moments, -15))
            size *= np.sqrt(self._sample.weight[which] / total).astype(np.float32)
            waves = np.stack([size * np.cos(phase), size * np.sin(phase)], axis=1)
            relative, values = (spectra / mean[:, None] @ values).astype(np.float32), values.astype(np.float32)
            design = np.empty((first[-1], 2, len(u)), np.float32)
            for index, (wave, (east, north, up)) in enumerate(zip(waves, direction.tolist(), strict=True)):
                own, seen = design[first[index] : first[index + 1]], wave * relative[index]
                turned = seen[::-1] * np.array([[-2 * np.pi], [2 * np.pi]], np.float32)
                np.multiply(wave, values[: terms[index], None], out=own[:-GEOMETRY])
                depth = max(1 + up, 1e-3)  # a source may lie on the horizon
                own[-5], own[-4] = turned * (u - w * (east / depth)), turned * (v - w * (north / depth))
                np.multiply(seen, moments[:, None], out=own[-3:])
            design = design.reshape(len(design), -1)
            matrix += design @ design.T
        return _Curvature(terms, first, matrix)


@dataclass(frozen=True, eq=False)
class _Curvature:
    """Source k has the parameters from ``first[k]``: `terms` of flux, then its geometry times its mean flux."""

    terms: np.ndarray
    first: np.ndarray
    matrix: np.ndarray


class _Estimate:
    """The best changes of some parameters, and their covariance for a noise of one."""

    def __init__(self, change: np.ndarray, covariance: np.ndarray) -> None:
        self.change, self.covariance = change, covariance
        self.held: list[int] = []

    def distance(self, which: list[int], target: np.ndarray | float) -> float:
        """The root of the rise in misfit that holding some changes at a target would cost."""
        miss = self.change[which] - target
        return math.sqrt(max(0.0, miss @ np.linalg.solve(self.covariance[np.ix_(which, which)], miss)))

    def hold(self, which: list[int], target: np.ndarray | float) -> None:
        if which:
            lever = np.linalg.solve(self.covariance[np.ix_(which, which)], self.covariance[which])
            self.change = self.change - (self.change[which] - target) @ lever
            self.covariance = self.covariance - self.covariance[:, which] @ lever
            self.change[which], self.held = target, [*self.held, *which]


class _Step:
    """One step. `change` is the power of its visibilities, and `linear` whether it is small for every source."""

    def __init__(
        self,
        fit: SourceFit,
        sources: Sources,
        spectra: np.ndarray,
        sums: Pull,
        curvature: _Curvature,
        rms: float,
        depth: float,
    ) -> None:
        self._fit, self._rms, self._depth, unit = fit, rms, depth, fit._unit
        self._beam, self._common = fit._beam.covariance / unit**2, np.zeros(len(fit.basis))
        common = fit.common_spectrum(sources)
        self._common[: len(common)] = common
        mean, shapes = np.where(spectra[:, 0] != 0, spectra[:, 0], 1e-30), _shapes(sources.covariance / unit**2)
        direction, by_shape = directions(*sources.position.T), sums.shape[:, 3:]
        height = np.maximum(1 + direction[:, 2:], 1e-3)  # a source may lie on the horizon
        by_position = sums.shape[:, :2] - sums.shape[:, 2:3] * direction[:, :2] / height
        geometry = np.hstack([by_position * unit, by_shape @ _MOMENTS.T * unit**2]) / mean[:, None]
        by_flux = sums.flux[:, : len(fit.basis)] @ fit.basis.polynomials.T
        gradient = np.concatenate([[*by_flux[k, :count], *geometry[k]] for k, count in enumerate(curvature.terms)])
        root = np.sqrt(np.maximum(np.diag(curvature.matrix), 1e-12))
        scales, blocks = np.outer(root, root), list(map(np.arange, curvature.first[:-1], curvature.first[1:]))
        covariance = np.linalg.inv(curvature.matrix / scales + RIDGE * np.eye(len(root))) / scales
        whole = _Estimate(covariance @ gradient / sums.power[2], covariance)
        strength, terms = mean * root[curvature.first[:-1]], np.zeros(len(sources), int)
        for k in np.argsort(strength, kind="stable"):
            own = _Estimate(whole.change[blocks[k]], whole.covariance[np.ix_(blocks[k], blocks[k])])
            terms[k] = self._simplify(own, spectra[k], shapes[k] * mean[k], strength[k])
            whole.hold(blocks[k][own.held].tolist(), own.change[own.held])
        position, self.linear = sources.position.copy(), bool(terms.all())
        for k, (block, count) in enumerate(zip(blocks, curvature.terms, strict=True)):
            change = whole.change[block]
            size = math.sqrt(max(0.0, change @ curvature.matrix[np.ix_(block, block)] @ change))
            share = self._trusted(change[count:] / mean[k], shapes[k], change[0] / mean[k]) if terms[k] else 1.0
            self.linear &= size < max(LINEAR_SHARE * strength[k] * (share == 1), 5 * rms)
            whole.change[block] *= share
            spectra[k, :count] += share * change[:count]
            spectra[k, count:] = self._common[count:] * spectra[k, 0]
            position[k] += share * change[-5:-3] / mean[k] * unit
            shapes[k] += share * change[-3:] / mean[k]
        shapes[np.abs(shapes) < 1e-9] = 0
        self.change = float(whole.change @ curvature.matrix @ whole.change)
        covariance = np.array([_bounded(shape, fit._largest / unit**2) for shape in shapes]) @ _MOMENTS * unit**2
        flux = fit.basis.taylor(spectra[:, : max(1, terms.max())])
        self.result = Sources(position, covariance, flux, terms)[(terms > 0) & (np.hypot(*position.T) < 1)]

    def _simplify(self, own: _Estimate, spectrum: np.ndarray, shape: np.ndarray, strength: float) -> int:
        """Hold what is not significant in one source, and count the spectral terms left: none if it is to go."""
        count = terms = len(own.change) - GEOMETRY
        size, ellipse = [count + 2], [count + 3, count + 4]
        while terms > 1:
            target = self._common[terms - 1] * (spectrum[0] + own.change[0]) - spectrum[terms - 1]
            if max(own.distance([terms - 1], each) for each in (target, -spectrum[terms - 1])) > TERM_SIGMA * self._rms:
                break
            own.hold([terms - 1], target)
            terms -= 1
        level = max(SHAPE_SIGMA * self._rms, min(self._depth / 3, SHAPE_SHARE * strength))
        small = shape[0] < spectrum[0] * self._beam[::2].mean()  # or else a point is beyond the reach of one step
        if own.distance(ellipse, -shape[1:]) < level:
            own.hold(ellipse, -shape[1:])
            if shape[0] + own.change[size[0]] < 0 or (small and own.distance(size, -shape[0]) < level):
                own.hold(size, -shape[0])
        new, loose = shape + own.change[-3:], [index for index in size + ellipse if index not in own.held]
        bounded = _bounded(new, abs(spectrum[0]) * self._fit._largest / self._fit._unit**2)
        if not np.allclose(bounded, new, 1e-9, 0):
            own.hold(loose, (bounded - shape)[: len(loose)])
        if spectrum[0] + own.change[0] > 0 and own.distance([0], -spectrum[0]) > FLUX_SIGMA * self._rms:
            return terms
        if not small and spectrum[0] + own.change[0] < 0 and strength > 10 * self._rms and own.change[-3] < 0:
            return terms  # the step overshoots, as a wide guess shrinks
        own.held, own.change = list(range(len(own.change))), np.append(-spectrum[:count], np.zeros(GEOMETRY))
        return 0

    def _trusted(self, geometry: np.ndarray, shape: np.ndarray, flux: float) -> float:
        """The share of a step that moves a source by at most its sigma, and changes its area and flux moderately."""
        inverse = np.linalg.inv(as_matrix(shape @ _MOMENTS + self._beam))
        growth = np.linalg.eigvals(inverse @ as_matrix(geometry[2:] @ _MOMENTS)).real
        shift = math.sqrt(geometry[:2] @ inverse @ geometry[:2])
        return 1 / max(1.0, shift, growth.max() / 2, -growth.min() / 0.8, -flux / 0.7)


_MOMENTS = np.array([[1.0, 0, 1], [1, 0, -1], [0, 1, 0]])
"""The covariance of a unit of size, and of each kind of ellipticity."""


def _shapes(covariance: np.ndarray) -> np.ndarray:
    return covariance @ np.linalg.inv(_MOMENTS)


def _bounded(shape: np.ndarray, largest: float) -> np.ndarray:
    """The nearest shape whose variances along its axes lie between zero and `largest`."""
    ellipticity = math.hypot(*shape[1:])
    minor, major = np.clip([shape[0] - ellipticity, shape[0] + ellipticity], 0, largest)
    return np.array([(major + minor) / 2, *(shape[1:] * (major - minor) / (2 * ellipticity or 1))])


def _between(first: Sources, second: Sources) -> Sources:
    both = Sources.joined([first, second])
    halves = [(each[: len(first)] + each[len(first) :]) / 2 for each in (both.position, both.covariance, both.flux)]
    return replace(second, position=halves[0], covariance=halves[1], flux=halves[2])
