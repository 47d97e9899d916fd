"""Searching over the few real parameters instead of the many integers (Massarweh 2025).

Given b, the integers have the centre ``a(b) = estimate + M (b - parameters)``, ``M = Qab Qb^-1``, and the covariance
``Qc = Qa - M Qb M'``. If Qc is diagonal, the best integers for that b come from rounding.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from selfcal.ambiguity.branch import Objective, branch_and_bound, enumerate_line
from selfcal.ambiguity.estimators import integer_least_squares
from selfcal.ambiguity.model import DEFICIENT_CONDITION, FloatSolution
from selfcal.ambiguity.solution import Solution
from selfcal.errors import DataError, UsageError
from selfcal.lattice.checks import centres_of, positive_integer, real_array, symmetric_matrix
from selfcal.lattice.factor import cholesky, factorise_root
from selfcal.lattice.reduction import from_factors
from selfcal.lattice.results import Floats

#: Boxes to split, or candidates to enumerate, unless told otherwise.
DEFAULT_STEPS = 200_000
#: How far above the global minimum a cost may be, unless told otherwise.
DEFAULT_TOLERANCE = 1e-6
#: Correlations in Qc below this are rounding error.
NEGLIGIBLE_CORRELATION = 1e-6


def dual_objective(model: FloatSolution, parameters: ArrayLike) -> float:
    """Evaluate ``D(b) = |b - bh|^2_Qb + min_z |a(b) - z|^2_Qc`` exactly, at the (p,) `parameters` b.

    ``|x|^2_Q`` is ``x' Q^-1 x``. The least value of D is the cost of integer least squares.
    """
    real_root, gain, integer_root = _given_parameters(model)
    shift = solve_triangular(
        real_root, _vector(parameters, "parameters", len(real_root)) - model.parameters, lower=True
    )
    reduction = from_factors(*factorise_root(integer_root), np.arange(len(gain)))
    inner = integer_least_squares(model.estimate + gain @ shift, reduction, count=1)
    if not inner.complete:
        raise DataError("the search over the integers ran out of budget, so D is not known here: use dual_search")
    return float(shift @ shift + inner.costs[0])


def dual_search(
    model: FloatSolution,
    *,
    method: str = "auto",
    bounds: ArrayLike | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    budget: int = DEFAULT_STEPS,
) -> Solution:
    """Minimise `dual_objective`, with only the diagonal of Qc, over the real parameters.

    If Qc is diagonal this is integer least squares. If not, it is integer least squares with the wrong covariance
    ``diag(Qc) + M Qb M'``, and the result has ``approximate`` set; ``model.condition(solution)`` then gives better
    parameters than ``solution.parameters``.

    Parameters
    ----------
    method : {"auto", "enumerate", "branch"}
        Enumeration (P1) is exact, for one parameter only. Branch and bound (BINGO) suits up to about four.
    bounds : (p, 2) float, optional
        The lowest and highest value of each parameter, which may be infinite.
    tolerance : float
        Branch and bound ends when ``gap`` is below this.
    budget : int
        Candidates to enumerate, or boxes to split. If they run out, ``complete`` is false.
    """
    real_root, gain, integer_root = _given_parameters(model)
    if method not in ("auto", "enumerate", "branch"):
        raise UsageError(f"unknown method {method!r}: choose from auto, enumerate, branch")
    if method == "enumerate" and len(real_root) > 1:
        raise UsageError(f"enumeration handles one real parameter, not {len(real_root)}: use method='branch'")
    conditional = integer_root @ integer_root.T
    variances = conditional.diagonal()
    slopes = solve_triangular(real_root, gain.T, lower=True, trans="T").T
    solution = _minimise(
        model.estimate, slopes, variances, model.parameters, real_root, bounds, method, tolerance, budget
    )
    # The parameters are linear in the estimate, so their true covariance follows even though the weights were wrong.
    assert solution.parameter_covariance is not None
    influence = solution.parameter_covariance @ (slopes.T / variances)
    n = len(variances)
    spread = model.root[n:] - influence @ model.root[:n]
    correlations = np.triu(conditional, 1) / np.sqrt(np.outer(variances, variances))
    approximate = bool(np.abs(correlations).max() > NEGLIGIBLE_CORRELATION)
    return replace(solution, parameter_covariance=spread @ spread.T, approximate=approximate)


def ambiguity_function(
    phases: ArrayLike,
    design: ArrayLike,
    deviations: ArrayLike,
    *,
    prior: ArrayLike | None = None,
    prior_covariance: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    budget: int = DEFAULT_STEPS,
) -> Solution:
    """Find the global minimum of ``F(b) = |b - prior|^2_Qb + sum sin^2(pi x) / (pi deviation)^2``, by branch and bound.

    ``x = phases - design @ b``. This is maximum likelihood for independent von Mises phases, and needs no integers.
    F alone repeats, so give a prior, or finite bounds, or both.

    Parameters
    ----------
    phases : (n,) float
        In cycles, wrapped or not.
    design : (n, p) float
        Cycles for each unit of b.
    deviations : (n,) float, or one number
        Standard deviations of the phases, in cycles.
    prior, prior_covariance : (p,) and (p, p) float, optional
    bounds, tolerance, budget
        As in `dual_search`.

    Returns
    -------
    Solution
        With b in ``parameters``, F in ``costs[0]`` and ``round(x)`` in ``points[0]``.
    """
    slopes = -real_array(design, "design", 2)
    n, p = slopes.shape
    if not slopes.size:
        raise DataError(f"design is empty: its shape is {slopes.shape}")
    cycles = centres_of(_vector(phases, "phases", n), "phases", n)
    noise = real_array(deviations, "deviations")
    noise = _vector(noise if noise.ndim else np.full(n, noise), "deviations", n)
    if not (noise > 0).all():
        raise DataError(f"deviations must be above 0, but number {noise.argmin()} is {noise.min():g}")
    if (prior is None) != (prior_covariance is None):
        raise UsageError("give prior= and prior_covariance= together")
    if prior is not None and prior_covariance is not None:
        centre, matrix = _vector(prior, "prior", p), symmetric_matrix(prior_covariance, "prior_covariance")
        if len(matrix) != p:
            raise DataError(f"the sizes do not match: prior_covariance has {len(matrix)} rows, but prior has {p}")
        root = cholesky(matrix, "prior_covariance")
    else:
        box, lengths = _box(bounds, p), np.linalg.norm(slopes, axis=0)
        if not np.isfinite(box).all():
            raise UsageError("the ambiguity function repeats, so it has no one minimum: give a prior, or finite bounds")
        if n < p or not lengths.all() or np.linalg.cond(slopes / lengths) ** 2 > DEFICIENT_CONDITION:
            raise DataError("design is rank deficient, so the phases do not determine every parameter: give a prior")
        centre, root = box.mean(axis=0), None
    return _minimise(cycles + slopes @ centre, slopes, noise**2, centre, root, bounds, "cosine", tolerance, budget)


def _given_parameters(model: FloatSolution) -> tuple[Floats, Floats, Floats]:
    """Refactorise with b first. Return a root C of Qb, ``M C`` and a root of Qc."""
    p = len(model.parameters)
    if p == 0:
        raise UsageError("the model has no real parameters to search over: use integer_least_squares")
    lower, variances = factorise_root(np.roll(model.root, p, axis=0))
    root = lower * np.sqrt(variances)
    return root[:p, :p], root[p:, :p], root[p:, p:]


def _vector(values: ArrayLike, name: str, size: int) -> Floats:
    vector = real_array(values, name, 1)
    if len(vector) != size:
        raise DataError(f"the sizes do not match: {name} has {len(vector)} components, but should have {size}")
    return vector


def _box(bounds: ArrayLike | None, p: int) -> Floats:
    """The lowest and the highest corner, as (2, p)."""
    try:
        box = np.array([[-np.inf, np.inf]] * p if bounds is None else bounds, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape != (p, 2) or not (box[:, 0] < box[:, 1]).all():
        raise UsageError(f"bounds must be {p} pairs (lowest, highest), one for each parameter, with lowest < highest")
    return box.T


def _minimise(
    cycles: Floats,
    slopes: Floats,
    variances: Floats,
    centre: Floats,
    root: Floats | None,
    bounds: ArrayLike | None,
    method: str,
    tolerance: float,
    budget: int,
) -> Solution:
    """Minimise the loss of ``cycles + slopes (b - centre)``, plus a prior of covariance ``root root'`` if given."""
    n, p = slopes.shape
    box, budget = _box(bounds, p) - centre, positive_integer(budget, "budget")
    if not tolerance > 0:
        raise UsageError(f"tolerance must be above 0, not {tolerance!r}")
    # b = centre + basis t. A basis that whitens the prior keeps the boxes small, but bounds need the axes of b.
    if root is None:
        basis, prior = np.eye(p), np.zeros((p, p))
    elif bounds is None:
        basis, prior = root, np.eye(p)
    else:
        whitening = solve_triangular(root, np.eye(p), lower=True)
        basis, prior = np.eye(p), whitening.T @ whitening
    origin = np.floor(cycles + 0.5)
    low, high = np.ascontiguousarray(box)
    objective = Objective(cycles - origin, slopes @ basis, 1 / variances, prior, low, high, method == "cosine")
    if p == 1 and method in ("auto", "enumerate"):
        found = enumerate_line(objective, budget)
    else:
        found = branch_and_bound(objective, tolerance, budget)
    values = origin + np.floor(objective.offsets + objective.gain @ found.point + 0.5)
    return Solution(
        values,
        values.astype(np.int64)[None],
        np.array([found.cost]),
        bool(found.complete),
        np.eye(n, dtype=np.int64),
        np.ones(n, np.bool_),
        parameters=centre + basis @ found.point,
        parameter_covariance=basis @ objective.covariance @ basis.T,
        gap=float(found.gap),
    )
