"""The chance of fixing the right integers, from the covariance alone (Verhagen, Li and Teunissen 2013).

``p(v) = erf(1 / sqrt(8 v))`` is the chance that a scalar of variance v rounds correctly, and d holds the conditional
variances. For one parametrisation, the rates are ordered:
rounding <= rounding by blocks <= bootstrapping <= least squares by blocks <= integer least squares.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtr, erf, erfc, gammaln

from selfcal.ambiguity.problem import Covariance, innovations, reduction_of, root_of, unreduced
from selfcal.errors import DataError, UsageError
from selfcal.lattice import Reduction
from selfcal.lattice.checks import positive_integer, symmetric_matrix
from selfcal.lattice.factor import cholesky, factorise_root
from selfcal.lattice.results import Floats

#: One size for all blocks, or each block's size.
Blocks = int | Sequence[int]
#: Nodes for finding short vectors. The bounds stay valid if they run out, and only get looser.
SHORT_VECTOR_BUDGET = 10_000_000
#: The slabs are chosen among this many short vectors for each dimension.
SLAB_CANDIDATES = 20
#: Relative size below which a difference is put down to rounding.
ROUNDING = 1e-9


def block_sizes(blocks: Blocks, dimension: int) -> list[int]:
    """Spell out the sizes. The first block, which is the most precise, takes what one size leaves over."""
    if np.ndim(blocks) == 0:
        size = positive_integer(blocks, "blocks")  # type: ignore[arg-type]
        whole, rest = divmod(dimension, size)
        return [rest] * (rest > 0) + [size] * whole
    sizes = [positive_integer(size, "each of the blocks") for size in np.asarray(blocks).tolist()]
    if sum(sizes) != dimension:
        raise UsageError(f"the blocks add up to {sum(sizes)} components, but there are {dimension}")
    return sizes


def log_rounding_rate(variances: ArrayLike) -> Floats:
    """``log p(v)``, accurate whether p is near 0 or near 1."""
    x = 1 / np.sqrt(8 * np.asarray(variances))
    return np.where(x < 1, np.log(erf(x)), np.log1p(-erfc(np.maximum(x, 1))))


def rounding_rate(variances: ArrayLike) -> float:
    """The product of p over `variances`."""
    return float(np.exp(log_rounding_rate(variances).sum()))


def adop(covariance: Covariance) -> float:
    """The ambiguity dilution of precision, ``det(covariance)^(1 / 2n)``, in cycles."""
    reduction = reduction_of(covariance, reduce=isinstance(covariance, Reduction))
    return float(np.exp(np.log(reduction.variances).mean() / 2))


def success_rate(
    covariance: Covariance,
    method: str = "bootstrapping",
    *,
    reduce: bool = True,
    blocks: Blocks | None = None,
    actual: ArrayLike | None = None,
) -> float:
    """Compute or bound the probability that all integers are right.

    Parameters
    ----------
    method : str
        ==================  ==============================================================
        bootstrapping       exact for bootstrapping; a lower bound for least squares
        variances           a lower bound for rounding, and so for the others
        adop                approximates least squares; an upper bound for bootstrapping
        adop_ball           an upper bound for every estimator
        eigenvalue_lower    a lower bound for least squares
        eigenvalue_upper    an upper bound for least squares
        ellipsoid           a lower bound for least squares, from the shortest vector
        slabs               an upper bound for least squares, from n short vectors
        ==================  ==============================================================
    reduce : bool
        Whether to decorrelate first, as the estimators do.
    blocks : int or sequence of int, optional
        Give the same figure for `vectorial_bootstrapping`: the product over its blocks.
    actual : (n, n) float, optional
        The true covariance, if the estimator is given a wrong one. ``ellipsoid`` is then still a lower bound, and so
        is ``bootstrapping`` if `covariance` is pessimistic in every direction. For anything else, use `simulate`.
    """
    if method not in _METHODS:
        raise UsageError(f"unknown method {method!r}: choose from {', '.join(_METHODS)}")
    reduction = reduction_of(covariance, reduce)
    if actual is not None:
        if blocks is not None or method not in ("bootstrapping", "ellipsoid"):
            raise UsageError("with actual=, only 'bootstrapping' and 'ellipsoid' are bounds, unblocked: use simulate")
        return _with_wrong_weights(reduction, method, actual)
    n = reduction.dimension
    edges = pairwise([0, *accumulate(block_sizes(n if blocks is None else blocks, n))])
    parts = (unreduced(reduction.lower[a:b, a:b], reduction.variances[a:b]) for a, b in edges)
    return float(np.prod([_METHODS[method](part) for part in parts]))


def actual_root(actual: ArrayLike, dimension: int) -> Floats:
    """A checked square root C, ``C C' = actual``, of the covariance that the data really have."""
    matrix = symmetric_matrix(actual, "actual")
    if len(matrix) != dimension:
        raise DataError(f"the sizes do not match: actual has {len(matrix)} rows, but covariance has {dimension}")
    return cholesky(matrix, "actual")


