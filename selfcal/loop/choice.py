"""Choosing the solution interval, and which hands and windows share a solution: whatever foretells best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.loop.holdout import Holdout, Score
from selfcal.loop.options import Step
from selfcal.loop.recipe import Cells, Recipe, Term

DOUBLINGS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
"""Intervals are tried at these multiples of an integration, and then of the time from one scan to the next."""
HALF_STEPS = (3, 6, 12, 24)
"""The best interval's neighbours among these multiples of an integration are tried too."""
SIMPLICITY = 10.0
"""Each step towards more separate solutions must lower the held-back chi-square by this, so that chance cannot."""
SURE_SIGNAL = 400.0
"""A held-back chi-square lowered by this much, 20 sigma, has found the signal."""


class Chooser:
    """Finds the best term of each round. The first search covers all intervals; later ones climb from the last.

    Phases get no interval of more than `stretch` integrations: the evidence cannot show that they hold for longer.
    """

    def __init__(self, cells: Cells, combine: frozenset[str] | None, stretch: int) -> None:
        self._cells, self._combine = cells, combine
        self._ladder = self._lengths((*DOUBLINGS, *HALF_STEPS))
        doubled = self._lengths(DOUBLINGS)
        self._coarse = [rung for rung in self._ladder[:-1] if rung in doubled] + self._ladder[-1:]
        self._unseen = {rung for rung in self._ladder if stretch * len(cells.coarser(rung).intervals) < len(cells.time)}

    def choose(self, holdout: Holdout, step: Step, last: Recipe | None, phase_step: Step) -> Recipe:
        """Give the recipe of a round. With amplitudes, the phases keep their last term, or follow `phase_step`."""
        if not step.amplitudes:
            return Recipe(self._best(lambda term: holdout.score(Recipe(term)), step, last.phase if last else None))
        phase = (last or self.choose(holdout, phase_step, None, phase_step)).phase
        earlier = last.amplitude if last else None
        return Recipe(phase, self._best(lambda term: holdout.score(Recipe(phase, term)), step, earlier))

    def _best(self, score: Callable[[Term], Score], step: Step, earlier: Term | None) -> Term:
        search = _Search(score, self._sharings(step))
        if step.solint:
            fixed = Term(step.solint.time, combine=(self._combine or frozenset()) - {"spw"}, even=False)
            return _joined(fixed, search.best_sharing(fixed))
        ladder, coarse = (
            [rung for rung in rungs if step.amplitudes or rung not in self._unseen]
            for rungs in (self._ladder, self._coarse)
        )
        known = earlier and _apart(earlier)
        if known and known[0] in ladder and known[1] in search.sharings:
            length, sharing = known
        elif step.amplitudes:  # they change slowly, and their shortest intervals are dear to try
            sharing = search.sharings[-1]
            length = search.climb(coarse, coarse[-1], sharing, reach=2)
        else:
            length, sharing = search.survey(coarse)
        for _ in range(2):
            length = search.climb(ladder, length, sharing)
            previous, sharing = sharing, search.best_sharing(length)
            if sharing == previous:
                break
        return _joined(length, sharing)

    def _sharings(self, step: Step) -> list[Term]:
        """List the ways of sharing a solution, the one with the fewest parameters first."""
        cells = self._cells
        gaintypes = [step.gaintype] if step.gaintype else ["T", "G"] if cells.layout.hands > 1 else ["T"]
        windows = [True, False] if self._combine is None else ["spw" in self._combine]
        windows = windows if cells.can_combine_windows else [False]
        found = [Term("int", kind, frozenset({"spw"} if joined else ())) for joined in windows for kind in gaintypes]
        if len(found) == 4 or (len(found) == 2 and step.gaintype != "T" and self._combine is None):
            found[1:1] = [] if step.amplitudes else [replace(found[0], offsets=True)]
        return found

    def _lengths(self, multiples: tuple[int, ...]) -> list[Term]:
        """List the distinct intervals, from one integration to the whole observation."""
        cells, cadence = self._cells, self._cells.timeline.cadence
        fixed = (self._combine or frozenset()) - {"spw"}
        stretch = np.ptp(cells.coarser(Term("inf", combine=fixed)).intervals.span, axis=1).max() + cadence
        terms = [Term(_rounded(n * cadence), combine=fixed) for n in sorted(multiples) if 1.5 * n * cadence < stretch]
        terms = [Term("int", combine=fixed), *terms, Term("inf" if fixed else "scan", combine=fixed)]
        starts = cells.coarser(Term("scan")).intervals.span[:, 0]
        if self._combine is None and len(starts) > 1:
            across, gap = frozenset({"scan"}), float(np.median(np.diff(starts)))
            terms += [Term(_rounded(n * gap), combine=across) for n in DOUBLINGS if gap and 1.5 * n < len(starts)]
            terms.append(Term("inf", combine=across))
        ladder = terms[:1]
        for term in terms[1:]:
            if len(cells.coarser(term).intervals) < len(cells.coarser(ladder[-1]).intervals):
                ladder.append(term)
        return ladder


class _Search:
    """Trials of pairs of a length and a sharing, each of which is a `Term` that leaves the other's fields alone."""

    def __init__(self, score: Callable[[Term], Score], sharings: list[Term]) -> None:
        self._score, self.sharings = score, sharings

    def misfit(self, length: Term, sharing: Term) -> float:
        found = self._score(_joined(length, sharing))
        return found.misfit + SIMPLICITY * found.noise * self.sharings.index(sharing)

    def best_sharing(self, length: Term) -> Term:
        return min(self.sharings, key=lambda sharing: self.misfit(length, sharing))

    def survey(self, ladder: list[Term]) -> tuple[Term, Term]:
        """Try lengths from the shortest until the signal has been found and lost again."""
        tried: list[tuple[Term, Term]] = []
        for sharing in dict.fromkeys((self.sharings[0], self.sharings[-1])):  # hands or windows may cancel in a sum
            most = 0.0
            for length in ladder:
                found = self._score(_joined(length, sharing))
                tried.append((length, sharing))
                most = max(most, signal := (found.power - found.misfit) / found.noise)
                if most > SURE_SIGNAL and signal < most / 2:
                    break
            if most > SURE_SIGNAL:
                break
        return min(tried[::-1], key=lambda pair: self.misfit(*pair))

    def climb(self, ladder: list[Term], start: Term, sharing: Term, reach: int = 1) -> Term:
        """Move along the ladder until no rung within `reach` is better."""
        place = ladder.index(start)
        while True:
            near = range(min(place + reach, len(ladder) - 1), max(place - reach, 0) - 1, -1)
            best = min((place, *near), key=lambda rung: self.misfit(ladder[rung], sharing))
            if best == place:
                return ladder[place]
            place = best


def _joined(length: Term, sharing: Term) -> Term:
    return replace(length, gaintype=sharing.gaintype, combine=length.combine | sharing.combine, offsets=sharing.offsets)


def _apart(term: Term) -> tuple[Term, Term]:
    length = replace(term, gaintype="G", combine=term.combine - {"spw"}, offsets=False)
    return length, Term("int", term.gaintype, term.combine & {"spw"}, term.offsets)


def _rounded(seconds: float) -> float:
    return float(f"{seconds:.3g}")
