"""How much, and how fast, a gain changes: an Ornstein-Uhlenbeck process whose scales come from the likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from imaging.jit import kernel

SCATTERS = np.geomspace(1e-4, 3.0, 31)
MEMORIES = 12  # tried between a tenth of the shortest step in time and ten times the whole
EVIDENCE = 12.0  # twice the log likelihood that a term must gain over no term. It is 3.5 sigma
OUTLIER = 3.0  # a step of more times its rms is a jump, which the prior does not resist


@dataclass(frozen=True)
class Prior:
    """The rms of a phase in radians or of a log amplitude, and the seconds in which its correlation falls by e."""

    scatter: float = 0.0
    memory: float = 1.0

    def __bool__(self) -> bool:
        return self.scatter > 0

    def precision(self, time: np.ndarray, values: np.ndarray, doubt: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Give the tridiagonal inverse covariance of (time, series) values: its diagonal, and what lies below that.

        A jump must be `doubt` times larger to count as one.
        """
        kept = np.append(0, np.exp(-np.diff(time) / self.memory))[:, None]
        variance = self.scatter**2 * np.maximum(1 - kept**2, 1e-6)
        step = values - kept * np.roll(values, 1, axis=0)
        weight = 1 / np.maximum(variance, (step / (OUTLIER * doubt)) ** 2)
        return weight + np.roll(kept**2 * weight, -1, axis=0), -(kept * weight)[1:]

    def draw(self, rng: np.random.Generator, time: np.ndarray, series: int) -> np.ndarray:
        """Give (time, series) values. Those at a time of NaN are independent."""
        values = rng.normal(0, self.scatter, (len(time), series))
        for now, kept in enumerate(np.nan_to_num(np.exp(-np.diff(time) / self.memory)), 1):
            values[now] = kept * values[now - 1] + np.sqrt(1 - kept**2) * values[now]
        return values


def most_likely(time: np.ndarray, measured: np.ndarray, information: np.ndarray) -> Prior:
    """Give the prior that best explains (time, series) measurements of some inverse variances, or none."""
    steps = np.diff(time)
    memories = np.geomspace(steps[steps > 0].min() / 10, 10 * steps.sum(), MEMORIES) if steps.any() else np.ones(1)
    kept = np.exp(-np.append(np.inf, steps) / memories[:, None])
    deviance = _deviance(np.ascontiguousarray(measured), np.ascontiguousarray(information), kept, SCATTERS**2)
    memory, scatter = np.unravel_index(deviance.argmin(), deviance.shape)
    if np.sum(measured**2 * information) - deviance.min() < EVIDENCE:
        return Prior()
    return Prior(float(SCATTERS[scatter]), float(memories[memory]))


@kernel
def _deviance(measured: np.ndarray, information: np.ndarray, kept: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Minus twice the log likelihood, but for a constant, by a Kalman filter for each (memory, variance)."""
    total = np.zeros((len(kept), len(variances)))
    for memory in range(len(kept)):
        for series in range(measured.shape[1]):
            mean, spread, growth = np.zeros(len(variances)), np.zeros(len(variances)), np.ones(len(variances))
            for now in range(len(measured)):
                share, value, weight = kept[memory, now], measured[now, series], information[now, series]
                for k in range(len(variances)):
                    expected = share * share * spread[k] + (1 - share * share) * variances[k]
                    miss, ratio = value - share * mean[k], 1 + weight * expected
                    total[memory, k] += weight * miss * miss / ratio
                    mean[k], spread[k] = value - miss / ratio, expected / ratio
                    growth[k] *= ratio
                if now % 8 == 7 or now == len(measured) - 1:  # one logarithm serves several steps
                    total[memory] += np.log(growth)
                    growth[:] = 1
    return total
