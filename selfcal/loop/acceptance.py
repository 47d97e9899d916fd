"""Whether a round is kept. Solving always improves the data that it fits, so only held-back baselines count."""

from __future__ import annotations

from dataclasses import dataclass

from selfcal.loop.holdout import Holdout
from selfcal.loop.recipe import Recipe

DETECTION_SIGMA = 5.0
"""The held-back baselines must lean towards the model by this much. The best of some dozen trials on noise gives 3."""
ADVANTAGE_SIGMA = 3.0
"""By this much phases must beat the data as they came, and amplitudes must beat phases alone."""
LEAST_CHI_SQUARE = 25.0
"""A later round must lower the held-back chi-square by this, as a 5 sigma source would..."""
CHI_SQUARE_PER_COMPONENT = 1.0
"""...and by this for each pixel that its model has gained, since the model was fitted to those baselines too."""


@dataclass(frozen=True)
class Standing:
    """How a round did on held-back baselines: what the next one has to beat."""

    misfit: float
    phase_misfit: float
    pixels: int
    amplitudes: bool


@dataclass(frozen=True)
class Ruling:
    """`progress` is the share by which the held-back misfit fell, or its part in phase if that fell by more."""

    accepted: bool
    reason: str
    standing: Standing
    progress: float


def rule(holdout: Holdout, recipe: Recipe, pixels: int, last: Standing | None) -> Ruling:
    """Judge a recipe with a model of so many non-zero pixels, against the last accepted round if there is one.

    Like is compared with like: both rounds' gains were solved without the baselines that they are judged on.
    """
    score = holdout.score(recipe)
    standing = Standing(score.misfit, holdout.phase_misfit(score), pixels, recipe.amplitude is not None)
    before = holdout.untouched.misfit if last is None else last.misfit
    progress = 1 - score.misfit / before if before > 0 else 0.0
    change = f"Held-back misfit {_change(progress)}"

    def ruling(accepted: bool, reason: str) -> Ruling:
        in_phase = 1 - standing.phase_misfit / last.phase_misfit if last and last.phase_misfit else 0.0
        return Ruling(accepted, reason, standing, max(progress, in_phase))

    if (detection := holdout.detection(score)) < DETECTION_SIGMA:
        return ruling(False, f"Held-back baselines show no sign of the model ({detection:.1f} sigma): this fits noise.")
    if last is None:
        sigma = holdout.advantage(score, holdout.untouched)
        text = f"{change} against the data as they came"
        return ruling(sigma >= ADVANTAGE_SIGMA, f"{text} ({_sigma(sigma)})." if progress > 0 else f"{text}.")
    if recipe.amplitude and not last.amplitudes:
        sigma = holdout.advantage(score, holdout.score(Recipe(recipe.phase)))
        if sigma < ADVANTAGE_SIGMA:
            return ruling(False, "Amplitudes foretell the held-back baselines no better than phases alone.")
    needed = LEAST_CHI_SQUARE + CHI_SQUARE_PER_COMPONENT * holdout.share * max(pixels - last.pixels, 0)
    if (before - score.misfit) / score.noise < needed:
        return ruling(False, f"{change}, which chance explains." if progress > 0 else f"{change}.")
    return ruling(True, f"{change}.")


def _change(fall: float) -> str:
    if fall < -1:
        return f"rose to {1 - fall:.3g} times its value"
    return f"{'fell' if fall > 0 else 'rose'} by {100 * abs(fall):.{0 if 0.1 <= abs(fall) < 0.99 else 2}f}%"


def _sigma(value: float) -> str:
    return f"{value:.{0 if value >= 10 else 1}f} sigma"
