"""The joint fit's part of the report."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from selfcal.loop.sparse.findings import Findings
from selfcal.quality.assessment import Assessment
from selfcal.report.content import Closures, JointFit, Picture
from selfcal.sparse.closures import closure_phases, triangles
from selfcal.sparse.joint import Fit
from selfcal.sparse.likeness import picture

TRIANGLES_SHOWN = 6
RIVALS_SHOWN = 4
PIXELS = 160
BLUR = 0.12
"""A standard deviation in fringes: a third of the beam."""


def joint_fit(findings: Findings, verdict: Assessment, names: Sequence[str]) -> JointFit:
    fit, judgement, longest = findings.fit, findings.judgement, findings.search.longest
    sky, rivals = fit.sky.gaussians, [each for each in judgement.rivals if each.as_good and each.differs]
    centre = -findings.shift
    away = np.hypot(*(sky.position - centre).T) + 2 * sky.width
    order = np.argsort(away)
    half = max(1.1 * away[order][np.searchsorted(np.cumsum(sky.flux[order]), 0.9 * sky.flux.sum())], 2.5)
    skies = [("The model", sky), *((f"From {each.candidate.start}", each.sky) for each in rivals[:RIVALS_SHOWN])]
    blur = max(BLUR, 1.5 * half / PIXELS)
    return JointFit(
        fit.data.uv * longest,
        fit.data.vis / fit.product * findings.jansky,
        fit.model * findings.jansky,
        _triangles(fit, names),
        findings.starts,
        [Picture(title, picture(each, centre, half, PIXELS, blur), half / longest) for title, each in skies],
        verdict.noise_ratio * verdict.thermal_rms,
    )


def _triangles(fit: Fit, names: Sequence[str]) -> Closures:
    """Choose the most informative triangles, few of which share a baseline, and the worst fitted."""
    data, scored = fit.data, []
    for antennas, sides in triangles(data):
        error, doubt = (
            np.sqrt((each / np.abs(data.vis) ** 2)[sides].sum(axis=0)) for each in (data.variance, fit.variance)
        )
        seen, model = closure_phases(data.vis, sides), closure_phases(fit.model, sides)
        signal = np.sum((1 - np.cos(seen)) / (error**2 + 0.05**2))
        misfit = np.mean((1 - np.cos(seen - model)) / doubt**2)
        scored.append((signal, misfit, antennas, data.interval[sides[0]], (seen, error, model)))
    chosen: list[tuple[int, int, int]] = []
    for _, _, each, *_ in sorted(scored, key=lambda row: -row[0]):
        if len(chosen) < TRIANGLES_SHOWN - 1 and sum(len({*each} & {*one}) > 1 for one in chosen) < 2:
            chosen.append(each)
    chosen += [row[2] for row in sorted(scored, key=lambda row: -row[1]) if row[2] not in chosen][:1]
    tracks = np.full((3, len(data.time), len(chosen)), np.nan)
    for _, _, each, intervals, values in scored:
        if each in chosen:
            tracks[:, intervals, chosen.index(each)] = values
    return Closures(data.time, [tuple(names[antenna] for antenna in each) for each in chosen], *tracks)
