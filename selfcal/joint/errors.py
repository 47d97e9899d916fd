"""How wrong a joint fit may be. The same solve on fresh noise and fresh draws of the priors is a sample of its error.

Residuals cannot tell that: an error that the sky and the gains share leaves none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import imaging
from imaging.noise import SIGMA_PER_MAD
from imaging.positive.field import Field
from imaging.positive.patch import Patch
from imaging.positive.transform import gridder
from selfcal.joint.averages import Averages
from selfcal.joint.drawing import add_field
from selfcal.joint.fit import Fit
from selfcal.joint.gains import JointGains
from selfcal.joint.terms import Terms, logarithm, no_terms

STEPS = 40  # of conjugate gradients...
SOFT_STEPS = 100  # ...and on few baselines, where the gains have directions that the data hardly resist
LEAST_DEPTH = 200.0  # of the field. On few baselines the fit holds it lower, which does not make the true sky smoother
WINDOW_PIXELS = 256  # errors are judged about the source, where they are worst
WINDOW_PIXEL = 0.3  # of the finest fringe


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a fit's errors amount to.

    Attributes
    ----------
    noise_ratio : float
        The rms of the naturally weighted image of the calibrated data less the true sky, over the thermal noise.
    samples : tuple of (size, size) float
        Draws of the model's error, in Jy/pixel.
    gains : (phase, amplitude), optional
        The typical error of a gain, in radians and as a share.
    """

    noise_ratio: float
    samples: tuple[np.ndarray, ...]
    gains: tuple[float, float] | None = None


def sample_errors(data: Averages, patch: Patch, fit: Fit, grid: imaging.Grid) -> Uncertainty:
    """Give the errors of a fit, for calibrated data whose `outside` is its whole model."""
    rng, model, noise, sky = np.random.default_rng(0), data.outside, fit.noise, patch.adopted(fit.components)
    pairs = zip(no_terms(data.axes), fit.terms, strict=True)
    terms = tuple(replace(new, prior=old.prior, power=old.power) for new, old in pairs)
    gains = JointGains(data, terms, kinds := {each.kind for each in terms if each.prior})
    system = gains.linearised(model).restrained(terms, gains.restraint(noise, 1.0))
    field = Field(patch, sky, patch.transform.predict(sky), noise, max(fit.depth, LEAST_DEPTH))

    thermal = noise / np.sqrt(data.weight) * (rng.normal(size=(len(model), 2)) @ [1, 1j])
    given = (thermal + model * _drawn_gains(rng, data, terms)).astype(np.complex64)
    white = rng.normal(size=field.nothing().shape).astype(np.float32)
    error = field.solve(white, system.leftover(given), system.leftover, SOFT_STEPS if data.has_few_baselines else STEPS)
    seen = field.predict(error)
    left = _unaligned(data, system.leftover(given - seen) + seen)
    ratio, of_gains = _imaged(data, left) / _imaged(data, thermal), (left - thermal)[model != 0] / model[model != 0]
    phase, amplitude = (SIGMA_PER_MAD * float(np.median(np.abs(x))) / 2**0.5 for x in (of_gains.imag, of_gains.real))
    planes, of_bands = np.zeros((1, *grid.shape), np.float32), np.bincount(data.band, data.weight)
    add_field(planes, field, error, np.average(field.spectra, 1, of_bands, keepdims=True), data.centre, grid)
    return Uncertainty(ratio, (planes[0],), (phase, amplitude * ("amplitude" in kinds)))


def _drawn_gains(rng: np.random.Generator, data: Averages, terms: Terms) -> np.ndarray:
    """Give the logarithm of ``g_i conj(g_j)`` for gains that are drawn from their priors."""
    drawn = []
    for term in terms:
        time = np.full(len(term.values), np.nan) if term.is_steady else data.axes.time
        drawn.append(replace(term, values=term.prior.draw(rng, time, data.axes.antennas)))
    gain = logarithm(tuple(drawn), data.axes, data.axes.frequency)
    return gain[data.time, data.band, data.antenna1] + gain[data.time, data.band, data.antenna2].conj()


def _unaligned(data: Averages, error: np.ndarray) -> np.ndarray:
    """Take out a flux scale and a shift, which self-calibration does not claim to know."""
    u, v = data.uvw[:, :2].T / np.abs(data.uvw[:, :2]).max()
    basis = data.outside * np.array([np.ones(len(u)), 1j * u, 1j * v])
    weighted = basis.conj() * data.weight
    return error - np.linalg.lstsq((weighted @ basis.T).real, (weighted @ error).real)[0] @ basis


def _imaged(data: Averages, values: np.ndarray) -> float:
    uv = data.uvw[:, :2]
    plan = gridder(uv * WINDOW_PIXEL / np.hypot(*uv.T).max(), (WINDOW_PIXELS, WINDOW_PIXELS), 1e-3)
    return float(np.sqrt(np.mean(plan.nu2u(points=data.weight * values.astype(complex), forward=True).real ** 2)))
