"""The joint fit: Gauss-Newton steps of the sky, with the gains eliminated exactly from each.

Solving gains as if the model were exact lets them take up what the model lacks. Here a change of the sky is judged by
what it explains beyond any change of the gains, so the two are told apart by baselines that measure nearly the same
point of the uv plane, by positivity, and by the gains' priors.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from imaging.positive.field import Field
from imaging.positive.patch import Patch
from imaging.positive.transform import Gaussians
from imaging.sources import Sources
from selfcal.joint.averages import Averages
from selfcal.joint.gains import JointGains
from selfcal.joint.neighbours import Neighbours
from selfcal.joint.terms import Terms

log = logging.getLogger("selfcal")

LAST_COMPONENTS = 1000  # with more, the field takes over. Few baselines get twice as many
SLOW_SHARE = 0.7  # of the most components: from there on they are added slowly
MOST_STEPS = 30
SETTLED = 10.0  # the chi-square that a step must gain
TRUSTED = 2.0  # with residuals under this many times the noise, the gains show their own scatter
LEARNING = 3  # steps from one measure of that to the next
FIELD_STEPS = (40, 70, 100)  # of conjugate gradients, in each Gauss-Newton step


@dataclass(frozen=True, eq=False)
class Fit:
    """A sky and its gains.

    Attributes
    ----------
    components, field, white
        The sky in the patch: positive Gaussians, plus a field in some state.
    sources : Sources
        The neighbours.
    scale : float
        The factor for the rest of the sky outside the patch.
    crowded : bool
        Whether the components alone left peaks far over those of the noise.
    noise, depth : float
        The rms of the residual at unit weight, and the freedom of the field, as `Field` takes them.
    moved : int
        The intervals that the arc solver took to a better minimum.
    """

    components: Gaussians
    field: Field | None
    white: np.ndarray
    sources: Sources
    scale: float
    terms: Terms
    crowded: bool
    noise: float
    depth: float
    moved: int


class JointFit:
    """One fit, from some components and neighbours, and from the gains as `gains` hold them.

    The data's `errors` add up along a baseline to so many times what their noise would.
    """

    def __init__(
        self,
        data: Averages,
        patch: Patch,
        gains: JointGains,
        neighbours: Neighbours,
        sky: Gaussians,
        sources: Sources,
        errors: float = 1.0,
    ) -> None:
        self._data, self._patch, self._gains, self._neighbours = data, patch, gains, neighbours
        self._sky, self._sources, self._errors, self._scale = sky, sources, errors, 1.0
        self._inside, self._beside = patch.transform.predict(sky), neighbours.predict(sources)
        self._fixed = data.outside - self._beside

    @property
    def _model(self) -> np.ndarray:
        return self._inside + self._beside + self._fixed

    @property
    def _residual(self) -> np.ndarray:
        return self._gains.calibrated - self._model

    def run(self) -> Fit:
        excess = self._fit_components()
        # Few baselines need positivity, so their field stays near the noise. What the components missed frees it.
        depth = len(self._data.pairs[0]) * excess**4
        field, white = self._fit_field(depth) if len(self._sky) else (None, np.zeros(0))
        facts = excess > TRUSTED, self._noise(), depth, int(self._gains.moved.sum())
        return Fit(self._sky, field, white, self._sources, self._scale, self._gains.terms, *facts)

    def _fit_components(self) -> float:
        """Give the factor by which the peaks that they leave exceed those of the noise."""
        patch, gains = self._patch, self._gains
        most = LAST_COMPONENTS * (1 + self._data.has_few_baselines)
        wanted = int(SLOW_SHARE * most)
        peaks, system = patch.peaks(self._sky, self._residual, self._noise(), wanted), gains.linearised(self._model)
        for step in range(MOST_STEPS):
            restraint, nuisance = gains.restraint(peaks.noise, peaks.excess), None
            if len(self._sky) and gains.free:
                nuisance = system.restrained(gains.terms, restraint).as_nuisance(gains.terms, self._residual)
            self._sky, gained = patch.step(self._sky, self._residual, peaks, nuisance)
            self._inside, nuisance = patch.transform.predict(self._sky), None
            if not len(self._sky):
                break
            gains.leave_wrong_minima(self._model, peaks.noise)
            system = gains.linearised(self._model)
            gains.solve(system.restrained(gains.terms, restraint), self._model)
            self._rescale(gains.normalise())
            self._fit_neighbours(peaks.noise * peaks.excess)
            peaks = patch.peaks(self._sky, self._residual, self._noise(), wanted)
            log.debug("%d components leave peaks of %.1f times the noise's.", len(self._sky), peaks.excess)
            if len(self._sky) > most or (step and gained * peaks.excess**4 < SETTLED):
                break
            if step % LEARNING == LEARNING - 1 and peaks.excess < TRUSTED:
                gains.learn(self._model, peaks.noise * peaks.excess)
                system = gains.linearised(self._model)
        return peaks.excess

    def _fit_field(self, depth: float) -> tuple[Field, np.ndarray]:
        gains, noise, of_components, scale = self._gains, self._noise(), self._inside, self._scale
        field = Field(self._patch, self._sky, of_components, noise, depth)
        white = field.nothing()
        for number, steps in enumerate(FIELD_STEPS):
            if number:
                gains.learn(self._model, self._noise())
            system = gains.linearised(self._model).restrained(gains.terms, gains.restraint(noise, 1.0))
            white += field.solve(white, system.leftover(self._residual, gains.terms), system.leftover, steps)
            self._inside = of_components * np.float32(self._scale / scale) + field.predict(white)
            gains.move(system.improved(gains.terms, self._residual))
            self._rescale(factor := gains.normalise())
            white *= factor
            self._fit_neighbours(0.0)
        return field, white

    def _fit_neighbours(self, noise: float) -> None:
        if len(self._sources):
            self._sources = self._neighbours.refitted(self._sources, self._residual, noise)
            self._beside = self._neighbours.predict(self._sources)

    def _rescale(self, factor: float) -> None:
        self._sky, self._scale = self._sky.with_flux(self._sky.flux * factor), self._scale * factor
        self._sources = replace(self._sources, flux=self._sources.flux * factor)
        self._inside, self._beside, self._fixed = (x * factor for x in (self._inside, self._beside, self._fixed))

    def _noise(self) -> float:
        scatter = float(np.sqrt(np.mean(self._data.weight * np.abs(self._residual) ** 2) / 2))
        return max(scatter, self._data.noise * self._errors if self._errors > 1 else 1e-30)
