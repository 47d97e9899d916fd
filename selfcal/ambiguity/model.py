"""The float solution of ``y ~ Normal(A a + B b, Qy)``, and the real parameters b once the integers a are fixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from selfcal.ambiguity.solution import Solution
from selfcal.ambiguity.success import rounding_rate
from selfcal.errors import DataError, UsageError
from selfcal.lattice import Reduction
from selfcal.lattice.checks import centres_of, real_array, symmetric_matrix
from selfcal.lattice.factor import cholesky, factorise_root, triangle_of
from selfcal.lattice.reduction import from_factors
from selfcal.lattice.results import Floats

#: A design, with its columns scaled to length 1, counts as rank deficient from this condition number on.
DEFICIENT_CONDITION = 1e10


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The real parameters, given the integers.

    Attributes
    ----------
    parameters : (p,) float
    covariance : (p, p) float
        It takes the fixed integers to be right, so it describes the result only if `success_rate` is near 1.
    success_rate : float
        The chance of bootstrapping the fixed integers correctly: a lower bound for integer least squares.
    """

    parameters: Floats
    covariance: Floats
    success_rate: float


@dataclass(frozen=True, eq=False)
class FloatSolution:
    """A least-squares solution that ignores that `a` is integer. Build it with `float_solution` or `from_blocks`.

    Attributes
    ----------
    estimate : (n,) float
        Of the integers a, in cycles.
    parameters : (p,) float
        The real unknowns b.
    root : (n + p, n + p) float
        Lower triangular, with ``root root'`` the joint covariance of a and then b. Working from it avoids the
        cancellation that subtracting covariances suffers.
    residuals : (observations,) float, or None
    misfit : float
        ``residuals' Qy^-1 residuals``. Add an estimator's cost to get that of the fixed solution.
    """

    estimate: Floats
    parameters: Floats
    root: Floats
    residuals: Floats | None = None
    misfit: float = 0.0

    @staticmethod
    def from_blocks(
        estimate: ArrayLike,
        covariance: ArrayLike,
        *,
        parameters: ArrayLike,
        parameter_covariance: ArrayLike,
        cross_covariance: ArrayLike,
    ) -> "FloatSolution":
        """Take a float solution from elsewhere. `cross_covariance` is (n, p): integers down, parameters across."""
        integer_block = symmetric_matrix(covariance, "covariance")
        real_block = symmetric_matrix(parameter_covariance, "parameter_covariance")
        n, p = len(integer_block), len(real_block)
        cross, reals = real_array(cross_covariance, "cross_covariance", 2), real_array(parameters, "parameters", 1)
        if cross.shape != (n, p) or len(reals) != p:
            raise DataError(
                f"the sizes do not match: the covariances call for {p} parameters and a cross_covariance of shape "
                f"{(n, p)}, but there are {len(reals)} and its shape is {cross.shape}"
            )
        joint = np.block([[integer_block, cross], [cross.T, real_block]])
        root = cholesky(np.ascontiguousarray(joint), "the joint covariance of estimate and parameters")
        return FloatSolution(centres_of(estimate, "estimate", n).copy(), reals.copy(), root)

    @property
    def integer_root(self) -> Floats:
        """The (n, n) corner of `root` that belongs to the integers."""
        return self.root[: len(self.estimate), : len(self.estimate)]

    @property
    def covariance(self) -> Floats:
        """Of the estimate. (n, n)."""
        return self.integer_root @ self.integer_root.T

    @property
    def parameter_covariance(self) -> Floats:
        """Of the float parameters. (p, p)."""
        return self.root[len(self.estimate) :] @ self.root[len(self.estimate) :].T

    @property
    def cross_covariance(self) -> Floats:
        """Of the estimate with the parameters. (n, p)."""
        return self.root[: len(self.estimate)] @ self.root[len(self.estimate) :].T

    @cached_property
    def reduction(self) -> Reduction:
        """What to give an estimator in place of `covariance`: it is computed once, and more accurately."""
        return from_factors(*factorise_root(self.integer_root), np.arange(len(self.estimate)))

    def condition(self, integers: Solution | ArrayLike) -> Conditioned:
        """Compute ``b = parameters - Qba Qa^-1 (estimate - a)`` and its covariance.

        `integers` is the (n,) vector a, or an estimator's `Solution`, which may have fixed only some combinations
        or none. After `best_integer_equivariant` the covariance is the float one, which is an upper bound.
        """
        n = len(self.estimate)
        values = integers.values if isinstance(integers, Solution) else integers
        if isinstance(integers, Solution) and integers.values.ndim > 1:
            raise UsageError("condition takes one solution, not a batch: pass solution[i]")
        offset = solve_triangular(self.integer_root, self.estimate - centres_of(values, "integers", n), lower=True)
        coupling, root = self.root[n:, :n], self.root[n:, n:]
        if isinstance(integers, Solution) and not integers.accepted:
            directions, upper = np.linalg.qr((integers.combinations @ self.integer_root).T, mode="complete")
            root = np.hstack([root, coupling @ directions[:, integers.fixed :]])
            variances = upper.diagonal() ** 2
        else:
            variances = self.reduction.variances
        return Conditioned(self.parameters - coupling @ offset, root @ root.T, rounding_rate(variances))


