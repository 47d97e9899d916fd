"""The ratio test, with a threshold that is given or that keeps a chosen failure rate (Verhagen and Teunissen 2013)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.problem import Covariance, Problem, probability, reduction_of, root_of, unreduced
from selfcal.ambiguity.simulation import Seed, draws
from selfcal.ambiguity.solution import Solution
from selfcal.ambiguity.success import rounding_rate
from selfcal.errors import UsageError
from selfcal.lattice.checks import positive_integer
from selfcal.lattice.reduction import DEFAULT_BUDGET

#: A simulation is long enough to admit this many failures, which pins their rate to about 10%.
ADMITTED_FAILURES = 100
#: A simulation is not made longer than this unless asked.
MOST_SAMPLES = 100_000_000
#: Nodes for each search of a simulation, lower than for a single search because there are so many.
SIMULATION_BUDGET = 100_000


def ratio_test(
    estimate: ArrayLike, covariance: Covariance, *, max_ratio: float = 1 / 3, budget: int = DEFAULT_BUDGET
) -> Solution:
    """Accept the integer least-squares vector if ``best cost / second cost <= max_ratio``.

    `max_ratio` lies in (0, 1]. RTKLIB quotes its reciprocal, so that its usual threshold of 3 is 1/3 here. If the
    test fails, or the search was cut short and so proved no ratio, ``accepted`` is false and ``values`` is the
    float solution.
    """
    if not 0 < max_ratio <= 1:
        raise UsageError(
            f"max_ratio bounds best / second and must lie in (0, 1], not {max_ratio!r}. "
            "For a threshold on second / best, as in RTKLIB, give its reciprocal"
        )
    problem = Problem.of(estimate, covariance)
    found = problem.search(2, budget)
    return problem.verdict(found, found.complete & (found.costs[:, 0] <= max_ratio * found.costs[:, 1]), max_ratio)


def ratio_threshold(
    covariance: Covariance,
    *,
    failure_rate: float,
    rng: Seed,
    samples: int | None = None,
    budget: int = SIMULATION_BUDGET,
) -> float:
    """Find by simulation the largest ``max_ratio`` with which `ratio_test` accepts wrong integers at `failure_rate`.

    The rate is a share of all attempts, not of those accepted, and holds for tests with at most this `budget`.
    `samples` is ``100 / failure_rate`` by default. If bootstrapping alone fails less often, the answer is 1 at once.
    """
    reduction = reduction_of(covariance)
    if 1 - rounding_rate(reduction.variances) <= probability(failure_rate, "failure_rate"):
        return 1.0
    needed = math.ceil(ADMITTED_FAILURES / failure_rate)
    if samples is None and needed > MOST_SAMPLES:
        raise UsageError(
            f"a failure rate of {failure_rate:g} takes {needed:.3g} samples to simulate: "
            "use aperture_bootstrapping, which needs none"
        )
    samples = needed if samples is None else positive_integer(samples, "samples")
    if samples < needed:
        raise UsageError(f"a failure rate of {failure_rate:g} needs at least {needed} samples, not {samples}")
    admitted = int(failure_rate * samples)
    lattice, smallest = unreduced(reduction.lower, reduction.variances), np.empty(0)
    for estimates in draws(root_of(reduction), samples, rng):
        found = lattice.nearest_many(estimates, count=2, budget=budget)
        costs = found.costs[found.complete & found.points[:, 0].any(axis=1)]
        smallest = np.sort(np.append(smallest, costs[:, 0] / costs[:, 1]))[: admitted + 1]
    return 1.0 if len(smallest) <= admitted else math.nextafter(smallest[admitted], 0)


def fixed_failure_rate(
    estimate: ArrayLike,
    covariance: Covariance,
    *,
    failure_rate: float = 0.001,
    rng: Seed,
    samples: int | None = None,
    budget: int = SIMULATION_BUDGET,
) -> Solution:
    """Run `ratio_test` with the threshold of `ratio_threshold`, which comes back as ``threshold``."""
    problem = Problem.of(estimate, covariance)
    threshold = ratio_threshold(problem.reduction, failure_rate=failure_rate, rng=rng, samples=samples, budget=budget)
    return ratio_test(estimate, problem.reduction, max_ratio=threshold, budget=budget)
