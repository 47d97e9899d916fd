"""What is expected of the errors: those of the stations' amplitudes, and those that no gain explains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selfcal.sparse.averages import Averages

DRIFT_SECONDS = 7200.0
"""Elevation and weather change a station's amplitude over hours."""
KINDS = np.array([0.3, 0.6, 0.1])
"""A first guess at the shares of an amplitude's variance that are constant, drift, and are new each time."""
LIKE_THE_OTHERS = 3.0
"""A station is taken to be like the others with the weight of this many measurements of its own."""
LEAST_SCATTER = 0.003
"""No amplitude is taken to be known better than this, so that the estimate can recover from it."""
LEAST_FLOOR = 1e-4
"""Sums in single precision are good to about this share."""
BASELINE_SCATTER = 0.02
"""The most that is expected of a baseline's steady error. More could stand in for real structure."""
STUDENT_DEGREES = 6.0
"""Of Student's t for the residuals: one bad scan on one baseline must not bend the sky."""


@dataclass(frozen=True, eq=False)
class AmplitudePrior:
    """The logarithm of each station's amplitude is a Gaussian process in time: a constant, a drift and a jitter.

    `variances` holds those of the three, and `stations` a factor on each for each station. What is `known` is not
    estimated from the data, and no estimate falls below the `least` scatter.
    """

    variances: np.ndarray
    stations: np.ndarray
    known: bool = False
    least: float = LEAST_SCATTER

    @classmethod
    def of(cls, scatter: float, antennas: int, *, known: bool = False) -> AmplitudePrior:
        return cls(KINDS * scatter**2, np.ones((antennas, len(KINDS))), known)

    @property
    def scatter(self) -> np.ndarray:
        """Of each station."""
        return np.sqrt(self.stations @ self.variances)

    def precision(self, time: np.ndarray) -> np.ndarray:
        """Give the inverse covariance, (station, time, time)."""
        return np.linalg.inv(np.tensordot(self.stations * self.variances, _kernels(time), 1))

    def updated(self, time: np.ndarray, logarithm: np.ndarray, covariance: np.ndarray) -> AmplitudePrior:
        """Take a step towards the variances under which the data are likeliest, with the sky and gains integrated out.

        `logarithm` is the fit, (station, time), and `covariance` its uncertainty, (station, time, time). Each variance
        is multiplied by the power that the fit shows over the power that it would show if that variance were right.
        """
        precision, kernels = self.precision(time), _kernels(time)
        pull, share = np.einsum("ast,at->as", precision, logarithm), self.stations * self.variances
        seen = share * np.einsum("as,kst,at->ak", pull, kernels, pull)
        expected = share * np.maximum(
            np.einsum("ast,kst->ak", precision - precision @ covariance @ precision, kernels), 0
        )
        overall = (seen.sum(axis=0) + 0.1) / (expected.sum(axis=0) + 0.1)
        stations = (self.stations * seen / overall + LIKE_THE_OTHERS) / (expected + LIKE_THE_OTHERS)
        variances = np.maximum(self.variances * np.clip(overall, 0.1, 4), KINDS * self.least**2)
        return AmplitudePrior(variances, stations, least=self.least)


@dataclass(frozen=True)
class Floor:
    """Errors that do not close: a share of each visibility, and a flux that is the same on all baselines.

    The estimate of the share stays between the two `limits`.
    """

    share: float
    flux: float
    limits: tuple[float, float] = (LEAST_FLOOR, 1.0)

    def variance(self, data: Averages) -> np.ndarray:
        return data.variance + (self.share * np.abs(data.vis)) ** 2 + self.flux**2

    def updated(self, data: Averages, squares: np.ndarray, degrees: np.ndarray) -> Floor:
        """Take a step towards the floor that explains the residuals.

        Each visibility has its squared residual over its variance in `squares`, and what the fit has left of its two
        degrees of freedom in `degrees`.
        """
        variance = self.variance(data)
        share, flux = (
            np.sqrt(np.clip((part @ squares) / max(part @ degrees, 1e-300), 0.1, 4))
            for part in (np.abs(data.vis) ** 2 / variance, 1 / variance)
        )
        least = LEAST_FLOOR * float(np.median(np.abs(data.vis)))
        return replace(
            self, share=float(np.clip(self.share * share, *self.limits)), flux=max(self.flux * float(flux), least)
        )


@dataclass(frozen=True, eq=False)
class BaselineErrors:
    """A steady factor on each baseline, as unlike bandpasses leave. It would otherwise be drawn as faint emission.

    Attributes
    ----------
    member : (visibility, baseline) bool
        It has no column if there are no such errors.
    values : (2 * baseline,) float
        The real parts of the factors' logarithms, and then the imaginary ones.
    scatter : float
        Of each part.
    """

    member: np.ndarray
    values: np.ndarray
    scatter: float

    @classmethod
    def of(cls, data: Averages, *, fitted: bool) -> BaselineErrors:
        pair = data.antenna1 * data.antennas + data.antenna2
        member = pair[:, None] == np.unique(pair)[: None if fitted else 0]
        return cls(member, np.zeros(2 * member.shape[1]), BASELINE_SCATTER * fitted)

    @property
    def design(self) -> np.ndarray:
        """Give the derivatives of each visibility's logarithm, (visibility, value)."""
        return np.hstack([self.member, 1j * self.member])

    @property
    def logarithm(self) -> np.ndarray:
        real, imaginary = self.values.reshape(2, -1)
        return self.member @ real + 1j * (self.member @ imaginary)

    @property
    def precision(self) -> np.ndarray:
        return np.ones(len(self.values)) / max(self.scatter, LEAST_FLOOR) ** 2

    def updated(self, variances: np.ndarray) -> BaselineErrors:
        """Give the scatter under which the data are likeliest, from the `variances` of the fitted values."""
        if not self.scatter:
            return self
        measured = max(float(np.sum(1 - variances * self.precision)), 0.1)
        scatter = np.clip(np.sqrt(self.values @ self.values / measured), LEAST_FLOOR, BASELINE_SCATTER)
        return replace(self, scatter=float(scatter))


def student_weights(squares: np.ndarray) -> np.ndarray:
    """Give the factor on the weight of each complex residual, from its square over its variance."""
    return (STUDENT_DEGREES + 2) / (STUDENT_DEGREES + squares)


def deviance(squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give minus twice the logarithm of the likelihood of each complex residual, less a constant."""
    return (STUDENT_DEGREES + 2) * np.log1p(squares / STUDENT_DEGREES) + 2 * np.log(variance)


def _kernels(time: np.ndarray) -> np.ndarray:
    drift = np.exp(-np.abs(time[:, None] - time) / DRIFT_SECONDS)
    return np.array([np.ones_like(drift), drift, np.eye(len(time))])
