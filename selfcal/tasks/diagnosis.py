"""The minima of one solution, as a user is shown them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from selfcal._notebook import html_table
from selfcal.gains.choosing import StoredSolution
from selfcal.gains.table import ANY_WINDOW
from selfcal.phase.minima import Minima, Minimum
from selfcal.phase.problem import arc
from selfcal.phase.ranking import ranked_minima
from selfcal.phase.solver import PhaseSolution, solve_phases
from selfcal.phase.verdict import Verdict
from selfcal.report.labels import HANDS, offenders, rms_degrees, utc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOVED = np.radians(30)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The minima of one solution. It can be indexed and walked as they can.

    Attributes
    ----------
    label : str
        Its interval, time, window and hand.
    names : sequence of str
        Of the antennas.
    problem : dict
        The `antenna1`, `antenna2`, `coherence`, `weights` and the rest with which `find_minima` and `solve_phases`
        give the same.
    """

    label: str
    names: Sequence[str]
    problem: dict[str, Any]
    _search: dict[str, Any]
    _stored: StoredSolution | None = None

    @classmethod
    def of(cls, stored: StoredSolution, search: dict[str, Any]) -> Diagnosis:
        cell = stored.cell
        label = f"Interval {cell['interval']} at {utc(stored.time)}, "
        label += "all windows" if cell["window"] == ANY_WINDOW else f"window {cell['window']}"
        label += f" at {stored.frequency / 1e6:.6g} MHz" * bool(cell["lowest"] or np.isfinite(cell["highest"]))
        label += f", hand {HANDS[cell['hand']]}" if cell["hand"] >= 0 else ""
        return cls(label, stored.gains.metadata.antenna_labels, stored.problem, search, stored)

    @property
    def antenna1(self) -> np.ndarray:
        return self.problem["antenna1"]

    @property
    def antenna2(self) -> np.ndarray:
        return self.problem["antenna2"]

    @property
    def coherence(self) -> np.ndarray:
        """Each baseline's ``sum(weight * data * conj(model))``."""
        return self.problem["coherence"]

    @property
    def interval(self) -> int | None:
        return int(self._stored.cell["interval"]) if self._stored else None

    @property
    def time(self) -> float | None:
        """MJD seconds."""
        return self._stored.time if self._stored else None

    @cached_property
    def solution(self) -> PhaseSolution:
        """The best phases, with their rival."""
        return self._stored.best if self._stored else solve_phases(**self.problem)

    @property
    def verdict(self) -> Verdict:
        """That of the phases in the table, which may have been dropped or chosen."""
        return Verdict(self._stored.cell["verdict"]) if self._stored else self.solution.verdict

    @cached_property
    def minima(self) -> Minima:
        """The best, its rival if it has one, and then the rest by rising arc cost, on the table's reference antenna."""
        found = ranked_minima(**self.problem, **self._search)
        items = (
            replace(each, phases=self._referenced(each.phases), refined_phases=self._referenced(each.refined_phases))
            for each in found
        )
        return replace(found, items=tuple(items))

    @property
    def rival_antennas(self) -> list[str]:
        """Those whose phases the rival moves against those with most of the signal."""
        solved = np.flatnonzero(self.solution.group >= 0)
        change = (self.solution.rival_phases - self.solution.phases)[solved]
        apart = np.abs(arc(change[:, None] - change))
        ends, size = np.r_[self.antenna1, self.antenna2], np.tile(np.abs(self.coherence), 2)
        moved = apart[(apart @ np.bincount(ends, size)[solved]).argmin()]
        return [self.names[antenna] for antenna in solved[moved > min(_MOVED, moved.max() / 2)].tolist()]

    def __len__(self) -> int:
        return len(self.minima)

    def __getitem__(self, index: Any) -> Any:
        return self.minima[index]

    def __iter__(self) -> Iterator[Minimum]:
        return iter(self.minima)

    def __repr__(self) -> str:
        return f"<{self.label}: {self.verdict.label}>"

    def _repr_html_(self) -> str:
        costs = (f"{rms_degrees(each.refined_chord_cost):.2f}° rms" for each in self)
        return html_table(repr(self)[1:-1], {f"minimum {number}": text for number, text in enumerate(costs)})

    def plot(self) -> Figure:
        """Draw the ladder, surface, graph and residuals, and each minimum's phases among the neighbouring times'."""
        from selfcal.report import minima_figure

        neighbours = None
        if self._stored and len((around := self._stored.neighbours())[0]) and len(self):
            shown = [each.refined_phases for each in self[: 1 + np.isfinite(self.solution.rival_cost)]]
            neighbours = *around, self._stored.time, np.where(self.solution.group >= 0, shown, np.nan)
        return minima_figure(self.minima, self.names, repr(self)[1:-1], neighbours)

    def brief(self) -> dict[str, Any]:
        """Give a line of the list of rivals, as plain values. It takes no search."""
        figures = {name: getattr(self.solution, name) for name in ("margin", "cost", "rival_cost", "rival_chi_square")}
        place = {"solution": self.label, "interval": self.interval, "time": self.time}
        return place | {"verdict": self.verdict.label, **figures, "antennas": self.rival_antennas}

    def summary(self) -> dict[str, Any]:
        """Give everything as plain values. Costs are f and g in radians squared; angles are in degrees, as named."""
        minima, solution = self.minima, self.solution
        used, solved = np.flatnonzero(minima.weights), np.flatnonzero(solution.group >= 0)
        first, second, bad = minima.antenna1.tolist(), minima.antenna2.tolist(), offenders(minima)

        def pairs(baselines: np.ndarray) -> list[list[str]]:
            return [[self.names[first[k]], self.names[second[k]]] for k in baselines.tolist()]

        return self.brief() | {
            "certified": solution.certified,
            "gap": solution.gap,
            "rival_antennas": self.rival_antennas,
            "antennas": [self.names[antenna] for antenna in solved.tolist()],
            "phases_deg": np.degrees(self._referenced(solution.phases)[solved]),
            "baselines": pairs(used),
            "closure_baselines": pairs(minima.closure_baselines),
            "closure_phases_deg": np.degrees(minima.closure_phases),
            "offending": [
                {"baseline": pair, "closure_phase_deg": np.degrees(phase)}
                for pair, phase in zip(pairs(minima.closure_baselines[bad]), minima.closure_phases[bad], strict=True)
            ],
            "complete": minima.complete,
            "minima": [
                {
                    "ambiguity": item.ambiguity,
                    "arc_cost": item.arc_cost,
                    "chord_cost": item.chord_cost,
                    "refined_chord_cost": item.refined_chord_cost,
                    "arc_rms_deg": rms_degrees(item.arc_cost),
                    "chord_rms_deg": rms_degrees(item.chord_cost),
                    "refined_chord_rms_deg": rms_degrees(item.refined_chord_cost),
                    "linked": item.linked,
                    "phases_deg": np.degrees(item.refined_phases[solved]),
                    "residuals_deg": np.degrees(item.refined_residuals[used]),
                    "arc_phases_deg": np.degrees(item.phases[solved]),
                    "arc_residuals_deg": np.degrees(item.residuals[used]),
                }
                for item in minima
            ],
        }

    def _referenced(self, phases: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._stored.referenced(phases)) if self._stored else phases
