"""The rounds of one field: try, rule, solve, image."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from selfcal.errors import DataError
from selfcal.gains.sums import TALLIES
from selfcal.loop.acceptance import Ruling, Standing, rule
from selfcal.loop.choice import Chooser
from selfcal.loop.evidence import Evidence
from selfcal.loop.holdout import Holdout, Score
from selfcal.loop.modelling import Modeller, count_pixels
from selfcal.loop.options import LoopOptions, Step
from selfcal.loop.recipe import Cells, Recipe
from selfcal.loop.solution import Solution, solve_recipe
from selfcal.loop.start import Start, choose_start
from selfcal.loop.stopping import LEAST_PROGRESS
from selfcal.synthesis import Image, ImageModel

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
        How many models have been made, each deeper than the last.
    full_depth : bool
        Whether `model` went as deep as its noise allows.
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
    amplitudes: bool = False
    stop: str = ""


class Rounds:
    """The loop over one field's workspace. `limit` is the most cells of sums to hold."""

    def __init__(self, modeller: Modeller, cells: Cells, options: LoopOptions, limit: int) -> None:
        self.modeller, self.cells, self.options, self._limit = modeller, cells, options, limit
        self._chooser = Chooser(cells, options.combined)
        self._recent: list[Holdout] = []
        self.start = Start(None, "", "")
        self.solution: Solution | None = None

    def begin(self, given: Start | None) -> None:
        """Settle on the first model."""

        def best(model: ImageModel) -> Score:
            holdout, step = self.holdout(model), self.options.step(amplitudes=False)
            return holdout.score(self._chooser.choose(holdout, step, None, step))

        self.start = given or choose_start(self.modeller, best)
        if not self.holdout(None).evidence.sums.tally[TALLIES.index("used")]:
            raise DataError("The model is zero or not finite wherever there are data. Give another, or --model point.")

    def run(self, state: State, save: Callable[[State], None]) -> State:
        """Go on from `state` to the end, saving it after every round."""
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
        wanted = model or self.start.model
        if not (found := [each for each in self._recent if each.evidence.model is wanted]):
            self._recent = self._recent[: REMEMBERED_TRIALS - 1]
            workspace = self.modeller.imager.workspace
            found = [Holdout(Evidence(workspace, self.cells, wanted, limit=self._limit, robust=self.options.robust))]
            self._recent = found + self._recent
        return found[0]

    def _solve(self, holdout: Holdout, recipe: Recipe) -> Solution | None:
        return solve_recipe(holdout.evidence, recipe, self.options.solver, holdout.score(Recipe(recipe.phase)))

    def _round(self, state: State) -> State:
        options, holdout = self.options, self.holdout(state.model)
        step = options.steps[len(state.records)] if options.steps else options.step(amplitudes=state.amplitudes)
        recipe = self._chooser.choose(holdout, step, state.recipe, options.step(amplitudes=False))
        ruling = rule(holdout, recipe, count_pixels(state.model or self.start.model), state.standing)
        if options.accept == "always" and not ruling.accepted:
            ruling = replace(ruling, accepted=True, reason=f"{ruling.reason} Kept by --accept always.")
        solution = self._solve(holdout, recipe) if ruling.accepted else None
        if ruling.accepted and solution is None:
            ruling = replace(ruling, accepted=False, reason="No gain is left unflagged: see --minsnr and --ambiguous.")
        after = state
        if solution:
            self.solution = solution
            after = replace(state, recipe=recipe, solved_against=state.model, standing=ruling.standing)
        image = None
        if self.solution and (solution or not state.full_depth):
            made = self.modeller.model(self.solution.table, state.model, self.start.level + state.level)
            image = made.image
            model = image.model if image.model.pixels.any() else state.model
            after = replace(
                after, model=model, level=state.level + 1, full_depth=made.full_depth or model is state.model
            )
        record = _record(len(state.records) + 1, recipe, ruling, solution, image)
        return self._next(replace(after, records=(*state.records, record)), step, ruling, solution, state)

    def _next(self, state: State, step: Step, ruling: Ruling, solution: Solution | None, earlier: State) -> State:
        """Decide whether this stage is over, and what follows it."""
        options, done = self.options, len(state.records)
        if options.steps:
            return replace(state, stop="the schedule is complete" if done == len(options.steps) else "")
        over = ""
        if solution and solution.closure.at_noise and earlier.model and not step.amplitudes:
            over = "the closure residuals are down to the noise"
        elif state.recipe is None:
            over = "no round helps"
        elif earlier.full_depth and (not ruling.accepted or ruling.progress < LEAST_PROGRESS):
            over = "nothing improves any further"
        elif state.model is None:
            over = "the calibrated image shows no source to improve the model with"
        has_image = (
            state.model is not None or isinstance(self.start.model, ImageModel | None) or self.start.name != "point"
        )
        if over and not step.amplitudes and options.mode != "phase" and has_image:
            state, over = replace(state, amplitudes=True), ""
        if not over and done >= options.rounds:
            over = f"the limit of {options.rounds} round{'s' * (options.rounds > 1)} is reached"
        return replace(state, stop=over)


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
        "peak": image.peak if image else np.nan,
        "rms": image.rms if image else np.nan,
        "model_flux": image.model.flux if image else np.nan,
        "gaintype": term.gaintype,
        "combine": sorted(term.combine),
        "phase_solint": recipe.phase.solint,
        "offsets": recipe.phase.offsets,
        "closure_ratio": solution.closure.ratio if solution else np.nan,
    }
