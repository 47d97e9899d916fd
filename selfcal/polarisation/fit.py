"""Leakages with the polarised sky marginalised, by Gauss-Newton steps. The noise and the priors are the likeliest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from selfcal.polarisation.equations import GroupFit, Reduced, Scales, leakage_covariance

FIRST_FLOOR = 0.01  # of I: the errors that no term explains, before any are measured
FLOORS = np.r_[0, np.geomspace(1e-3, 1e3, 25)]  # their variance over the thermal one, at the median sample
WILD = 4.0  # times the expected power: a sample beyond it is weighed down
LEAKAGES = np.geomspace(3e-4, 0.15, 10)  # the rms of those that all windows share...
DIFFERENCES = (0.3, 1.0)  # ...and of each window's own, as a share of that
AS_LIKELY = 1.0  # of the scales whose costs are this near the least, the widest is taken
DECISIVE = 10.0  # twice the logarithm of the odds that are asked of a more complex answer
LEAST, MOST = Scales(2e-3, 3e-4, 0.0, 1e-3, 1e-4), Scales(0.5, 0.5, 1.0, 0.5, 0.3)


@dataclass(frozen=True, eq=False)
class Leakages:
    """The best leakages of each group as real vectors, their covariances, and twice the negative log evidence.

    The errors of a group are its `own`, plus `follows` times the `shared` ones.
    """

    values: np.ndarray
    shared: np.ndarray
    follows: np.ndarray
    own: np.ndarray
    cost: float
    rms: float
    by_window: bool

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.own + self.follows @ self.shared @ self.follows.swapaxes(1, 2)


class LeakageFit:
    """Fits all the groups of windows, which share their leakages unless the data show otherwise."""

    def __init__(self, groups: Sequence[GroupFit], kind: str) -> None:
        self.groups, self.scales, self.floor = groups, Scales(), FIRST_FLOOR
        self._prior, self._measured = leakage_covariance(len(groups[0].steady), kind), 0.0
        self._weights: list[np.ndarray] = []
        self.leakages: Leakages

    def step(self) -> float:
        """Take one step, and give twice the negative logarithm of the evidence."""
        self._weigh()
        reduced = [group.reduce(weight, self.scales) for group, weight in zip(self.groups, self._weights, strict=True)]
        tried = [_combined(reduced, self._prior, rms, 0.0) for rms in LEAKAGES]
        least = min(each.cost for each in tried)
        found = [each for each in tried if each.cost <= least + AS_LIKELY][-1]
        for share in DIFFERENCES if len(reduced) > 1 else ():
            other = _combined(reduced, self._prior, found.rms, share * max(found.rms, 0.01))
            found = other if other.cost < found.cost - DECISIVE * (not found.by_window) else found
        for group, values in zip(self.groups, found.values, strict=True):
            group.advance(values)
        self.leakages, scales = found, {"leakage": found.rms}
        evidence = [group.evidence_of_scales(own) for group, own in zip(self.groups, found.covariance, strict=True)]
        totals = {name: np.sum([each[name] for each in evidence], axis=0) for name in evidence[0]}
        for name, (squares, measured) in totals.items():
            rms = getattr(self.scales, name) * np.sqrt((squares + 0.5) / (max(measured, 0) + 0.5))
            scales[name] = float(np.clip(rms, getattr(LEAST, name), getattr(MOST, name)))
        self.scales, self._measured = replace(self.scales, **scales), sum(each[1] for each in totals.values())
        return found.cost

    def drawn_errors(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Draw the errors of each group's fractions."""
        found = self.leakages
        shared = _drawn(found.shared, rng)
        errors = (follows @ shared + _drawn(own, rng) for follows, own in zip(found.follows, found.own, strict=True))
        return [group.drawn_errors(each, rng) for group, each in zip(self.groups, errors, strict=True)]

    def _weigh(self) -> None:
        """Give each sample the inverse of a thermal variance plus a share of I, and less if it stands out."""
        power = np.concatenate([(np.abs(group.residuals()) ** 2).mean(axis=1) / 2 for group in self.groups])
        thermal = np.concatenate([1 / group.data.weight for group in self.groups])
        intensity = np.concatenate([np.abs(group.intensity) ** 2 for group in self.groups])
        power = np.maximum(power, 1e-14 * intensity.max())  # the data are in single precision
        if self._weights:
            power /= max(1 - self._measured / (6 * len(power)), 0.2)
            shapes = thermal + np.outer(FLOORS * np.median(thermal) / max(np.median(intensity), 1e-300), intensity)
            ratios = power / shapes
            levels = np.minimum(ratios, 2 * WILD * np.median(ratios, axis=1, keepdims=True)).mean(axis=1)
            best = int((np.log(shapes).mean(axis=1) + np.log(levels)).argmin())
            variance = levels[best] * shapes[best]
            self.floor = float(np.sqrt(levels[best] * (shapes[best] - thermal).sum() / max(intensity.sum(), 1e-300)))
            variance = np.maximum(variance, power / WILD)
        else:
            variance = np.quantile(power / thermal, 0.2) * thermal + FIRST_FLOOR**2 * intensity
        self._weights = np.split(1 / variance, np.cumsum([len(group.data) for group in self.groups])[:-1])


def _combined(groups: Sequence[Reduced], prior: np.ndarray, rms: float, apart: float) -> Leakages:
    """Solve for leakages that are the sum of shared ones, of one rms, and of each group's own, of another."""
    matrix, pull = np.array([each.matrix for each in groups]), np.array([each.pull for each in groups])[..., None]
    cost, unit = sum(each.constant for each in groups), np.eye(len(prior))
    own = np.zeros_like(matrix)
    if apart:
        own = np.linalg.inv(matrix + np.linalg.inv(apart**2 * prior))
        cost += np.linalg.slogdet(unit + apart**2 * matrix @ prior)[1].sum() - (pull * (own @ pull)).sum()
    follows = unit - own @ matrix
    total, pulled = (matrix @ follows).sum(axis=0), (follows.swapaxes(1, 2) @ pull).sum(axis=0)
    shared = rms**2 * np.linalg.solve(spread := unit + rms**2 * prior @ total, prior)
    cost += np.linalg.slogdet(spread)[1] - (pulled * (mean := shared @ pulled)).sum()
    return Leakages((own @ pull + follows @ mean)[..., 0], shared, follows, own, float(cost), float(rms), bool(apart))


def _drawn(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    variances, modes = np.linalg.eigh((covariance + covariance.T) / 2)
    return modes @ (np.sqrt(variances.clip(0)) * rng.normal(size=len(variances)))
