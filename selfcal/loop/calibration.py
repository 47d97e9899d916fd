"""The calibration of one target: of its steady continuum first, and again if a source varies or is a line alone."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

from selfcal.loop.line_rounds import on_the_line
from selfcal.loop.loop import Checkpoints, Loop, NoCheckpoints
from selfcal.loop.sparse.route import is_sparse
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.variable_rounds import with_variable_source
from selfcal.loop.verdict import with_verdict
from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")


def calibrate(target: Target, plan: Plan, begin: Callable[[], Checkpoints]) -> Outcome:
    """Run the loop, from a checkpoint if there is one. `begin` is called once nothing can be refused any more."""
    first_screen = target.imager.workspace.screen
    outcome = _of_steady_sky(target, plan, begin)
    outcome = with_variable_source(outcome, plan, first_screen, _of_steady_sky)
    outcome = on_the_line(outcome, plan, _of_steady_sky)
    return outcome if outcome.findings else _widened(outcome, plan)


def _of_steady_sky(target: Target, plan: Plan, begin: Callable[[], Checkpoints] = NoCheckpoints) -> Outcome:
    if is_sparse(target, plan):
        from selfcal.loop.sparse.calibrating import calibrate_jointly

        if outcome := calibrate_jointly(target, plan):
            begin()
            return outcome
    return Loop(target, plan).run(begin())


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
