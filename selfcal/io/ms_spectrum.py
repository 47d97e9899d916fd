"""Lending a WEIGHT_SPECTRUM to a set that has none, so that other programs see factors that differ among channels.

The column comes and goes by being renamed, which survives a kill: no program sees it half filled. Each step opens the
set for itself, and leaves it as a write that was cut short does, with the saved WEIGHT alone counting.
"""

from __future__ import annotations

from pathlib import Path

from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_editing import add_column, drop, flush, put, set_mark, store_record, writing
from selfcal.io.ms_index import IndexPages
from selfcal.io.ms_marks import EMPTY_SPECTRUM, KEYWORD, SAVED, SPARE_SPECTRUM, SPECTRUM
from selfcal.io.ms_reconcile import reconcile, save_weights
from selfcal.io.ms_table import UNITY
from selfcal.io.ms_writer import check_space


def lend(path: Path, column: str, pages: IndexPages | None = None) -> None:
    """Give a set a spectrum that repeats WEIGHT, unless it has one, before `column` is written."""
    with writing(path, pages, scaling=True) as data:
        weights, facts = data.columns.weights, data.columns.record.facts
        filled = (data.is_filled(SPECTRUM, rows) for rows in data.stored())
        cut_short = facts.rewriting and weights.is_lent(SPECTRUM)
        if (all(filled) if cut_short else any(filled)) or "WEIGHT" not in weights.writable():
            return
        check_space(data, column, rescale=True, lending=True)
        reconcile(data)
        save_weights(data, [] if "WEIGHT" in facts.saved else ["WEIGHT"])
        facts.saved, facts.lent_spectrum = ["WEIGHT"], True
        store_record(data)
        drop(data, SAVED + SPECTRUM)
        add_column(data, SPARE_SPECTRUM, UNITY.dtype)
        for rows in data.stored():
            put(data, SPARE_SPECTRUM, rows, weights.stored("WEIGHT", rows))
        _exchange(data, SPARE_SPECTRUM, EMPTY_SPECTRUM)


def withdraw(path: Path) -> None:
    """Take away a spectrum that was lent, before the weights are restored. One that was edited since is the user's."""
    with writing(path) as data:
        weights = data.columns.weights
        if weights.is_lent(SPECTRUM) and SPARE_SPECTRUM not in data.value_types:
            reconcile(data)
            if weights.is_lent(SPECTRUM):
                _exchange(data, EMPTY_SPECTRUM, SPARE_SPECTRUM)


def _exchange(data: MeasurementSet, incoming: str, outgoing: str) -> None:
    """Name the spectrum `outgoing`, and `incoming` the spectrum. Either may be absent."""
    while outgoing in data.value_types:
        outgoing += "_"
    moves = {old: new for old, new in ((SPECTRUM, outgoing), (incoming, SPECTRUM)) if old in data.value_types}
    for name in moves:  # if a kill leaves the members of a Multi-MS unlike, columns so marked are removed
        set_mark(data, name, complete=False)
    for member in data.storage.members:
        for old, new in moves.items():
            member.renamecol(old, new)
    flush(data)
    for member in data.storage.members if incoming in moves else ():
        member.removecolkeyword(SPECTRUM, KEYWORD)
    flush(data)
