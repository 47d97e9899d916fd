"""The gains of a sparse array, solved against the joint fit's sky by the usual engine.

Stations differ a hundredfold in sensitivity. What changes fast is therefore solved once for all polarisations and
windows, on top of slow terms that keep them apart, and the weakest station's gains stay above its noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from selfcal._words import ASKED
from selfcal.gains.chain import ChainSolution, fit_chain
from selfcal.gains.intervals import Solint
from selfcal.gains.solution import GainSolution
from selfcal.gains.terms import Cells, Chain, Term
from selfcal.loop.choice import Chooser
from selfcal.loop.options import LoopOptions
from selfcal.loop.policy import POLICY
from selfcal.loop.remarks import Remarks
from selfcal.loop.summed import SummedData, flux_ratio
from selfcal.loop.validation import CrossValidation
from selfcal.loop.variability import preserve_variability

_WINDOWS = frozenset({"spw"})


def choose_chain(trials: CrossValidation, options: LoopOptions, *, amplitudes: bool) -> Chain:
    """Give the phases and the slow amplitudes."""
    cells = trials.data.cells
    chooser, slow = Chooser(cells, options, len(trials.data.sums.intervals)), _slow(cells)
    chain = chooser.choose(trials, options.step(amplitudes=False), Chain())
    last = chain.terms[-1]
    by_window = len(chain.terms) == 1 and last.kind == "phase" and not last.solint.channels
    if _free(options) and by_window and last != _shared(last, cells):
        stepped = Chain((Term("offset", slow), _shared(last, cells)))
        if trials.score(stepped).misfit < POLICY.sparse_sharing * trials.score(chain).misfit:
            chain = stepped
    if not amplitudes:
        return chain
    step = options.step(amplitudes=True)
    return chooser.choose(trials, replace(step, solint=step.solint or slow), chain)


def with_fast_amplitudes(data: SummedData, solution: ChainSolution, options: LoopOptions) -> ChainSolution:
    """Add each integration's small departure from the slow amplitudes."""
    if solution.chain.mode == "phase" or options.amplitude_solint is not None or not _free(options):
        return solution
    problem = data.whole
    for each in solution.solutions:
        problem = problem.after(each)
    prior = POLICY.fast_amplitudes * (problem.options.amplitude_prior or POLICY.amplitude_prior)
    problem = replace(problem, options=replace(problem.options, amplitude_prior=prior, minsnr=0.0))
    return fit_chain(Chain((_shared(Term("amplitude"), data.cells),)), problem)


def spared(solution: ChainSolution, options: LoopOptions) -> tuple[ChainSolution, Remarks]:
    """Keep the source's own changes out of each term of amplitudes. A stated flux holds throughout."""
    terms, remarks = list(solution.solutions), Remarks()
    if not (found := [index for index, each in enumerate(terms) if each.term.kind == "amplitude"]):
        return solution, remarks
    for index in found if options.normalise else ():
        alone = replace(solution, solutions=(terms[index],))
        alone, said = preserve_variability(alone, options.variability if options.flux is None else "absorb")
        terms[index] = alone.solutions[0]
        remarks += Remarks() if remarks.warnings else said
    why = ASKED if options.amplitude_solint else "for minutes at a time, and then the small changes in between"
    remarks += Remarks((("Amplitudes", "; ".join(str(terms[index].term) for index in found), why),))
    return replace(solution, solutions=tuple(terms)), remarks


def scaled_to_model(data: SummedData, solution: ChainSolution) -> ChainSolution:
    """Give the calibrated data the model's flux, by one factor for all windows, which keeps their spectrum."""
    *earlier, last = solution.solutions
    if not (isinstance(last, GainSolution) and last.term.kind == "amplitude"):
        return solution
    estimate = replace(last.estimate, gain=last.estimate.gain * flux_ratio(data, solution) ** 0.5)
    return replace(solution, solutions=(*earlier, replace(last, estimate=estimate)))


def _free(options: LoopOptions) -> bool:
    return options.gaintype is None and options.combine is None and options.width == Solint("int")


def _shared(term: Term, cells: Cells) -> Term:
    return replace(
        term, gaintype="T", combine=term.combine | _WINDOWS if len(cells.timeline.windows) > 1 else term.combine
    )


def _slow(cells: Cells) -> Solint:
    scans = cells.layout_of(Term(solint=Solint("scan"))).intervals.span
    return Solint("scan" if np.ptp(scans, axis=1).max() < 2 * POLICY.sparse_seconds else POLICY.sparse_seconds)
