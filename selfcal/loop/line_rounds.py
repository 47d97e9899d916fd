"""Calibrating on the brightest channel of a line, such as a maser, where the continuum is too faint to serve."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.loop.modelling import Modeller, dynamic_range, shows_a_source
from selfcal.loop.policy import POLICY
from selfcal.loop.records import in_sequence, undone
from selfcal.loop.remarks import Remarks
from selfcal.loop.steering import steering
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.verdict import with_verdict
from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")


def on_the_line(outcome: Outcome, plan: Plan, again: Callable[[Target, Plan], Outcome]) -> Outcome:
    """Calibrate `again` on a line, if the continuum gave no gains, or gains whose noise would show in that line.

    The input must show the line as a source, which steady interference is not.
    """
    target, workspace = outcome.target, outcome.target.imager.workspace
    wanted = not outcome.improved or any(limit.cause == "bright lines" for limit in outcome.assessment.limits)
    free = plan.loop.leaves_the_gains_free and not (plan.start or steering(plan) or outcome.peeled)
    if not (wanted and free and target.imager.can_fit_sources and (line := workspace.screen.brightest_line)):
        return outcome
    (window, channel), windows = line, workspace.metadata.windows
    others = {index: np.ones(len(windows[index].frequency), bool) for index in workspace.timeline.windows}
    others[window][channel] = False
    own = workspace.unaveraged(replace(workspace.screen, lines=others, line_flux=0.0))
    imager = Imager(own, plan.imaging)
    if dynamic_range(imager.assess()) < POLICY.significant_peak:
        return outcome
    log.info("Calibrating on channel %d:%d, the brightest of the lines.", window, channel)
    shared = replace(plan.loop, combine="spw", phase_terms="constant", lines="none", autoflag="none", peel=0)
    found = again(replace(target, imager=imager, average=1), replace(plan, loop=shared))
    if not found.improved or found.assessment.quality == "failed":
        return outcome
    after = Modeller(target.imager, plan.loop, None, target.antennas).finish(found.gains, None)
    if shows_a_source(outcome.after) and dynamic_range(after) < POLICY.clearly_better * dynamic_range(outcome.after):
        log.info("Undone: the line's gains spoil the continuum.")
        return outcome
    earlier = outcome.state.records
    earlier = undone(earlier, "Undone: a line gives better gains.") if outcome.improved else earlier
    state = replace(found.state, records=in_sequence(earlier, found.state.records))
    peak = f"{found.after.peak:.3g} Jy/beam"
    choice = "Calibrated on", f"channel {window}:{channel}, a line of {peak}", "the continuum is too faint"
    text = f"The gains are those of channel {window}:{channel}, a line of {peak}. The images are of the continuum."
    remarks = found.remarks + Remarks((choice,), (text,))
    workspace.screen_with(replace(workspace.screen, line_flux=0.0))  # it has no part in the noise of these gains
    found = replace(found, target=target, before=outcome.before, after=after, state=state, remarks=remarks)
    return with_verdict(replace(found, uncertainty=None, findings=None), plan.loop)
