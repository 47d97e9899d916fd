"""Self-calibration of a sparse array: find the sky by the joint fit, then solve the usual chain of gains against it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from imaging.grid import format_angle
from selfcal.errors import DataError
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.terms import Cells
from selfcal.loop.acceptance import decide
from selfcal.loop.closure import closure_of
from selfcal.loop.policy import POLICY
from selfcal.loop.position import offsets, remark_on_position
from selfcal.loop.remarks import ASKED, Remarks
from selfcal.loop.rounds import State, record
from selfcal.loop.sparse.chains import choose_chain, flux_ratio, spared, with_fast_amplitudes
from selfcal.loop.sparse.findings import Findings
from selfcal.loop.sparse.model import GaussianModel, as_model
from selfcal.loop.sparse.reading import read_samples
from selfcal.loop.sparse.route import asked
from selfcal.loop.sparse.verdict import judged
from selfcal.loop.start import Start
from selfcal.loop.summed import SummedData, finest_cells
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.validation import CrossValidation
from selfcal.residuals.assessment import assess
from selfcal.sparse.averages import Averager
from selfcal.sparse.errors import LEAST_SCATTER
from selfcal.sparse.joint import Fit
from selfcal.sparse.judging import LARGEST_LATTICE, Judgement, difference, judge
from selfcal.sparse.likeness import best_shift, brightest
from selfcal.sparse.search import Knowledge, Search
from selfcal.synthesis.imager import Imager

log = logging.getLogger("selfcal")

PIXELS_IN_EXTENT = 50
"""An image of a source that is a few beams across gets pixels fine enough to show its model."""


def calibrate_jointly(target: Target, plan: Plan, claim: Callable[[], None]) -> Outcome | None:
    """Give None, having written nothing, if the source is too weak for this."""
    options, workspace = plan.loop, target.imager.workspace
    cells = finest_cells(workspace, options.width, target.average, options.cell_limit)
    averager = Averager(read_samples(workspace, cells))
    if not averager.signal >= POLICY.sparse_signal or not averager.closes:
        if asked(plan):
            raise DataError(
                f"The source is too weak for {asked(plan)}, or too few stations see it at once. Drop the option."
            )
        return None
    target = _zoomed(target, plan)
    scatter = LEAST_SCATTER if options.mode == "phase" else options.amplitude_prior
    known = Knowledge(
        target.imager.grid.width / 2, options.extent_radians, options.flux_jansky, scatter, options.error_floor
    )
    log.info("The array is sparse, so the sky and the gains are fitted together, from several starts.")
    with threadpool_limits(1):  # the matrices are too small to share, and one thread gives the same bits every time
        search = Search(averager, known)
        judgement = judge(search)
    text = "From %s: %.2f times the errors of the chosen fit, and a correlation of %.2f with its image."
    for each in judgement.rivals:
        log.info(text, each.candidate.start, each.errors, each.correlation)

    change = _overruled(judgement, averager, plan)
    outcome = (
        _left_alone(target, plan, cells, search, judgement, change)
        if change
        else _solved(target, plan, cells, search, judgement)
    )
    if outcome is None:
        return None
    claim()
    assert outcome.findings
    return replace(outcome, assessment=judged(assess(workspace, outcome.after), outcome.findings, options))


def _zoomed(target: Target, plan: Plan) -> Target:
    extent, imager, imaging = plan.loop.extent_radians, target.imager, plan.imaging
    if not extent or extent * imager.longest > 2 * LARGEST_LATTICE or imaging.scale is not None:
        return target
    pixel = format_angle(min(max(extent / PIXELS_IN_EXTENT, imager.grid.pixel / 4), imager.grid.pixel / 2))
    return replace(target, imager=Imager(imager.workspace, replace(imaging, scale=pixel, size=imaging.size or 256)))


def _overruled(judgement: Judgement, averager: Averager, plan: Plan) -> float:
    """Give the share by which the gains would change data that look self-calibrated, if that is too much; else 0."""
    standing, chosen = judgement.standing, judgement.chosen.fit
    if standing is None or plan.loop.mode != "auto" or plan.loop.solint or plan.loop.asks_for_amplitudes or asked(plan):
        return 0.0
    size = np.linalg.norm(standing.data.vis)
    misfit = np.linalg.norm(standing.data.vis - standing.model) / size
    change = float(np.linalg.norm(difference(standing, chosen)) / size)
    calibrated = misfit < POLICY.explained_input and averager.unrest() < POLICY.calm_input
    return change if calibrated and change > POLICY.overruling else 0.0


def _left_alone(
    target: Target, plan: Plan, cells: Cells, search: Search, judgement: Judgement, change: float
) -> Outcome:
    assert judgement.standing
    findings = Findings(search, judgement, judgement.standing, np.zeros(2), search.unit)
    model, nothing = _model(target, findings), ChainSolution(cells)
    data = SummedData(target.imager.workspace, cells, model, plan.loop.solver, plan.loop.cell_limit)
    text = (
        f"The data look self-calibrated already, and were left as they are. Gains that change them by {change:.0%} "
        "suit a positive sky better. --mode both applies those."
    )
    image, remarks = target.imager.assess(None, model), findings.remarks(plan.loop) + Remarks(warnings=(text,))
    start = Start(model, "the data as they stand", "they look self-calibrated")
    state, gains = (
        State(model=model, stop="the data are self-calibrated already"),
        nothing.table(data.workspace.metadata),
    )
    return Outcome(target, start, state, image, image, nothing, gains, data, remarks, findings=findings)


def _solved(target: Target, plan: Plan, cells: Cells, search: Search, judgement: Judgement) -> Outcome | None:
    imager, options, fit = target.imager, plan.loop, judgement.chosen.fit
    shift, placed = _place(fit, judgement, search.reach)
    findings = Findings(search, judgement, fit, shift, search.unit)
    solver = replace(options.solver, amplitude_prior=float(fit.prior.scatter.max()))
    solver = replace(solver, normalise=options.normalise and options.flux is None)
    data = SummedData(imager.workspace, cells, _model(target, findings), solver, options.cell_limit)
    trials = CrossValidation(data)
    scattered = fit.prior.scatter.max() > POLICY.least_scatter or options.flux is not None
    chain = choose_chain(
        trials, options, amplitudes=options.asks_for_amplitudes or (scattered and options.mode == "auto")
    )
    if trials.detection(trials.score(chain)) < POLICY.detection_sigma and not asked(plan):
        return None
    solution = with_fast_amplitudes(data, trials.solve(chain), options)
    findings = replace(findings, jansky=search.unit * (flux_ratio(data, solution) if solver.normalise else 1))
    model, gains = _model(target, findings), solution.table(imager.workspace.metadata)
    after = imager.assess(Calibration([gains], imager.workspace.metadata, flag_failed=options.failed == "flag"), model)
    reason = f"Fitted together with the sky. Unseen data are predicted to {judgement.noise_ratio:.3g} times the noise."
    decision = replace(decide(trials, chain, 0, None), accepted=True, reason=reason)
    facts = record(1, solution.chain, decision, closure_of(data, solution), after)

    remarks = findings.remarks(options)
    if slow := [str(each) for each in solution.chain.terms if each.kind == "amplitude"]:
        why = ASKED if options.amplitude_solint else "each scan's, then the small changes within it"
        remarks += Remarks((("Amplitudes", "; ".join(slow), why),))
    if solver.normalise:
        solution, said = spared(solution, options.variability)
        gains, remarks = solution.table(imager.workspace.metadata), remarks + said
    if placed:
        remarks += remark_on_position(offsets(data, solution), target.antennas, after.beam.minor, placed=True)
    else:
        remarks += Remarks(
            warnings=("The input phases do not place the source, so the image has no absolute position.",)
        )
    start = Start(model, judgement.chosen.start, f"of {1 + len(judgement.rivals)} starts it predicted unseen data best")
    state = State((facts,), model, chain, model, decision.misfit, full_depth=True, stop="the joint fit has converged")
    before = imager.assess()
    if judgement.standing and placed:
        before = imager.assess(
            None, _model(target, Findings(search, judgement, judgement.standing, np.zeros(2), search.unit))
        )
    return Outcome(target, start, state, before, after, solution, gains, data, remarks, findings=findings)


def _place(fit: Fit, judgement: Judgement, reach: float) -> tuple[np.ndarray, bool]:
    """Give the shift that puts the sky where the input data show it; or, if they do not, at the phase centre."""
    sky = fit.sky.gaussians
    centred = -(sky.centroid if judgement.chosen.smooth else brightest(sky))
    if judgement.standing is None:
        return centred, False
    data = fit.data[~fit.outer]
    product = data.vis * sky.shifted(centred).predict(data.uv).conj()
    product /= np.maximum(np.abs(product), 1e-300)
    shift, match = best_shift(data.uv, product / len(data), min(reach, 64))
    return (centred + shift, True) if match > POLICY.coherent else (centred, False)


def _model(target: Target, findings: Findings) -> GaussianModel:
    fit, search, jansky = findings.fit, findings.search, findings.jansky
    sky = fit.sky.gaussians.shifted(findings.shift, jansky)
    return as_model(target.imager.blank, sky, search.longest, fit.outer_flux * jansky, search.shortest)