def _with_wrong_weights(reduction: Reduction, method: str, actual: ArrayLike) -> float:
    root = reduction.transform @ actual_root(actual, reduction.dimension)
    understatement = np.linalg.norm(_whiten(reduction, root.T), 2) ** 2  # the largest eigenvalue of actual / assumed
    if method == "ellipsoid":
        return _ellipsoid(reduction, understatement)
    if understatement > 1 + ROUNDING:
        raise DataError(
            f"covariance understates the actual variance, by up to {understatement:.3g} times, so the bootstrapped "
            "rate is no bound: use method='ellipsoid', or simulate"
        )
    return rounding_rate(reduction.variances)


def _whiten(reduction: Reduction, vectors: Floats) -> Floats:
    return innovations(reduction.lower, vectors) / np.sqrt(reduction.variances)


def _ball(reduction: Reduction) -> float:
    n = reduction.dimension
    return float(chdtr(n, np.exp(2 / n * gammaln(n / 2 + 1)) / np.pi / adop(reduction) ** 2))


def _eigenvalue(reduction: Reduction, index: int) -> float:
    deviations = np.linalg.svd(root_of(reduction), compute_uv=False)
    return rounding_rate(np.full(reduction.dimension, deviations[index] ** 2))


def _ellipsoid(reduction: Reduction, understatement: float = 1.0) -> float:
    found = reduction.nearest(np.zeros(reduction.dimension), count=2, budget=SHORT_VECTOR_BUDGET)
    # The first component that is not zero costs at least 1 / d, whatever follows it.
    shortest = found.costs[1] if found.complete else 1 / reduction.variances.max()
    return float(chdtr(reduction.dimension, shortest / 4 / understatement))


def _slabs(reduction: Reduction) -> float:
    """The right answer needs ``|c' Q^-1 x| <= c' Q^-1 c / 2`` for every integer c. Keep n short, independent c."""
    n = reduction.dimension
    short = reduction.nearest(np.zeros(n), count=SLAB_CANDIDATES * n + 1, budget=SHORT_VECTOR_BUDGET).points[1:]
    vectors = np.vstack([short, np.eye(n)])  # the unit vectors make sure of full rank
    whitened = _whiten(reduction, vectors)
    lengths = (whitened**2).sum(axis=1)
    chosen, spanned = [], np.empty((0, n))
    for index in np.argsort(lengths, kind="stable"):
        rest = vectors[index] - spanned @ vectors[index] @ spanned
        if rest @ rest > ROUNDING * (vectors[index] @ vectors[index]):
            chosen.append(index)
            spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
            if len(chosen) == n:
                break
    return rounding_rate(factorise_root(whitened[chosen] / lengths[chosen, None])[1])


_METHODS: dict[str, Callable[[Reduction], float]] = {
    "bootstrapping": lambda reduction: rounding_rate(reduction.variances),
    "variances": lambda reduction: rounding_rate(reduction.lower**2 @ reduction.variances),
    "adop": lambda reduction: rounding_rate(np.full(reduction.dimension, adop(reduction) ** 2)),
    "adop_ball": _ball,
    "eigenvalue_lower": lambda reduction: _eigenvalue(reduction, 0),
    "eigenvalue_upper": lambda reduction: _eigenvalue(reduction, -1),
    "ellipsoid": _ellipsoid,
    "slabs": _slabs,
}
