"""The keyword by which selfcal knows its own columns of a Measurement Set.

`SELFCAL` is a record: `format_version`, `complete`, `written` (Unix time) and `fingerprint`. The fingerprint is a
checksum of a sample of cells: CASA's applycal and statwt rewrite a column and leave its keywords, and what they wrote
must not pass for ours.
"""

import json
import time
import zlib
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from selfcal.errors import DataError

KEYWORD = "SELFCAL"
FORMAT_VERSION = 1
ADDED_FLAGS = "SELFCAL_ADDED_FLAG"
"""The column of the flags that selfcal set in FLAG and that were clear before."""
SAVED_PREFIX = "SELFCAL_SAVED_"
"""Put before WEIGHT or WEIGHT_SPECTRUM, it names the column's copy from before selfcal scaled it."""
INPUTS = "SELFCAL_INPUTS"
"""A table keyword: as JSON, the fingerprint of each other data column from before selfcal set flags and weights."""
WEIGHT_COLUMNS = ("WEIGHT", "WEIGHT_SPECTRUM")

_SAMPLED_ROWS = 101


class State(Enum):
    FOREIGN = auto()
    OURS = auto()
    PARTIAL = auto()


def mark(complete: bool, checksum: str = "") -> dict[str, Any]:
    """Make the keyword's value. Without a checksum the column stays ours whatever happens to its cells."""
    return {"format_version": FORMAT_VERSION, "complete": complete, "written": time.time(), "fingerprint": checksum}


def fingerprint(table: Any, *names: str) -> str:
    """Checksum evenly spread cells of some columns."""
    checksum = 0
    for name in names:
        for row in dict.fromkeys(np.linspace(0, table.nrows() - 1, _SAMPLED_ROWS).astype(int).tolist()):
            if table.nrows() and table.iscelldefined(name, row):
                checksum = zlib.crc32(table.getcell(name, row).tobytes(), checksum)
    return f"{checksum:08x}"


def column_state(members: Sequence[Any], name: str) -> State:
    """Tell who wrote a column, in all the tables that store a set."""
    states = {_state(member, name) for member in members}
    return next(state for state in (State.PARTIAL, State.FOREIGN, State.OURS) if state in states)


def written_since(members: Sequence[Any], name: str) -> bool:
    """Whether another program wrote a data column after selfcal had set its flags and weights."""
    for table in members:
        if INPUTS in table.keywordnames():
            if json.loads(table.getkeyword(INPUTS)).get(name) != fingerprint(table, name):
                return True
        elif KEYWORD in table.colkeywordnames(name):
            return True
    return False


def _state(table: Any, name: str) -> State:
    """For saved weights, the checksum is of the weights that selfcal left in their place."""
    if KEYWORD not in table.colkeywordnames(name):
        return State.FOREIGN
    record = table.getcolkeyword(name, KEYWORD)
    if record["format_version"] > FORMAT_VERSION:
        raise DataError(f"Column {name} of {table.name()} was written by a later selfcal. Upgrade selfcal.")
    if not record["complete"]:
        return State.PARTIAL
    if record["fingerprint"] and record["fingerprint"] != fingerprint(table, name.removeprefix(SAVED_PREFIX)):
        return State.FOREIGN
    last, original = table.nrows() - 1, name.removeprefix(SAVED_PREFIX)
    if last >= 0 and table.iscelldefined(original, last) != table.iscelldefined(name, last):  # rows were appended
        return State.FOREIGN
    return State.OURS
