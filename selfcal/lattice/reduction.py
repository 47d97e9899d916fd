"""A reduced lattice: pay for the reduction once, then search around any number of centres."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from selfcal.errors import DataError, UsageError
from selfcal.lattice.checks import centres_of, positive_integer, square_matrix, symmetric_matrix
from selfcal.lattice.factor import factorise, invert
from selfcal.lattice.lll import check_multipliers, decorrelate
from selfcal.lattice.results import Batch, Candidates, Floats, Integers
from selfcal.lattice.stages import RADIUS_SLACK, staged_search

#: Nodes that a search may visit unless told otherwise: a few seconds.
DEFAULT_BUDGET = 100_000_000
#: Points that `within` returns at most unless told otherwise.
DEFAULT_LIMIT = 100_000
#: Integers that the points around one centre may hold between them.
MOST_ENTRIES = 2**29
#: The Lovasz parameter: neighbours are swapped if that shrinks the first one's variance by this factor.
DEFAULT_OMEGA = 0.99
#: With omega = 1 exactly, rounding could swap two equal variances for ever.
LARGEST_OMEGA = 1 - 1e-9
#: Limits on conditional variances and on their ratio, far beyond any measurement, inside which nothing overflows.
LARGEST_VARIANCE = 1e100
WIDEST_SPREAD = 1e24


@dataclass(frozen=True, eq=False)
class Reduction:
    """A unimodular change of variables ``z = T v`` after which the search is short.

    Build one with `from_precision`, `from_covariance` or `from_factor`. Each takes ``omega``, the Lovasz parameter
    in (1/4, 1], and ``reduce=False`` to keep the components as they are.

    Attributes
    ----------
    transform, inverse : (n, n) int64
        T and its exact inverse.
    lower : (n, n) float
    variances : (n,) float
        ``T covariance T' = lower diag(variances) lower'``, with `lower` unit lower triangular: ``variances[i]`` is
        the variance of ``z[i]`` given ``z[:i]``.
    """

    transform: Integers
    inverse: Integers
    lower: Floats
    variances: Floats

    @staticmethod
    def from_covariance(covariance: ArrayLike, *, omega: float = DEFAULT_OMEGA, reduce: bool = True) -> "Reduction":
        """Reduce the lattice whose precision is the inverse of the (n, n) positive definite `covariance`."""
        matrix = symmetric_matrix(covariance, "covariance")
        return from_factors(*factorise(matrix, "covariance", pivot=reduce), omega, reduce)

    @staticmethod
    def from_precision(precision: ArrayLike, *, omega: float = DEFAULT_OMEGA, reduce: bool = True) -> "Reduction":
        """Reduce the lattice with the (n, n) positive definite Gram matrix `precision`."""
        matrix = symmetric_matrix(precision, "precision")
        lower, pivots, order = factorise(matrix, "precision", pivot=reduce)
        return from_factors(invert(lower.T[::-1, ::-1]), 1 / pivots[::-1], order[::-1].copy(), omega, reduce)

    @staticmethod
    def from_factor(factor: ArrayLike, *, omega: float = DEFAULT_OMEGA, reduce: bool = True) -> "Reduction":
        """Reduce the lattice with ``precision = factor' factor``, for an (n, n) upper triangular `factor`."""
        upper = square_matrix(factor, "factor")
        if np.tril(upper, -1).any():
            raise DataError("factor must be upper triangular, with factor' factor = precision: transpose a lower one")
        diagonal = upper.diagonal()
        if not diagonal.all():
            raise DataError("factor is singular: it has a zero on its diagonal. Remove dependent components")
        lower = invert((upper / diagonal[:, None])[::-1, ::-1])
        return from_factors(lower, diagonal[::-1] ** -2.0, np.arange(len(upper))[::-1].copy(), omega, reduce)

    @property
    def dimension(self) -> int:
        """The number of integers, n."""
        return len(self.variances)

    def nearest(
        self, centre: ArrayLike, *, count: int = 1, radius: float = np.inf, budget: int = DEFAULT_BUDGET
    ) -> Candidates:
        """Find the `count` points nearest to the (n,) `centre`. See `selfcal.lattice.nearest`."""
        return search_around(self, centres_of(centre, "centre", self.dimension)[None], count, radius, budget)[0]

    def nearest_many(
        self, centres: ArrayLike, *, count: int = 1, radius: float = np.inf, budget: int = DEFAULT_BUDGET
    ) -> Batch:
        """Run `nearest` for each row of the (m, n) `centres` in one compiled loop. Each gets the whole `budget`."""
        return search_around(self, centres_of(centres, "centres", self.dimension, 2), count, radius, budget)

    def within(
        self, centre: ArrayLike, radius: float, *, budget: int = DEFAULT_BUDGET, limit: int = DEFAULT_LIMIT
    ) -> Candidates:
        """Find all points that cost at most `radius`. See `selfcal.lattice.within`."""
        limit = positive_integer(limit, "limit")
        found = self.nearest(centre, count=limit + 1, radius=radius, budget=budget)
        if len(found.costs) <= limit:
            return found
        return replace(found, points=found.points[:limit], costs=found.costs[:limit], complete=False)


def search_around(reduction: Reduction, centres: Floats, count: int, radius: float, budget: int) -> Batch:
    """Search around (m, n) `centres` that have been checked."""
    count, budget = positive_integer(count, "count"), min(positive_integer(budget, "budget"), 2**62)
    if count * reduction.dimension > MOST_ENTRIES:
        raise UsageError(f"{count} points of {reduction.dimension} integers would not fit in memory: lower the count")
    if not radius >= 0:
        raise UsageError(f"radius is a bound on the cost and must be at least 0, not {radius!r}")
    bound = math.nextafter(float(radius) * (1 + RADIUS_SLACK), math.inf)
    origins, reduced = split(reduction, centres)
    basis = np.ascontiguousarray(reduction.inverse.T)
    return staged_search(reduction.lower, reduction.variances, basis, origins, reduced, count, bound, budget)


def split(reduction: Reduction, centres: Floats) -> tuple[Floats, Floats]:
    """Return the rounded `centres`, and T times what is left. Taking the integers out first keeps every digit."""
    origins = np.floor(centres + 0.5)
    return origins, (centres - origins) @ reduction.transform.T.astype(np.float64)


def from_factors(
    lower: Floats, variances: Floats, order: Integers, omega: float = DEFAULT_OMEGA, reduce: bool = True
) -> Reduction:
    """Reduce, in place, the factors L and d of the covariance of the components `order`."""
    if not 0.25 < omega <= 1:
        raise UsageError(f"omega must be above 1/4 and at most 1, not {omega!r}")
    listed = variances.tolist() or [1.0]
    least, most = min(listed), max(listed)
    if not (least > 1 / LARGEST_VARIANCE and most < LARGEST_VARIANCE and most < WIDEST_SPREAD * least):
        raise DataError(
            f"the conditional variances run from {least:.3g} to {most:.3g}, which floating point cannot search. "
            "Check the units, and remove components that are known exactly or not at all"
        )
    if not reduce:
        check_multipliers(lower)
        permutation = np.eye(len(order), dtype=np.int64)[order]
        return Reduction(permutation, permutation.T, lower, variances)
    return Reduction(*decorrelate(lower, variances, order, min(float(omega), LARGEST_OMEGA)), lower, variances)
