"""The rounds of one field: try, rule, solve, image."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from selfcal.errors import DataError
from selfcal.gains.sums import TALLIES
from selfcal.gains.table import Gains
from selfcal.loop.acceptance import Ruling, Standing, rule
from selfcal.loop.choice import Chooser
from selfcal.loop.evidence import Evidence, stretches
from selfcal.loop.holdout import Holdout, Score
from selfcal.loop.modelling import MANY_ANTENNAS, Made, Modeller, count_pixels, figures
from selfcal.loop.options import LoopOptions
from selfcal.loop.recipe import Cells, Recipe
from selfcal.loop.solution import Solution, solve_recipe
from selfcal.loop.start import Start, choose_start, shows_a_source
from selfcal.loop.stopping import against_amplitudes, stage_end
from selfcal.synthesis import Image, ImageModel
from selfcal.visibilities import SkyModel

log = logging.getLogger("selfcal")

REMEMBERED_TRIALS = 2


@dataclass(frozen=True, eq=False)
class State:
    """All that the next round depends on. The gains are not here: `recipe` and `solved_against` give them again.

    Attributes
    ----------
    records : tuple of dict
        The rounds so far, as in summary.json.
    model : ImageModel, optional
        What the next round solves against; None for the start model.
    recipe, solved_against, standing
        Of the last accepted round. `solved_against` None is the start model.
    level : int
        The depth of the next model.
    full_depth : bool
        Whether the last one went as deep as its noise allows.
    compactness, dynamic_range : float
        Its peak over its flux, and over its rms.
    amplitudes : bool
        Whether the phases alone are done.
    stop : str
        Why the rounds ended; empty while they go on.
    """

    records: tuple[dict[str, Any], ...] = ()
    model: ImageModel | None = field(default=None, repr=False)
    recipe: Recipe | None = None
    solved_against: ImageModel | None = field(default=None, repr=False)
    standing: Standing | None = None
    level: int = 0
    full_depth: bool = False
    compactness: float = 1.0
    dynamic_range: float = 1.0
    amplitudes: bool = False
    stop: str = ""


class Rounds:
    """The loop over one field's workspace. Building it settles on the first model, unless that is `given`.

    `limit` is the most cells of sums to hold. `solution` holds the gains of the last accepted round.
    """

    def __init__(self, modeller: Modeller, cells: Cells, options: LoopOptions, limit: int, given: Start | None) -> None:
        self._modeller, self._cells, self._options, self._limit = modeller, cells, options, limit
        self._chooser = Chooser(cells, options.combined, stretches(cells, limit)[1])
        self._recent: list[Holdout] = []
        self.solution: Solution | None = None
        self.start = given or choose_start(modeller, self._best_phases)
        if not self.holdout(None).evidence.sums.tally[TALLIES.index("used")]:
            raise DataError("The model is zero or not finite wherever there are data. Give another, or --model point.")

    def run(self, state: State | None, save: Callable[[State], None]) -> State:
        """Go on from a saved state, or from the start, to the end. The state is saved after every round."""
        state = state or State(level=self.start.level, **self.start.figures)
        if state.recipe:
            self.solution = self._solve(self.holdout(state.solved_against), state.recipe)
        while not state.stop:
            state = self._round(state)
            save(state)
            record = state.records[-1]
            text = "Round %(round)d, %(mode)s per %(solint)s: %(fate)s. %(reason)s"
            text += " Peak %(peak).4g, rms %(rms).3g." if math.isfinite(record["rms"]) else ""
            log.info(text, record | {"fate": "kept" if record["accepted"] else "not kept"})
        return state

    def holdout(self, model: ImageModel | None) -> Holdout:
        """Sum the data against a model, or against the start model."""
        return self._trial(model or self.start.model)

    def _trial(self, model: SkyModel | None) -> Holdout:
        if not (found := [each for each in self._recent if each.evidence.model is model]):
            self._recent = self._recent[: REMEMBERED_TRIALS - 1]
            workspace, robust = self._modeller.imager.workspace, self._options.robust
            found = [Holdout(Evidence(workspace, self._cells, model, limit=self._limit, robust=robust))]
            self._recent = found + self._recent
        return found[0]

    def _best_phases(self, model: ImageModel) -> Score:
        holdout, step = self._trial(model), self._options.step(amplitudes=False)
        return holdout.score(self._chooser.choose(holdout, step, None, step))

    def _solve(self, holdout: Holdout, recipe: Recipe) -> Solution | None:
        return solve_recipe(holdout.evidence, recipe, self._options.solver, holdout.score(Recipe(recipe.phase)))

    def _round(self, state: State) -> State:
        options, holdout, model = self._options, self.holdout(state.model), state.model or self.start.model
        step = options.steps[len(state.records)] if options.steps else options.step(amplitudes=state.amplitudes)
        recipe = self._chooser.choose(holdout, step, state.recipe, options.step(amplitudes=False))
        ruling = rule(holdout, recipe, count_pixels(model), state.standing)
        if options.accept == "always" and not ruling.accepted:
            ruling = replace(ruling, accepted=True, reason=f"{ruling.reason} Kept by --accept always.")
        solution = self._solve(holdout, recipe) if ruling.accepted else None
        if ruling.accepted and solution is None:
            ruling = replace(ruling, accepted=False, reason="No gain is left unflagged: see --minsnr and --ambiguous.")
        after, made = state, None
        if solution:
            self.solution = solution
            after = replace(state, recipe=recipe, solved_against=state.model, standing=ruling.standing)
        if solution and recipe.amplitude and not (state.recipe and state.recipe.amplitude):
            # So far the model had to explain the amplitude errors too, so it is made again, and not held to its score.
            made = self._modeller.model_above_errors(solution.table, state.dynamic_range)
            after = replace(_with_model(after, made), standing=None)
        elif self._goes_on(state) and (solution or not state.full_depth):  # a deeper model may yet succeed
            made = self._modeller.model(self._gains, self._as_image(state, holdout, recipe), state.level)
            after = _with_model(after, made)
        record = _record(len(state.records) + 1, recipe, ruling, solution, made.image if made else None)
        return self._advance(replace(after, records=(*state.records, record)), state, ruling, solution)

    @property
    def _gains(self) -> Gains | None:
        return self.solution.table if self.solution else None

    def _goes_on(self, state: State) -> bool:
        """Whether to try deeper models: once a round has been kept, or for amplitudes that the user wants."""
        return bool(self.solution or (state.amplitudes and state.model and self._options.asks_for_amplitudes))

    def _as_image(self, state: State, holdout: Holdout, recipe: Recipe) -> ImageModel | None:
        """Give the model to deconvolve on from. Of the start models only a point serves, with the data's flux."""
        if state.model or self.start.name != "point":
            return state.model
        scale = holdout.score(recipe).scale
        return self._modeller.imager.point(scale) if isinstance(self.start.model, ImageModel) else None

    def _advance(self, state: State, earlier: State, ruling: Ruling, solution: Solution | None) -> State:
        """Decide whether this stage is over, and what follows it."""
        options, done = self._options, len(state.records)
        if options.steps:
            return replace(state, stop="the schedule is complete" if done == len(options.steps) else "")
        over = "no round helps"
        if state.recipe and state.model is None:
            over = "the calibrated image shows no source to improve the model with"
        elif self._goes_on(state):
            closure = solution.closure if solution and earlier.model and not state.amplitudes else None
            over = stage_end(ruling, closure, full_depth=earlier.full_depth)
        has_model = state.model is not None or self.start.name != "point"
        barred = against_amplitudes(options, self._modeller.antennas, state.compactness)
        if over and has_model and not state.amplitudes and not barred:
            state, over = replace(state, amplitudes=True), ""
            if options.asks_for_amplitudes and self._modeller.antennas < MANY_ANTENNAS and state.dynamic_range > 1:
                state = self._above_errors(state)
        if not over and done >= options.rounds:
            over = f"the limit of {options.rounds} round{'s' * (options.rounds > 1)} is reached"
        return replace(state, stop=over)

    def _above_errors(self, state: State) -> State:
        """A small array's deep model can hold its amplitude errors so well that they never show. Make a gentler one."""
        gentle = _with_model(state, self._modeller.model_above_errors(self._gains, state.dynamic_range))
        standing = None
        if state.recipe:
            standing = rule(self.holdout(gentle.model), state.recipe, count_pixels(gentle.model), None).standing
        return replace(gentle, standing=standing, dynamic_range=state.dynamic_range)


def _with_model(state: State, made: Made) -> State:
    image = made.image
    if not shows_a_source(image):  # its components could be anything, and the gains would bend to suit them
        return replace(state, full_depth=True)
    return replace(state, model=image.model, level=made.level + 1, full_depth=made.full_depth, **figures(image))


def _record(
    number: int, recipe: Recipe, ruling: Ruling, solution: Solution | None, image: Image | None
) -> dict[str, Any]:
    term = recipe.last
    return {
        "round": number,
        "solint": term.solint,
        "mode": recipe.mode,
        "accepted": ruling.accepted,
        "reason": ruling.reason,
        "peak": image.peak if image else math.nan,
        "rms": image.rms if image else math.nan,
        "model_flux": image.model.flux if image else math.nan,
        "gaintype": term.gaintype,
        "combine": sorted(term.combine),
        "phase_solint": recipe.phase.solint,
        "offsets": recipe.phase.offsets,
        "closure_ratio": solution.closure.ratio if solution else math.nan,
    }
