"""Least squares with real and integer unknowns: ``y ~ Normal(A a + B b, Qy)``, with `a` integer and `b` real.

`float_solution` ignores that `a` is integer, an estimator maps its ``estimate`` and ``covariance`` to a `Solution`,
and `FloatSolution.condition` carries that over to `b`. Integers count cycles. Every search is `selfcal.lattice`'s.
"""

from selfcal.ambiguity.aperture import aperture_bootstrapping, aperture_rates
from selfcal.ambiguity.blocks import overlapping_blocks, partial_fixing, vectorial_bootstrapping
from selfcal.ambiguity.dual import ambiguity_function, dual_objective, dual_search
from selfcal.ambiguity.estimable import Estimable, estimable_functions
from selfcal.ambiguity.estimators import best_integer_equivariant, bootstrapping, integer_least_squares, rounding
from selfcal.ambiguity.model import Conditioned, FloatSolution, float_solution
from selfcal.ambiguity.ratio import fixed_failure_rate, ratio_test, ratio_threshold
from selfcal.ambiguity.simulation import Rates, simulate
from selfcal.ambiguity.solution import Solution
from selfcal.ambiguity.success import adop, success_rate

__all__ = [
    "Conditioned",
    "Estimable",
    "FloatSolution",
    "Rates",
    "Solution",
    "adop",
    "ambiguity_function",
    "aperture_bootstrapping",
    "aperture_rates",
    "best_integer_equivariant",
    "bootstrapping",
    "dual_objective",
    "dual_search",
    "estimable_functions",
    "fixed_failure_rate",
    "float_solution",
    "integer_least_squares",
    "overlapping_blocks",
    "partial_fixing",
    "ratio_test",
    "ratio_threshold",
    "rounding",
    "simulate",
    "success_rate",
    "vectorial_bootstrapping",
]
