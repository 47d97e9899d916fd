"""Least squares for a sky and the gains together, by damped Gauss-Newton steps with the gains eliminated.

The cost is ``sum w |V - g_p conj(g_q) M|^2``, plus the priors on the sky and on ``ln |g|``. Once each residual is
turned by the phase of its prediction, its real part depends on the amplitudes and its imaginary part on the phases, so
they are eliminated apart. What is left for the sky is what closure quantities would tell, with the right covariance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from selfcal.phase.batch import solve_batch
from selfcal.sparse.averages import Averages
from selfcal.sparse.errors import AmplitudePrior, BaselineErrors, Floor, student_weights
from selfcal.sparse.sky import Sky

FLUX_TOLERANCE = 0.01
"""The share by which the sky may miss a stated flux."""
CORRECTIONS = 3
"""Further steps from one factorisation. They follow a curved valley at a tenth of the cost of a new one."""
_FREE_PHASE = 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """A sky and gains for some averages, whose uv are in units of the longest baseline.

    Attributes
    ----------
    gain : (antenna, interval) complex
        The logarithm of each gain.
    robust_weight : (visibility,)
        A factor on each weight: small for an outlier, and 0 for what is held back.
    flux : float, optional
        The total that the sky must have.
    outer : (visibility,) bool
        The baselines that also see `outer_flux`, on scales that the others resolve out.
    phased : bool
        Whether the data's phases are taken as they are.
    """

    data: Averages
    sky: Sky
    gain: np.ndarray
    prior: AmplitudePrior
    floor: Floor
    robust_weight: np.ndarray
    outer: np.ndarray
    baselines: BaselineErrors
    flux: float | None = None
    outer_flux: float = 0.3
    phased: bool = False

    @cached_property
    def model(self) -> np.ndarray:
        return self.sky.predict(self.data.uv) + self.outer_flux * self.outer

    @cached_property
    def product(self) -> np.ndarray:
        first, second = (self.gain[each, self.data.interval] for each in (self.data.antenna1, self.data.antenna2))
        return np.exp(first + second.conj() + self.baselines.logarithm)

    @cached_property
    def variance(self) -> np.ndarray:
        return self.floor.variance(self.data)

    @property
    def squares(self) -> np.ndarray:
        """Each squared residual over its variance."""
        return np.abs(self.data.vis - self.product * self.model) ** 2 / self.variance

    @property
    def antennas(self) -> np.ndarray:
        """Those that have data."""
        return np.union1d(self.data.antenna1, self.data.antenna2)

    @property
    def scatter(self) -> np.ndarray:
        """That which the prior gives each of their amplitudes."""
        return self.prior.scatter[self.antennas]

    @property
    def missing(self) -> float:
        """What the sky lacks of the stated flux."""
        return self.flux - self.sky.total()[0] if self.flux else 0.0

    def rephased(self) -> Fit:
        """Give the phases their global optimum for this sky."""
        if self.phased:
            return self
        data, (antennas, intervals) = self.data, self.gain.shape
        pairs, baseline = np.unique(data.antenna1 * antennas + data.antenna2, return_inverse=True)
        coherence = np.zeros((intervals, len(pairs)), complex)
        weight = self.robust_weight / self.variance * np.abs(self.product)
        coherence[data.interval, baseline] = weight * data.vis * (self.model * np.exp(self.baselines.logarithm)).conj()
        found = solve_batch(*np.divmod(pairs, antennas), coherence, antennas, rivals=False, loops_only=False)
        return replace(self, gain=self.gain.real + 1j * found.phases.T)

    def improved(self, steps: int, tolerance: float = 0.5) -> Fit:
        """Descend until a step gains less chi-square than `tolerance`."""
        fit, damping = self.rephased(), 1.0
        for _ in range(steps):
            linear = Linear(fit)
            start = cost = linear.cost(fit)
            for attempt in range(8):
                factor, trial, last = linear.factor(damping), fit, np.inf
                for _ in range(1 + CORRECTIONS):
                    trial = linear.step(trial, factor)
                    if not (now := linear.cost(trial)) < last:
                        break
                    if (last := now) < cost:
                        best, cost = trial, now
                if cost < start:
                    fit, damping = best, max(damping / (5 if attempt == 0 else 1), 1e-2)
                    break
                damping *= 6
            if start - cost < tolerance:
                break
        return fit

    def reweighted(self, *, prior: bool, linear: Linear | None = None) -> Fit:
        """Estimate the floor, the outliers and, if asked, the priors again from what the fit leaves."""
        linear = linear or Linear(self)
        used, degrees = self.robust_weight > 0, np.maximum(2 - linear.leverage.sum(axis=0), 1e-3)
        fit = self
        for _ in range(2):
            squares = fit.squares * student_weights(2 * fit.squares / degrees)
            fit = replace(fit, floor=fit.floor.updated(self.data, squares * used, degrees * used))
        if prior:
            fit = replace(fit, baselines=self.baselines.updated(linear.baseline_variances))
        if prior and not self.prior.known:
            fit = replace(fit, prior=self.prior.updated(self.data.time, self.gain.real, linear.amplitude_covariance))
        return replace(fit, robust_weight=student_weights(2 * fit.squares / degrees) * used)


class _Block:
    """The normal equations of the amplitudes, or of the phases."""

    def __init__(self, fit: Fit, size: np.ndarray, sign: int, prior: np.ndarray) -> None:
        data, intervals = fit.data, fit.gain.shape[1]
        columns = np.column_stack([data.antenna1, data.antenna2]) * intervals + data.interval[:, None]
        entries = np.column_stack([size, sign * size]).ravel(), columns.ravel(), 2 * np.arange(len(data) + 1)
        self.design = sparse.csr_array(entries, (len(data), fit.gain.size))
        self.transposed = self.design.T.tocsr()
        self.prior = prior

    def invert(self, weight: np.ndarray) -> None:
        normal = (self.transposed @ (self.design * weight[:, None])).toarray() + self.prior
        self.root = linalg.lapack.dtrtri(linalg.cholesky(normal, lower=True, check_finite=False), lower=1)[0]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self.root @ (self.transposed @ values)


class Linear:
    """The fit's equations about one point. Residuals and derivatives are turned, and divided by their errors."""

    def __init__(self, fit: Fit) -> None:
        self.fit, predicted, error = fit, fit.product * fit.model, np.sqrt(fit.variance)
        self._turn = np.exp(-1j * np.angle(predicted)) / error
        self._precision = fit.prior.precision(fit.data.time)
        priors = linalg.block_diag(*self._precision), np.eye(fit.gain.size) * (1e12 if fit.phased else _FREE_PHASE)
        self._blocks = [_Block(fit, np.abs(predicted) / error, *each) for each in zip((1, -1), priors, strict=True)]
        for block in self._blocks:
            block.invert(fit.robust_weight)
        of_sky, of_baselines = fit.sky.derivatives(fit.data.uv), fit.model[:, None] * fit.baselines.design
        self._design = self._turned(np.column_stack([of_sky, fit.outer_flux * fit.outer, of_baselines]))
        self._outer = of_sky.shape[1]  # its place among the parameters, between the sky's and the baselines'
        self._weighted = self._design * fit.robust_weight[:, None]
        self._coupling = self._whitened(self._weighted)
        self._hold = (FLUX_TOLERANCE * fit.flux) ** -2 if fit.flux else 0.0
        self._total = np.r_[fit.sky.total()[1], 0, 0 * fit.baselines.values]
        rooted = (self._design * np.sqrt(fit.robust_weight)[:, None]).reshape(2 * len(error), -1)
        self.normal = rooted.T @ rooted - sum(each.T @ each for each in self._coupling)
        self.normal += self._hold * np.outer(self._total, self._total)
        self.normal[np.diag_indices_from(self.normal)] += np.r_[fit.sky.prior()[2], 0, fit.baselines.precision]
        self._stiffness = np.r_[fit.sky.stiffness(), 1, np.ones(len(fit.baselines.values))]

    def cost(self, fit: Fit) -> float:
        logarithm = fit.gain.real
        total = fit.robust_weight @ fit.squares + np.einsum(
            "as,ast,at->", logarithm, self._precision, logarithm, optimize=False
        )
        total += fit.baselines.precision @ fit.baselines.values**2
        return float(total + self._hold * fit.missing**2 + fit.sky.prior()[0])

    def factor(self, damping: float) -> np.ndarray:
        """Give the Cholesky factor of the sky's normal matrix. A damping of 1 makes a large step cost 1."""
        diagonal = damping * self._stiffness + 1e-10 * np.abs(self.normal.diagonal())
        while True:
            try:
                return linalg.cholesky(self.normal + np.diag(diagonal), lower=True, check_finite=False)
            except linalg.LinAlgError:  # the gains' share has been subtracted with rounding errors
                diagonal *= 10

    def step(self, fit: Fit, factor: np.ndarray) -> Fit:
        """Take a step from this point or from one near it."""
        slope, pulls = self._slopes(fit)
        step = linalg.cho_solve((factor, True), slope, check_finite=False)
        amplitude, phase = (
            ((pull - coupling @ step) @ block.root).reshape(fit.gain.shape)
            for pull, coupling, block in zip(pulls, self._coupling, self._blocks, strict=True)
        )
        gain = fit.gain + np.clip(amplitude, -1, 1) + 1j * phase
        outer = fit.outer_flux * np.exp(np.clip(step[self._outer], -2, 1))
        baselines = replace(fit.baselines, values=fit.baselines.values + step[self._outer + 1 :])
        return replace(fit, sky=fit.sky.moved(step[: self._outer]), gain=gain, outer_flux=outer, baselines=baselines)

    @cached_property
    def inverse_root(self) -> np.ndarray:
        """R, such that the covariance of the sky's parameters is ``R.T @ R``."""
        return linalg.lapack.dtrtri(self.factor(1.0), lower=1)[0]

    @cached_property
    def spread(self) -> np.ndarray:
        """The variance of each prediction over that of its visibility: (along or across, visibility)."""
        found = []
        for block, design, coupling in zip(self._blocks, self._design, self._coupling, strict=True):
            of_gains = block.design @ block.root.T
            of_sky = (design - block.design @ (block.root.T @ coupling)) @ self.inverse_root.T
            found.append((of_gains**2).sum(axis=1) + (of_sky**2).sum(axis=1))
        return np.array(found)

    @property
    def leverage(self) -> np.ndarray:
        """How much of each residual, along and across the prediction, the fit has absorbed."""
        return np.minimum(self.spread * self.fit.robust_weight, 1 - 1e-6)

    @property
    def residual(self) -> np.ndarray:
        """(along or across, visibility)."""
        return self._residual(self.fit)

    def unseen(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the errors of predicting each visibility without it, and their variances, shaped like `residual`.

        For what is held back this is exact. The rest are each taken out of the sky and the gains to first order.
        """
        left = 1 - self.leverage
        return self.residual / left, 1 + self.spread / left

    def scores(self) -> np.ndarray:
        """Give each residual's pull on each parameter once the gains have adapted, (visibility, parameter)."""
        parts = zip(self._blocks, self._design, self._coupling, self.residual * self.fit.robust_weight, strict=True)
        return np.add.reduce(
            [
                (design - block.design @ (block.root.T @ coupling)) * residual[:, None]
                for block, design, coupling, residual in parts
            ]
        )

    def measured(self) -> float:
        """Count the sky's parameters that the data, not the prior, decide."""
        curvature = self.fit.sky.prior()[2] + self._stiffness[: self._outer]
        return len(curvature) - float((self.inverse_root[:, : self._outer] ** 2).sum(axis=0) @ curvature)

    @property
    def baseline_variances(self) -> np.ndarray:
        return (self.inverse_root[:, self._outer + 1 :] ** 2).sum(axis=0)

    @property
    def amplitude_covariance(self) -> np.ndarray:
        """Of the logarithms of each station's amplitudes, with the sky unknown: (station, time, time)."""
        root = self._blocks[0].root
        both = np.hstack([root.T, root.T @ (self._coupling[0] @ self.inverse_root.T)]).reshape(*self.fit.gain.shape, -1)
        return both @ both.transpose(0, 2, 1)

    def candidate_normal_equations(self, terms: np.ndarray, compact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the normal equations for the fluxes of new components, once the gains and the sky have adapted."""
        design, (of_sky, pulls) = self._turned(terms), self._slopes(self.fit)
        weighted = design * self.fit.robust_weight[:, None]
        own, rows = self._whitened(weighted), ((0, 1), (0, 1))
        shared = np.tensordot(self._design, weighted, rows) + self._hold * np.outer(self._total, compact)
        shared = self.inverse_root @ (
            shared - sum(one.T @ other for one, other in zip(self._coupling, own, strict=True))
        )
        normal = np.tensordot(design, weighted, rows) + self._hold * np.outer(compact, compact)
        slope = np.tensordot(self.residual, weighted, 2) + self._hold * self.fit.missing * compact
        slope -= sum(pull @ each for pull, each in zip(pulls, own, strict=True)) + (self.inverse_root @ of_sky) @ shared
        return normal - sum(each.T @ each for each in own) - shared.T @ shared, slope

    def _slopes(self, fit: Fit) -> tuple[np.ndarray, list[np.ndarray]]:
        """Give the right-hand sides: the sky's with the gains eliminated, and the whitened ones of the gains."""
        residual = self._residual(fit)
        pulls = self._whitened(residual * fit.robust_weight)
        pulls[0] -= self._blocks[0].root @ (self._precision @ fit.gain.real[..., None]).ravel()
        of_priors = np.r_[fit.sky.prior()[1], 0, fit.baselines.precision * fit.baselines.values]
        slope = np.tensordot(residual, self._weighted, 2) - of_priors
        slope -= sum(pull @ coupling for pull, coupling in zip(pulls, self._coupling, strict=True))
        return slope + self._hold * fit.missing * self._total, pulls

    def _residual(self, fit: Fit) -> np.ndarray:
        turned = (fit.data.vis / fit.product - fit.model) * self.fit.product * self._turn
        turned *= np.abs(fit.product / self.fit.product)
        return np.array([turned.real, turned.imag])

    def _turned(self, terms: np.ndarray) -> np.ndarray:
        turned = terms * (self.fit.product * self._turn)[:, None]
        return np.array([turned.real, turned.imag])

    def _whitened(self, values: np.ndarray) -> list[np.ndarray]:
        return [block.whiten(part) for block, part in zip(self._blocks, values, strict=True)]
