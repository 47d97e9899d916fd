"""Matching a gain table to data: antennas, windows, correlations, fields and times.

What is not one to one is put into words, and what would be a guess is refused.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from selfcal._words import listed
from selfcal.errors import DataError, UsageError
from selfcal.feeds import kind_of
from selfcal.gains import lineage
from selfcal.gains.identity import namesakes, positions, same_field
from selfcal.gains.intervals import nearest
from selfcal.gains.table import ANY_WINDOW, Gains, Solutions, hands_exchanged
from selfcal.gains.timeline import Timeline
from selfcal.gains.window_matching import Band, WindowMatcher, reaches
from selfcal.visibilities import Field, Metadata, parallel_hands, receptors

_HOUR = 3600.0
_FAR = _HOUR
"""Seconds. Calibrators are visited more often than this, so phases that vary say nothing of data further away."""
_ANOTHER_OBSERVATION = 8 * _HOUR
"""Seconds. Data further than this from every solution are of another day."""
_SAME_PAD = 2.0
"""Metres. Corrections of an antenna's position are smaller, and no two antennas stand closer."""
_SAME_ARRAY = 100.0
"""Metres by which a conversion between formats may move the antennas of an array whose order it keeps."""
_SAME_PATCH = 0.05
"""A scalar solution of no stated band is questioned when the data lie this share of its frequency away."""


