"""The quality of a joint fit. Its own residuals flatter it, so unseen data and the other starts decide."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.sparse.findings import Findings
from selfcal.quality.assessment import AT_NOISE, RIVALS, Assessment
from selfcal.quality.limits import Limit

_OVERRULED = ("a sparse array", "overfitting", "unexplained residuals")
"""Doubts that an image's residuals raise, and that the held-back data settle."""
_SYMPTOMS = (
    "phases",
    "amplitudes",
    "extended flux",
    "direction-dependent errors",
    "variability",
    "unexplained residuals",
)
"""What errors that do not close look like to the general diagnosis. Its remedies are for the rounds."""


def with_closure_errors(verdict: Assessment, findings: Findings) -> Assessment:
    """Name the errors that do not close, in place of their symptoms, if a result is above the noise."""
    if not verdict.noise_ratio > AT_NOISE:
        return verdict
    fit = findings.fit
    text = (
        f"Errors that no gain explains are up to {fit.floor.share:.1%} of each visibility and "
        f"{1e3 * fit.floor.flux * findings.jansky:.2g} mJy"
        + f", and steady errors of the baselines {fit.baselines.scatter:.1%}" * bool(fit.baselines.scatter)
        + "."
    )
    remedy = "Look for bad baselines in the report, and correct leakage and bandpasses. Doubt the faintest features."
    verdict = verdict.limited_by(Limit("errors that do not close", text, remedy), first=True)
    return reduce(Assessment.cleared_of, _SYMPTOMS, verdict)


def judged(general: Assessment, findings: Findings, options: LoopOptions) -> Assessment:
    """Amend the verdict that the final residuals gave."""
    judgement, fit = findings.judgement, findings.fit
    ratio = judgement.noise_ratio if fit is judgement.chosen.fit else general.noise_ratio
    verdict = replace(
        general, noise_ratio=ratio if math.isnan(general.noise_ratio) else max(general.noise_ratio, ratio)
    )
    verdict = with_closure_errors(verdict, findings)
    for cause in _OVERRULED:
        verdict = verdict.cleared_of(cause)

    unknown = [flag for flag, value in (("--extent", options.extent), ("--flux", options.flux)) if value is None]
    remedy = f"Give {' and '.join(unknown)}, or add data." if unknown else "Check --extent and --flux, or add data."
    if judgement.ambiguous:
        rival = next(each for each in judgement.rivals if each.as_good and each.differs)
        text = (
            f"The start from {rival.candidate.start} predicts unseen data as well, with an image that correlates only "
            f"{rival.correlation:.2f} with this one. The report shows both."
        )
        return verdict.limited_by(Limit(RIVALS, text, remedy), quality="failed", first=True)
    if judgement.unexplained > POLICY.sparse_unexplained:
        text = f"The fit misses data that it had not seen by {judgement.unexplained:.0%}."
        return verdict.limited_by(Limit("the sky model", text, remedy), quality="failed", first=True)
    if not judgement.confirmed:
        text = "No second start found this image, so a better one may have been missed."
        return verdict.limited_by(Limit("the start", text, remedy), quality="failed", first=True)
    return verdict
