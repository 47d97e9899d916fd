"""Making sure of disk space before casacore writes, since it aborts the process when a table cannot be closed."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selfcal._files import write_error
from selfcal._paths import PathLike
from selfcal._words import bytes_in_words
from selfcal.errors import DataError

_OVERHEAD = 1 << 20  # bytes for subtables and part-filled tiles
_TRIAL = 1 << 26  # the most bytes that are really claimed, which is slow on some file systems


def check_room(path: PathLike, size: int) -> None:
    """Refuse to create a table of about `size` bytes that would not fit. Only a trial file reveals a spent quota."""
    folder = next(parent for parent in Path(path).absolute().parents if parent.exists())
    size += _OVERHEAD
    if size > (free := shutil.disk_usage(folder).free):
        raise DataError(
            f"No room to write {path}: it takes {bytes_in_words(size, 3)}, and {bytes_in_words(free, 3)} are free. "
            "Free some space, or choose another place."
        )
    try:
        with reserved(folder, min(size, _TRIAL)):
            pass
    except OSError as error:
        raise write_error(path, error) from error


@contextmanager
def reserved(folder: Path, size: int) -> Iterator[None]:
    """Hold some of the disk's space in a nameless file, which the system frees even after a kill."""
    with tempfile.TemporaryFile(dir=folder) as claim:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(claim.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # some file systems cannot claim space ahead
                raise
        yield


def require_free(folder: Path) -> None:
    """Fail as a write would if the disk is full, before casacore finds out in a place where it cannot recover."""
    if shutil.disk_usage(folder).free < _OVERHEAD:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
