"""The loop on a steady sky. `Loop.run` is the whole of it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from imaging.grid import format_angle
from selfcal._words import ASKED
from selfcal.gains.chain import ChainSolution
from selfcal.loop.joint_route import JointRoute
from selfcal.loop.modelling import Modeller, dynamic_range
from selfcal.loop.no_gains import has_failed_good_data
from selfcal.loop.options import LoopOptions
from selfcal.loop.peeling.rounds import peel
from selfcal.loop.policy import POLICY
from selfcal.loop.protection import protect
from selfcal.loop.records import undone
from selfcal.loop.remarks import Remarks
from selfcal.loop.rounds import Rounds, State
from selfcal.loop.start import choose_start
from selfcal.loop.summed import finest_cells
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.trials import Trials
from selfcal.loop.verdict import with_verdict

log = logging.getLogger("selfcal")


class Checkpoints(Protocol):
    """Where the state is kept from round to round."""

    def load(self) -> State | None: ...

    def save(self, state: State) -> None: ...


class NoCheckpoints:
    """Keeps nothing, for rounds on data that a resumed run would not read alike."""

    def load(self) -> None: ...

    def save(self, state: State) -> None: ...


class Loop:
    """Self-calibrates one target. Making it images the input and chooses the start, which may refuse the data."""

    def __init__(self, target: Target, plan: Plan) -> None:
        imager, options = target.imager, plan.loop
        self._target, self._plan, self._options = target, plan, options
        self._modeller = modeller = Modeller(imager, options, plan.external, target.antennas)
        text = "Imaging %s on %d pixels of %s; the beam is %s."
        log.info(text, imager.field.name, imager.grid.size, format_angle(imager.grid.pixel), modeller.dirty.beam)
        cells = finest_cells(imager.workspace, options.width, target.average, target.cells)
        self._trials = trials = Trials(imager.workspace, cells, options, target.cells)
        self._rounds = Rounds(modeller, trials, options, start := plan.start or choose_start(modeller, trials))
        log.info("Starting from %s: %s.", start.name, start.reason)
        modeller.begun()
        self._joint = JointRoute(target, plan, modeller, trials, start)

    def run(self, checkpoints: Checkpoints) -> Outcome:
        """Alternate the arc solver and the imager while the sky is simple. Fit the two together where it is not."""
        rounds, joint = self._rounds, self._joint
        state = _repeat(rounds, rounds.begin(checkpoints.load()), checkpoints.save, until=joint.sees_extended_emission)
        outcome = None if state.stop else self._fitted_jointly(state)
        if outcome is None:
            state = self._from_the_better_start(_repeat(rounds, state, checkpoints.save))
            log.info("Stopping: %s.", state.stop)
            outcome = self._concluded(state, self._options)
        outcome = peel(outcome, self._plan, self._modeller, self._trials, self._rounds, self._concluded)
        if joint.could_improve(outcome):
            outcome = self._fitted_jointly(state, outcome) or outcome
        if has_failed_good_data(outcome, self._options):
            records = undone(outcome.state.records, "Undone: the model does not explain the data.")
            outcome = with_verdict(self._without_gains(replace(state, records=records)), self._options)
        return replace(outcome, remarks=outcome.remarks + joint.remarks)

    def _fitted_jointly(self, state: State, plain: Outcome | None = None) -> Outcome | None:
        self._rounds.make_room()
        return self._joint.outcome(self._rounds.start, self._rounds.solution, state, plain)

    def _from_the_better_start(self, state: State) -> State:
        """If the rounds have stalled and there is a second start, go on with those rounds that do better."""
        if (other := self._rounds.start.other) and _may_be_stuck(state, self._options):
            log.info("The residuals stay above the noise, so %s is tried as the start too.", other.name)
            second = Rounds(self._modeller, self._trials, self._options, other)
            if _beats(ended := _repeat(second, second.begin(None), NoCheckpoints().save), state):
                self._rounds, state = second, ended
            log.info("Keeping the result of the start from %s.", self._rounds.start.name)
        return state

    def _concluded(self, state: State, options: LoopOptions) -> Outcome:
        return with_verdict(self._with_final_image(state, options), options)

    def _with_final_image(self, state: State, options: LoopOptions) -> Outcome:
        """Cross-validation shows that gains suit a model; only the image shows a wrong start."""
        target, modeller, rounds = self._target, self._modeller, self._rounds
        rounds.make_room()
        if not rounds.gains:
            return self._without_gains(state)
        after = rounds.final_image(state)
        before = modeller.before(after)
        if dynamic_range(before) > POLICY.clearly_better**2 * dynamic_range(after):
            before = modeller.uncalibrated
        was, now = dynamic_range(before), dynamic_range(after)
        if not (options.accept == "always" or was < POLICY.trusted_peak or now >= was):
            why = f"Undone: the final image has a dynamic range of {now:.0f}, and the input's {was:.0f}."
            return self._without_gains(replace(state, records=undone(state.records, why)))
        solution, remarks = protect(rounds.solution, rounds.data, rounds.start, after, target.antennas, options)
        remarks += _on_the_cut(state, options)
        gains = rounds.gains if solution is rounds.solution else rounds.data.table(solution)
        return Outcome(target, rounds.start, state, before, after, solution, gains, rounds.data, remarks)

    def _without_gains(self, state: State) -> Outcome:
        target, modeller, rounds = self._target, self._modeller, self._rounds
        if state.chain:
            state = replace(state, stop="no round helps")
            modeller.restore_screen(modeller.first_screen)
        nothing, image = ChainSolution(rounds.solution.cells), modeller.without_gains(target.budget.spare)
        gains = nothing.table(target.imager.workspace.metadata)
        return Outcome(target, rounds.start, state, image, image, nothing, gains, rounds.data)


def _repeat(
    rounds: Rounds, state: State, save: Callable[[State], None], until: Callable[[State], bool] = lambda _: False
) -> State:
    while not (state.stop or until(state)):
        state = rounds.advance(state)
        if rounds.is_resumable:
            save(state)
    return state


def _may_be_stuck(state: State, options: LoopOptions) -> bool:
    ratios = [record["closure_ratio"] for record in state.records if record["accepted"]]
    by_itself = not options.steps and len(state.records) < options.rounds
    return by_itself and bool(ratios) and not ratios[-1] <= POLICY.near_noise


def _beats(one: State, other: State) -> bool:
    """Whether one result both predicts held-back baselines better than another, and has a clearly better image."""
    if one.misfit is None or other.misfit is None:
        return False
    predicts = one.shortest != other.shortest or one.misfit.total < other.misfit.total
    return predicts and other.dynamic_range < POLICY.clearly_better * one.dynamic_range


def _on_the_cut(state: State, options: LoopOptions) -> Remarks:
    reason = ASKED if options.shortest else "shorter ones see flux that the model lacks, and spoil the solutions"
    return Remarks(
        (("uv cut", f"solved on baselines of {state.shortest:g} m and more", reason),) * bool(state.shortest)
    )
