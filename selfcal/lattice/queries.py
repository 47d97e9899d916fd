"""Reduce and search in one call."""

import numpy as np
from numpy.typing import ArrayLike

from selfcal.lattice.reduction import DEFAULT_BUDGET, DEFAULT_LIMIT, Reduction
from selfcal.lattice.results import Candidates


def nearest(
    centre: ArrayLike, precision: ArrayLike, *, count: int = 1, radius: float = np.inf, budget: int = DEFAULT_BUDGET
) -> Candidates:
    """Find the integer vectors v of least ``q(v) = (v - centre)' precision (v - centre)``.

    Parameters
    ----------
    centre : (n,) float
    precision : (n, n) float
        Symmetric and positive definite.
    count : int
        How many points to return.
    radius : float
        Ignore points with ``q > radius``, so that fewer than `count` may come back, or none. The cost of a point
        that is already known makes a good radius.
    budget : int
        Nodes of the search tree to visit, give or take a descent of n. A search that runs out returns the best points
        found, with ``complete`` false. With an infinite radius there is always at least one.

    Returns
    -------
    Candidates
        ``points`` (k, n), ``costs`` (k,) ascending, ``complete`` and ``nodes``.
    """
    return Reduction.from_precision(precision).nearest(centre, count=count, radius=radius, budget=budget)


def within(
    centre: ArrayLike, precision: ArrayLike, radius: float, *, budget: int = DEFAULT_BUDGET, limit: int = DEFAULT_LIMIT
) -> Candidates:
    """Find all integer vectors v with ``(v - centre)' precision (v - centre) <= radius``, best first.

    If there are more than `limit`, the best `limit` come back with ``complete`` false. The rest is as in `nearest`.
    """
    return Reduction.from_precision(precision).within(centre, radius, budget=budget, limit=limit)