def float_solution(
    observations: ArrayLike, integer_design: ArrayLike, real_design: ArrayLike | None, covariance: ArrayLike
) -> FloatSolution:
    """Solve ``observations = integer_design @ a + real_design @ b + noise`` by weighted least squares, for real a.

    Parameters
    ----------
    observations : (m,) float
    integer_design : (m, n) float
    real_design : (m, p) float, or None
        Together the designs must have full column rank. If they do not, see `estimable_functions`.
    covariance : (m, m) float, or (m,) variances
        Of the noise.
    """
    data = real_array(observations, "observations", 1)
    integer_part = real_array(integer_design, "integer_design", 2)
    real_part = np.empty((len(data), 0)) if real_design is None else real_array(real_design, "real_design", 2)
    noise = real_array(covariance, "covariance")
    for name, array in {"integer_design": integer_part, "real_design": real_part, "covariance": noise}.items():
        if array.shape[:1] != data.shape:
            raise DataError(f"the sizes do not match: {len(data)} observations, but {name} has shape {array.shape}")
    design = np.hstack([integer_part, real_part])
    n, unknowns = integer_part.shape[1], design.shape[1]
    if n == 0:
        raise DataError("integer_design has no columns: there are no integers to estimate")
    # With the columns reversed, the inverse of QR's triangle is the lower triangular root of the covariance.
    whitened = _whiten(np.column_stack([design[:, ::-1], data]), noise)
    upper = triangle_of(whitened)[:unknowns]
    triangle = upper[:, :-1]
    lengths = np.linalg.norm(triangle, axis=0)
    if len(data) < unknowns or not lengths.all() or np.linalg.cond(triangle / lengths) > DEFICIENT_CONDITION:
        raise DataError(
            "the design is rank deficient, so the data do not determine every unknown: "
            "estimable_functions finds the integer combinations that they do determine"
        )
    backwards = solve_triangular(triangle, upper[:, -1])
    solution, root = backwards[::-1], solve_triangular(triangle, np.eye(unknowns))[::-1, ::-1]
    misfit = float(((whitened[:, -1] - whitened[:, :-1] @ backwards) ** 2).sum())
    return FloatSolution(solution[:n].copy(), solution[n:].copy(), root.copy(), data - design @ solution, misfit)


def _whiten(matrix: Floats, covariance: Floats) -> Floats:
    if covariance.ndim == 1:
        if not (covariance > 0).all():
            raise DataError(f"covariance is not positive definite: variance {covariance.argmin()} is not above 0")
        return matrix / np.sqrt(covariance)[:, None]
    return solve_triangular(cholesky(symmetric_matrix(covariance, "covariance"), "covariance"), matrix, lower=True)
