"""Fitting a chain of gain terms: the one engine behind `solve`, the trials of cross-validation and `run`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from selfcal.gains import estimate as estimates
from selfcal.gains.amplitudes import normalised
from selfcal.gains.assemble import assemble
from selfcal.gains.intervals import Bands, Intervals, Layout, Solint, nearest
from selfcal.gains.options import SolveOptions
from selfcal.gains.referencing import referenced
from selfcal.gains.slopes.basis import KINDS as SLOPES
from selfcal.gains.slopes.term import fit_slopes
from selfcal.gains.solution import GainSolution, Problem, Solution, Track, evaluate
from selfcal.gains.stored import StoredSums
from selfcal.gains.sums import Sums, join
from selfcal.gains.table import Gains, Quality
from selfcal.gains.terms import Cells, Chain, Term
from selfcal.visibilities import Metadata

AMPLITUDE_RANGE = (0.1, 10.0)
"""An amplitude that refines other terms stays within this: beyond it an antenna is broken, not miscalibrated."""
LARGEST_TABLE = 2**25
"""The most gains in a table with a value for every channel. A larger one has the bands of the cells."""
_SMALL_TABLE = 2**22
_Solved = tuple[estimates.Estimate, float, StoredSums | None]


@dataclass(frozen=True, eq=False)
class ChainSolution:
    """The fitted terms of a chain. With none, it changes nothing."""

    cells: Cells
    solutions: tuple[Solution, ...] = ()

    @property
    def chain(self) -> Chain:
        return Chain(tuple(each.term for each in self.solutions))

    @property
    def phases(self) -> GainSolution | None:
        """The term whose phases the solver has judged."""
        own = [each for each in self.solutions if isinstance(each, GainSolution) and not each.optional]
        return own[-1] if own else None

    def evaluate(self, cells: np.ndarray, bands: Bands | None = None) -> Track:
        """Give the product of all terms at the times of some cells, by default in the cells' own bands."""
        return evaluate(self.solutions, cells, bands or self.cells.layout.bands, self.cells.timeline.antennas)

    def table(self, metadata: Metadata, *, by_channel: bool = True, largest: int = LARGEST_TABLE) -> Gains:
        """Give the product at every time stamp, which needs no interpolation, so that every program applies it alike.

        Each row repeats the signal-to-noise ratios and verdicts of the nearest phase solution. Without `by_channel`
        the gains are those at the centre of each window. `largest` lowers `LARGEST_TABLE`.
        """
        cells, timeline = self.cells, self.cells.timeline
        bands = cells.layout_of(Term()).bands
        if by_channel and any(each.varies_in_window for each in self.solutions):
            bands = cells.channel_bands()
            if len(timeline.time) * len(bands) * timeline.antennas > min(max(largest, _SMALL_TABLE), LARGEST_TABLE):
                bands = cells.layout.bands
        stamps = Intervals(timeline, "stamp")
        cell = cells.layout.intervals.of_stamp[np.argsort(stamps.of_stamp)]
        track = self.evaluate(np.arange(len(cells.time)), bands)
        shape = len(cell), len(bands), *track.gain.shape[2:]
        gain, group = (np.broadcast_to(values[cell], shape) for values in (track.gain, track.group))
        found = estimates.known(gain, group)
        if phases := self.phases:
            rows = nearest(phases.estimate.intervals, cells.interval_of(phases.layout)[cell])
            own = np.ix_(rows, bands.within(phases.layout.bands), np.arange(shape[2]) % phases.layout.hands)
            quality = Quality(*(getattr(phases.estimate.quality, item.name)[own] for item in fields(Quality)))
            facts = {name: getattr(phases.estimate, name)[own] for name in ("snr", "reference", "has_data")}
            found = replace(found, quality=quality, **facts)
        layout = Layout(timeline, stamps, bands, "G" if shape[2] > 1 else "T")
        return assemble(found, layout, metadata, {"mode": self.chain.mode, "stepwise": True}, judged=bool(phases))


def fit_chain(chain: Chain, problem: Problem, known: dict[Chain, Solution] | None = None) -> ChainSolution:
    """Fit each term in turn. `known` remembers the solutions of this problem, for chains that begin alike."""
    known = {} if known is None else known
    for count, term in enumerate(chain.terms, 1):
        if (start := Chain(chain.terms[:count])) not in known:
            known[start] = FITS[term.kind](term, problem)
        problem = problem.after(known[start])
    return ChainSolution(problem.cells, problem.earlier)


def term_sums(term: Term, problem: Problem) -> Iterator[Sums]:
    """Yield the sums that the phases of a term are solved from."""
    layout, length = problem.cells.layout_of(term), problem.options.closure_length
    if length is None:
        return problem.sums(layout)
    from selfcal.gains.averaging import average_closures

    longer = Intervals(layout.timeline, length, term.combine)
    return iter([average_closures(join(list(problem.sums(layout))), layout, longer)])