class Match:
    """One table, matched to an observation.

    Parameters
    ----------
    present : Timeline, optional
        What the selected data hold. Without it every listed antenna and window counts, and times are not compared.
    spwmap : sequence of int
        As in CASA: the table's window for each of the data's. Windows past its end, or given -1, are matched here.
    any_time : bool
        Let the solutions serve data however far away in time.
    name : str
        The table's path, as results may show it.
    parang : bool, optional
        Whether the turn of the feeds is undone with the table. By default it is if the table was solved so.

    Attributes
    ----------
    antennas, fields : int32 arrays
        The table's index for each of the data's, -1 if it has none.
    parts : list of Solutions or None
        For each window of the data, with R or X as the first hand.
    notes, warnings : list of str
        What was not one to one, and what may not be meant.
    reference : dict
        The table, as records and other tables describe it.
    label : str
        The table, as messages call it.
    mixes : bool
        Whether it has leakages, and so mixes the correlations.
    is_transferred : bool
        Whether some of the data are of a field that was not solved on.
    """

    def __init__(
        self,
        gains: Gains,
        metadata: Metadata,
        present: Timeline | None = None,
        *,
        spwmap: Sequence[int] = (),
        any_time: bool = False,
        name: str = "",
        parang: bool | None = None,
    ) -> None:
        self.parang = bool(gains.settings.get("parang")) if parang is None else parang
        self.mixes = gains.kind in "DJ"
        self._name, self._spwmap, self._reach = name, list(spwmap), np.inf
        self.label, self.is_transferred = name, False
        self.gains, self._metadata, self._present = gains, metadata, present
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._windows = present.windows if present else range(len(metadata.windows))
        self._times = (present.time.min(), present.time.max()) if present else (-np.inf, np.inf)
        self._check_cross_hands()
        self.antennas = self._match_antennas()
        self.parts = [
            part and self._match_hands(part, window) for window, part in enumerate(self._match_windows(spwmap))
        ]
        self.fields = positions(metadata.fields, gains.metadata.fields, _serves)
        if present:
            self._compare_fields(present)
            self._compare_times(present, any_time)
        del self._present, self._metadata  # a match travels to the workers of a cluster with every task
        self.notes, self.warnings = list(dict.fromkeys(self.notes)), list(dict.fromkeys(self.warnings))

    @cached_property
    def reference(self) -> dict[str, Any]:
        return lineage.reference(self.gains, self._name, self._spwmap) | ({"parang": True} if self.parang else {})

    def covers(self, window: int, time: np.ndarray) -> np.ndarray:
        """Mark the times at which the table has anything to say of a window."""
        if (part := self.parts[window]) is None or self._reach == np.inf:
            return np.full(len(time), part is not None)
        return _gaps(part, time) <= self._reach

    def _check_cross_hands(self) -> None:
        setups = (setup for setup in self._metadata.setups if setup.window in self._windows)
        if (self.mixes or self.parang) and (lacking := [each for each in setups if not kind_of(each.correlations)]):
            what, remedy = (
                ("Leakages mix", "Leave out that table")
                if self.mixes
                else ("Turning the feeds mixes", "Give --no-parang")
            )
            raise DataError(
                f"{what} all four correlations, and window {lacking[0].window} has only "
                f"{', '.join(lacking[0].correlations)}. {remedy}, or select other windows."
            )

    def _match_antennas(self) -> np.ndarray:
        table, data = self.gains.metadata, self._metadata
        labels, count = data.antenna_labels, len(data.antenna_names)
        used = np.union1d(self._present.antenna1, self._present.antenna2) if self._present else np.arange(count)
        choices = namesakes(data, table)
        named = (rows and (data.antenna_names[own] or not any(table.antenna_names)) for own, rows in enumerate(choices))
        if not any(named) or _counted_otherwise(data, table):
            choices = self._by_position()
        found = np.full(count, -1, dtype=np.int32)
        for own, rows in enumerate(choices):
            rows = self._solved_then(rows) if len(rows) > 1 else rows
            if len(rows) > 1 and own in used:
                raise DataError(
                    f"The gain table lists antenna {labels[own]} {len(rows)} times, and neither positions nor times "
                    "tell which is the data's. Solve on these data alone."
                )
            found[own] = rows[0] if rows else -1
        if moved := [own for own in used if found[own] not in (own, -1)]:
            self.notes.append(f"numbers {len(moved)} antennas otherwise than the data; names and positions match them.")
        if missing := [labels[own] for own in used if found[own] < 0]:
            self.warnings.append(f"does not list {listed(missing)}, whose data have no gain.")
        return found

    def _by_position(self) -> list[list[int]]:
        """Recognise an array that a conversion renamed."""
        table, data = self.gains.metadata, self._metadata
        distance = np.linalg.norm(data.antenna_positions[:, None] - table.antenna_positions, axis=2)
        distance[~data.antenna_positions.any(axis=1)] = np.inf
        near = distance < _SAME_PAD
        if not near.any() and distance.shape[0] == distance.shape[1]:
            near = np.diag(distance.diagonal() < _SAME_ARRAY)
        if self.gains.by_name or not near.any():
            theirs, ours = (", ".join(filter(None, each.antenna_names[:4])) for each in (table, data))
            raise DataError(
                f"The gain table's antennas ({theirs}, ...) are not those of the data ({ours}, ...). "
                "Give the table solved for these data."
            )
        self.notes.append("names its antennas otherwise than the data; their positions match them.")
        return [np.flatnonzero(row).tolist() for row in near]

    def _solved_then(self, antennas: list[int]) -> list[int]:
        """Keep those of the table's antennas that have a gain while the data were taken; one, if none has."""
        start, end = self._times
        solved = np.zeros(len(antennas), dtype=bool)
        for part in self.gains.solutions:
            spans = np.column_stack([part.time] * 2) if part.span is None else part.span
            during = (spans[:, 1] >= start) & (spans[:, 0] <= end)
            solved |= ~part.flag[during if during.any() else slice(None)][:, :, antennas].all(axis=(0, 1, 3))
        return [antenna for antenna, good in zip(antennas, solved, strict=True) if good] or antennas[:1]

    def _match_windows(self, spwmap: Sequence[int]) -> list[Solutions | None]:
        windows = self._metadata.windows
        if len(spwmap) > len(windows):
            raise UsageError(f"--spwmap has {len(spwmap)} entries for {len(windows)} windows. Give one for each.")
        if whole := [part for part in self.gains.solutions if part.window == ANY_WINDOW and len(part.time)]:
            parts = self._by_frequency(whole[0], spwmap)
        else:
            parts = self._by_window(spwmap)
        if not any(parts):
            raise DataError(
                "The gain table has no solutions at the frequencies of the data. Give their own table, "
                "or carry solutions over with --spwmap."
            )
        if bare := [str(index) for index in self._windows if parts[index] is None]:
            self.warnings.append(f"has no solutions for windows {listed(bare)}. --spwmap gives them another window's.")
        return parts

    def _by_frequency(self, part: Solutions, spwmap: Sequence[int]) -> list[Solutions | None]:
        if spwmap:
            raise UsageError("This H5parm knows frequencies and no windows. Leave out its --spwmap.")
        bands = [Band.of(self._metadata.windows[index]) for index in self._windows]
        only = float(part.frequency[0]) if len(part.frequency) == 1 else 0.0
        low, high = min(band.centre - band.width for band in bands), max(band.centre + band.width for band in bands)
        if only and not low * (1 - _SAME_PATCH) <= only <= high * (1 + _SAME_PATCH):
            self.warnings.append(f"was solved at {only / 1e6:.7g} MHz, outside the band of the data.")
        return [part if reaches(part, window) else None for window in self._metadata.windows]

    def _by_window(self, spwmap: Sequence[int]) -> list[Solutions | None]:
        matcher = WindowMatcher(self.gains, self._metadata.windows, self._times)
        parts: list[Solutions | None] = []
        pairs = []
        for index in range(len(self._metadata.windows)):
            asked = spwmap[index] if index < len(spwmap) else -1
            try:
                row = matcher.find(index) if asked < 0 else matcher.given(index, asked)
            except (DataError, UsageError):
                if index in self._windows:
                    raise
                row = None
            parts.append(None if row is None else matcher.solved[row])
            if row is not None and index in self._windows:
                pairs.append((index, row, asked >= 0))
        if any(index != row for index, row, _ in pairs):
            how = "was combined over windows, and " if matcher.combined else ""
            text = listed(f"{index} gets {row}" for index, row, _ in pairs)
            self.notes.append(f"{how}gives the data's windows the solutions of its own: {text}.")
        for index, row, told in pairs:
            known, wanted = matcher.known[row], matcher.wanted[index]
            if (
                not told
                and index not in matcher.combined
                and known.width > wanted.width
                and known.overlap(wanted) < 0.5
            ):
                self.notes.append(f"was solved on {known}, which serves the narrower window {index} ({wanted}).")
        return parts

    def _match_hands(self, part: Solutions, window: int) -> Solutions:
        """Put R or X first, and flag a hand whose gain was never solved."""
        if self.gains.metadata is self._metadata or window not in self._windows:
            return part
        data = [setup.correlations for setup in self._metadata.setups if setup.window == window]
        table = [setup.correlations for setup in self.gains.metadata.setups if setup.window == part.window]
        hands = {hand for names in data for hand in parallel_hands(names)}
        if part.gain.shape[3] == 1:
            only_first = table and all(name in ("RR", "XX") for names in table for name in names)
            if not (only_first and "T" not in str(self.gains.settings.get("gaintype", "T")).split("+") and 1 in hands):
                return part
            part = _with_empty_second_hand(part)
        elif len({names[0][0] in "RL" for names in data + table if names[0][0] in "RLXY"}) > 1 and table:
            raise DataError(
                f"The gain table was solved on {', '.join(table[0])} and the data hold {', '.join(data[0])}. "
                "Solve on these data, or with --gaintype T."
            )
        elif self.gains.hands_by_place:
            part = self._by_place(part, {int(receptors(names)[0, 0]) for names in data}, hands)
        if lacking := [hand for hand in hands if part.flag[..., hand].all() and not part.flag.all()]:
            name = next(names[places[lacking[0]]] for names in data if lacking[0] in (places := parallel_hands(names)))
            self.warnings.append(f"has no solutions for {name}, whose data have no gain.")
        return part

    def _by_place(self, part: Solutions, first: set[int], hands: set[int]) -> Solutions:
        """CASA's first gain is of the hand that came first in the data that it solved."""
        if 1 not in first or (
            hands == {1} and not part.flag[..., 1].all()
        ):  # solved before the other hand was split off
            return part
        if len(first) > 1:
            raise DataError(
                "The data order their hands in two ways, and the gain table does not name its own. "
                "Apply it to each set alone."
            )
        self.notes.append("does not name its hands. As in CASA, its first is the data's first, which is L or Y.")
        return hands_exchanged(part)

    def _compare_fields(self, present: Timeline) -> None:
        solved = np.unique(np.concatenate([part.field for part in self.gains.solutions]))
        if solved.min() < 0 or solved.max() >= len(self.gains.metadata.fields):
            return
        others = [field for field in np.unique(present.field) if self.fields[field] not in solved]
        if others and "field" not in str(self.gains.settings.get("combine")):
            self.is_transferred = True
            theirs = listed(self.gains.metadata.fields[field].name or str(field) for field in solved)
            ours = listed(self._metadata.fields[field].name or str(field) for field in others)
            self.notes.append(f"was solved on field {theirs}. Field {ours} takes those solutions, by time.")

    def _compare_times(self, present: Timeline, any_time: bool) -> None:
        used = {id(part.time): part for window in self._windows if (part := self.parts[window])}.values()
        if not used:
            return
        each_window = [_gaps(part, present.time) for part in used]
        gaps = np.min(each_window, axis=0)
        if np.max(each_window) <= _FAR:
            return
        undated = all((part.time <= 0).all() for part in used)  # as CASA's gencal leaves a table
        self._reach = np.inf if any_time or undated else self._lifetime(max(len(part.time) for part in used))
        if gaps.min() > self._reach:
            raise DataError(
                f"The gain table's times are {_in_words(gaps.min())} from the data's, so it is of another observation. "
                "Give their own table, or pass --interpolation nearest to hold its first or last solution."
            )
        if (far := gaps > self._reach).any():
            share = present.rows[far].sum() / present.row_count
            self.warnings.append(f"does not serve the {share:.0%} of the data over {_in_words(self._reach)} from it.")
        elif gaps.max() > _FAR:
            self.notes.append(f"serves data up to {_in_words(gaps.max())} from its solutions.")

    def _lifetime(self, times: int) -> float:
        """Give the seconds for which solutions hold. Those of the instrument outlast those of the atmosphere."""
        kinds = set(self.reference["corrects"])
        if lineage.BANDPASS in kinds or (kinds in ({lineage.SLOPES}, {lineage.LEAKAGES}) and times == 1):
            return np.inf
        return _FAR if lineage.PHASES in kinds and times > 1 else _ANOTHER_OBSERVATION


