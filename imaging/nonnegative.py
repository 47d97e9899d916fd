"""Fourier synthesis as a convex fit under positivity, a support and a resolution limit.

The model is ``K * x``, with K a narrow Gaussian, and x is zero outside the support and minimises::

    (K * x) . (B * K * x) / 2  -  (K * x) . D  +  threshold sum(x)  +  mu |grad(K * x)|^2 / 2,      x >= 0

B is the PSF and D the dirty image, so the first two terms are the weighted misfit of the visibilities. The third stops
the fit where the residual falls to the threshold, as CLEAN does. The minimum is found by accelerated projected gradient
(Beck & Teboulle 2009, SIAM J. Imaging Sci. 2, 183), restarted whenever its momentum points uphill.
"""

import math
from dataclasses import replace

import numpy as np

from imaging.clean import Clean
from imaging.components import CleanComponents
from imaging.convolution import Convolver, add_stamps, fast_period, gaussian_stamp
from imaging.noise import background
from imaging.response import Response
from imaging.settings import Deconvolution

DEFAULT_RESOLUTION = 0.25  # of the beam's minor axis
NOISE_SHARE = 0.5  # the fit leaves its threshold under every pixel, where CLEAN leaves it only at the peaks
STEPS = 400  # between estimates of the noise
MAX_PASSES = 12
GRADIENT_TOLERANCE = 0.02  # of the rms
SETTLED_RMS = 0.97
POWER_ITERATIONS = 25
STEP_MARGIN = 1.15  # power iteration approaches the largest eigenvalue from below
LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], np.float32)


class NonNegativeFit:
    """A model, (term, size, size), that is fitted afresh in each major cycle. A slope plane is free in sign."""

    def __init__(
        self,
        response: Response,
        settings: Deconvolution,
        start: CleanComponents,
        allowed: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        self._response, self._settings = response, settings
        self.model, self.mask, self.iterations = start.planes(), allowed, 0
        if settings.mask_sigma > 0:
            scout = Clean(response, replace(settings, method="multiscale", threshold_sigma=1.0), start, allowed)
            scout.reduce(residual.copy(), 0.0)
            self.mask = scout.mask
        if not self.mask.any():
            return

        size = response.size
        fwhm = DEFAULT_RESOLUTION * response.beam.minor if settings.resolution is None else settings.resolution
        stamp = gaussian_stamp(min(fwhm, size / 8))
        self._stamp = stamp
        self._smooth = Convolver(stamp, fast_period(size + len(stamp)), threads=response.threads)
        rows, columns = np.flatnonzero(self.mask.any(axis=1)), np.flatnonzero(self.mask.any(axis=0))
        self._box = np.s_[..., rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        self._support = self.mask[self._box]
        # In these units a slope has the same response to itself as the flux, so one step length suits both.
        spread = np.sqrt(response.psf[2, size, size]) if response.terms > 1 else np.float32(1)
        self._unit = spread ** -np.arange(response.terms, dtype=np.float32)[:, None, None]
        self._hessian = self._hessian_convolvers(max(self._support.shape))
        self._step = 1 / (STEP_MARGIN * self._largest_eigenvalue())
        self._x = self._project(self.model[self._box] / self._unit)

    @property
    def components(self) -> CleanComponents:
        return CleanComponents.of_planes(self.model)

    def reduce(self, residual: np.ndarray, depth: float) -> bool:
        """Fit the model and update the residual. No `depth` is needed, as the next fit can undo any of this one."""
        if not self.mask.any():
            return True
        self._adopt(residual)
        rms = background(residual[0]).rms
        for _ in range(MAX_PASSES):
            smoothed = np.stack([self._smooth(plane) for plane in residual])[self._box] * self._unit
            pull = smoothed + self._curvature(self._x, penalty=False)
            pull[0] -= self._settings.floor(NOISE_SHARE * rms)
            settled = self._minimise(pull, GRADIENT_TOLERANCE * rms)
            self._adopt(residual)
            rms, before = background(residual[0]).rms, rms
            if self.iterations >= self._settings.max_iterations:
                return False
            if settled and rms >= SETTLED_RMS * before:
                break
        return True

    def _minimise(self, pull: np.ndarray, tolerance: float) -> bool:
        """Lower ``x . H x / 2 - x . pull``, and say whether the projected gradient fell under the tolerance."""
        ahead, momentum = self._x, 1.0
        for _ in range(min(STEPS, self._settings.max_iterations - self.iterations)):
            self.iterations += 1
            new = self._project(ahead - self._step * (self._curvature(ahead) - pull))
            descent, move = new - ahead, new - self._x
            self._x = new
            if np.abs(descent).max() <= tolerance * self._step:
                return True
            if np.vdot(descent.astype(np.float64), move) < 0:
                momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            ahead, momentum = new + (momentum - 1) / following * move, following
        return False

    def _adopt(self, residual: np.ndarray) -> None:
        """Make the model from x, and take the change out of the residual."""
        model = np.zeros_like(self.model)
        model[self._box] = self._x * self._unit
        for term, plane in enumerate(model):
            pixels = np.flatnonzero(plane != 0)
            values, plane[:] = plane.ravel()[pixels], 0
            add_stamps(plane, pixels, values, self._stamp)
            self._response.subtract(residual, term, plane - self.model[term])
        self.model = model

    def _project(self, x: np.ndarray) -> np.ndarray:
        x = x * self._support
        np.maximum(x[0], 0, out=x[0])
        return x

    def _curvature(self, x: np.ndarray, *, penalty: bool = True) -> np.ndarray:
        convolvers, terms = self._hessian[penalty], range(len(x))
        return np.stack([sum(convolvers[row + column](x[column]) for column in terms) for row in terms])

    def _hessian_convolvers(self, reach: int) -> dict[bool, list[Convolver]]:
        """K * B * K for each PSF, cut to the offsets that occur in the support, without and with the penalty."""
        response, size = self._response, self._response.size
        smooth = Convolver(self._stamp, 2 * size, threads=response.threads)
        penalty = np.zeros_like(response.psf[0])
        strength = self._settings.smoothness * response.beam.area * (response.beam.minor / math.pi) ** 2
        penalty[size - 1 : size + 2, size - 1 : size + 2] = strength * LAPLACIAN
        window = slice(size - reach, size + reach)

        def convolver(pattern: np.ndarray) -> Convolver:
            pattern = smooth(smooth(pattern))[window, window]
            return Convolver(pattern, fast_period(2 * reach), threads=response.threads)

        scaled = [psf * self._unit[min(1, response.terms - 1)] ** order for order, psf in enumerate(response.psf)]
        return {
            False: [convolver(psf) for psf in scaled],
            True: [convolver(psf + penalty * (order % 2 == 0)) for order, psf in enumerate(scaled)],
        }

    def _largest_eigenvalue(self) -> float:
        shape = (self._response.terms, *self._support.shape)
        vector, value = np.random.default_rng(0).normal(0.1, 1, shape).astype(np.float32) * self._support, 1.0
        for _ in range(POWER_ITERATIONS):
            vector = self._curvature(vector / np.linalg.norm(vector)) * self._support
            value = float(np.linalg.norm(vector))
        return value
