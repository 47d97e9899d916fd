"""From the options that name gain tables to the correction of a workspace's data."""

from __future__ import annotations

import logging
import os
import re
from itertools import combinations, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._paths import PathLike, as_path, public
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.lineage import BANDPASS, Lineage, identity
from selfcal.gains.matching import Match
from selfcal.gains.table import Gains
from selfcal.io.gain_files import read_gains
from selfcal.io.ms import MeasurementSet
from selfcal.options.data import EarlierTables
from selfcal.tasks.applied import already_applied
from selfcal.tasks.solved_on import are_the_same, then_and_now
from selfcal.workspace.partition import Source
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


def earlier_calibration(
    earlier: EarlierTables, workspace: Workspace, *, flag_failed: bool = True, final: bool = False
) -> Calibration | None:
    """Read the tables, match each to the selected data and log how. None means that no table was named.

    Unless the user named a column, the workspace is turned to the one that the tables were solved on. Tables that the
    column already holds are not applied again, and missing parents are added. Those of a bandpass are added only if
    the correction is `final`, since a solve that follows one is meant to take their place.
    """
    tables, maps = earlier.gaintable or (), window_maps(earlier.spwmap)
    if len(maps) > len(tables):
        raise UsageError(f"There are {len(maps)} --spwmap for {len(tables)} gain tables. Give one for each, in order.")
    if not tables:
        return None
    any_time = str(earlier.interpolation).lower() != "auto"
    named = []
    for number, (table, spwmap) in enumerate(zip_longest(tables, maps), start=1):
        label = "The gain table" if len(tables) == 1 else f"Gain table {number}"
        try:
            named.append(_match(table, label, spwmap or [], workspace, any_time, earlier.parang))
        except (DataError, UsageError) as error:
            label = label if isinstance(table, Gains) else str(table)
            raise type(error)(f"{label}: {error}" if len(tables) > 1 else str(error)) from None
    _refuse_rivals(named, workspace)
    matches = _not_yet_applied(named, workspace)
    children = [each for each in matches if final or BANDPASS not in each.reference["corrects"]]
    parents = _missing_parents(children, named, workspace, any_time, earlier.parang)
    return Calibration(
        parents + matches, workspace.metadata, interpolation=earlier.interpolation, flag_failed=flag_failed
    )


def _match(
    table: Gains | PathLike, label: str, spwmap: list[int], workspace: Workspace, any_time: bool, parang: bool | None
) -> Match:
    if not isinstance(table, Gains | str | os.PathLike):
        raise UsageError(f"Cannot use {type(table).__name__} as a gain table. Give what solve returns, or a path.")
    gains, name = (table, "") if isinstance(table, Gains) else (read_gains(table), public(table))
    match = Match(
        gains, workspace.metadata, workspace.timeline, spwmap=spwmap, any_time=any_time, name=name, parang=parang
    )
    match.label = name or label
    for level, texts in ((logging.INFO, match.notes), (logging.WARNING, match.warnings)):
        for text in texts:
            log.log(level, "%s %s", match.label, text)
    return match


def _refuse_rivals(matches: list[Match], workspace: Workspace) -> None:
    """Refuse two tables that each found the same errors in the same data."""
    timeline = workspace.timeline
    for pair in combinations(matches, 2):
        lineages = [Lineage.of(each.gains) for each in pair]
        if not all(each.solved_on for each in lineages) or len({each.data_column for each in lineages}) > 1:
            continue
        shared = set.intersection(*(set(each.reference["corrects"]) for each in pair))
        parents = [{parent["id"]: parent["corrects"] for parent in each.parents} for each in lineages]
        if parents[0].keys() != parents[1].keys():  # what a parent took out, the child holds only the rest of
            shared -= {kind for each in parents for kinds in each.values() for kind in kinds}
        alike = any(each in lineages[1].solved_on for each in lineages[0].solved_on)
        overlap = (pair[0].covers(w, timeline.time) & pair[1].covers(w, timeline.time) for w in timeline.windows)
        if shared and (alike or _on_these_data(lineages, workspace)) and any(each.any() for each in overlap):
            raise UsageError(
                f"{pair[0].label} and {pair[1].label} were solved apart, and both take out {min(shared)}. Apply one, "
                "or each to its own selection, or solve the second with the first as --gaintable."
            )


def _on_these_data(lineages: list[Lineage], workspace: Workspace) -> bool:
    return all(any(_column_of(each, workspace, source) for source in workspace.sources) for each in lineages)


def _not_yet_applied(matches: list[Match], workspace: Workspace) -> list[Match]:
    columns, held = zip(*(_input_for(matches, workspace, source) for source in workspace.sources), strict=True)
    if len(set(held)) > 1:
        raise DataError("Only some of the sets already hold these gains in their input. Apply them to each set alone.")
    workspace.read_from(columns)
    if held[0]:
        which = " and ".join(matches[place].label for place in held[0])
        log.info("%s already holds %s, which is not applied twice.", columns[0], which)
    return [match for place, match in enumerate(matches) if place not in held[0]]


