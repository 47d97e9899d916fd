"""Gain tables on disk, in either format."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from selfcal._paths import PathLike, as_path
from selfcal.errors import DataError
from selfcal.gains.lineage import identity
from selfcal.gains.renumbering import as_imported
from selfcal.gains.table import Gains
from selfcal.io import outputs
from selfcal.io.caltable import read_caltable, write_caltable
from selfcal.io.fits_files import first_bytes
from selfcal.io.h5parm import read_h5parm
from selfcal.io.h5parm_writer import write_h5parm
from selfcal.io.reading import holds_visibilities
from selfcal.io.room import check_room

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_BYTES_PER_GAIN = 200  # a generous bound: a row of a T table holds only one


def read_gains(path: PathLike) -> Gains:
    """Read a CASA G, T, B or K table, or an H5parm of phases, amplitudes, clocks and TECs, told apart by content.

    Raises
    ------
    DataError
        For any other kind of table, which the message names, and for a table of a later format version.
    """
    path = as_path(path)
    if (path / "table.dat").is_file():
        return read_caltable(path)
    if not path.is_dir() and first_bytes(path).startswith(_HDF5_MARK):
        return read_h5parm(path)
    raise DataError(f"{path} is neither a CASA gain table nor an H5parm. Give a table such as selfcal solve writes.")


def holds_gains(path: Path) -> bool:
    """Tell a gain table of either format from visibilities, and from anything else."""
    if path.is_file():
        return first_bytes(path).startswith(_HDF5_MARK)
    return (path / "table.dat").is_file() and not holds_visibilities(path)


def is_h5parm_name(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".h5"


def write_gains(gains: Gains, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an H5parm if the name ends in .h5, else a CASA table. It appears once it is complete.

    A table of selfcal's at `path` is replaced if it is of the same solve, or with `overwrite`. Nothing else ever is.
    """
    outputs.check(path, outputs.GAINS, overwrite=True)
    path = as_path(path)
    overwrite = overwrite or outputs.is_vacant(path) or identity(read_gains(path)) == identity(gains)
    gains = replace(gains, solutions=tuple(part for part in gains.solutions if len(part.time)))
    if not gains.solutions:
        raise DataError(f"There are no solutions to write to {path}. Solve on data that are not all flagged.")
    write, gains = (write_h5parm, gains) if is_h5parm_name(path) else (write_caltable, as_imported(gains))
    check_room(path, _BYTES_PER_GAIN * sum(part.gain.size for part in gains.solutions))
    with outputs.writing(path, outputs.GAINS, overwrite=overwrite) as partial:
        write(gains, partial)
