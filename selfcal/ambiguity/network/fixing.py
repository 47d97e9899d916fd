"""Decide which float ambiguities are safe to hold, and at which integers.

The most precise are taken first, a block at a time, each block given those before it. So a few weak or biased
links do not keep the others waiting, and the ratio test, which grows ever stricter with the dimension, keeps its use.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from selfcal.ambiguity.network.estimate import Names
from selfcal.ambiguity.network.recursive import RecursiveQR, Update
from selfcal.ambiguity.success import rounding_rate
from selfcal.errors import UsageError
from selfcal.lattice import Reduction
from selfcal.lattice.factor import factorise

#: Ambiguities in one search at most.
BLOCK = 40
#: Ambiguities less precise than this many cycles are not considered, which keeps their covariance well conditioned.
LARGEST_SIGMA = 1e3
#: Integers are refused if right ones would lie as far from the float values with less than this chance.
MISFIT_CHANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Validation:
    """When integers are held.

    A set of ambiguities is searched only if it is precise enough. Its best integers must then fit the float values,
    and pass one of the two ratio tests of Lannes & Gratton (2008). In both, small is good.

    Attributes
    ----------
    failure_rate : float
        The highest chance of a wrong fix that a search may have, by the bootstrapping bound. 1 searches always.
    cost_ratio : float
        The limit of ``q(best) / q(second)``.
    residual_ratio : float
        The limit of the epoch's largest residual with the best integers over that with the second best.
    """

    failure_rate: float = 1e-6
    cost_ratio: float = 0.5
    residual_ratio: float = 0.4

    def __post_init__(self) -> None:
        if not (0 < self.failure_rate <= 1 and 0 <= self.cost_ratio <= 1 and 0 <= self.residual_ratio <= 1):
            raise UsageError("validation needs a failure rate in (0, 1], and ratios of best over second best in [0, 1]")


DEFAULT_VALIDATION = Validation()


@dataclass(frozen=True)
class Attempt:
    """One search: its ambiguities, their best integers, the figures that `Validation` limits, and the verdict."""

    links: Names
    integers: tuple[int, ...]
    failure_rate: float
    cost_ratio: float
    residual_ratio: float
    accepted: bool


def fix(
    update: Update, floats: Names, validation: Validation | None
) -> tuple[dict[Hashable, int], tuple[Attempt, ...]]:
    """Return the integers to hold among the variables `floats`, and the searches that were made."""
    held: dict[Hashable, int] = {}
    attempts: list[Attempt] = []
    state = update.state
    while validation and floats and (chosen := _precise_block(state, floats, validation.failure_rate)):
        block, reduction = chosen
        attempt = _search(update, held, block, reduction, validation)
        attempts.append(attempt)
        if attempt.accepted:
            held |= zip(attempt.links, attempt.integers, strict=True)
            state, settled = update.state.hold(held)[0], set(attempt.links)
        else:
            settled = {_worst_fit(block, attempt.integers)}
        floats = tuple(link for link in floats if link not in settled)
    return held, tuple(attempts)


def _precise_block(state: RecursiveQR, floats: Names, limit: float) -> tuple[RecursiveQR, Reduction] | None:
    """The state of the largest block of most precise ambiguities that can be searched, and its reduction."""
    estimate = state.estimate.select(floats)
    usable = np.flatnonzero(estimate.sigmas < LARGEST_SIGMA)
    _, variances, order = factorise(estimate.covariance[np.ix_(usable, usable)], "the float covariance", pivot=True)
    sizes = np.arange(1, min(BLOCK, usable.size) + 1)
    # No reduction can do better than make all conditional variances equal, so hopeless sizes need none.
    evened = np.exp(np.cumsum(np.log(variances[:BLOCK])) / sizes)
    for size in sizes[::-1]:
        if 1 - rounding_rate(np.full(size, evened[size - 1])) <= limit:
            chosen = {floats[i] for i in usable[order[:size]]}
            block, _ = state.drop(name for name in state.variables if name not in chosen)
            reduction = Reduction.from_factor(block.factor)
            if 1 - rounding_rate(reduction.variances) <= limit:
                return block, reduction
    return None


def _search(
    update: Update, held: Mapping[Hashable, int], block: RecursiveQR, reduction: Reduction, validation: Validation
) -> Attempt:
    found = reduction.nearest(block.estimate.values, count=2)
    trials = ({**held, **dict(zip(block.variables, point, strict=True))} for point in found.points)
    best, second = (float(np.abs(update.residuals(trial)).max(initial=0)) for trial in trials)
    cost_ratio = float(found.costs[0] / found.costs[1])
    # Residuals that the noise alone could explain do not speak against the runner-up.
    residual_ratio = best / second if second > 1 else 1.0
    accepted = (
        found.complete
        and found.costs[0] <= chdtri(reduction.dimension, MISFIT_CHANCE)
        and (cost_ratio <= validation.cost_ratio or residual_ratio <= validation.residual_ratio)
    )
    integers, failure_rate = tuple(found.points[0].tolist()), 1 - rounding_rate(reduction.variances)
    return Attempt(block.variables, integers, failure_rate, cost_ratio, residual_ratio, bool(accepted))


def _worst_fit(block: RecursiveQR, integers: tuple[int, ...]) -> Hashable:
    """The ambiguity whose release from its integer would lower the cost most."""
    misfit = block.factor @ (block.estimate.values - integers)
    return block.variables[int(np.argmax(np.abs(misfit @ block.factor) / np.linalg.norm(block.factor, axis=0)))]
