"""Further rounds, in which peeled sources and the rest of the field are solved in turn."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.loop.modelling import Modeller
from selfcal.loop.options import LoopOptions
from selfcal.loop.peeling.direction import Direction
from selfcal.loop.peeling.solver import DirectionSolver, Suspect
from selfcal.loop.peeling.telling import described, remarks_on
from selfcal.loop.policy import POLICY
from selfcal.loop.rounds import Rounds, State
from selfcal.loop.target import Outcome, Plan
from selfcal.loop.trials import Trials
from selfcal.quality.limits import Limit
from selfcal.synthesis import fields
from selfcal.synthesis.adding import adding

log = logging.getLogger("selfcal")

_STILL_IN_THE_DATA = Limit(
    "peeled sources",
    "The images are free of their errors, but the corrected column holds the whole sky, and so those errors too.",
    "To image with another program, use the column that --subtract-peeled writes.",
)


def peel(
    outcome: Outcome,
    plan: Plan,
    modeller: Modeller,
    trials: Trials,
    rounds: Rounds,
    conclude: Callable[[State, LoopOptions], Outcome],
) -> Outcome:
    """Peel one source after another while the result is above the noise, and each makes it clearly better.

    The workspace is left reading its data without them. `conclude` makes and assesses the final image of a state.
    """
    if not _may_peel(outcome, plan):
        return outcome
    first, undone, options = outcome, None, plan.loop
    peeler, directions = _Peeler(modeller, trials, rounds, options, outcome), list[Direction]()
    while len(directions) < options.peel and outcome.assessment.quality != "noise-limited":
        if len(outcome.state.records) >= options.rounds or not (suspect := peeler.solver.find(outcome.after)):
            break
        log.info("Peeling %s: it has errors of its own (%.0f sigma).", described(suspect.source), suspect.sigma)
        state = peeler.add(suspect, outcome.state)
        result = state and conclude(state, replace(options, accept="always"))  # it may lack the input's peak
        if not (result and result.assessment.noise_ratio < POLICY.peel_gain * outcome.assessment.noise_ratio):
            log.info("Undone: peeling it hardly lowers the residuals.")
            peeler.subtract(directions)
            undone = suspect.source
            break
        outcome, directions = result, peeler.directions
    model = outcome.after.model
    for each in directions:
        model = model.plus(each.source.model.scaled(float(np.median(each.source.factor))))
    return replace(
        outcome,
        before=first.before,
        after=replace(outcome.after, model=model) if directions else outcome.after,
        remarks=outcome.remarks + remarks_on(directions, undone),
        assessment=outcome.assessment.limited_by(_STILL_IN_THE_DATA) if directions else outcome.assessment,
        peeled=tuple(directions),
    )


def _may_peel(outcome: Outcome, plan: Plan) -> bool:
    workspace = outcome.target.imager.workspace
    one_field = workspace.partitions[0].joining is None and len(fields.selected_fields(workspace)) == 1
    return outcome.improved and one_field and not (plan.loop.steps or plan.external)


class _Peeler:
    """Takes rounds further, and between them solves the peeled sources and the field in turn."""

    def __init__(self, modeller: Modeller, trials: Trials, rounds: Rounds, options: LoopOptions, last: Outcome) -> None:
        self._imager, self._trials, self._rounds, self._options = modeller.imager, trials, rounds, options
        self._modeller, self.solver = (
            modeller,
            DirectionSolver(modeller.imager, last.solution, options, last.data.limit),
        )
        self.directions: list[Direction] = []

    def subtract(self, directions: list[Direction]) -> None:
        self.directions = directions
        self._imager.workspace.subtract(self.solver.subtraction(directions))
        self._trials.forget()

    def add(self, suspect: Suspect, state: State) -> State | None:
        """Give the last state with one more source peeled; None if the first round gains nothing by it."""
        first = self.solver.solve(suspect.source, suspect.rest, None, suspect.sigma, choose=True)
        self.subtract([*self.directions, first])
        state, count = replace(state, model=suspect.rest, stop=""), 0
        while not state.stop:
            if count == POLICY.peel_settling:
                state = self._remodelled(state)
            self._alternate(state)
            state, count = self._rounds.advance(state), count + 1
            self.solver.field = self._rounds.solution
            if count == 1 and not state.records[-1]["accepted"]:
                return None
            if count <= POLICY.peel_settling and len(state.records) < self._options.rounds:
                state = replace(state, stop="")
        return state

    def _alternate(self, state: State) -> None:
        """Solve the field, and then each source, a few times. That is far cheaper than an image."""
        assert state.model
        for _ in range(POLICY.peel_turns):
            self.solver.field = self._trials.against(state.model, state.shortest).solve(state.chain)
            for index, each in enumerate(self.directions):
                self._replace(index, self.solver.solve(each.source, state.model, each, each.sigma, choose=False))

    def _remodelled(self, state: State) -> State:
        """Make the model and choose the terms afresh, with the sources put back: the old ones suited their errors."""
        calibration = self._modeller.calibration(self._rounds.gains)
        assert calibration
        whole = adding(calibration, [each.source for each in self.directions], self._imager.field)
        image = self._imager.deepen(self._imager.assess(whole))
        model, sources = image.model, []
        for source in (each.source for each in self.directions):
            own, model = model.split(source.east, source.north, POLICY.peel_beams * image.beam.major)
            sources.append(replace(source, model=own, factor=np.ones_like(source.factor)) if own.parameters else source)
        for index, (source, each) in enumerate(zip(sources, self.directions, strict=True)):
            self._replace(index, self.solver.solve(source, model, each, each.sigma, choose=True))
        return replace(state, model=model)

    def _replace(self, index: int, direction: Direction) -> None:
        self.subtract([*self.directions[:index], direction, *self.directions[index + 1 :]])
