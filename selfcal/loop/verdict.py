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

RESIDUAL_BEAMS = 8.0  # the residuals' power is averaged twice over a square of this side, which measures it to a tenth
SAMPLE_BEAMS = 4.0  # the same for a sample of the model's error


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
    from scipy.ndimage import uniform_filter

    def power(plane: np.ndarray, beams: float) -> np.ndarray:
        side = math.ceil(beams * math.sqrt(image.beam.major * image.beam.minor) / image.grid.pixel)
        return uniform_filter(uniform_filter(np.square(plane / unit, dtype=np.float32), side), side).clip(0)

    unit = float(np.fmax(verdict.noise_ratio * verdict.thermal_rms, max(image.rms, 1e-30)))
    variance = np.maximum(power(image.residual, RESIDUAL_BEAMS), 1)
    for sample in (samples := uncertainty.samples if uncertainty else ()):
        whole = np.pad(sample, (image.grid.size - len(sample)) // 2)
        variance += power(imaging.restore(image.grid, whole, image.beam), SAMPLE_BEAMS) / len(samples)
    if verdict.quality == "failed":  # any part of the model may be false
        variance += power(image.restored - image.residual, SAMPLE_BEAMS)
    return replace(image, error=unit * np.sqrt(variance))
