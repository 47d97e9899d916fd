"""From the options that name gain tables to the correction of a workspace's data."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from selfcal._files import PathLike
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.matching import Match
from selfcal.gains.table import Gains
from selfcal.options.data import EarlierTables
from selfcal.tasks.applied import already_applied
from selfcal.tasks.inputs import as_tables, gain_tables
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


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
    matches = _not_yet_applied(matches, names, workspace)
    return Calibration(matches, workspace.metadata, interpolation=earlier.interpolation, flag_failed=flag_failed)


def _not_yet_applied(matches: list[Match], names: list[str], workspace: Workspace) -> list[Match]:
    held, *others = (already_applied(matches, workspace, source) for source in workspace.sources)
    column, solved_on = workspace.sources[0].columns.data, matches[0].gains.settings.get("data_column")
    if any(each.tables != held.tables for each in others):
        raise DataError("Only some of the sets already hold these gains in their input. Pass --data-column DATA.")
    which = " and ".join(names[place] for place in held.tables)
    if held.tables and held.exact and all(each.exact for each in others):
        log.warning("%s already holds %s, which is not applied twice.", column, which)
        return [match for place, match in enumerate(matches) if place not in held.tables]
    if held.tables:
        cause = f"{column} already holds gains much like those of {which}, so the same errors would be taken out twice."
        if not workspace.column_named:
            raise DataError(f"{cause} Pass --data-column DATA, or --data-column {column} if that is meant.")
        log.warning("%s", cause)
    elif solved_on not in (None, column):
        text = "The gains were solved on %s but are applied to %s. If that is not meant, pass --data-column %s."
        log.warning(text, solved_on, column, solved_on)
    return matches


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
