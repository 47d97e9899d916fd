"""Opening casacore tables safely, and the subtables that Measurement Sets and gain tables share."""

from __future__ import annotations

import errno
import os
import time
from contextlib import nullcontext
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._home import borrowed_home
from selfcal._paths import PathLike
from selfcal.errors import DataError, first_line
from selfcal.io import journal
from selfcal.io.ms_fields import read_fields
from selfcal.visibilities import Metadata, Setup, Window

LOCK_WAIT = 10.0
"""Seconds to wait for another program's lock, unless SELFCAL_LOCK_WAIT says otherwise."""

SPECTRAL_FRAMES = ("REST", "LSRK", "LSRD", "BARY", "GEO", "TOPO", "GALACTO", "LGROUP", "CMB")
_CORRELATIONS = dict(enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), start=1))


def has_casacore() -> bool:
    """Tell, without importing it, whether python-casacore is installed: it has wheels for Linux only."""
    try:
        return find_spec("casacore") is not None
    except ImportError:
        return False


@cache
def casacore() -> Any:
    """Import casacore's table system."""
    # Once glibc has freed a large block it serves smaller ones from its heap. Otherwise each of casacore's tile
    # buffers starts 16 bytes into a page, the very offset at which AMD Zen 3 copies six times slower.
    np.empty(2**24, np.uint8)
    try:
        from casacore import tables
    except ImportError as error:
        raise DataError(
            f"Measurement Sets and CASA's tables and images need python-casacore ({first_line(error)}). Get it with "
            "'conda install -c conda-forge python-casacore' or, on Linux, 'pip install python-casacore'. "
            "Without it, use UVFITS for data and a name that ends in .h5 for gains."
        ) from error
    if not os.environ.get("HOME"):
        with borrowed_home():  # casacore needs it at its first table, and never again
            tables.table("", tables.maketabdesc([]), memorytable=True, ack=False).close()
    return tables


def check_writable(path: PathLike) -> None:
    """Refuse a table that cannot be written, or that has been made read-only: root could write it, but should not."""
    parts = [Path(path), *Path(path).glob("table.[df]*")]
    if not all(os.access(part, os.W_OK) and part.stat().st_mode & 0o222 for part in parts):
        raise DataError(f"{path} is read-only. Work on a writable copy; solving and imaging need no write access.")


def open_table(path: PathLike, *, write: bool = False) -> Any:
    """Open a table and hold its lock until it is closed, waiting a bounded time for other programs to let go."""
    if write:
        check_writable(path)
    deadline = time.monotonic() + float(os.environ.get("SELFCAL_LOCK_WAIT", LOCK_WAIT))
    while True:
        try:
            # Only a permanent lock fails at once when it is taken, and outlives the selection of rows.
            return casacore().table(os.fspath(path), readonly=not write, lockoptions="permanent", ack=False)
        except RuntimeError as error:
            cause = first_line(error)
            if os.strerror(errno.EMFILE) in str(error):
                raise DataError(f"Cannot open {path}: too many open files. Raise the limit, with ulimit -n.") from error
            if "could not be acquired" not in cause and not journal.recover(Path(path)):
                raise DataError(f"Cannot open {path}: {cause}. Restore it from a complete copy.") from error
            if "could not be acquired" in cause and time.monotonic() > deadline:
                remedy = "Close it there (CASA, a viewer) and run again."
                raise DataError(f"{path} is locked by another program. {remedy}") from error
        time.sleep(0.1)


def read_metadata(path: PathLike, main: Any = None) -> Metadata:
    """Read the antennas, fields, windows and telescope of a Measurement Set or a CASA gain table.

    `main` is the open table whose rows they describe, if that is not the one at `path`.
    """
    path = Path(path).absolute()
    with open_table(path / "ANTENNA") as table:
        count = table.nrows()
        names = tuple(name.strip() for name in table.getcol("NAME")) if count else ()
        positions = table.getcol("POSITION") if count else np.zeros((0, 3))
        diameters = table.getcol("DISH_DIAMETER") if count else np.zeros(0)
        mounts = tuple(each.strip().upper() or "ALT-AZ" for each in table.getcol("MOUNT")) if count else ()
    with open_table(path) if main is None else nullcontext(main) as table:
        fields = read_fields(path / "FIELD", open_table, table)
    with open_table(path / "SPECTRAL_WINDOW") as table:
        windows = tuple(_window(table, row) for row in range(table.nrows()))
    telescope = ""
    if (path / "OBSERVATION").is_dir():
        with open_table(path / "OBSERVATION") as table:
            telescope = table.getcell("TELESCOPE_NAME", 0).strip() if table.nrows() else ""
    angles = _feed_angles(path, count)
    return Metadata(path, telescope, names, positions, diameters, fields, windows, mounts=mounts, feed_angles=angles)


def _feed_angles(path: Path, antennas: int) -> tuple[float, ...]:
    """Read the angle of the first receptor from each antenna's first row in FEED."""
    if not (path / "FEED").is_dir():
        return ()
    angles = np.zeros(antennas)
    with open_table(path / "FEED") as table:
        listed, rows = np.unique(table.getcol("ANTENNA_ID") if table.nrows() else [], return_index=True)
        for antenna, row in zip(listed.tolist(), rows.tolist(), strict=True):
            if 0 <= antenna < antennas and table.iscelldefined("RECEPTOR_ANGLE", row):
                angles[antenna] = np.nan_to_num(np.append(table.getcell("RECEPTOR_ANGLE", row), 0)[0])
    return tuple(angles.tolist())


def read_setups(path: Path) -> tuple[Setup, ...]:
    """Read the window and the correlations of each data description."""
    with open_table(path / "POLARIZATION") as table:
        types = [
            table.getcell("CORR_TYPE", row) if table.iscelldefined("CORR_TYPE", row) else ()
            for row in range(table.nrows())
        ]
    with open_table(path / "DATA_DESCRIPTION") as table:
        pairs = [
            [table.getcell(name, row) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")]
            for row in range(table.nrows())
        ]
    with open_table(path / "SPECTRAL_WINDOW") as table:
        windows = table.nrows()
    if not all(0 <= window < windows and 0 <= kind < len(types) for window, kind in pairs):
        raise DataError(f"DATA_DESCRIPTION of {path} names a window or polarisation that is not there. Repair the set.")
    return tuple(Setup(window, tuple(_CORRELATIONS.get(code, "?") for code in types[kind])) for window, kind in pairs)


def read_intents(path: Path) -> tuple[str, ...]:
    """Read the intents of each row of STATE, which many sets leave empty."""
    if not (path / "STATE" / "table.dat").is_file():
        return ()
    with open_table(path / "STATE") as table:
        return tuple(table.getcol("OBS_MODE")) if table.nrows() and "OBS_MODE" in table.colnames() else ()


def _window(table: Any, row: int) -> Window:
    if not table.iscelldefined("CHAN_FREQ", row):
        return Window(np.zeros(0), np.zeros(0))
    code = table.getcell("MEAS_FREQ_REF", row)
    frame = SPECTRAL_FRAMES[code] if 0 <= code < len(SPECTRAL_FRAMES) else "TOPO"
    return Window(table.getcell("CHAN_FREQ", row), np.abs(table.getcell("CHAN_WIDTH", row)), frame)
