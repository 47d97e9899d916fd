"""Whether a round is kept. Solving always improves the data that it fits, so only held-back baselines count."""

from __future__ import annotations

from dataclasses import dataclass

from selfcal.gains.terms import Chain
from selfcal.loop.policy import POLICY
from selfcal.loop.validation import CrossValidation


@dataclass(frozen=True)
class Misfit:
    """How a round did on held-back baselines, which the next one has to beat, with so many parameters in its model."""

    total: float
    in_phase: float
    parameters: int
    amplitudes: bool


@dataclass(frozen=True)
class Decision:
    """`progress` is the share by which the held-back misfit fell, or its part in phase if that fell by more.

    `scale` is the flux of the calibrated data over the model's.
    """

    accepted: bool
    reason: str
    misfit: Misfit
    progress: float
    scale: float = 1.0


def decide(trials: CrossValidation, chain: Chain, parameters: int, last: Misfit | None) -> Decision:
    """Judge a chain with a model of so many parameters, against the last accepted round if there is one.

    Like is compared with like: both rounds' gains were solved without the baselines that they are judged on.
    """
    score = trials.score(chain)
    misfit = Misfit(score.misfit, trials.phase_misfit(score), parameters, chain.mode != "phase")
    before = trials.untouched.misfit if last is None else last.total
    progress = 1 - score.misfit / before if before > 0 else 0.0
    change = f"Held-back misfit {_change(progress)}"

    def decision(accepted: bool, reason: str) -> Decision:
        in_phase = 1 - misfit.in_phase / last.in_phase if last and last.in_phase else 0.0
        return Decision(accepted, reason, misfit, max(progress, in_phase), score.scale)

    if (detection := trials.detection(score)) < POLICY.detection_sigma:
        text = f"Held-back baselines show no sign of the model ({detection:.1f} sigma): this fits noise."
        return decision(False, text)
    if last is None:
        sigma = trials.lead(chain, Chain())
        text = f"{change} against the input data" + (f" ({_sigma(sigma)})." if progress > 0 else ".")
        return decision(sigma >= POLICY.advantage_sigma, text)
    first_amplitudes = misfit.amplitudes and not last.amplitudes
    if first_amplitudes and trials.lead(chain, chain.without("amplitude")) < POLICY.advantage_sigma:
        return decision(False, "Amplitudes predict the held-back baselines no better than phases alone.")
    gained = max(parameters - last.parameters, 0)
    needed = POLICY.least_chi_square + POLICY.chi_square_per_parameter * trials.share * gained
    if (before - score.misfit) / score.noise < needed:
        return decision(False, f"{change}, which chance explains." if progress > 0 else f"{change}.")
    return decision(True, f"{change}.")


def _change(fall: float) -> str:
    if fall < -1:
        return f"rose to {1 - fall:.3g} times its value"
    return f"{'fell' if fall > 0 else 'rose'} by {100 * abs(fall):.{0 if 0.1 <= abs(fall) < 0.99 else 2}f}%"


def _sigma(value: float) -> str:
    return f"{value:.{0 if value >= 10 else 1}f} sigma"
