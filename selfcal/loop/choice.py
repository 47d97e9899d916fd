"""Choosing the chain of a round: its intervals, and which polarisations and windows share a solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.gains.chain import OFFSETS
from selfcal.gains.intervals import Solint
from selfcal.gains.terms import Cells, Chain, Term
from selfcal.loop.options import LoopOptions, Step
from selfcal.loop.policy import POLICY
from selfcal.loop.slopes import Candidate, SlopeSearch, Space
from selfcal.loop.summed import SummedData, time_ranges
from selfcal.loop.validation import CrossValidation, Score

Scorer = Callable[[Chain], Score]
Search = tuple[str, float, float]
"""What was searched for, on how many held-back samples, and the least misfit that was found."""

_WINDOWS = frozenset({"spw"})


class Chooser:
    """Finds the chain that predicts best. The first search covers all intervals; later ones climb from the last.

    No interval has more than `longest` integrations: the sums cannot show that gains hold for longer.

    Attributes
    ----------
    searches : tuple of Search
        One is not repeated from a chain that fares as its result did, since the model has then hardly changed.
    """

    def __init__(self, cells: Cells, options: LoopOptions, longest: int) -> None:
        self._cells, self._options = cells, options
        self._sloping = Chain()  # found against one start model, and so the first guess against the next
        self.searches: tuple[Search, ...] = ()
        self._crossed = (options.combined or frozenset()) - _WINDOWS
        self._ladder = self._lengths((*POLICY.doublings, *POLICY.half_steps))
        doubled = self._lengths(POLICY.doublings)
        self._coarse = [rung for rung in self._ladder[:-1] if rung in doubled] + self._ladder[-1:]
        self._unseen = {rung for rung in self._ladder if longest * self._count(rung) < len(cells.time)}

    def forget(self) -> None:
        """Make the next search a first one."""
        self._sloping, self.searches = Chain(), ()

    def choose(self, trials: CrossValidation, step: Step, last: Chain) -> Chain:
        """Give the chain of a round. Under amplitudes the phases keep their last terms, if they have any."""
        phases = last.without("amplitude")
        if not step.amplitudes:
            return self._phases(trials, step, phases)
        if not phases and self._options.mode != "amplitude":
            phases = self.choose(trials, self._options.step(amplitudes=False), last)
        return self._best(trials, step, self._sharings(phases, "amplitude", step), last)

    def _phases(self, trials: CrossValidation, step: Step, last: Chain) -> Chain:
        """Find the best constant phases, unless the last round has outgrown them, and then how they vary."""
        sharings = self._sharings(Chain(), "phase", step)
        if self._options.width != Solint("int"):
            return self._best(trials, step, sharings, last)
        lengths = [self._fixed(step.solint)] if step.solint else self._seen(self._ladder)
        space = Space(sharings, lengths, self._seen(self._coarse), self._options.phase_terms, step.free)
        search = SlopeSearch(trials, space, thorough=not (last or self._sloping))
        known, what = search.recognise(last or self._sloping), f"slopes, {step}"
        without_free = f"slopes, {replace(step, free=False)}"

        def improved(start: Candidate) -> Candidate:
            if not space.kind and self._was_searched(what, trials, start.chain):
                return start
            tried = not space.kind and self._was_searched(without_free, trials, start.chain)
            self._note(what, trials, (found := search.improve(start, only_free=tried)).chain)
            return found

        if known is None or known.constant or (known := improved(known)).constant:
            flat = search.recognise(self._best(trials, step, sharings, known.chain if known else last))
            assert flat
            known = improved(flat)
        if not (last or known.constant):
            self._sloping = known.chain
        return known.chain

    def _was_searched(self, what: str, trials: CrossValidation, start: Chain) -> bool:
        score = trials.score(start)
        near = min(POLICY.changed_model * score.noise, POLICY.changed_signal * (score.power - score.misfit))
        return any(each[:2] == (what, score.samples) and abs(each[2] - score.misfit) < near for each in self.searches)

    def _note(self, what: str, trials: CrossValidation, found: Chain) -> None:
        score = trials.score(found)
        self.searches += ((what, score.samples, score.misfit),)

    def _fixed(self, solint: Solint) -> Term:
        return Term(solint=Solint(solint.time), combine=self._crossed, even=False)

    def _seen(self, ladder: list[Term]) -> list[Term]:
        return [rung for rung in ladder if rung not in self._unseen]

    def _best(self, trials: CrossValidation, step: Step, sharings: list[Chain], last: Chain) -> Chain:
        search, what = _Ladder(trials.score, sharings), f"intervals, {replace(step, free=True)}"
        if step.solint:
            fixed = self._fixed(step.solint)
            return _timed(search.best_sharing(fixed), fixed)
        ladder, coarse = self._seen(self._ladder), self._seen(self._coarse)
        if known := [(rung, each) for rung in ladder for each in sharings if _timed(each, rung) == last]:
            if self._was_searched(what, trials, last):
                return last
            length, sharing = known[0]
        elif step.amplitudes:  # they change slowly, and their shortest intervals are dear to try
            sharing = sharings[-1]
            length = search.climb(coarse, coarse[-1], sharing, reach=2)
        else:
            length, sharing = search.survey(coarse)
        for _ in range(2):
            length = search.climb(ladder, length, sharing)
            previous, sharing = sharing, search.best_sharing(length)
            if sharing == previous:
                break
        self._note(what, trials, _timed(sharing, length))
        return _timed(sharing, length)

    def _sharings(self, before: Chain, kind: str, step: Step) -> list[Chain]:
        """List the ways of sharing the last term's solutions, the one with the fewest parameters first."""
        cells, combine, width = self._cells, self._options.combined, self._options.width
        gaintypes = [step.gaintype] if step.gaintype else ["T", "G"] if cells.layout.hands > 1 else ["T"]
        windows = [True, False] if combine is None else ["spw" in combine]
        windows = windows if len(cells.timeline.windows) > 1 and width == Solint("int") else [False]
        terms = [
            Term(kind, width, each, _WINDOWS if joined else frozenset()) for joined in windows for each in gaintypes
        ]
        found = [before.then(term) for term in terms]
        if kind == "phase" and (len(terms) == 4 or (len(terms) == 2 and step.gaintype != "T" and combine is None)):
            found.insert(1, before.then(OFFSETS).then(terms[0]))
        return found

    def _count(self, term: Term) -> int:
        return len(self._cells.layout_of(term).intervals)

    def _lengths(self, multiples: tuple[int, ...]) -> list[Term]:
        """List the distinct intervals, from one integration to the whole observation."""

        def lasting(time: str | float, combine: frozenset[str] = self._crossed) -> Term:
            return Term(solint=Solint(time if isinstance(time, str) else float(f"{time:.3g}")), combine=combine)

        cells, cadence = self._cells, self._cells.timeline.cadence
        unbroken = np.ptp(cells.layout_of(lasting("inf")).intervals.span, axis=1).max() + cadence
        terms = [lasting("int"), *(lasting(n * cadence) for n in sorted(multiples) if 1.5 * n * cadence < unbroken)]
        terms.append(lasting("inf" if self._crossed else "scan"))
        starts = cells.layout_of(lasting("scan", frozenset())).intervals.span[:, 0]
        if self._options.combined is None and len(starts) > 1:
            across = frozenset({"scan", "field"} if len(set(cells.timeline.field)) > 1 else {"scan"})
            gap = float(np.median(np.diff(starts)))
            terms += [lasting(n * gap, across) for n in POLICY.doublings if gap and 1.5 * n < len(starts)]
            terms.append(lasting("inf", across))
        ladder = terms[:1]
        for term in terms[1:]:
            if self._count(term) < self._count(ladder[-1]):
                ladder.append(term)
        return ladder


