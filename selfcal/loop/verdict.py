"""The verdict on an outcome, and the errors of its image."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

import imaging
from selfcal._heap import release
from selfcal.joint.errors import Uncertainty
from selfcal.loop.options import LoopOptions
from selfcal.loop.remedies import advised
from selfcal.loop.target import Outcome
from selfcal.quality.assessment import Assessment, assess
from selfcal.quality.limits import Limit
from selfcal.synthesis import Image
from selfcal.synthesis.errors import error_map


def with_verdict(outcome: Outcome, options: LoopOptions) -> Outcome:
    """Assess the final image. It takes one pass over the data."""
    workspace, after, shortest = outcome.target.imager.workspace, outcome.after, outcome.state.shortest
    outcome.data.set_aside()
    if workspace.is_spooled:
        after._response.shrink()
    release()
    expected = outcome.uncertainty.noise_ratio if outcome.uncertainty else None
    verdict = assess(workspace, after, partial(advised, options, len(outcome.state.records)), expected)
    if outcome.improved and shortest and options.shortest is None and verdict.quality != "noise-limited":
        seen = f"Baselines under {shortest:g} m see flux that the model lacks. They were not solved on, but are imaged."
        remedy = f"Leave them out of the image too with --uvrange '>{shortest:g}m', or give a larger --size."
        verdict = verdict.limited_by(Limit("short baselines", seen, remedy), first=True)
    return replace(outcome, assessment=verdict)


def with_error_map(image: Image, verdict: Assessment, uncertainty: Uncertainty | None) -> Image:
    """Give each pixel the noise that the verdict or the residuals about it show, and the errors of the model."""
    grid, beam, drawn = image.grid, image.beam, uncertainty.samples if uncertainty else ()
    whole = (np.pad(each, (grid.size - len(each)) // 2) / math.sqrt(len(drawn)) for each in drawn)
    samples = [imaging.restore(grid, each, beam) for each in whole]
    if verdict.quality == "failed":  # any part of the model may be false
        samples.append(image.restored - image.residual)
    noise = float(np.fmax(verdict.noise_ratio * verdict.thermal_rms, image.rms))
    return replace(image, error=error_map(grid, beam, image.residual, noise, samples))
