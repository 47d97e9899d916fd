"""Self-calibration of a sparse array: find the sky by the joint fit, then solve the usual chain of gains against it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from selfcal.errors import DataError
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.options import SolveOptions
from selfcal.gains.terms import Cells
from selfcal.loop.acceptance import decide
from selfcal.loop.closure import closure_of
from selfcal.loop.joint_route import on_the_sky
from selfcal.loop.no_gains import equally_good_input, has_failed_good_data
from selfcal.loop.policy import POLICY
from selfcal.loop.position import offsets, remark_on_position
from selfcal.loop.records import record
from selfcal.loop.remarks import Remarks
from selfcal.loop.remedies import advised
from selfcal.loop.rounds import State
from selfcal.loop.sparse.chains import choose_chain, scaled_to_model, spared, with_fast_amplitudes
from selfcal.loop.sparse.detail import with_detail
from selfcal.loop.sparse.findings import Findings
from selfcal.loop.sparse.images import finished, zoomed
from selfcal.loop.sparse.model import GaussianModel, as_model
from selfcal.loop.sparse.reading import read_samples
from selfcal.loop.sparse.route import asked
from selfcal.loop.sparse.verdict import judged, with_closure_errors
from selfcal.loop.start import Start
from selfcal.loop.summed import SummedData, finest_cells, flux_ratio
from selfcal.loop.target import Outcome, Plan, Target
from selfcal.loop.validation import CrossValidation
from selfcal.loop.verdict import with_verdict
from selfcal.modelfit.reading import unit_variance
from selfcal.quality.assessment import AT_NOISE, assess
from selfcal.quality.screening import flag_dead_antennas
from selfcal.sparse.averages import Averager
from selfcal.sparse.errors import LEAST_SCATTER
from selfcal.sparse.joint import Fit
from selfcal.sparse.judging import Judgement, difference, judge
from selfcal.sparse.likeness import best_shift, brightest
from selfcal.sparse.search import Priors, Search
from selfcal.synthesis import Image, ImageModel

log = logging.getLogger("selfcal")


def calibrate_jointly(target: Target, plan: Plan) -> Outcome | None:
    """Give None if the source is too weak for this. Only a sky shows which stations are dead, and they spoil it."""
    workspace = target.imager.workspace
    dead = workspace.screen.shares.get("antennas")
    if outcome := _searched(target, plan):
        flag_dead_antennas(workspace, plan.loop, outcome.after._calibration, outcome.after.model)
    if workspace.screen.shares.get("antennas") == dead:
        return outcome
    log.info("Searching again, without the dead stations.")
    return _searched(target, plan)


def _searched(target: Target, plan: Plan) -> Outcome | None:
    options, workspace = plan.loop, target.imager.workspace
    cells = finest_cells(workspace, options.width, target.average, target.cells)
    averager = Averager(read_samples(workspace, cells), partial(unit_variance, workspace))
    if not averager.signal >= POLICY.sparse_signal or not averager.closes:
        if flag := asked(plan):
            raise DataError(f"The source is too weak for {flag}, or too few stations see it at once. Drop the option.")
        return None
    imager, of_grid = zoomed(target.imager, plan.imaging, options.extent_radians)
    scatter = LEAST_SCATTER if options.mode == "phase" else options.amplitude_prior
    known = Priors(imager.grid.width / 2, options.extent_radians, options.flux_jansky, scatter, options.error_floor)
    log.info("The array is sparse, so the sky and the gains are fitted together, from several starts.")
    with threadpool_limits(1):  # the matrices are too small to share, and one thread gives the same bits every time
        search = Search(averager, known)
        judgement = judge(search)
    text = "From %s: %.2f times the errors of the chosen fit, and a correlation of %.2f with its image."
    for each in judgement.rivals:
        log.info(text, each.candidate.start, each.errors, each.correlation)

    ending = _Ending(replace(target, imager=imager), plan, cells, search, judgement)
    if change := _overruled(judgement, averager, plan):
        text = (
            f"The data look self-calibrated already, and were left as they are. Gains that change them by {change:.0%} "
            "suit a positive sky better. --mode both applies those."
        )
        return ending.left_alone(of_grid + Remarks(warnings=(text,)))
    return ending.solved(of_grid)


def _overruled(judgement: Judgement, averager: Averager, plan: Plan) -> float:
    """Give the share by which the gains would change data that look self-calibrated, if that is too much; else 0."""
    standing, chosen = judgement.standing, judgement.chosen.fit
    if standing is None or plan.loop.mode != "auto" or plan.loop.solint or plan.loop.asks_for_amplitudes or asked(plan):
        return 0.0
    if judgement.chosen.smooth:  # the fit without gains is of Gaussians, which have just been found wanting
        return 0.0
    data, (of_amplitudes, of_phases) = standing.data, averager.gain_variance_ratio()
    misfit, change = data.share(data.vis - standing.model), data.share(difference(standing, chosen))
    amplitudes = of_amplitudes < POLICY.calm_input or np.median(chosen.scatter) < POLICY.overruling
    calibrated = misfit < POLICY.explained_input and of_phases < POLICY.calm_input and amplitudes
    return change if calibrated and change > POLICY.overruling else 0.0


@dataclass(frozen=True, eq=False)
class _Ending:
    """The two ways from a judgement to an outcome."""

    target: Target
    plan: Plan
    cells: Cells
    search: Search
    judgement: Judgement

    def left_alone(self, remarks: Remarks) -> Outcome:
        findings, options, imager = self._standing(), self.plan.loop, self.target.imager
        model, nothing = self._model(findings), ChainSolution(self.cells)
        data, gains = self._summed(model, options.solver), nothing.table(imager.workspace.metadata)
        start = Start(model, "the data as they stand", "they are calibrated already")
        state, image = State(model=model, stop="no round helps"), imager.assess(None, model)
        outcome = self._judged(
            Outcome(self.target, start, state, image, image, nothing, gains, data, remarks), findings
        )
        return replace(outcome := self._with_detail(outcome), before=outcome.after)

    def solved(self, remarks: Remarks) -> Outcome | None:
        imager, options, judgement = self.target.imager, self.plan.loop, self.judgement
        fit, metadata = judgement.chosen.fit, imager.workspace.metadata
        shift, placed = self._place(fit)
        findings = Findings(self.search, judgement, fit, shift, self.search.unit)
        trials = CrossValidation(data := self._summed(self._model(findings), self._solver))
        scattered = options.mode == "auto" and (fit.scatter.max() > POLICY.least_scatter or options.flux is not None)
        chain = choose_chain(trials, options, amplitudes=options.asks_for_amplitudes or scattered)
        if trials.detection(trials.score(chain)) < POLICY.detection_sigma and not asked(self.plan):
            return None
        if not decide(trials, chain, 0, None).accepted and placed and chain.mode == "phase":
            return self.left_alone(remarks)

        solved = trials.solve(chain)
        solution = with_fast_amplitudes(data, solved, options)
        if options.flux is not None:
            solution = scaled_to_model(data, solution)
        elif options.normalise:
            findings = replace(findings, jansky=findings.jansky * flux_ratio(data, solution))
        model = self._model(findings)
        after = imager.assess(self._calibration(solution), model)
        if placed and not asked(self.plan) and equally_good_input(self.target, options, data, solved, after):
            return self.left_alone(remarks)
        start = Start(model, judgement.chosen.start, f"the best of {1 + len(judgement.rivals)} starts on unseen data")
        state, before = State(model=model, stop="the joint fit has converged"), self._before(placed=placed)
        outcome = Outcome(self.target, start, state, before, after, solution, solution.table(metadata), data, remarks)
        if has_failed_good_data(outcome := self._judged(outcome, findings), options) and placed:
            return self.left_alone(remarks)
        return self._delivered(self._with_detail(outcome), placed=placed)

    def _judged(self, outcome: Outcome, findings: Findings) -> Outcome:
        """Give the verdict on the search's sky, and then finish its image."""
        imager, options = self.target.imager, self.plan.loop
        verdict = judged(
            assess(imager.workspace, outcome.after, advise=partial(advised, options, 0)), findings, options
        )
        after, of_image = finished(imager, outcome.after, findings)
        remarks, errors = findings.remarks(options) + of_image, findings.uncertainty(imager.grid, verdict.noise_ratio)
        outcome = replace(outcome, after=after, remarks=outcome.remarks + remarks)
        return replace(outcome, assessment=verdict, findings=findings, uncertainty=errors)

    def _with_detail(self, outcome: Outcome) -> Outcome:
        """Where the Gaussians stay above the noise, fit a sky with more detail, and solve any gains against that."""
        if not (outcome.assessment.noise_ratio > AT_NOISE and (found := with_detail(outcome, self.plan))):
            return outcome
        (last, errors), options = found, self.plan.loop
        after, data, solution = last.image, outcome.data, outcome.solution
        if outcome.improved:
            trials = CrossValidation(data := self._summed(after.model, self._solver))
            chain = choose_chain(trials, options, amplitudes=solution.chain.mode != "phase")
            solution = with_fast_amplitudes(data, trials.solve(chain), options)
            after = self.target.imager.assess(
                self._calibration(solution), after.model.scaled(flux_ratio(data, solution))
            )
        after, remarks = replace(after, _least_rms=outcome.after.rms), outcome.remarks + on_the_sky(last)
        outcome = replace(outcome, after=after, solution=solution, data=data, remarks=remarks, uncertainty=errors)
        assert outcome.findings
        return replace(
            outcome, assessment=with_closure_errors(with_verdict(outcome, options).assessment, outcome.findings)
        )

    def _delivered(self, outcome: Outcome, *, placed: bool) -> Outcome:
        """Record the round, keep the source's own changes out of its gains, and say what is known of its position."""
        data, after = outcome.data, outcome.after
        reason = "Fitted with the sky, and judged on data that the fit had not seen."
        facts = record(1, outcome.solution.chain, True, reason, closure_of(data, outcome.solution), after)
        solution, remarks = spared(outcome.solution, self.plan.loop)
        if placed:
            remarks += remark_on_position(offsets(data, solution), self.target.antennas, after.beam.minor, placed=True)
        else:
            text = "The input phases do not place the source, so the image has no absolute position."
            remarks += Remarks(warnings=(text,))
        state, gains = replace(outcome.state, records=(facts,)), solution.table(data.workspace.metadata)
        return replace(outcome, state=state, solution=solution, gains=gains, remarks=outcome.remarks + remarks)

    @property
    def _solver(self) -> SolveOptions:
        return replace(self.plan.loop.solver, amplitude_prior=float(self.judgement.chosen.fit.scatter.max()))

    def _summed(self, model: ImageModel, solver: SolveOptions) -> SummedData:
        return SummedData(self.target.imager.workspace, self.cells, model, solver, self.target.cells)

    def _calibration(self, solution: ChainSolution) -> Calibration:
        metadata = self.target.imager.workspace.metadata
        return self.plan.loop.calibration(solution.table(metadata), metadata)

    def _before(self, *, placed: bool) -> Image:
        imager = self.target.imager
        if not placed:
            return imager.assess()
        return finished(imager, imager.assess(None, self._model(self._standing())), self._standing())[0]

    def _standing(self) -> Findings:
        assert self.judgement.standing
        return Findings(self.search, self.judgement, self.judgement.standing, np.zeros(2), self.search.unit)

    def _place(self, fit: Fit) -> tuple[np.ndarray, bool]:
        """Give the shift that puts the sky where the input data show it; or, if they do not, at the phase centre."""
        sky = fit.sky.gaussians
        centred = -(sky.centroid if self.judgement.chosen.smooth else brightest(sky))
        if self.judgement.standing is None:
            return centred, False
        data = fit.data[~fit.outer]
        turns = np.exp(1j * np.angle(data.vis * sky.shifted(centred).predict(data.uv).conj()))
        shift, match = best_shift(data.uv, turns / len(data), min(self.search.reach, POLICY.sparse_reach))
        return (centred + shift, True) if match > POLICY.coherent else (centred, False)

    def _model(self, findings: Findings) -> GaussianModel:
        fit, search, jansky = findings.fit, self.search, findings.jansky
        sky = fit.sky.gaussians.shifted(findings.shift, jansky)
        return as_model(self.target.imager.blank, sky, search.longest, fit.outer_flux * jansky, search.shortest)
