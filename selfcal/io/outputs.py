"""The one way in which results are written, and what each may take the place of.

A result replaces only selfcal's own result of the same kind, only when told to overwrite, and never an input.
"""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfcal import _files
from selfcal._paths import PathLike, as_path
from selfcal.errors import DataError, UsageError
from selfcal.io.tables import casacore, open_table
from selfcal.visibilities import SIMULATED

MADE_BY = "Made by selfcal"
"""What marks a file whose format has room for a note, and no other sign of its maker."""
_HEAD_BYTES = 2**16


@dataclass(frozen=True)
class Kind:
    """A kind of result: what messages call it, and the test of whether selfcal wrote what is at some path."""

    name: str
    recognises: Callable[[Path], bool]

    def is_at(self, path: Path) -> bool:
        try:
            return (path.is_file() or path.is_dir()) and self.recognises(path)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            if isinstance(error, DataError) and "locked" in str(error):
                raise
            return False


def check(path: PathLike, kind: Kind, *, overwrite: bool, inputs: Iterable[Any] = ()) -> Path:
    """Refuse, before any long work, a result that may not or cannot be written. Give its real path.

    `inputs` are the values that the call was given to read. Those that are no paths are passed over.
    """
    target = as_path(path).resolve()
    for each in (as_path(each).resolve() for each in inputs if isinstance(each, str | os.PathLike)):
        if os.path.exists(each) and (target.is_relative_to(each) or each.is_relative_to(target)):
            raise UsageError(f"{path} is, holds or lies in an input, which is never replaced. Choose another --out.")
    if any((folder / "table.dat").exists() for folder in target.parents):
        raise UsageError(f"{path} lies in a table or a set of visibilities. Choose another --out.")
    if not is_vacant(target):
        if not kind.is_at(target):
            raise UsageError(
                f"{path} exists and is not {kind.name} of selfcal's, so it is never replaced. "
                "Choose another name, or remove it yourself."
            )
        if not overwrite:
            raise UsageError(f"{path} already exists. Choose another name, or pass --overwrite.")
        if target.is_dir() and _is_open(target):
            raise UsageError(f"The table {path} is open in this program. Close it, or choose another name.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise DataError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")
    return target


@contextmanager
def writing(path: PathLike, kind: Kind, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name for a result, which takes the place of `path` once it is complete."""
    target = check(path, kind, overwrite=overwrite)
    with _files.atomic(target) as partial:
        yield partial


def remove(path: Path, kind: Kind) -> None:
    """Delete an earlier result that would pass for part of a new one. Anything else at this path is left."""
    if kind.is_at(path):
        _files.remove(path)


def is_vacant(path: Path) -> bool:
    """Whether there is nothing to lose at a path. Scripts reserve a name with an empty file or folder."""
    return not path.exists() or (
        not any(path.iterdir()) if path.is_dir() else path.is_file() and not path.stat().st_size
    )


def _is_open(path: Path) -> bool:
    """Whether this program has a table open. casacore would go on serving that one in place of its successor.

    It has one object for a path, whose lock stays permanent for as long as anyone holds it.
    """
    open_table(path).close()
    with casacore().table(os.fspath(path), lockoptions="usernoread", ack=False) as table:
        return table.lockoptions()["option"].startswith("permanent")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_plain_table(path: Path) -> bool:
    """Whether a folder is a table, and holds nothing that a user has put there."""
    own = (each.name.startswith("table.") or (each / "table.dat").exists() for each in path.iterdir())
    return (path / "table.dat").is_file() and all(own)


def _is_gain_table(path: Path) -> bool:
    if path.is_dir():
        if not _is_plain_table(path):
            return False
        with open_table(path) as table:
            return table.info()["type"] == "Calibration" and "SELFCAL" in table.keywordnames()
    import h5py

    with h5py.File(path, "r") as file:
        return list(file) == ["sol000"] and "selfcal" in file["sol000"]


def _is_directions(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r") as file:
        return list(file) == ["sol000"] and file["sol000/source"][0]["name"] == b"Dir00"


def _is_image(path: Path) -> bool:
    from imaging.fits import was_written_here

    return was_written_here(path)


def _is_calibrated(path: Path) -> bool:
    """The mark ends the history, which AIPS can make any length."""
    from astropy.io import fits

    with path.open("rb") as file:
        return file.peek(6).startswith(b"SIMPLE") and "Calibrated by selfcal" in fits.Header.fromfile(file).tostring()


def _is_simulation(path: Path) -> bool:
    if not path.is_dir():
        return f"TELESCOP= '{SIMULATED}'".encode() in _head(path)
    if not _is_plain_table(path) or not (path / "DATA_DESCRIPTION").is_dir():
        return False
    with open_table(path / "OBSERVATION") as table:
        return table.getcol("TELESCOPE_NAME") == [SIMULATED]


def _is_picture(path: Path) -> bool:
    """A document that only includes one of selfcal's figures names a further producer."""
    content = path.read_bytes()
    return MADE_BY.encode() in content and content.count(b"/Producer") <= 1


GAINS = Kind("a gain table", _is_gain_table)
DIRECTIONS = Kind("an H5parm of directions", _is_directions)
IMAGE = Kind("an image", _is_image)
CALIBRATED = Kind("a calibrated UVFITS file", _is_calibrated)
SIMULATION = Kind("a simulation", _is_simulation)
PICTURE = Kind("a picture", _is_picture)
REPORT = Kind("a report", lambda path: b": self-calibration</title>" in _head(path))
SUMMARY = Kind("a summary", lambda path: "selfcal_version" in json.loads(path.read_bytes()))
DIFMAP_MODEL = Kind(
    "a Difmap model", lambda path: _head(path).startswith(b"! Flux (Jy) Radius (mas) Theta (deg) Major")
)
SOURCES = Kind(
    "a table of sources", lambda path: _head(path).startswith(b"# %ECSV") and MADE_BY.encode() in _head(path)
)
