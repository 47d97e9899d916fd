"""Fits from several starts, and their ranking on data that neither the sky nor the gains have seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from selfcal.sparse import descent
from selfcal.sparse.averages import Averager, Averages
from selfcal.sparse.errors import LEAST_FLOOR, LEAST_SCATTER, AmplitudePrior, BaselineErrors, Floor, deviance
from selfcal.sparse.joint import Fit, Linear
from selfcal.sparse.sky import FWHM, Gaussians, MaxEntImage, Sky

USUAL_SCATTER = 0.1
"""Of the amplitudes of stations that are calibrated from their system temperatures."""
FIRST_FLOOR = 0.1
SMOOTH_FLOOR = 0.02
"""Leakage between the polarisations leaves this much. It lasts for hours, so a lattice would turn it into features."""
FOLDS = 10
"""One part in this many is held back."""
FOLD_SECONDS = 600.0
"""A baseline's visibilities within this time are nearly the same measurement, so they are held back together."""
GAP = 10.0
"""Baselines this many times shorter than all the others, or than the extent asks for, see another sky."""
COHERENT = 0.5
"""Phases that keep this share of the power through an average may also show the sky."""

SHAPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "a wide smooth patch": lambda east, north: 16.0 ** -(east**2 + north**2),
    "a narrow smooth patch": lambda east, north: 16.0 ** -(4 * (east**2 + north**2)),
    "a filled disc": lambda east, north: 1.0 * (np.hypot(east, north) < 0.7),
    "a smooth patch along north-east": lambda east, north: 16.0 ** -((east + north) ** 2 / 2 + 2 * (east - north) ** 2),
    "a smooth patch along north-west": lambda east, north: 16.0 ** -((east - north) ** 2 / 2 + 2 * (east + north) ** 2),
}
"""The first images of a lattice, in units of its radius. None has a hole or a second peak."""


@dataclass(frozen=True)
class Priors:
    """What is known beforehand, in radians and Jy. None leaves it to the data. Emission is sought within `reach`."""

    reach: float
    extent: float | None = None
    flux: float | None = None
    amplitude_scatter: float | None = None
    floor: float | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """A finished fit to all the data, and how it predicted each visibility without having seen it.

    Attributes
    ----------
    errors, variances : (along or across, visibility)
        Of the predictions, in the units of the fit's visibilities, and what the fit expected of them.
    """

    start: str
    fit: Fit
    errors: np.ndarray
    variances: np.ndarray

    @property
    def sky(self) -> Gaussians:
        return self.fit.sky.gaussians

    @property
    def smooth(self) -> bool:
        return isinstance(self.fit.sky, MaxEntImage)

    def deviance(self, floor: float = 0.0) -> np.ndarray:
        """Score each prediction, lower for better, as if no visibility were known to better than a share."""
        variances = np.maximum(self.variances, (floor * np.abs(self.fit.data.vis)) ** 2)
        return deviance((self.errors**2 / variances).sum(axis=0), np.sqrt(variances.prod(axis=0)))


