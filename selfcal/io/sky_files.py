"""Sky models on disk, in any of the formats."""

from __future__ import annotations

from pathlib import Path

from selfcal._files import PathLike
from selfcal._text import read_text
from selfcal.errors import DataError
from selfcal.io.difmap import parse_difmap
from selfcal.io.fits_files import FITS_MARK, GZIP_MARK, first_bytes
from selfcal.io.source_list import is_source_list, parse_source_list
from selfcal.visibilities import SkyModel


def read_model(path: PathLike) -> SkyModel:
    """Read a FITS image, a WSClean or BBS source list, or a Difmap model, told apart by content.

    Raises
    ------
    DataError
        If the file is no model, such as a restored image, or an empty one. For text, the message names the line.
    """
    if Path(path).is_dir():
        raise DataError(f"{path} is a folder, not a model file. Convert a CASA image with CASA's exportfits.")
    if first_bytes(path).startswith((FITS_MARK, GZIP_MARK)):
        from selfcal.io.fits_model import read_fits_model

        return read_fits_model(path)
    text = read_text(path)
    return parse_source_list(text, path) if is_source_list(text) else parse_difmap(text, path)