def fit_gains(term: Term, problem: Problem) -> GainSolution:
    """Fit phases, amplitudes or both."""
    layout, options = problem.cells.layout_of(term), problem.options
    refining = term.kind == "amplitude" and bool(problem.earlier)
    options = replace(options, mode=term.kind, closure_average=None)
    effort = estimates.Effort(problem.rivals, loops=problem.baselines is None, phases=not refining)
    solve, scale = partial(_solved, layout, options, problem.task_threads, effort, problem.storing), 1.0
    if refining:
        parts, scale = _on_one_scale(problem.sums(layout))
        results: Iterator[_Solved] = map(solve, parts)
    elif problem.options.closure_length is None:
        results = problem.each(layout, solve)
    else:
        results = map(solve, term_sums(term, problem))
    found, lost, stored = [], 0.0, None
    for estimate, count, own in results:
        found.append(estimate)
        lost += count
        stored = StoredSums.joined([stored, own], problem.storing or ()) if stored and own else own
    whole = referenced(estimates.join(found), problem.preferred)
    if refining:
        whole = replace(whole, gain=np.clip(whole.gain.real, *AMPLITUDE_RANGE) * np.sqrt(scale) + 0j)
    if options.normalise and term.kind != "phase":
        whole = replace(whole, gain=normalised(whole.gain, ~whole.flag, layout.bands, with_strays=options.plain_mean))
    after_rates = any("rate" in each.term.kind for each in problem.earlier)  # which already lead from one to the next
    stepwise = term.solint.time == "int" or (after_rates and not refining)
    return GainSolution(term, problem.cells, whole, refining, lost, stepwise, stored and stored.without_phases(whole))


def _solved(
    layout: Layout,
    options: SolveOptions,
    threads: int,
    effort: estimates.Effort,
    storing: frozenset[int] | None,
    sums: Sums,
) -> _Solved:
    found = estimates.estimate(sums, layout, options, threads=threads, effort=effort)
    lost = estimates.samples_lost(found, sums, layout) if effort.loops else 0.0
    return found, lost, None if storing is None else StoredSums.of(found, sums, layout, options, storing)


def stored_sums(solution: ChainSolution, problem: Problem) -> StoredSums | None:
    """Go through the sums that a chain was solved from again, and keep those of its least safe phases."""
    if (phases := solution.phases) is None:
        return None
    whole, stored = phases.estimate, None
    for sums in term_sums(
        phases.term, replace(problem, earlier=solution.solutions[: solution.solutions.index(phases)])
    ):
        sums = sums[np.isin(sums.intervals, whole.intervals)]
        rows = np.searchsorted(whole.intervals, sums.intervals)
        quality = Quality(*(getattr(whole.quality, item.name)[rows] for item in fields(Quality)))
        own = StoredSums.of(
            replace(whole, gain=whole.gain[rows], quality=quality), sums, phases.layout, problem.options
        )
        stored = StoredSums.joined([stored, own]) if stored else own
    return stored.without_phases(whole) if stored and len(stored.cells) else None


def fit_bandpass(term: Term, problem: Problem) -> GainSolution:
    """Fit free phases across the band, more slowly than the phase term, which alone decides what is flagged."""
    options = replace(problem.options, minsnr=0, ambiguous="keep", closure_average=None)
    found = fit_gains(replace(term, kind="phase"), replace(problem, options=options, rivals=False))
    return replace(found, term=term, optional=True, samples_lost=0.0)


def fit_offsets(term: Term, problem: Problem) -> GainSolution:
    """Find the constant phase of each band and hand against the others.

    In the product of one band's coherence with the conjugate of another's, what they share cancels, so it can be
    summed over a whole observation whatever the atmosphere does.
    """
    cells, layout = problem.cells, problem.cells.layout_of(term)
    fine = cells.layout_of(replace(term, solint=replace(term.solint, time="int")))
    options = replace(problem.options, mode="phase", minsnr=0, ambiguous="keep", robust=False, closure_average=None)
    options = replace(options, baseline_weights="coherence")

    def solve(turns: np.ndarray | None) -> estimates.Estimate:
        parts, strongest = [], None
        for sums in problem.sums(fine):
            streams = sums.coherence
            if turns is None:
                if strongest is None:
                    strongest = np.unravel_index(np.count_nonzero(streams, axis=(0, 3)).argmax(), streams.shape[1:3])
                others = streams[:, strongest[0], strongest[1]][:, None, None]
            else:  # all the others together are a better reference than any one
                own = nearest(first.intervals, cells.interval_of(layout)[sums.intervals])
                aligned = streams * turns[own].conj()
                others = aligned.sum(axis=(1, 2), keepdims=True) - aligned
            products = replace(sums, terms=np.zeros_like(sums.terms))
            products.coherence[...] = streams * others.conj()
            products.model_power[...] = products.data_power[...] = np.abs(products.coherence)
            products.count[...] = products.model_power > 0
            parts.append(products.regroup(fine, layout))
        return estimates.estimate(join(parts), layout, options, effort=estimates.Effort(rivals=False, loops=False))

    found = first = solve(None)
    if len(layout.bands) * layout.hands > 2:
        found = solve(cells.graph.product(first.gain))
    return GainSolution(term, cells, referenced(found, problem.preferred), optional=True)


def _on_one_scale(sums: Iterator[Sums]) -> tuple[Iterator[Sums], float]:
    """Scale the model to data whose phases are out, so that a prior holds the amplitudes near the typical one."""
    parts = list(sums)
    aligned = sum(float(part.coherence.real.sum()) for part in parts)
    scale = aligned / sum(float(part.model_power.sum()) for part in parts) if aligned > 0 else 1.0
    factors = np.array([scale, scale, scale**2, 1, 1, scale**0.5])
    return (replace(part, terms=part.terms * factors) for part in parts), scale


FITS: dict[str, Callable[[Term, Problem], Solution]] = {
    "phase": fit_gains,
    "amplitude": fit_gains,
    "both": fit_gains,
    "offset": fit_offsets,
    "bandpass": fit_bandpass,
    **dict.fromkeys(SLOPES, fit_slopes),
}
"""How each kind of term is fitted."""

OFFSETS = Term("offset", Solint("inf"), combine=frozenset({"scan", "field"}))
"""A constant phase for each window and hand, so that they can share the next term."""