def _counted_otherwise(data: Metadata, table: Metadata) -> bool:
    """Tell names that are only numbers, and count from 0 in one file and from 1 in the other, by the positions."""
    ours, theirs = set(data.antenna_names), set(table.antenna_names)
    if ours <= theirs or theirs <= ours or not all(name.isdigit() for name in ours | theirs):
        return False
    near = np.linalg.norm(data.antenna_positions[:, None] - table.antenna_positions, axis=2) < _SAME_PAD
    return bool((near.sum(axis=1) == 1).all())


def _serves(data: Field, table: Field) -> bool:
    """A CASA table holds a moving field at rest, so there the name decides."""
    return data.name == table.name if data.moving else same_field(data, table)


def _gaps(part: Solutions, time: np.ndarray) -> np.ndarray:
    """Give the seconds from each time to the nearest solution interval."""
    if part.span is None:  # each solution stands for about the time to the next
        reach = np.median(np.diff(part.time)) / 2 if len(part.time) > 2 else 0.0
        return np.maximum(np.abs(part.time[nearest(part.time, time)] - time) - reach, 0)
    order = np.argsort(part.span[:, 0])
    starts, ends = part.span[order, 0], np.maximum.accumulate(part.span[order, 1])
    place = np.searchsorted(starts, time, side="right")
    since, until = time - np.append(-np.inf, ends)[place], np.append(starts, np.inf)[place] - time
    return np.maximum(np.minimum(since, until), 0)


def _in_words(seconds: float) -> str:
    return f"{seconds / _HOUR:.1f} hours" if seconds < 48 * _HOUR else f"{seconds / (24 * _HOUR):.1f} days"


def _with_empty_second_hand(part: Solutions) -> Solutions:
    arrays: dict[str, Any] = {name: each.repeat(2, axis=3) for name, each in vars(part).items() if np.ndim(each) == 4}
    arrays["flag"] = np.concatenate([part.flag, np.ones_like(part.flag)], 3)
    return replace(part, quality=None, **arrays)
