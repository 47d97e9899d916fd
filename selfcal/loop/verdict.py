"""The verdict on an outcome: that on its residuals, with what only the loop knows."""

from __future__ import annotations

from dataclasses import replace

from selfcal._heap import release
from selfcal.loop.target import Outcome
from selfcal.residuals.assessment import assess
from selfcal.residuals.limits import Limit

_DETAIL = Limit(
    "a complex source",
    "It has more detail than the joint fit's positive components can hold, so the gains may keep errors of up to twice "
    "the noise that the residuals do not show.",
    "Trust features under ten times the noise only if they survive in each half of the data.",
)


def with_verdict(outcome: Outcome) -> Outcome:
    """Assess the final image. It takes one pass over the data."""
    workspace, after, shortest = outcome.target.imager.workspace, outcome.after, outcome.state.shortest
    outcome.data.set_aside()
    if workspace.is_spooled:
        after._response.shrink()
    release()
    verdict = assess(workspace, after)
    if outcome.fit:  # its prior decides how much noise the model holds, so a low residual is neither a fault nor a gain
        verdict = verdict.cleared_of("overfitting")
        verdict = verdict.limited_by(_DETAIL) if outcome.fit.crowded and outcome.improved else verdict
    if outcome.improved and shortest and verdict.quality != "noise-limited":
        seen = f"Baselines under {shortest:g} m see flux that the model lacks. They were not solved on, but are imaged."
        remedy = f"Leave them out of the image too with --uvrange '>{shortest:g}m', or give a larger --size."
        verdict = verdict.limited_by(Limit("short baselines", seen, remedy), first=True)
    return replace(outcome, assessment=verdict)
