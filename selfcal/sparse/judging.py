"""Which start to believe, whether others with a different image do as well, and how far above the noise it is."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from selfcal.sparse.joint import Fit
from selfcal.sparse.likeness import aligned, best_shift
from selfcal.sparse.search import SHAPES, SMOOTH_FLOOR, Candidate, Search
from selfcal.sparse.sky import Gaussians

LARGEST_LATTICE = 6.0
"""The radius in fringes up to which a lattice can resolve what the array does."""
PROBES = (2.0, 3.5)
"""With no extent given, lattices of these radii test whether a small smooth source would do as well."""
AS_GOOD = 1.25
"""Errors of prediction that differ by less than this factor decide nothing: some errors last for hours."""
GOOD_ENOUGH = 1.5
"""The smooth image assumes less than the Gaussians do, so it is kept unless its errors are this many times theirs."""
HOPELESS = 2.5
"""A lattice whose errors are this many times the best is not tried in other sizes."""
NOTABLE = 1.25
"""Errors of this many times the noise are worth an explanation."""
ALIKE = 0.9
"""Images that correlate less than this show different structures."""


@dataclass(frozen=True, eq=False)
class Rival:
    """Another start's result, shifted onto the chosen one, with its errors of prediction over the chosen one's."""

    candidate: Candidate
    sky: Gaussians
    errors: float
    correlation: float

    @property
    def as_good(self) -> bool:
        return self.errors < AS_GOOD

    @property
    def differs(self) -> bool:
        return self.correlation < ALIKE


@dataclass(frozen=True, eq=False)
class Judgement:
    """The chosen fit and the others, best first. `standing` is the fit without gains, if the data are coherent."""

    chosen: Candidate
    rivals: tuple[Rival, ...]
    standing: Fit | None

    @property
    def ambiguous(self) -> bool:
        """Whether a different image predicts as well."""
        return any(each.as_good and each.differs for each in self.rivals)

    @property
    def confirmed(self) -> bool:
        """Whether a second start has found the same image."""
        return any(not each.differs and each.errors < HOPELESS for each in self.rivals)

    @property
    def sound(self) -> bool:
        return self.confirmed and not self.ambiguous

    @property
    def unexplained(self) -> float:
        """The share of the visibilities that the predictions miss, beyond the noise."""
        fit = self.chosen.fit
        excess = (self.chosen.errors**2).sum(axis=0) - 2 * fit.data.variance
        return math.sqrt(max(float(np.median(excess / np.abs(fit.data.vis) ** 2)), 0))

    @property
    def noise_ratio(self) -> float:
        """The errors over the thermal noise: of the predictions, of the baselines, and between equally good starts.

        An error that the sky and the gains share leaves no residual, but is not the same from one start to the next.
        """
        fit = self.chosen.fit
        power = (self.chosen.errors**2 / self.chosen.variances).mean(axis=0) * fit.variance
        power += np.abs(fit.baselines.logarithm * fit.data.vis) ** 2 / 2
        if others := [each.candidate.fit for each in self.rivals if each.as_good]:
            power += np.mean([np.abs(difference(fit, other)) ** 2 for other in others], axis=0) / 4
        return math.sqrt(np.mean((power / fit.data.variance)[~fit.outer]))


def judge(search: Search) -> Judgement:
    """Run the starts, and choose among them."""
    standing = search.fit_without_gains()
    grown = sorted(search.grown(standing), key=lambda each: each.deviance().sum())
    best, smooth, bounded = grown[0], [], search.extent / 2 <= LARGEST_LATTICE
    if bounded:
        smooth = list(search.smooth(search.extent / 2))
    elif math.isinf(search.extent):
        for radius in PROBES:
            probe = next(search.smooth(radius, list(SHAPES)[:1]))
            smooth.append(replace(probe, start=f"a smooth patch {2 * radius:g} fringes across"))
            if error_ratio(smooth[-1], best) > HOPELESS:
                break
    among_grown, typical = _compared(best, grown, standing), _typical(smooth)
    if typical and error_ratio(typical, best) < (GOOD_ENOUGH if among_grown.sound else HOPELESS):
        if bounded:  # only a lattice keeps within the extent, so Gaussians are no rivals
            return _compared(typical, smooth, standing)
        differs = aligned(typical.sky, best.sky)[1] < ALIKE
        if not among_grown.sound or (differs and error_ratio(typical, best, lenient=False) < GOOD_ENOUGH):
            return _compared(typical, [*grown, *smooth], standing)
    found = _compared(best, [*grown, *smooth], standing)
    doubted = search.frees_amplitudes and found.sound and found.noise_ratio > NOTABLE
    if doubted and _explains_more(plainer := search.with_baseline_errors(), best):
        return _compared(plainer, [*grown, *smooth], standing)
    return found


def _explains_more(plainer: Candidate, best: Candidate) -> bool:
    """Whether errors of the baselines are far above the noise, and predict better than emission in their place does."""
    fit = plainer.fit
    power = np.mean(np.abs(fit.baselines.logarithm * fit.data.vis) ** 2 / fit.data.variance) / 2
    return power > NOTABLE**2 - 1 and error_ratio(plainer, best) < 1


def _typical(candidates: list[Candidate]) -> Candidate | None:
    """Of those that predict equally well, give the one most like the others, or the first of two."""
    best = min(candidates, key=lambda each: each.deviance().sum(), default=None)
    good = [each for each in candidates if best and error_ratio(each, best) < AS_GOOD]
    likeness = np.zeros((len(good), len(good)))
    for one, other in combinations(range(len(good)), 2):
        likeness[one, other] = likeness[other, one] = aligned(good[one].sky, good[other].sky)[1]
    return good[int(likeness.sum(axis=1).argmax())] if good else None


def error_ratio(one: Candidate, other: Candidate, *, lenient: bool = True) -> float:
    """Give the typical error of one's predictions over the other's. `lenient` forgives a lattice its error floor."""
    floor = SMOOTH_FLOOR if lenient and one.smooth != other.smooth else 0.0
    return math.exp(float(np.mean(one.deviance(floor) - other.deviance(floor))) / 4)


def difference(one: Fit, other: Fit) -> np.ndarray:
    """Give the difference between two calibrations of the same data, once a shift and a flux scale are taken out."""
    data = one.data
    ours, theirs, weight = (
        data.vis / one.product,
        data.vis / other.product,
        data.even_weight,
    )
    theirs = theirs * np.exp(2j * np.pi * data.uv @ (one.sky.gaussians.centroid - other.sky.gaussians.centroid))
    shift, match = best_shift(data.uv, weight * ours * theirs.conj(), 8)
    scale = match / (weight @ np.abs(theirs) ** 2)
    return (ours - scale * theirs * np.exp(2j * np.pi * data.uv @ shift)) * np.abs(one.product)


def _compared(chosen: Candidate, candidates: list[Candidate], standing: Fit | None) -> Judgement:
    rivals = []
    for each in candidates:
        if each is not chosen:
            sky, correlation = aligned(each.sky, chosen.sky)
            rivals.append(Rival(each, sky, error_ratio(each, chosen), correlation))
    return Judgement(chosen, tuple(sorted(rivals, key=lambda each: each.errors)), standing)
