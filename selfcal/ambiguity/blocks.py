"""Estimators that fix the decorrelated components a block at a time, the most precise first.

With ``covariance = L diag(d) L'``, a block I that follows the fixed components P has the centre
``estimate_I - L[I, P] e_P`` and the covariance ``L[I, I] diag(d_I) L[I, I]'``, so one factorisation serves all.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.estimators import integer_least_squares
from selfcal.ambiguity.problem import Covariance, Problem, innovations, probability, unreduced
from selfcal.ambiguity.solution import Estimator, Solution
from selfcal.ambiguity.success import Blocks, block_sizes, log_rounding_rate
from selfcal.errors import UsageError
from selfcal.lattice import Reduction
from selfcal.lattice.checks import positive_integer
from selfcal.lattice.factor import factorise_root
from selfcal.lattice.reduction import DEFAULT_BUDGET
from selfcal.lattice.results import Floats

#: The size that Massarweh (2025) uses for networks of about 2000 integers.
DEFAULT_BLOCK = 200
#: Windows that keep disagreeing are merged up to this many times their size.
LARGEST_UNION = 2


def vectorial_bootstrapping(
    estimate: ArrayLike,
    covariance: Covariance,
    *,
    blocks: Blocks = DEFAULT_BLOCK,
    estimator: Estimator | Sequence[Estimator] | None = None,
    reduce: bool = True,
    budget: int = DEFAULT_BUDGET,
) -> Solution:
    """Fix one block after another, each conditioned on those before (Teunissen, Massarweh and Verhagen 2021).

    Blocks of one give `bootstrapping`, and a single block gives the plain estimator.

    Parameters
    ----------
    blocks : int or sequence of int
        The size of the blocks, the first of which takes what is left over; or every size, adding up to n.
    estimator : callable or sequence of callables
        For all blocks, or one for each; by default integer least squares within `budget` nodes for each block.
        A block that its estimator does not accept whole, as `ratio_test` may not, stays real, and later blocks are
        not conditioned on it.
    reduce : bool
        Whether to decorrelate first. If not, the blocks are of the components as given.
    """
    problem = Problem.of(estimate, covariance, reduce)
    sizes = block_sizes(blocks, problem.reduction.dimension)
    estimator = estimator or partial(integer_least_squares, count=1, budget=budget)
    estimators = [estimator] * len(sizes) if callable(estimator) else list(estimator)
    if len(estimators) != len(sizes):
        raise UsageError(f"there are {len(sizes)} blocks but {len(estimators)} estimators: give one, or one for each")
    return _cascade(problem, list(zip(sizes, estimators, strict=True)))


def partial_fixing(
    estimate: ArrayLike,
    covariance: Covariance,
    *,
    success_rate: float = 0.995,
    estimator: Estimator | None = None,
    reduce: bool = True,
    budget: int = DEFAULT_BUDGET,
) -> Solution:
    """Fix as many decorrelated components as bootstrapping would get right with probability `success_rate`.

    They are fixed by integer least squares, or by `estimator`. The result has their number (``fixed``), what they
    are (``combinations``, ``integers``), and in ``values`` the estimate conditioned on them, which as a rule is whole
    in none of the original components.
    """
    problem = Problem.of(estimate, covariance, reduce)
    rates = np.cumsum(log_rounding_rate(problem.reduction.variances))
    size = int(np.count_nonzero(rates >= np.log(probability(success_rate, "success_rate"))))
    estimator = estimator or partial(integer_least_squares, count=1, budget=budget)
    return _cascade(problem, [(size, estimator)] if size else [])


def _cascade(problem: Problem, plan: list[tuple[int, Estimator]]) -> Solution:
    """Run the `plan` of block sizes and estimators. Members of a batch part ways where their verdicts differ."""
    m, n = problem.centres.shape
    values, held, complete = np.empty((m, n)), np.zeros((m, n), np.bool_), np.ones(m, np.bool_)
    pending = [(0, np.arange(m), np.arange(n), problem.centres, problem.reduction.lower, problem.reduction.variances)]
    while pending:
        stage, rows, columns, centres, lower, variances = pending.pop()
        if stage == len(plan):
            values[np.ix_(rows, columns)] = centres
            continue
        size, estimator = plan[stage]
        block = unreduced(lower[:size, :size], variances[:size])
        outcome = estimator(centres[:, :size], block)
        complete[rows] &= outcome.complete
        good = outcome.accepted
        if good.any():
            fixed = np.ix_(rows[good], columns[:size])
            values[fixed], held[fixed] = outcome.values[good], True
            residuals = innovations(block.lower, centres[good, :size] - outcome.values[good])
            rest = centres[good, size:] - residuals @ lower[size:, :size].T
            pending.append((stage + 1, rows[good], columns[size:], rest, lower[size:, size:], variances[size:]))
        if not good.all():  # the block goes to the end of the line, where nothing depends on it
            order = np.roll(np.arange(len(columns)), -size)
            factors = factorise_root(lower[order] * np.sqrt(variances))
            pending.append((stage + 1, rows[~good], columns[order], centres[~good][:, order], *factors))
    integers = np.floor(values + 0.5)
    found = replace(problem.restore(integers), complete=complete)
    answer = found.points[:, 0] + (values - integers) @ problem.reduction.inverse.T
    answer = np.where(held.any(axis=1, keepdims=True), answer, problem.estimates)
    # The components that stay real are conditioned on the others, so they add nothing to this cost.
    costs = innovations(problem.reduction.lower, problem.centres - values) ** 2 @ (1 / problem.reduction.variances)
    return replace(problem.solution(found, held=held, values=answer), fixed_cost=costs[0] if problem.single else costs)


def overlapping_blocks(
    estimate: ArrayLike,
    covariance: Covariance,
    *,
    size: int = DEFAULT_BLOCK,
    reduce: bool = True,
    budget: int = DEFAULT_BUDGET,
) -> Solution:
    """Solve windows of `size` components that overlap by half, and check each against the last (Strasser et al. 2019).

    Where two windows disagree on their shared half, their union is solved instead, and it grows to at most twice
    `size` while disagreement lasts. This mends errors at the end of a block, for about twice the cascade's time.
    """
    problem = Problem.of(estimate, covariance, reduce)
    if positive_integer(size, "size") < 2:
        raise UsageError("windows cannot overlap with size=1: use bootstrapping")
    integers, complete = np.empty_like(problem.centres), np.ones(len(problem.centres), np.bool_)
    for i, centre in enumerate(problem.centres):
        integers[i], complete[i] = _overlap(problem.reduction, centre, int(size), budget)
    return problem.solution(replace(problem.restore(integers), complete=complete))


def _overlap(reduction: Reduction, centre: Floats, size: int, budget: int) -> tuple[Floats, bool]:
    n, lower = reduction.dimension, reduction.lower
    integers, residuals, complete = np.empty(n), np.empty(n), True

    def solve(start: int, end: int) -> None:
        nonlocal complete
        window = slice(start, end)
        block = unreduced(lower[window, window], reduction.variances[window])
        conditioned = centre[window] - lower[window, :start] @ residuals[:start]
        found = block.nearest(conditioned, budget=budget)
        integers[window], residuals[window] = found.points[0], innovations(block.lower, conditioned - found.points[0])
        complete &= found.complete

    step, start = size // 2, 0
    ends = [min(end, n) for end in range(size, max(n, size) + step, step)]
    solve(0, ends[0])
    for begin, (previous_end, end) in zip(range(step, n, step), pairwise(ends), strict=False):
        shared = integers[begin:previous_end].copy()
        solve(begin, end)
        if np.array_equal(shared, integers[begin:previous_end]):
            start = begin
        else:
            start = max(start, end - LARGEST_UNION * size)
            solve(start, end)
    return integers, complete
