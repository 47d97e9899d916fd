"""From the options that name gain tables to the correction of a workspace's data."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from selfcal._files import PathLike
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.matching import Match
from selfcal.gains.table import Gains
from selfcal.options.data import EarlierTables
from selfcal.tasks.inputs import as_tables, gain_tables
from selfcal.visibilities import Chunk, Columns
from selfcal.workspace.partition import Partition, Source
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

_PROBES, _PROBE_ROWS = 8, 128
"""Where and how many rows are read, to learn whether a column already holds a table."""
_EXPLAINED = 0.1
"""A column holds some tables if they leave less than this share of its typical difference from DATA."""


def earlier_calibration(
    earlier: EarlierTables, workspace: Workspace, *, flag_failed: bool = True
) -> Calibration | None:
    """Read the tables, match each to the selected data and log how. None means that no table was named.

    Tables that the input column already holds are not applied again.
    """
    tables, maps = gain_tables(earlier.gaintable), window_maps(earlier.spwmap)
    if len(maps) > len(tables):
        raise UsageError(f"There are {len(maps)} --spwmap for {len(tables)} gain tables. Give one for each, in order.")
    if not tables:
        return None
    names = _names(as_tables(earlier.gaintable))
    any_time, matches = str(earlier.interpolation).lower() != "auto", []
    for gains, name, spwmap in zip_longest(tables, names, maps):
        try:
            matches.append(Match(gains, workspace.metadata, workspace.timeline, spwmap=spwmap or (), any_time=any_time))
        except (DataError, UsageError) as error:
            raise type(error)(f"{name}: {error}" if len(tables) > 1 else str(error)) from None
        for level, texts in ((logging.INFO, matches[-1].notes), (logging.WARNING, matches[-1].warnings)):
            for text in texts:
                log.log(level, "%s %s", name, text)
    held = {_already_applied(matches, workspace, source) for source in workspace.sources}
    if len(held) > 1:
        raise DataError(f"Only some of the sets already hold {names[0]} in their input. Pass --data-column DATA.")
    column, solved_on = workspace.sources[0].columns.data, tables[0].settings.get("data_column")
    if count := held.pop():
        log.warning("%s already holds %s, which is not applied twice.", column, " and ".join(names[:count]))
    elif solved_on not in (None, column):
        text = "The gains were solved on %s but are applied to %s. If that is not meant, pass --data-column %s."
        log.warning(text, solved_on, column, solved_on)
    return Calibration(
        matches[count:], workspace.metadata, interpolation=earlier.interpolation, flag_failed=flag_failed
    )


def window_maps(spwmap: Any) -> list[list[int]]:
    """Read one map, as "0,0,2" or [0, 0, 2], or a list of them: one for each table. An empty one is automatic."""
    if spwmap is None:
        return []
    several = not isinstance(spwmap, str) and np.iterable(spwmap) and not any(map(_is_number, spwmap))
    maps = []
    for each in spwmap if several else [spwmap]:
        text = ",".join(map(str, each)) if np.iterable(each) and not isinstance(each, str) else str(each)
        items = [] if each is None or text.lower() == "auto" else re.findall(r"[^\s,]+", text.strip(" []"))
        if not all(re.fullmatch(r"\d{1,6}|-1", item, re.ASCII) for item in items):
            raise UsageError(f"Cannot read --spwmap {text}. Give the table's window for each of the data's: 0,0,2,2.")
        maps.append([int(item) for item in items])
    return maps


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)


def _names(several: Sequence[Gains | PathLike]) -> list[str]:
    unnamed = "The gain table" if len(several) == 1 else "Gain table {}"
    return [unnamed.format(n) if isinstance(each, Gains) else str(each) for n, each in enumerate(several, start=1)]


def _already_applied(matches: list[Match], workspace: Workspace, source: Source) -> int:
    """Count the tables, from the first on, that take DATA to the input column."""
    dataset = workspace.dataset(source.path)
    if source.columns.data == "DATA" or "DATA" not in getattr(dataset, "states", ()):
        return 0
    pairs = _probes(workspace, source)
    for count in range(len(matches), 0, -1):
        for interpolation in ("linear", "nearest"):
            correct = Calibration(matches[:count], workspace.metadata, interpolation=interpolation)
            before, after = [np.zeros(0)], [np.zeros(0)]
            for raw, stored in pairs:
                corrected = correct(raw)
                good = corrected.usable() & stored.usable() & (corrected.data != raw.data)
                before.append(np.abs(stored.data[good] / raw.data[good] - 1))
                after.append(np.abs(stored.data[good] / corrected.data[good] - 1))
            moved, left = np.concatenate(before), np.concatenate(after)
            if len(moved) and np.median(left) < _EXPLAINED * np.median(moved):
                return count
    return 0


def _probes(workspace: Workspace, source: Source) -> list[tuple[Chunk, Chunk]]:
    """Read a few selected rows from DATA and from the input column."""
    dataset = workspace.dataset(source.path)
    pairs: list[tuple[Chunk, Chunk]] = []
    parts: list[Partition] = [part for part in workspace.partitions if part.source is source]
    for part in parts:
        if len(pairs) >= _PROBES:
            break
        for rows in dataset.index(part.start, part.stop):
            if len(rows := rows[part.selects(rows)]):
                rows = rows[:: -(-len(rows) // _PROBE_ROWS)]
                chunks = (
                    dataset.read(rows, Columns(name, weights="uniform")) for name in ("DATA", source.columns.data)
                )
                raw, stored = (replace(each, rows=source.renumber(rows), window=source.window(rows)) for each in chunks)
                pairs.append((raw, stored))
    return pairs