class Search:
    """The starts for one set of averages.

    Attributes
    ----------
    longest, unit : float
        The wavelengths and the Jy that the fits take as 1.
    data : Averages
        In those units.
    held : (visibility,) bool
        What every start does without until it has been judged.
    extent, reach : float
        As known, in fringes of the longest baseline.
    shortest : float
        Baselines shorter than this, in those units, also see the fits' outer flux.
    """

    def __init__(self, averager: Averager, known: Priors) -> None:
        self._averager, self._known, data = averager, known, averager.averages
        self.longest = float(data.length.max())
        self.extent = known.extent * self.longest if known.extent else math.inf
        self.reach = known.reach * self.longest
        self.shortest = shortest_inner(data.length / self.longest, self.extent)
        self._outer = data.length / self.longest < self.shortest
        self.unit = float(np.quantile(np.abs(data.vis[~self._outer]), 0.95))
        self.data = self._scaled(data)
        self._flux = known.flux / self.unit if known.flux else None
        block = ((data.time - data.time.min()) // FOLD_SECONDS).astype(int)
        block = np.unique(block, return_inverse=True)[1][data.interval]
        self.held = (data.antenna1 + 3 * data.antenna2 + 7 * block) % FOLDS == 0

    @property
    def frees_amplitudes(self) -> bool:
        return self._known.amplitude_scatter != LEAST_SCATTER

    def fit_without_gains(self) -> Fit | None:
        """Fit a sky to the data with no gains at all, if they are coherent."""
        if self._averager.coherence < COHERENT:
            return None
        fit = replace(self._first(self._gaussian(0.3)), phased=True)
        fit = replace(fit, prior=AmplitudePrior.of(LEAST_SCATTER, self.data.antennas, known=True))
        return descent.grow(replace(fit, robust_weight=np.ones(len(self.data))), self.reach, self._unsmear)

    def grown(self, standing: Fit | None) -> Iterator[Candidate]:
        """Yield skies of free Gaussians."""
        if standing:
            first = self._first(standing.sky)
            first = replace(first, floor=replace(first.floor, share=standing.floor.share, flux=standing.floor.flux))
            yield self._finish("the data's own image", first)
            yield self._finish("the data's own image, with their phases kept", replace(first, phased=True))
        for name, width in (("a point", 0.1), ("a Gaussian of one beam", 0.4), ("a Gaussian of three beams", 1.2)):
            yield self._finish(name, self._first(self._gaussian(width)))

    def with_baseline_errors(self) -> Candidate:
        """Give a sky of free Gaussians that holds only what steady errors of the baselines cannot explain."""
        first = replace(self._first(self._gaussian(0.1)), baselines=BaselineErrors.of(self.data, fitted=True))
        return self._finish("a point, with errors of the baselines", first)

    def smooth(self, radius: float, shapes: Iterable[str] = SHAPES) -> Iterator[Candidate]:
        """Yield skies of maximum entropy within a disc."""
        for name in shapes:
            fit = self._first(MaxEntImage.within(radius, self._flux or 1.2, SHAPES[name]))
            if self._known.floor is None:
                fit = replace(fit, floor=replace(fit.floor, limits=(SMOOTH_FLOOR, 1.0)))
            yield self._finish(name, fit)

    def _scaled(self, data: Averages) -> Averages:
        return replace(data, vis=data.vis / self.unit, variance=data.variance / self.unit**2, uv=data.uv / self.longest)

    def _gaussian(self, width: float) -> Gaussians:
        return replace(
            Gaussians.round(self._flux or 1.0, 0.0, 0.0, min(width, self.extent / 2 / FWHM)), extent=self.extent
        )

    def _first(self, sky: Sky) -> Fit:
        data, scatter, floor = self.data, self._known.amplitude_scatter, self._known.floor
        prior = AmplitudePrior.of(scatter or USUAL_SCATTER, data.antennas, known=scatter is not None)
        limits = (LEAST_FLOOR, 1.0) if floor is None else (max(floor, LEAST_FLOOR),) * 2
        first = Floor(FIRST_FLOOR, FIRST_FLOOR * float(np.median(np.abs(data.vis))), limits)
        gain, exact = np.zeros((data.antennas, len(data.time)), complex), BaselineErrors.of(data, fitted=False)
        return Fit(data, sky, gain, prior, first, 1.0 - self.held, self._outer, exact, self._flux)

    def _unsmear(self, fit: Fit) -> Fit:
        def predict(uv: np.ndarray) -> np.ndarray:
            return self.unit * fit.sky.gaussians.predict(uv / self.longest)

        return replace(fit, data=self._scaled(self._averager.unsmeared(predict, fit.product)))

    def _finish(self, name: str, fit: Fit) -> Candidate:
        def descend(fit: Fit, *, again: bool) -> Fit:
            if isinstance(fit.sky, MaxEntImage):
                return descent.smooth(fit, self._unsmear, again * (descent.SMOOTH_ROUNDS - 3))
            return descent.grow(fit, self.reach, self._unsmear, again * 2 * descent.EARLY_ROUNDS)

        def unseen(fit: Fit) -> np.ndarray:
            errors, variances = Linear(fit).unseen()
            return np.array([errors * np.sqrt(fit.variance), variances * fit.variance])

        without = descend(fit, again=False)
        whole = descend(replace(without, robust_weight=np.where(self.held, 0.3, without.robust_weight)), again=True)
        return Candidate(name, whole, *np.where(self.held, unseen(without), unseen(whole)))


def shortest_inner(lengths: np.ndarray, extent: float) -> float:
    """Give the length below which baselines see another sky than the rest, or 0."""
    ordered = np.sort(lengths)[: len(lengths) // 3 + 1]
    gaps = np.flatnonzero(ordered[1:] > GAP * ordered[:-1])
    return max(ordered[gaps[-1] + 1] / math.sqrt(GAP) if len(gaps) else 0.0, min(1 / (GAP * extent), ordered[-1]))
