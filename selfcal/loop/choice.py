"""Choosing the solution interval, and which hands and windows share a solution: whatever foretells best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from selfcal.loop.holdout import Holdout
from selfcal.loop.options import Step
from selfcal.loop.recipe import Cells, Recipe, Term

DOUBLINGS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096)
"""Intervals are tried at these multiples of an integration, and then of the time from one scan to the next."""
HALF_STEPS = (3, 6, 12, 24)
"""The best interval's neighbours among these multiples of an integration are tried too."""


class Chooser:
    """Finds the best term of each round. The first search covers all intervals; later ones climb from the last."""

    def __init__(self, cells: Cells, combine: frozenset[str] | None) -> None:
        self._cells, self._combine = cells, combine
        self._ladder = self._lengths((*DOUBLINGS, *HALF_STEPS))
        self._coarse = [rung for rung in self._lengths(DOUBLINGS) if rung in self._ladder]

    def choose(self, holdout: Holdout, step: Step, last: Recipe | None, phase_step: Step) -> Recipe:
        """Give the recipe of a round. With amplitudes, the phases keep their last term, or follow `phase_step`."""
        if not step.amplitudes:
            return Recipe(self._best(lambda term: holdout.score(Recipe(term)).misfit, step, last and last.phase))
        phase = last.phase if last else self.choose(holdout, phase_step, None, phase_step).phase
        earlier = (last and last.amplitude) or None
        return Recipe(phase, self._best(lambda term: holdout.score(Recipe(phase, term)).misfit, step, earlier))

    def _best(self, misfit: Callable[[Term], float], step: Step, earlier: Term | None) -> Term:
        sharings = self._sharings(step)
        if step.solint:
            combine = self._combine or frozenset()
            fixed = Term(step.solint.time, combine=combine - {"spw"}, even=False)
            return min((_joined(fixed, sharing) for sharing in sharings), key=misfit)
        known = earlier and _apart(earlier)
        if known and known[0] in self._ladder and known[1] in sharings:
            length, sharing = known
        elif step.amplitudes:  # they change slowly, and their shortest intervals are dear to try
            length, sharing = self._ladder[-1], sharings[-1]
            length = self._climb(misfit, self._coarse, length, sharing, patience=2)
        else:
            sharing = sharings[0]
            length = min(self._coarse[::-1], key=lambda length: misfit(_joined(length, sharing)))
            if len(sharings) > 1:  # if the hands or windows differ, what they share says nothing of the interval
                sharing = min(sharings, key=lambda sharing: misfit(_joined(length, sharing)))
                sharing, length = min(
                    ((sharing, length), *((sharings[-1], rung) for rung in self._coarse[::-2])),
                    key=lambda pair: misfit(_joined(pair[1], pair[0])),
                )
        for _ in range(2):
            length = self._climb(misfit, self._ladder, length, sharing)
            previous, sharing = sharing, min(sharings, key=lambda sharing: misfit(_joined(length, sharing)))
            if sharing == previous:
                break
        return _joined(length, sharing)

    @staticmethod
    def _climb(
        misfit: Callable[[Term], float], ladder: list[Term], start: Term, sharing: Term, patience: int = 1
    ) -> Term:
        """Move along the ladder until no rung within `patience` steps is better."""
        place = ladder.index(start) if start in ladder else len(ladder) - 1
        while True:
            near = range(min(place + patience, len(ladder) - 1), max(place - patience, 0) - 1, -1)
            best = min((place, *near), key=lambda rung: misfit(_joined(ladder[rung], sharing)))
            if best == place:
                return ladder[place]
            place = best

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


def _joined(length: Term, sharing: Term) -> Term:
    return replace(length, gaintype=sharing.gaintype, combine=length.combine | sharing.combine, offsets=sharing.offsets)


def _apart(term: Term) -> tuple[Term, Term]:
    length = replace(term, gaintype="G", combine=term.combine - {"spw"}, offsets=False)
    return length, Term("int", term.gaintype, term.combine & {"spw"}, term.offsets)


def _rounded(seconds: float) -> float:
    return float(f"{seconds:.3g}")