def _input_for(matches: list[Match], workspace: Workspace, source: Source) -> tuple[str, tuple[int, ...]]:
    """Choose the column that some tables correct in one file, and give the places of those that it already holds."""
    column, name = source.columns.data, source.path.name
    lineages = (Lineage.of(each.gains) for each in matches)
    lineage = min(lineages, key=lambda each: (each.data_column is None, each.data_column != "DATA"))
    held = already_applied(matches, workspace, source)
    if held.tables and held.exact:
        return column, held.tables
    solved_on = _column_of(lineage, workspace, source)
    if solved_on and not workspace.column_named:
        return solved_on, ()
    if held.tables:
        which = " and ".join(matches[place].label for place in held.tables)
        doubt = f"{column} already holds gains much like those of {which}, so the same errors would be taken out twice."
    elif solved_on == column:
        return column, ()
    elif solved_on or lineage.data_column not in (None, column):
        of = "" if solved_on else " of other data"
        doubt = f"The gains were solved on {solved_on or lineage.data_column}{of}, and the input of {name} is {column}."
    elif then_and_now(lineage, workspace, source, column):
        doubt = f"The gains were solved on this observation, but on other values than {column} of {name} now holds."
    else:
        return column, ()
    if not workspace.column_named:
        raise DataError(f"{doubt} Solve again, or name the column that they suit, as in --data-column DATA.")
    log.warning("%s", doubt)
    return column, ()


def _column_of(lineage: Lineage, workspace: Workspace, source: Source) -> str | None:
    """Find the column of a file that holds the very values that a table was solved on."""
    dataset, names = workspace.dataset(source.path), ["DATA"]
    if isinstance(dataset, MeasurementSet):
        likely = dict.fromkeys([source.columns.data, lineage.data_column or "DATA", "DATA", "CORRECTED_DATA"])
        names = [name for name in likely if name in dataset.data_columns() and not dataset.is_half_written(name)]
    return next((name for name in names if are_the_same(then_and_now(lineage, workspace, source, name))), None)


def _missing_parents(
    children: list[Match], named: list[Match], workspace: Workspace, any_time: bool, parang: bool | None
) -> list[Match]:
    """Find the tables that the named ones were solved on top of, unless other named ones do their work."""
    present = {each.reference["id"] for each in named}
    vouched = {parent["id"] for each in named for parent in Lineage.of(each.gains).parents}
    found = []
    for child in children:
        lineage = Lineage.of(child.gains)
        if child.reference["id"] in vouched:  # a later table was solved with this one as it is
            continue
        own = {child.reference["id"], *(parent["id"] for parent in lineage.parents)}
        replaced = {kind for each in named if each.reference["id"] not in own for kind in each.reference["corrects"]}
        for parent in lineage.parents:
            if parent["id"] in present or (replaced and replaced >= set(parent["corrects"])):
                continue
            if _needs_parent(child, parent, workspace):
                path = _find(parent, child, workspace)
                log.info("%s was solved on top of %s, which is applied with it.", child.label, public(path))
                found.append(
                    _match(
                        path,
                        "",
                        parent["spwmap"],
                        workspace,
                        any_time,
                        parent.get("parang") if parang is None else parang,
                    )
                )
                present.add(parent["id"])
    return found


def _needs_parent(child: Match, parent: dict[str, Any], workspace: Workspace) -> bool:
    lineage = Lineage.of(child.gains)
    same = all(
        are_the_same(then_and_now(lineage, workspace, source, source.columns.data)) for source in workspace.sources
    )
    if BANDPASS in child.reference["corrects"] and (not same or child.is_transferred):
        return False  # a calibrator's own phases are of no use elsewhere
    if not same and not workspace.column_named:
        raise DataError(
            f"{child.label} was solved on other data, on top of {parent['name'] or 'an earlier table'}. List that "
            f"first, or pass --data-column {workspace.sources[0].columns.data} if the column already holds it."
        )
    return same


def _find(parent: dict[str, Any], child: Match, workspace: Workspace) -> Path:
    """Look for a parent where it was, beside its child and beside the data."""
    folders = [as_path(child.reference["name"] or ".").parent, workspace.folder]
    names = [
        parent["name"],
        *(folder / name for folder in folders for name in (parent["name"], Path(parent["name"]).name)),
    ]
    for path in map(as_path, names) if parent["name"] else ():
        try:
            if identity(read_gains(path)) == parent["id"]:
                return path
        except DataError:
            continue
    raise DataError(
        f"{child.label} holds only what {parent['name'] or 'an earlier table'} left, and that table, as it then was, "
        "cannot be found. List it first, or solve again without --gaintable."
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
