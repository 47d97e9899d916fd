"""The names of the columns that selfcal adds to a Measurement Set, and the keyword that marks them.

`SELFCAL` is a record: `format_version`, `complete`, `written` (Unix time) and `fingerprint`, a checksum of some cells.
"""

import time
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from selfcal.errors import DataError

KEYWORD = "SELFCAL"
FORMAT_VERSION = 1
UNIT_POINT = "SELFCAL_UNIT_POINT"
"""A keyword of MODEL_DATA: `simulate` made it a point of 1 Jy, which is then no placeholder of CASA's."""
SPECTRUM = "WEIGHT_SPECTRUM"
WEIGHT_COLUMNS = ("WEIGHT", SPECTRUM)

ADDED_FLAGS = "SELFCAL_ADDED_FLAG"
"""The flags that selfcal set in FLAG for lack of a gain, and that were clear before."""
SCREENED_FLAGS = "SELFCAL_SCREENED_FLAG"
"""The same for the bad data that `run` found."""
SAVED = "SELFCAL_SAVED_"
"""Put before WEIGHT or WEIGHT_SPECTRUM, it names the user's own weights, while those in their place are scaled."""
NO_GAIN = "SELFCAL_NO_GAIN_"
"""Put before a data column, it names the mask of the samples that were left uncorrected."""
SCALE = {"WEIGHT": "SELFCAL_SCALE_", "WEIGHT_SPECTRUM": "SELFCAL_SPECTRAL_SCALE_"}
"""Put before a data column, these name the factors on its weights. The second exists if they vary within a row."""
SPARE_SPECTRUM = "SELFCAL_SPARE_WEIGHT_SPECTRUM"
"""The spectrum that selfcal lends to a set, while it is being filled and once it is withdrawn."""
EMPTY_SPECTRUM = "SELFCAL_EMPTY_WEIGHT_SPECTRUM"
"""The set's own spectrum, which has no cells, while the lent one is in its place."""
RESERVED = (ADDED_FLAGS, SCREENED_FLAGS, SAVED, NO_GAIN, *SCALE.values(), SPARE_SPECTRUM, EMPTY_SPECTRUM)

_SAMPLED_ROWS = 101


def mark(complete: bool, sample: str = "") -> dict[str, Any]:
    """Make the keyword's value."""
    return {"format_version": FORMAT_VERSION, "complete": complete, "written": time.time(), "fingerprint": sample}


def read_marks(members: Sequence[Any], name: str) -> list[dict[str, Any]]:
    """Give the keyword of a column in each table that has one."""
    marks = [table.getcolkeyword(name, KEYWORD) for table in members if KEYWORD in table.colkeywordnames(name)]
    for each in marks:
        check_version(each["format_version"], f"Column {name} of {members[0].name()}")
    return marks


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise DataError(f"{what} was written by a later selfcal. Upgrade selfcal.")


def fingerprint(table: Any, name: str) -> str:
    """Checksum evenly spread cells of a column."""
    checksum = 0
    for row in dict.fromkeys(np.linspace(0, table.nrows() - 1, _SAMPLED_ROWS).astype(int).tolist()):
        if table.nrows() and table.iscelldefined(name, row):
            checksum = zlib.crc32(table.getcell(name, row).tobytes(), checksum)
    return f"{checksum:08x}"
