"""Success and failure rates of any estimator, by Monte Carlo."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.problem import Covariance, reduction_of, root_of
from selfcal.ambiguity.solution import Estimator
from selfcal.ambiguity.success import actual_root
from selfcal.lattice import Reduction
from selfcal.lattice.checks import positive_integer
from selfcal.lattice.results import Floats
from selfcal.progress import progress

#: A generator of random numbers, or a seed for one.
Seed = np.random.Generator | int
#: Numbers drawn at a time, which bounds the memory.
CHUNK = 1_000_000


@dataclass(frozen=True)
class Rates:
    """How often an estimator fixes only right integers, fixes a wrong one, or fixes none. They add up to 1.

    Attributes
    ----------
    success, failure, undecided : float
    success_error, failure_error : float
        Standard errors of a simulation. For a formula, the most by which the rate can be too high.
    complete : bool
        False if any search of a simulation ran out of budget.
    """

    success: float
    failure: float
    undecided: float
    success_error: float
    failure_error: float
    complete: bool = True


def simulate(
    estimator: Estimator,
    covariance: Covariance,
    *,
    rng: Seed,
    samples: int = 100_000,
    actual: ArrayLike | None = None,
) -> Rates:
    """Run `estimator` on `samples` draws from ``Normal(0, covariance)``, and count how often it answers 0.

    Bind the estimator's options with `functools.partial`. To see what wrong weights cost, give the true covariance
    as `actual`: the draws come from that, while the estimator is still told `covariance`.
    """
    samples = positive_integer(samples, "samples")
    reduction = reduction_of(covariance, reduce=isinstance(covariance, Reduction))
    root = reduction.inverse @ root_of(reduction) if actual is None else actual_root(actual, reduction.dimension)
    wrong, undecided, complete = 0, 0, True
    with progress("Simulating", len(range(0, samples, _rows(root)))) as advance:
        for estimates in draws(root, samples, rng):
            outcome = estimator(estimates, covariance)
            missed = outcome.points[:, 0].any(axis=1) & (outcome.fixed > 0)
            partly = np.flatnonzero(missed & ~outcome.accepted)
            missed[partly] = (outcome.points[partly, 0] @ outcome.transform.T * outcome.held[partly]).any(axis=1)
            wrong += int(missed.sum())
            undecided += int((outcome.fixed == 0).sum())
            complete &= bool(outcome.complete.all())
            advance()
    success, failure = (samples - wrong - undecided) / samples, wrong / samples
    success_error, failure_error = ((rate * (1 - rate) / samples) ** 0.5 for rate in (success, failure))
    return Rates(success, failure, undecided / samples, success_error, failure_error, complete)


def draws(root: Floats, samples: int, rng: Seed) -> Iterator[Floats]:
    """Yield `samples` rows from ``Normal(0, root root')``, a chunk at a time."""
    generator, rows = np.random.default_rng(rng), _rows(root)
    for start in range(0, samples, rows):
        yield generator.standard_normal((min(rows, samples - start), len(root))) @ root.T


def _rows(root: Floats) -> int:
    return max(CHUNK // len(root), 1)
