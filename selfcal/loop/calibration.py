"""The loop on one target: choose a start, repeat rounds, and keep the result only if it is better."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from imaging.grid import format_angle
from selfcal._words import ASKED
from selfcal.gains.chain import ChainSolution
from selfcal.loop.joint_route import JointRoute
from selfcal.loop.line_rounds import on_the_line
from selfcal.loop.modelling import Modeller, dynamic_range
from selfcal.loop.no_gains import has_failed_good_data
from selfcal.loop.options import LoopOptions
from selfcal.loop.peeling.rounds import peel
from selfcal.loop.policy import POLICY
from selfcal.loop.protection import protect
from selfcal.loop.records import undone
from selfcal.loop.remarks import Remarks
from selfcal.loop.rounds import Rounds, State
from selfcal.loop.sparse.route import is_sparse
from selfcal.loop.start import choose_start
from selfcal.loop.summed import finest_cells
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.trials import Trials
from selfcal.loop.variable_rounds import with_variable_source
from selfcal.loop.verdict import with_verdict
from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")


class Checkpoints(Protocol):
    """Where the state is kept from round to round."""

    def load(self) -> State | None: ...

    def save(self, state: State) -> None: ...


class _NoCheckpoints:
    """Keeps nothing, for rounds on data that a resumed run would not read alike."""

    def load(self) -> None: ...

    def save(self, state: State) -> None: ...


def calibrate(target: Target, plan: Plan, begin: Callable[[], Checkpoints]) -> Outcome:
    """Run the loop, from a checkpoint if there is one. `begin` is called once nothing can be refused any more."""

    def again(target: Target, plan: Plan) -> Outcome:
        return _of_steady_sky(target, plan, _NoCheckpoints)

    first_screen = target.imager.workspace.screen
    outcome = _of_steady_sky(target, plan, begin)
    outcome = with_variable_source(outcome, plan, first_screen, again)
    outcome = on_the_line(outcome, plan, again)
    return outcome if outcome.findings else _widened(outcome, plan)


def _of_steady_sky(target: Target, plan: Plan, begin: Callable[[], Checkpoints]) -> Outcome:
    if is_sparse(target, plan):
        from selfcal.loop.sparse.calibrating import calibrate_jointly

        if outcome := calibrate_jointly(target, plan):
            begin()
            return outcome
    imager, options = target.imager, plan.loop
    modeller = Modeller(imager, options, plan.external, target.antennas)
    text = "Imaging %s on %d pixels of %s; the beam is %s."
    log.info(text, imager.field.name, imager.grid.size, format_angle(imager.grid.pixel), modeller.dirty.beam)
    cells = finest_cells(imager.workspace, options.width, target.average, target.cells)
    trials = Trials(imager.workspace, cells, options, target.cells)

    rounds = Rounds(modeller, trials, options, plan.start or choose_start(modeller, trials))
    log.info("Starting from %s: %s.", rounds.start.name, rounds.start.reason)
    modeller.begun()
    checkpoint = begin()
    joint = JointRoute(target, plan, modeller, trials, rounds.start)

    def conclude(state: State, options: LoopOptions) -> Outcome:
        return with_verdict(_conclude(target, modeller, rounds, state, options), options)

    def fitted(state: State, plain: Outcome | None = None) -> Outcome | None:
        rounds.make_room()
        return joint.outcome(rounds.start, rounds.solution, state, plain)

    state = _repeat(rounds, rounds.begin(checkpoint.load()), checkpoint.save, until=joint.sees_extended_emission)
    if state.stop or not (outcome := fitted(state)):
        state = _repeat(rounds, state, checkpoint.save)
        if (other := rounds.start.other) and _may_be_stuck(state, options):
            log.info("The residuals stay above the noise, so %s is tried as the start too.", other.name)
            second = Rounds(modeller, trials, options, other)
            if _beats(ended := _repeat(second, second.begin(None), _NoCheckpoints().save), state):
                rounds, state = second, ended
            log.info("Keeping the result of the start from %s.", rounds.start.name)
        log.info("Stopping: %s.", state.stop)
        outcome = conclude(state, options)
    outcome = peel(outcome, plan, modeller, trials, rounds, conclude)
    if joint.could_improve(outcome):
        outcome = fitted(state, outcome) or outcome
    if has_failed_good_data(outcome, options):
        records = undone(outcome.state.records, "Undone: the model does not explain the data.")
        outcome = with_verdict(_without_gains(target, modeller, rounds, replace(state, records=records)), options)
    return replace(outcome, remarks=outcome.remarks + joint.remarks)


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


def _conclude(target: Target, modeller: Modeller, rounds: Rounds, state: State, options: LoopOptions) -> Outcome:
    """Make the final image. Cross-validation shows that gains suit a model; only the image shows a wrong start."""
    rounds.make_room()
    if rounds.gains:
        after = rounds.final_image(state)
        before = modeller.before(after)
        if dynamic_range(before) > POLICY.clearly_better**2 * dynamic_range(after):
            before = modeller.uncalibrated
        was, now = dynamic_range(before), dynamic_range(after)
        if options.accept == "always" or was < POLICY.trusted_peak or now >= was:
            solution, remarks = protect(rounds.solution, rounds.data, rounds.start, after, target.antennas, options)
            remarks += _on_the_cut(state, options)
            gains = rounds.gains if solution is rounds.solution else rounds.data.table(solution)
            return Outcome(target, rounds.start, state, before, after, solution, gains, rounds.data, remarks)
        why = f"Undone: the final image has a dynamic range of {now:.0f}, and the input's {was:.0f}."
        state = replace(state, records=undone(state.records, why))
    return _without_gains(target, modeller, rounds, state)


def _without_gains(target: Target, modeller: Modeller, rounds: Rounds, state: State) -> Outcome:
    if state.chain:
        state = replace(state, stop="no round helps")
        modeller.restore_screen(modeller.first_screen)
    nothing, image = ChainSolution(rounds.solution.cells), modeller.without_gains(target.budget.spare)
    gains = nothing.table(target.imager.workspace.metadata)
    return Outcome(target, rounds.start, state, image, image, nothing, gains, rounds.data)


def _widened(outcome: Outcome, plan: Plan) -> Outcome:
    """Image a larger field if the rounds have found sources in the primary beam beyond theirs."""
    imager, image = outcome.target.imager, outcome.after
    size = imager.size_for(image.model)
    memory = outcome.target.budget.widened(imager.grid.size, size)
    if size == imager.grid.size or outcome.peeled or plan.external or memory is None:
        return outcome
    log.info("Widening the image to %d pixels, to show the outer sources.", size)
    wide = Imager(imager.workspace, replace(imager.options, size=size))
    wide.adapt(plan.imaging.least_terms + memory.further_terms)
    after = wide.carried_over(image)
    wide.options, wide.field_of_view = imager.options, imager.field_of_view  # the choice of size was not the user's
    wide.gridding_passes += imager.gridding_passes
    before = outcome.before if outcome.improved else after
    outcome = replace(outcome, target=replace(outcome.target, imager=wide), before=before, after=after)
    return with_verdict(outcome, plan.loop)


def _on_the_cut(state: State, options: LoopOptions) -> Remarks:
    reason = ASKED if options.shortest else "shorter ones see flux that the model lacks, and spoil the solutions"
    return Remarks(
        (("uv cut", f"solved on baselines of {state.shortest:g} m and more", reason),) * bool(state.shortest)
    )
