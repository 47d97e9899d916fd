"""One solution of a table as a problem of its own: its minima, its neighbours in time, and the choice of a rival."""

from __future__ import annotations

import logging
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.amplitudes import Incidence
from selfcal.gains.estimate import significance, thermal_noise
from selfcal.gains.intervals import nearest
from selfcal.gains.lineage import identity
from selfcal.gains.stored import StoredSums
from selfcal.gains.sums import Sums
from selfcal.gains.table import ANY_WINDOW, Gains, Quality, Solutions
from selfcal.phase.minima import Minima, refined_from
from selfcal.phase.problem import arc
from selfcal.phase.ranking import ranked_minima
from selfcal.phase.solver import PhaseSolution, solve_phases
from selfcal.phase.trees import keep_loops, residuals_of
from selfcal.phase.verdict import CLOSE_RIVAL, Verdict

log = logging.getLogger("selfcal")

NEIGHBOURS = 12  # solutions on each side
_FAR = 5.0
_HANDS = {"R": 0, "X": 0, "L": 1, "Y": 1}
_SAME_TIME = 1e-3  # seconds
_SAME_COST = 1e-9


@dataclass(frozen=True, eq=False)
class StoredSolution:
    """The solution at some `index` of a table's stored sums."""

    gains: Gains
    index: int

    @property
    def stored(self) -> StoredSums:
        assert self.gains.stored
        return self.gains.stored

    @property
    def cell(self) -> Any:
        return self.stored.cells[self.index]

    @property
    def time(self) -> float:
        return float(self.cell["start"] + self.cell["end"]) / 2

    @cached_property
    def places(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """The table's parts that hold it, each with its rows and its channels there."""
        cell, found = self.cell, []
        for number, part in enumerate(self.gains.solutions):
            rows = np.flatnonzero((part.time > cell["start"] - _SAME_TIME) & (part.time < cell["end"] + _SAME_TIME))
            channels = np.flatnonzero((part.frequency >= cell["lowest"]) & (part.frequency < cell["highest"]))
            if cell["window"] in (ANY_WINDOW, part.window) and len(rows) and len(channels):
                found.append((number, rows, channels))
        if not found:
            raise DataError(f"The table has been edited, and no longer holds interval {cell['interval']}. Solve again.")
        return found

    @cached_property
    def _middle(self) -> tuple[Solutions, int, int, int]:
        """The part, row, channel and hand of the table whose phases stand for the solution's."""
        number, rows, channels = self.places[0]
        part = self.gains.solutions[number]
        row = rows[nearest(part.time[rows], np.array(self.time))]
        return part, int(row), int(channels[len(channels) // 2]), min(max(self.cell["hand"], 0), part.gain.shape[3] - 1)

    @property
    def frequency(self) -> float:
        return float(self._middle[0].frequency[self._middle[2]])

    @property
    def phases(self) -> np.ndarray:
        """Those of the table, 0 where flagged."""
        part, row, channel, hand = self._middle
        return np.angle(part.gain[row, channel, :, hand]).astype(float)

    @cached_property
    def graph(self) -> Incidence:
        first, second = map(np.ascontiguousarray, self.stored.pairs[self.stored.rows(self.index)].T)
        return Incidence(first, second, len(self.phases))

    @cached_property
    def sums(self) -> Sums:
        """As (1, baseline), with the table's phases in the data."""
        sums = Sums(np.zeros(1, int), self.stored.terms[self.stored.rows(self.index)][None], *np.zeros((3, 1)))
        sums.coherence[...] *= self.graph.product(np.exp(1j * self.phases)[None])
        return sums

    @cached_property
    def problem(self) -> dict[str, Any]:
        """The arguments of `solve_phases` and `find_minima`."""
        graph, weights, noise = self.graph, self.sums.amplitude_weight.copy(), float(thermal_noise(self.sums)[0])
        keep_loops(graph.antenna1, graph.antenna2, weights, graph.antennas)
        baselines = {"antenna1": graph.antenna1, "antenna2": graph.antenna2, "coherence": self.sums.coherence[0]}
        return baselines | {"weights": weights[0], "noise_variance": noise, "antennas": graph.antennas}

    @cached_property
    def best(self) -> PhaseSolution:
        return solve_phases(**self.problem)

    @property
    def has_close_rival(self) -> bool:
        if self.cell["verdict"] == Verdict.UNPROVEN:
            return bool(self.best.rival_chi_square < CLOSE_RIVAL)
        return bool(self.cell["verdict"] != Verdict.CLEAR)

    def minima(self, **search: Any) -> Minima:
        return ranked_minima(**self.problem, **search)

    def referenced(self, phases: np.ndarray) -> np.ndarray:
        """Turn some phases so that in each group the table's reference antenna, or else another, keeps its own."""
        part, row, channel, hand = self._middle
        group, flag, turned = self.best.group, part.flag[row, channel, :, hand], np.full(len(phases), np.nan)
        usual = np.bincount(part.reference[part.reference >= 0], minlength=len(phases))
        order = np.lexsort((-usual, np.arange(len(phases)) != part.reference[row], flag))
        for label in range(group.max() + 1):
            held = order[group[order] == label][0]
            turned[group == label] = arc(phases - phases[held] + self.phases[held])[group == label]
        return turned

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the times and the phases, NaN where flagged, of the table's solutions before and after."""
        (part, row, channel, hand), own = self._middle, self.places[0][1]
        rows = row + len(own) * np.r_[-NEIGHBOURS:0, 1 : NEIGHBOURS + 1]
        rows = rows[(rows >= 0) & (rows < len(part.time))]
        if len(away := np.sort(np.abs(part.time[rows] - self.time))) > NEIGHBOURS:  # another scan would dwarf them
            rows = rows[np.abs(part.time[rows] - self.time) <= _FAR * away[NEIGHBOURS // 2]]
        flag, gain = part.flag[rows, channel, :, hand], part.gain[rows, channel, :, hand]
        return part.time[rows], np.where(flag, np.nan, np.angle(gain))

    def like(self, other: StoredSolution, phases: np.ndarray) -> np.ndarray:
        """Find the minimum that shares out the closure errors as some phases do in another window or hand."""
        ends, shape = (other.graph.antenna1, other.graph.antenna2), (self.graph.antennas,) * 2
        residuals = np.zeros(shape)
        residuals[ends] = residuals_of(*ends, np.angle(other.sums.coherence[0]), phases)
        closed = self.sums.coherence[0] * np.exp(-1j * residuals[self.graph.antenna1, self.graph.antenna2])
        start = solve_phases(**self.problem | {"coherence": closed}).phases
        return refined_from(start, *(self.problem[name] for name in ("antenna1", "antenna2", "coherence", "weights")))

    def replaced_by(self, phases: np.ndarray) -> Gains:
        """Give the table with other phases in this solution's place, judged on all its baselines."""
        gains, graph, best, phases = self.gains, self.graph, self.best, self.referenced(phases)
        solved, quality = best.group >= 0, self._quality(np.nan_to_num(phases))
        turn = np.where(solved, phases - self.phases, 0)
        phasors = np.exp(1j * (self.phases + turn))[None]
        snr = significance(self.sums, graph, best.used[None], best.group[None], phasors)[1][0]
        parts, hands = list(gains.solutions), slice(None) if self.cell["hand"] < 0 else [self._middle[3]]
        # Of a flagged gain, only a table of phases alone has lost nothing that the new phase would not replace.
        revives = gains.settings.get("mode") == "phase" and "solint" in gains.settings
        weak = ~solved | (snr < gains.settings.get("minsnr", 0))
        for number, rows, channels in self.places:
            part, antennas = parts[number], np.arange(graph.antennas)
            cells = np.ix_(rows, channels, antennas, np.arange(part.gain.shape[3])[hands])
            flag = weak[:, None] | (part.flag[cells] & (not revives))
            gain = np.where(flag, 1, part.gain[cells] * np.exp(1j * turn)[:, None])
            ratio = np.where(flag, 0, snr[:, None])
            new = {"gain": gain, "flag": flag, "snr": ratio, "error": np.abs(gain) / np.where(ratio > 0, ratio, np.inf)}
            parts[number] = part = _with_values(part, cells, new)
            if part.quality:
                cells = np.ix_(rows, channels, np.arange(part.gain.shape[3])[hands])
                parts[number] = replace(part, quality=_with_values(part.quality, cells, quality))
        changed = replace(gains, solutions=tuple(parts))
        turn = StoredSolution(changed, self.index).phases - self.phases
        stored = self.stored.turned(self.stored.rows(self.index), turn[graph.antenna1] - turn[graph.antenna2])
        (listed := stored.cells.copy())["verdict"][self.index] = quality["verdict"]
        more = int(quality["verdict"] == Verdict.AMBIGUOUS) - int(self.cell["verdict"] == Verdict.AMBIGUOUS)
        return replace(changed, stored=replace(stored, cells=listed, ambiguous=stored.ambiguous + more))

    def _quality(self, phases: np.ndarray) -> dict[str, Any]:
        best, weights = self.best, self.problem["weights"]
        residuals = residuals_of(self.graph.antenna1, self.graph.antenna2, np.angle(self.sums.coherence[0]), phases)
        cost, own = float(np.average(2 - 2 * np.cos(residuals), weights=weights)), {}
        if cost > best.cost + _SAME_COST:
            own = {"verdict": Verdict.CHOSEN, "certified": False, "cost": cost, "rival_cost": best.cost}
            own["gap"] = best.gap + cost - best.cost
        return {item.name: getattr(best, item.name) for item in fields(Quality)} | own


def stored_solutions(gains: Gains, interval: int | None = None, hand: str | None = None) -> list[StoredSolution]:
    """List the solutions whose sums a table holds, the least safe first: all, or those of an interval and a hand."""
    if (stored := gains.stored) is None:
        raise DataError(
            "The table holds no sums of the data, which solve and run store with their phases. Solve again, or give "
            "the data and --model in its place."
        )
    cells, chosen = stored.cells, np.ones(len(stored.cells), bool)
    if interval is not None:
        if not (isinstance(interval, int | np.integer) and 0 <= interval < stored.intervals):
            raise UsageError(f"There is no interval {interval}. Give 0 to {stored.intervals - 1}.")
        chosen &= cells["interval"] == interval
    if hand is not None:
        if str(hand).upper() not in _HANDS or (cells["hand"] < 0).all():
            raise UsageError(f"Cannot choose the hand {hand}. Give R, L, X or Y, with --gaintype G.")
        chosen &= cells["hand"] == _HANDS[hand.upper()]
    if not chosen.any():
        raise DataError(
            "No such solution is stored: it has no closed loop of baselines, or a large table has kept only less safe "
            "ones. Give the data and --model in place of the table, or another interval."
        )
    return [StoredSolution(gains, index) for index in np.flatnonzero(chosen).tolist()]


def choose(gains: Gains, interval: int, minimum: int, hand: str | None = None) -> Gains:
    """See `Gains.choose`."""
    leading, *others = stored_solutions(gains, interval, hand)
    is_index = isinstance(minimum, int | np.integer) and minimum >= 0
    minima = leading.minima(count=minimum + 1 if is_index else 1)
    if not (is_index and minimum < len(minima)):
        raise UsageError(f"Interval {interval} has no minimum {minimum}. `selfcal minima` numbers them from 0.")
    phases, label = minima[minimum].refined_phases, f"{interval}:{minimum}" + (f":{hand.upper()}" if hand else "")
    changed = leading.replaced_by(phases)
    for each in others:
        own = each.like(leading, phases) if minimum else each.best.phases
        changed = StoredSolution(changed, each.index).replaced_by(own)
    rms = np.degrees(np.sqrt([minima[minimum].refined_chord_cost, leading.best.cost]))
    log.info(
        "Interval %d takes minimum %d, with an rms residual of %.2f° for the best's %.2f°.", interval, minimum, *rms
    )
    facts = {"id": f"{identity(gains)}+{label}", "chosen": [*gains.settings.get("chosen", ()), label]}
    return replace(changed, settings=gains.settings | facts)


def _with_values(holder: Any, place: Any, values: dict[str, Any]) -> Any:
    """Give a copy of a dataclass of arrays, with new values at one place in some of them."""
    arrays = {name: getattr(holder, name).copy() for name in values}
    for name, array in arrays.items():
        array[place] = values[name]
    return replace(holder, **arrays)
