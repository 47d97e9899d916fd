"""The estimators that treat all components at once.

Each takes an ``estimate`` of shape (n,), or (m, n) for a batch, and its (n, n) ``covariance``, or in its place a
`selfcal.lattice.Reduction`. Each is integer equivariant: adding integers to the estimate adds them to the answer.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from selfcal.ambiguity.problem import Covariance, Problem, probability
from selfcal.ambiguity.solution import Solution
from selfcal.lattice import Batch, Candidates, Reduction
from selfcal.lattice.reduction import DEFAULT_BUDGET, DEFAULT_LIMIT
from selfcal.lattice.results import Floats


def rounding(estimate: ArrayLike, covariance: Covariance, *, reduce: bool = True) -> Solution:
    """Round each component, halves upwards: after decorrelation, or as given with ``reduce=False``."""
    problem = Problem.of(estimate, covariance, reduce)
    return problem.solution(problem.restore(np.floor(problem.centres + 0.5)))


def bootstrapping(estimate: ArrayLike, covariance: Covariance, *, reduce: bool = True) -> Solution:
    """Round the components one by one, each conditioned on those before it. This is Babai's point.

    The components are decorrelated first. With ``reduce=False`` they are taken as given, first to last.
    """
    problem = Problem.of(estimate, covariance, reduce)
    return problem.solution(babai_points(problem))


def babai_points(problem: Problem) -> Batch:
    """The end of the search's first descent, which is all that was asked for and so is complete."""
    found = problem.search(count=1, budget=1)
    return replace(found, complete=np.ones_like(found.complete))


def integer_least_squares(
    estimate: ArrayLike, covariance: Covariance, *, count: int = 2, budget: int = DEFAULT_BUDGET
) -> Solution:
    """Find the integer vectors z of least ``(estimate - z)' covariance^-1 (estimate - z)``.

    No integer estimator is right more often (Teunissen 1999). This is the problem that LAMBDA solves.

    Parameters
    ----------
    estimate : (n,) or (m, n) float
        The float solution in cycles, or a batch of them.
    covariance : (n, n) float, or selfcal.lattice.Reduction
        In cycles squared. Pass ``Reduction.from_covariance(covariance)`` to reduce once for many calls.
    count : int
        How many candidates to return.
    budget : int
        Nodes that each search may visit. If they run out, the best found come back with ``complete`` false.

    Returns
    -------
    Solution
        With ``points`` (count, n), ``costs`` (count,) ascending, ``complete`` and ``ratio``.
    """
    problem = Problem.of(estimate, covariance)
    return problem.solution(problem.search(count, budget))


def best_integer_equivariant(
    estimate: ArrayLike,
    covariance: Covariance,
    *,
    tail: float = 1e-6,
    limit: int = DEFAULT_LIMIT,
    budget: int = DEFAULT_BUDGET,
) -> Solution:
    """Average the integer vectors, with weights ``exp(-cost / 2)`` (Teunissen 2003).

    The ``values`` are real, and nothing counts as fixed. Their mean squared error is never above that of the float
    solution or of any integer estimator.

    Parameters
    ----------
    tail : float
        Use the vectors whose cost is below the chi-square quantile at ``1 - tail``, and always the best one.
    limit : int
        Use no more than the best `limit`; ``complete`` is false if there were more. They come back as ``points``,
        except in a batch, which keeps only the best.
    """
    problem = Problem.of(estimate, covariance)
    radius = chdtri(problem.reduction.dimension, probability(tail, "tail"))
    best = problem.search(1, budget)
    values = np.empty_like(problem.estimates)
    for i, centre in enumerate(problem.estimates):
        values[i], used = _average(problem.reduction, centre, max(radius, best.costs[i, 0]), limit, budget, best[i])
        best.complete[i] &= used.complete
        if problem.single:
            best = replace(best, points=used.points[None], costs=used.costs[None])
    return problem.solution(best, held=np.zeros(values.shape, np.bool_), values=values)


def _average(
    reduction: Reduction, centre: Floats, radius: float, limit: int, budget: int, best: Candidates
) -> tuple[Floats, Candidates]:
    used = reduction.within(centre, radius, limit=limit, budget=budget)
    if not (used.points == best.points).all(axis=1).any() and not used.complete:  # the budget ran out before it
        points, costs = np.vstack([best.points, used.points]), np.append(best.costs, used.costs)
        order = np.argsort(costs, kind="stable")[: int(limit)]
        used = replace(used, points=points[order], costs=costs[order])
    weights = np.exp((used.costs[0] - used.costs) / 2)
    return used.points[0] + weights @ (used.points - used.points[0]) / weights.sum(), used
