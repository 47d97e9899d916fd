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
from selfcal.ambiguity.solution import MISFIT_CHANCE
from selfcal.ambiguity.success import log_rounding_rate, rounding_rate
from selfcal.errors import UsageError
from selfcal.lattice import Reduction
from selfcal.lattice.factor import factorise

#: Ambiguities in one search at most.
BLOCK = 40
#: Ambiguities less precise than this many cycles are not considered, which keeps their covariance well conditioned.
LARGEST_SIGMA = 1e3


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
    if validation is None or not floats:
        return held, ()
    state, ranked = _ranked(update.state, floats)
    while chosen := _precise_block(state, len(ranked), validation.failure_rate):
        block, reduction = chosen
        attempt = _search(update, state, held, block, reduction, validation)
        attempts.append(attempt)
        if attempt.accepted:
            integers = dict(zip(attempt.links, attempt.integers, strict=True))
            state, ranked, held = state.hold(integers)[0], ranked[len(integers) :], held | integers
        else:
            worst = _worst_fit(block, attempt.integers)
            state, ranked = _ranked(state, tuple(link for link in ranked if link != worst))
    return held, tuple(attempts)


def _ranked(state: RecursiveQR, floats: Names) -> tuple[RecursiveQR, Names]:
    """Order the ambiguities so that each is the most precise given those before it; the state ends with the first."""
    estimate = state.estimate.select(floats)
    usable = np.flatnonzero(estimate.sigmas < LARGEST_SIGMA)
    _, _, order = factorise(estimate.covariance[np.ix_(usable, usable)], "the float covariance", pivot=True)
    ranked = tuple(floats[i] for i in usable[order])
    return state.with_last(ranked[::-1]), ranked


def _precise_block(state: RecursiveQR, count: int, limit: float) -> tuple[RecursiveQR, Reduction] | None:
    """The longest trailing block, of at most `count` variables, that is precise enough to search, and its reduction."""
    sizes = np.arange(1, min(BLOCK, count) + 1)
    # No reduction can do better than make all conditional variances equal, so hopeless sizes need none.
    evened = np.exp(-2 * np.cumsum(np.log(state.factor.diagonal()[-sizes])) / sizes)
    for size in sizes[-np.expm1(sizes * log_rounding_rate(evened)) <= limit][::-1]:
        block = state.trailing(size)
        reduction = Reduction.from_factor(block.factor)
        if 1 - rounding_rate(reduction.variances) <= limit:
            return block, reduction
    return None


def _search(
    update: Update,
    state: RecursiveQR,
    held: Mapping[Hashable, int],
    block: RecursiveQR,
    reduction: Reduction,
    validation: Validation,
) -> Attempt:
    found = reduction.nearest(block.values, count=2)
    peaks = []
    for point in found.points:
        trial = dict(zip(block.variables, point, strict=True))
        rest, _ = state.hold(trial)
        residuals = update.residuals({**held, **trial, **dict(zip(rest.variables, rest.values, strict=True))})
        peaks.append(float(np.abs(residuals).max(initial=0)))
    best, second = peaks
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
    misfit = block.factor @ (block.values - integers)
    return block.variables[int(np.argmax(np.abs(misfit @ block.factor) / np.linalg.norm(block.factor, axis=0)))]
