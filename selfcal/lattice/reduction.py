"""A reduced lattice: pay for the reduction once, then search around any number of centres."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from selfcal.errors import DataError, UsageError
from selfcal.lattice.checks import centres_of, positive_integer, square_matrix, symmetric_matrix
from selfcal.lattice.factor import factorise, invert
from selfcal.lattice.lll import decorrelate
from selfcal.lattice.results import Batch, Candidates, Floats, Integers
from selfcal.lattice.search import search

#: Nodes that a search may visit unless told otherwise: a few seconds.
DEFAULT_BUDGET = 100_000_000
#: Points that `within` returns at most unless told otherwise.
DEFAULT_LIMIT = 100_000
#: The Lovasz parameter: neighbours are swapped if that shrinks the first one's variance by this factor.
DEFAULT_OMEGA = 0.99
#: A radius is widened by this share, so that a point whose cost is the radius is not lost to rounding.
RADIUS_SLACK = 1e-9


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

    @classmethod
    def from_covariance(cls, covariance: ArrayLike, *, omega: float = DEFAULT_OMEGA, reduce: bool = True) -> Self:
        """Reduce the lattice whose precision is the inverse of the (n, n) positive definite `covariance`."""
        matrix = symmetric_matrix(covariance, "covariance")
        return cls._reduced(*factorise(matrix, "covariance", pivot=reduce), omega, reduce)

    @classmethod
    def from_precision(cls, precision: ArrayLike, *, omega: float = DEFAULT_OMEGA, reduce: bool = True) -> Self:
        """Reduce the lattice with the (n, n) positive definite Gram matrix `precision`."""
        matrix = symmetric_matrix(precision, "precision")
        lower, pivots, order = factorise(matrix, "precision", pivot=reduce)
        return cls._reduced(invert(lower.T[::-1, ::-1]), 1 / pivots[::-1], order[::-1].copy(), omega, reduce)

    @classmethod
    def from_factor(cls, factor: ArrayLike, *, omega: float = DEFAULT_OMEGA, reduce: bool = True) -> Self:
        """Reduce the lattice with ``precision = factor' factor``, for an (n, n) upper triangular `factor`."""
        upper = square_matrix(factor, "factor")
        if np.tril(upper, -1).any():
            raise DataError("factor must be upper triangular, with factor' factor = precision: transpose a lower one")
        diagonal = upper.diagonal()
        if not diagonal.all():
            raise DataError("factor is singular: it has a zero on its diagonal. Remove dependent components")
        lower = invert((upper / diagonal[:, None])[::-1, ::-1])
        return cls._reduced(lower, diagonal[::-1] ** -2.0, np.arange(len(upper))[::-1].copy(), omega, reduce)

    @classmethod
    def _reduced(cls, lower: Floats, variances: Floats, order: Integers, omega: float, reduce: bool) -> Self:
        if not 0.25 < omega <= 1:
            raise UsageError(f"omega must be above 1/4 and at most 1, not {omega!r}")
        if not reduce:
            permutation = np.eye(len(order), dtype=np.int64)[order]
            return cls(permutation, permutation.T, lower, variances)
        return cls(*decorrelate(lower, variances, order, min(float(omega), 1 - 1e-9)), lower, variances)

    @property
    def dimension(self) -> int:
        """The number of integers, n."""
        return len(self.variances)

    def nearest(
        self, centre: ArrayLike, *, count: int = 1, radius: float = np.inf, budget: int = DEFAULT_BUDGET
    ) -> Candidates:
        """Find the `count` points nearest to the (n,) `centre`. See `selfcal.lattice.nearest`."""
        return self._search(centres_of(centre, "centre", self.dimension)[None], count, radius, budget)[0]

    def nearest_many(
        self, centres: ArrayLike, *, count: int = 1, radius: float = np.inf, budget: int = DEFAULT_BUDGET
    ) -> Batch:
        """Run `nearest` for each row of the (m, n) `centres` in one compiled loop. Each gets the whole `budget`."""
        return self._search(centres_of(centres, "centres", self.dimension, 2), count, radius, budget)

    def within(
        self, centre: ArrayLike, radius: float, *, budget: int = DEFAULT_BUDGET, limit: int = DEFAULT_LIMIT
    ) -> Candidates:
        """Find all points that cost at most `radius`. See `selfcal.lattice.within`."""
        limit = positive_integer(limit, "limit")
        found = self.nearest(centre, count=limit + 1, radius=radius, budget=budget)
        if len(found.costs) <= limit:
            return found
        return replace(found, points=found.points[:limit], costs=found.costs[:limit], complete=False)

    def _search(self, centres: Floats, count: int, radius: float, budget: int) -> Batch:
        count, budget = positive_integer(count, "count"), min(positive_integer(budget, "budget"), 2**62)
        if not radius >= 0:
            raise UsageError(f"radius is a bound on the cost and must be at least 0, not {radius!r}")
        bound = float(np.nextafter(radius * (1 + RADIUS_SLACK), np.inf))
        whole = np.floor(centres + 0.5)
        batch = search(self.lower, self.variances, (centres - whole) @ self.transform.T, count, bound, budget)
        found = np.isfinite(batch.costs)
        batch.points[found] = batch.points[found] @ self.inverse.T + whole.astype(np.int64)[found.nonzero()[0]]
        return batch
