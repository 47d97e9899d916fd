"""Finding the source that has errors of its own, and solving its gains."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from imaging.spectra import evaluate
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.intervals import Solint
from selfcal.gains.solution import GainSolution
from selfcal.gains.terms import Chain, Term
from selfcal.loop.choice import Chooser
from selfcal.loop.options import LoopOptions
from selfcal.loop.peeling.direction import Direction, Isolation, Source, Subtraction
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData, time_ranges
from selfcal.loop.validation import CrossValidation
from selfcal.synthesis import Image, ImageModel, fields
from selfcal.synthesis.imager import Imager
from selfcal.visibilities import SkyModel

_SEEDS = 200


class Suspect(NamedTuple):
    """A source and the `rest` of the model. `gained` is the fall in held-back misfit if they get gains apart."""

    source: Source
    rest: ImageModel
    gained: float
    sigma: float


class DirectionSolver:
    """Solves against one part of the sky at a time, on top of the gains of the `field`, which are kept current."""

    def __init__(self, imager: Imager, field: ChainSolution, options: LoopOptions, limit: int) -> None:
        self._imager, self._options, self._limit, self.field = imager, options, limit, field
        self._solver = replace(options.solver, minsnr=0, ambiguous="keep", normalise=True, closure_average=None)
        self._index = fields.selected_fields(imager.workspace)[0]

    def subtraction(self, directions: list[Direction]) -> Subtraction | None:
        return Subtraction(directions, self._imager.workspace.metadata, self._index) if directions else None

    def find(self, image: Image) -> Suspect | None:
        """Give the source, if any, whose gains differ from those of the rest of the image's model.

        The gains of the field are a compromise, so the difference shows on both sides. What the same freedom gains
        on the whole sky is no difference, and is taken off. Two bright sources accuse each other; the one that is
        further from the centre is then the likelier.
        """
        if not (candidates := self._candidates(image)):
            return None
        common, suspects = self._probe(image.model, None)[0], []
        for source, rest in candidates:
            (one, sigma), (other, other_sigma) = self._probe(source, rest), self._probe(rest, source)
            if max(sigma, other_sigma) >= POLICY.detection_sigma and one + other > 2 * common:
                suspects.append(Suspect(source, rest, one + other - common, max(sigma, other_sigma)))
        most = max((each.gained for each in suspects), default=0)
        close = [each for each in suspects if each.gained >= POLICY.peel_tie * most]
        return max(close, key=lambda each: math.hypot(each.source.east, each.source.north), default=None)

    def solve(
        self, source: Source, rest: ImageModel, last: Direction | None, sigma: float, *, choose: bool
    ) -> Direction:
        """Fit a source's own terms, and then its spectrum. `last` is what has been subtracted from the data so far."""
        trials, cells = self._against(source, rest, [last] if last else []), self.field.cells
        chain = last.own.chain if last else Chain()
        if choose:
            chooser = Chooser(cells, self._options, time_ranges(cells, self._limit)[1])
            for amplitudes in {"phase": [False], "amplitude": [True]}.get(self._options.mode, [False, True]):
                chain = chooser.choose(trials, self._options.step(amplitudes=amplitudes), chain)
        solved = trials.solve(chain).solutions  # where the source is not solved, the gains of the field serve
        own = ChainSolution(
            cells, tuple(replace(e, optional=True) if isinstance(e, GainSolution) else e for e in solved)
        )
        sums = trials.data.sums
        products = own.evaluate(sums.intervals).products(cells.graph)
        aligned, power = (
            each.sum(axis=(0, 2, 3))
            for each in ((sums.coherence * products.conj()).real, sums.model_power * np.abs(products) ** 2)
        )
        factor = source.factor * np.divide(aligned, power, out=np.ones(len(power)), where=power > 0)
        whole = ChainSolution(cells, (*self.field.solutions, *own.solutions))
        return Direction(replace(source, factor=factor), own, trials.data.table(whole), sigma)

    def _against(self, part: SkyModel, rest: SkyModel | None, restored: list[Direction]) -> CrossValidation:
        workspace = self._imager.workspace
        table = self.field.table(workspace.metadata, largest=POLICY.gains_per_cell * self._limit)
        calibration = Calibration([table], workspace.metadata)
        isolation = Isolation(self.subtraction(restored), calibration, rest, self._imager.field)
        return CrossValidation(SummedData(workspace, self.field.cells, part, self._solver, self._limit, isolation))

    def _probe(self, part: SkyModel, rest: SkyModel | None) -> tuple[float, float]:
        """Give what gains of its own would take off the held-back misfit of a part of the sky, and its significance."""
        trials, mode = self._against(part, rest, []).brief, self._options.mode
        kind = mode if mode in ("phase", "amplitude") else "both"
        chains = (Chain((Term(kind, Solint(time), "T", frozenset({"spw"})),)) for time in ("int", "scan"))
        best = min(map(trials.score, chains), key=lambda score: score.misfit)
        return max(trials.untouched.misfit - best.misfit, 0), trials.advantage(best, trials.untouched)

    def _candidates(self, image: Image) -> list[tuple[Source, ImageModel]]:
        """List the brightest compact parts of the model that are off axis, each with the rest."""
        from scipy.spatial import KDTree

        model, bands = image.model, self.field.cells.layout.bands.centre
        components, offset = model._parts.components, bands / model.reference_frequency - 1
        position = np.concatenate([model.sources.position, components.offsets * model.grid.pixel])
        spectra = np.concatenate([evaluate(each, offset) for each in (model.sources.flux, model._parts.component_flux)])
        seeds = position[np.argsort(-np.abs(spectra).mean(axis=1))[:_SEEDS]]
        radius = POLICY.peel_beams * image.beam.major
        near = KDTree(position).query_ball_point(seeds, radius) if len(seeds) else ()
        flux = np.array([np.sqrt(np.mean(spectra[own].sum(axis=0) ** 2)) for own in near])
        width = fields.primary_beam(self._imager.workspace, model.reference_frequency) or model.grid.width
        able = (flux > POLICY.peel_snr * image.rms) & (np.hypot(*seeds.T) > POLICY.peel_offset * width)
        able &= flux > POLICY.peel_share * flux.max(initial=0)
        found: list[tuple[Source, ImageModel]] = []
        while able.any() and len(found) < POLICY.peel_candidates:
            # Of like ones, that on the brightest part.
            seed = np.flatnonzero(able & (flux >= 0.9 * flux[able].max()))[0]
            east, north = seeds[seed].tolist()
            own, rest = model.split(east, north, radius)
            if rest.parameters:
                found.append((Source(own, east, north, float(flux[seed]), bands, np.ones(len(bands))), rest))
            able &= np.linalg.norm(seeds - seeds[seed], axis=1) > 2 * radius
        return found
