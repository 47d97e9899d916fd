"""The input that all estimators share: checked, reduced, and always a batch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import solve_triangular

from selfcal.ambiguity.solution import Solution
from selfcal.errors import DataError, UsageError
from selfcal.lattice import Batch, Reduction
from selfcal.lattice.checks import centres_of
from selfcal.lattice.reduction import search_around, split
from selfcal.lattice.results import Floats

#: A covariance matrix, or its reduction if that has been paid for already.
Covariance = ArrayLike | Reduction


def reduction_of(covariance: Covariance, reduce: bool = True) -> Reduction:
    """Check and reduce a covariance, unless it is a reduction already."""
    if not isinstance(covariance, Reduction):
        covariance = Reduction.from_covariance(covariance, reduce=reduce)
    elif not reduce:
        raise UsageError("reduce=False cannot undo a Reduction: pass the covariance matrix itself")
    if covariance.dimension == 0:
        raise DataError("covariance is empty: there are no integers to estimate")
    return covariance


def unreduced(lower: Floats, variances: Floats) -> Reduction:
    """The lattice of some components, in the basis and the order that they have."""
    identity = np.eye(len(variances), dtype=np.int64)
    return Reduction(identity, identity.T, np.ascontiguousarray(lower), np.ascontiguousarray(variances))


def root_of(reduction: Reduction) -> Floats:
    """A matrix C whose ``C C'`` is the covariance of the reduced components."""
    return reduction.lower * np.sqrt(reduction.variances)


def innovations(lower: Floats, offsets: Floats) -> Floats:
    """``L^-1 offset`` for each row: what is left of each component once the earlier ones are allowed for."""
    return solve_triangular(lower, offsets.T, lower=True, unit_diagonal=True, check_finite=False).T


def probability(value: float, name: str) -> float:
    """Check that an option lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise UsageError(f"{name} is a probability and must lie between 0 and 1, not {value!r}")
    return float(value)


@dataclass(frozen=True, eq=False)
class Problem:
    """The (m, n) float `estimates` that share one `reduction`. `single` says that the caller gave just a vector."""

    estimates: Floats
    reduction: Reduction
    single: bool

    @staticmethod
    def of(estimate: ArrayLike, covariance: Covariance, reduce: bool = True) -> "Problem":
        reduction = reduction_of(covariance, reduce)
        estimates = centres_of(estimate, "estimate", reduction.dimension, None)
        if estimates.ndim == 1:
            return Problem(estimates[None], reduction, True)
        return Problem(estimates, reduction, False)

    @cached_property
    def _split(self) -> tuple[Floats, Floats]:
        return split(self.reduction, self.estimates)

    @property
    def centres(self) -> Floats:
        """The estimates less their rounded values, in the reduced basis. (m, n)."""
        return self._split[1]

    def search(self, count: int, budget: int) -> Batch:
        return search_around(self.reduction, self.estimates, count, np.inf, budget)

    def restore(self, integers: Floats) -> Batch:
        """Turn one integer vector near each of the `centres` into a candidate in the caller's basis."""
        whole = integers.astype(np.int64) @ self.reduction.inverse.T + self._split[0].astype(np.int64)
        costs = innovations(self.reduction.lower, self.centres - integers) ** 2 @ (1 / self.reduction.variances)
        return Batch(whole[:, None], costs[:, None], np.ones(len(costs), np.bool_), np.zeros(len(costs), np.int64))

    def solution(
        self,
        found: Batch,
        *,
        held: NDArray[np.bool_] | None = None,
        values: Floats | None = None,
        threshold: float | None = None,
    ) -> Solution:
        """Package candidates. Unless told otherwise, the best one is the answer."""
        values = found.points[:, 0].astype(np.float64) if values is None else values
        held = np.ones(values.shape, np.bool_) if held is None else held
        transform = self.reduction.transform
        if self.single:
            first = found[0]
            return Solution(values[0], first.points, first.costs, first.complete, transform, held[0], threshold)
        return Solution(values, found.points, found.costs, found.complete, transform, held, threshold)

    def verdict(self, found: Batch, accepted: NDArray[np.bool_], threshold: float) -> Solution:
        """Package the outcome of a test: the best candidate where it is `accepted`, else the float solution."""
        held = np.repeat(accepted[:, None], self.reduction.dimension, axis=1)
        values = np.where(held, found.points[:, 0], self.estimates)
        return self.solution(found, held=held, values=values, threshold=threshold)
