"""Least squares with real and integer unknowns: ``y ~ Normal(A a + B b, Qy)``, with `a` integer and `b` real.

`float_solution` ignores that `a` is integer, an estimator maps its ``estimate`` and ``covariance`` to a `Solution`,
and `FloatSolution.condition` carries that over to `b`. Integers count cycles. Every search is `selfcal.lattice`'s.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
