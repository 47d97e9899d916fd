"""Spare copies of the small files that casacore empties and then rewrites whenever it flushes a table.

A kill between those two steps leaves an empty file, and a set that no program opens. While selfcal writes a set, it
keeps the last whole copy of each such file in a folder inside the set.
"""

import shutil
from pathlib import Path
from typing import Any

from selfcal._files import atomic, remove
from selfcal.io.room import require_free

FOLDER = "table.selfcal"


def flush(table: Any) -> None:
    """Write what a table holds in memory, and bring the spare copies up to date."""
    path = Path(table.name())
    require_free(path)
    table.flush(recursive=False)
    tiled = [f"table.f{manager['SEQNR']}" for manager in table.getdminfo().values() if "Tiled" in manager["TYPE"]]
    for name in ["table.info", *tiled]:
        if (path / name).is_file():
            with atomic(path / FOLDER / name) as spare:
                shutil.copyfile(path / name, spare)


def recover(path: Path, pattern: str = "table.*") -> bool:
    """Put back the files that a kill left empty, and tell whether there were any."""
    emptied = [spare for spare in (path / FOLDER).glob(pattern) if not (path / spare.name).stat().st_size]
    for spare in emptied:
        with atomic(path / spare.name) as whole:
            shutil.copyfile(spare, whole)
    return bool(emptied)


def discard(path: Path) -> None:
    """Drop the copies, once the set has been closed whole."""
    remove(path / FOLDER)