def best_chain(data: SummedData, options: LoopOptions) -> tuple[CrossValidation, Chain]:
    """Choose the phases, and amplitudes if they help, that best predict the sums against a finished sky."""
    trials, chooser = CrossValidation(data), Chooser(data.cells, options, time_ranges(data.cells, data.limit)[1])
    chain = chooser.choose(trials, options.step(amplitudes=False), Chain())
    if options.mode != "phase":
        both = chooser.choose(trials, options.step(amplitudes=True), chain)
        chain = both if options.asks_for_amplitudes or trials.lead(both, chain) >= POLICY.advantage_sigma else chain
    return trials, chain


class _Ladder:
    """Grid search over the solution interval and the combination of polarisations and windows."""

    def __init__(self, score: Scorer, sharings: list[Chain]) -> None:
        self._score, self._sharings = score, sharings

    def misfit(self, length: Term, sharing: Chain) -> float:
        found = self._score(_timed(sharing, length))
        return found.misfit + POLICY.simplicity * found.noise * self._sharings.index(sharing)

    def best_sharing(self, length: Term) -> Chain:
        return min(self._sharings, key=lambda sharing: self.misfit(length, sharing))

    def survey(self, ladder: list[Term]) -> tuple[Term, Chain]:
        """Try lengths from the shortest until the signal has been found and lost again."""
        tried: list[tuple[Term, Chain]] = []
        for sharing in dict.fromkeys((self._sharings[0], self._sharings[-1])):  # hands or windows may cancel in a sum
            most = 0.0
            for length in ladder:
                found = self._score(_timed(sharing, length))
                tried.append((length, sharing))
                most = max(most, signal := (found.power - found.misfit) / found.noise)
                if most > POLICY.sure_signal and signal < most / 2:
                    break
            if most > POLICY.sure_signal:
                break
        return min(tried[::-1], key=lambda pair: self.misfit(*pair))

    def climb(self, ladder: list[Term], start: Term, sharing: Chain, reach: int = 1) -> Term:
        """Move along the ladder until no rung within `reach` is better."""
        place = ladder.index(start)
        while True:
            near = range(min(place + reach, len(ladder) - 1), max(place - reach, 0) - 1, -1)
            best = min((place, *near), key=lambda rung: self.misfit(ladder[rung], sharing))
            if best == place:
                return ladder[place]
            place = best


def _timed(chain: Chain, length: Term) -> Chain:
    """Give the last term of a chain the interval of `length`."""
    *before, last = chain.terms
    return Chain((*before, last.lasting(length)))
