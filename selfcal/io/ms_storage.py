"""Where the rows of a Measurement Set are stored: in itself, in a Multi-MS's members or a selection's parent."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from selfcal.errors import DataError
from selfcal.gains.identity import same_field, same_window
from selfcal.io import journal
from selfcal.io.ms_marks import KEYWORD
from selfcal.io.tables import casacore, check_writable, open_table, read_metadata, read_setups


class Storage:
    """The open tables behind a path.

    Attributes
    ----------
    table
        Every stored row. For a selection by reference, this is its parent.
    members : list
        The tables that own the columns and their keywords: those that `table` joins, or else `table` itself.
    selected : int64 array or None
        The rows of `table` that a selection has, ascending.
    home : Path
        The folder of the subtables.
    """

    def __init__(self, path: Path, *, write: bool) -> None:
        self._path, self.selected = path, None
        with ExitStack() as self._open:
            self.table = self._open.enter_context(_open_joined(path, write))
            self.home = _home(self.table, path)
            parts = _parts(self.table)
            if len(parts) == 1:
                view, self.table = self.table, self._open.enter_context(open_table(parts[0], write=write))
                self.selected = np.unique(np.array(view.rownumbers(), dtype=np.int64))
                _check_view(path, view, self.table)
                parts = _parts(self.table)
            self.members = [self._open.enter_context(open_table(part, write=write)) for part in parts] or [self.table]
            _check_members(path, self.members, write)
            self._open = self._open.pop_all()

    def close(self) -> None:
        self._open.close()

    def show_columns(self, also: list[str]) -> None:
        """Let a selection list selfcal's columns in its parent, and `also` these, for other programs to see."""
        if self.selected is None:
            return
        with open_table(self._path, write=True) as view:
            for name in self.table.colnames():
                if name not in view.colnames() and (name in also or KEYWORD in self.members[0].colkeywordnames(name)):
                    description = {"name": name, "desc": self.members[0].getcoldesc(name)}
                    view.addcols(casacore().maketabdesc(description), addtoparent=False)


def member_paths(path: Path) -> list[Path]:
    """List the members of a Multi-MS or another concatenation without opening it: table.info names them."""
    try:
        listing = (
            (path / "table.info").read_text(errors="replace").partition("concatenation of the following tables:")[2]
        )
    except OSError:
        listing = ""
    # A selection inherits the listing of its parent, and CASA lists members relative to the set.
    named = [path / line.strip() for line in listing.splitlines() if line.strip()]
    found = [part.parent for part in path.glob("SUBMSS/*/table.dat")] or named
    return sorted(member for member in found if (member / "table.dat").is_file())


def _open_joined(path: Path, write: bool) -> Any:
    """Open a table, mending first what a kill can leave in the members of a Multi-MS."""
    try:
        return open_table(path, write=write)
    except DataError:
        interrupted = [member for member in member_paths(path) if (member / journal.FOLDER).is_dir()]
        if not interrupted:
            raise
    with ExitStack() as stack:
        members = [stack.enter_context(open_table(member, write=True)) for member in member_paths(path)]
        shared = set.intersection(*(set(member.colnames()) for member in members))
        for member in members:  # casacore joins only tables that have the same columns
            for name in set(member.colnames()) - shared:
                if KEYWORD in member.colkeywordnames(name) and not member.getcolkeyword(name, KEYWORD)["complete"]:
                    member.removecols(name)
    return open_table(path, write=write)


def _parts(table: Any) -> list[Path]:
    return [Path(name) for name in table.partnames() if name != table.name()]


def _home(table: Any, path: Path) -> Path:
    if (path / "ANTENNA").is_dir() or "ANTENNA" not in table.keywordnames():
        return path
    return Path(str(table.getkeyword("ANTENNA")).removeprefix("Table: ")).parent


def _check_view(path: Path, view: Any, parent: Any) -> None:
    """A selection can rename columns. Its rows are read from the parent, by the parent's names."""
    if not view.nrows():
        return
    row = view.rownumbers()[0]
    for name in view.colnames():
        if view.coldatatype(name) in ("complex", "dcomplex") and view.iscelldefined(name, 0):
            known = name in parent.colnames() and parent.iscelldefined(name, row)
            if not known or view.getcell(name, 0).tobytes() != parent.getcell(name, row).tobytes():
                raise DataError(
                    f"{path} is a selection by reference that renames columns. Make a real copy, with split."
                )


def _check_members(path: Path, members: list[Any], write: bool) -> None:
    """A virtual concatenation has the subtables of its first member, which have to describe the others too."""
    homes = {(_home(member, Path(member.name())) / "ANTENNA").resolve().parent: member for member in members}
    if len(homes) > 1:
        first, *others = ((read_metadata(home, member), read_setups(home)) for home, member in homes.items())
        if not all(_alike(first[0], metadata) and setups == first[1] for metadata, setups in others):
            names = " ".join(Path(member.name()).name for member in members[:3])
            raise DataError(
                f"{path} is a virtual concatenation of sets whose antennas, fields or windows differ. "
                f"Give the sets themselves: {names}{' ...' * (len(members) > 3)}"
            )
    for member in members if write else ():
        check_writable(member.name())
        if _parts(member):
            raise DataError(f"{path} joins selections by reference, which cannot be written. Make a real copy of it.")


def _alike(one: Any, other: Any) -> bool:
    return (
        (one.antenna_names, len(one.fields), len(one.windows))
        == (other.antenna_names, len(other.fields), len(other.windows))
        and all(map(same_field, one.fields, other.fields))
        and all(map(same_window, one.windows, other.windows))
    )
