"""From one epoch of simulated GNSS code and phase to a baseline that is good to millimetres.

Run it with: python examples/integer_ambiguity.py
"""

import numpy as np
from scipy.linalg import block_diag

from selfcal import ambiguity

rng = np.random.default_rng(1)

# Seven satellites on GPS L1 and L2, double-differenced against the highest. Lengths are in metres.
wavelengths = 299792458 / np.array([1575.42e6, 1227.60e6])
elevation, azimuth = np.radians([[78, 61, 47, 39, 28, 22, 15], [40, 200, 290, 110, 350, 160, 250]])
sight = np.column_stack([np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)])
difference = np.hstack([-np.ones((6, 1)), np.eye(6)])
cofactor = 2 * difference / np.sin(elevation) ** 2 @ difference.T

# observations = integer_design @ cycles + real_design @ baseline + noise, for two codes and then two phases
integer_design = np.vstack([np.zeros((12, 12)), np.diag(np.repeat(wavelengths, 6))])
real_design = np.tile(-difference @ sight, (4, 1))
noise = block_diag(*(deviation**2 * cofactor for deviation in (0.3, 0.3, 0.003, 0.003)))
cycles, baseline = rng.integers(-(10**6), 10**6, 12), np.array([412.337, -958.104, 21.592])
observations = integer_design @ cycles + real_design @ baseline + np.linalg.cholesky(noise) @ rng.normal(size=24)

# 1. Solve as if the cycles were real numbers.
model = ambiguity.float_solution(observations, integer_design, real_design, noise)
print(f"Float baseline is off by {np.linalg.norm(model.parameters - baseline):.4f} m")
print(f"Rounding gets {np.count_nonzero(np.rint(model.estimate) == cycles)} of 12 integers right")

# 2. Fix them, with a test that lets a wrong answer through once in a thousand attempts.
solution = ambiguity.fixed_failure_rate(model.estimate, model.reduction, failure_rate=0.001, rng=rng)
print(f"Least squares gets {np.count_nonzero(solution.points[0] == cycles)} of 12 right")
print(f"Best cost / second cost is {solution.ratio:.3f}; the test accepts up to {solution.threshold:.3f}")

# 3. If the test declines, fix the combinations that are safe. Then carry the result over to the baseline.
if not solution.accepted:
    solution = ambiguity.partial_fixing(model.estimate, model.reduction, success_rate=0.999)
fixed = model.condition(solution)
print(f"With {solution.fixed} fixed, the baseline is off by {np.linalg.norm(fixed.parameters - baseline):.4f} m")
print(f"Its standard deviations are {np.sqrt(fixed.covariance.diagonal()).round(4)} m if they are right,")
print(f"which they are at least {fixed.success_rate:.2%} of the time")
