"""Imaging alone: from calibrated data to FITS images."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from imaging.grid import format_angle
from selfcal._files import PathLike, check_output
from selfcal.errors import DataError
from selfcal.options.commands import IMAGE
from selfcal.options.data import EarlierTables, Reading, Replacing, Selection
from selfcal.options.declaring import pick, takes
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.fields import field_folders
from selfcal.synthesis.image import FILES
from selfcal.synthesis.imager import Imager, NoDataError
from selfcal.synthesis.options import ImagingOptions
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.inputs import as_tables
from selfcal.workspace.census import check
from selfcal.workspace.workspace import Paths, Workspace

log = logging.getLogger("selfcal")


@takes(*IMAGE)
def image(
    data: Paths, *, out: PathLike | None = None, start: ImageModel | None = None, **options: Any
) -> Image | list[Image]:
    """Make and deconvolve a Stokes I image. The data are only read.

    Parameters
    ----------
    data : path or paths
        Measurement Sets, or a UVFITS file.
    out : path, optional
        A folder for image.fits, model.fits, residual.fits and psf.fits. Several fields get a subfolder each.
    start : ImageModel, optional
        The model of an earlier image on the same grid, to deconvolve further.

    Returns
    -------
    Image, or a list of them if several fields are selected
        Its `model` can be given to `solve`.
    """
    settings, earlier = pick(ImagingOptions, options), pick(EarlierTables, options)
    tables, overwrite = as_tables(earlier.gaintable), pick(Replacing, options).overwrite
    with Workspace(data, pick(Selection, options), prefer_ours=not tables, **vars(pick(Reading, options))) as workspace:
        folders = field_folders(workspace, out or "")
        for path in [folder / name for folder in folders.values() for name in FILES] if out is not None else []:
            check_output(path, overwrite=overwrite)
        calibration = earlier_calibration(earlier, workspace)
        workspace.keep()
        images: list[Image] = []
        empty: list[DataError] = []
        for index, folder in folders.items():
            try:
                imager = Imager(workspace, settings, field=index)
                dirty = imager.assess(calibration, start)
            except NoDataError as error:
                empty.append(error)
                continue
            if not images:
                workspace.announce()
            images.append(_finish(imager, dirty, None if out is None else folder))
        if not images:
            check(workspace)
            raise empty[0]
    for problem in empty:
        log.warning("%s", problem)
    return images if len(folders) > 1 else images[0]


def _finish(imager: Imager, dirty: Image, folder: Path | None) -> Image:
    name, grid = imager.field.name, imager.grid
    log.info("Imaging %s on %d pixels of %s; the beam is %s.", name, grid.size, format_angle(grid.pixel), dirty.beam)
    result = imager.deepen(dirty)
    if imager.options.iterations and not result.converged:
        log.warning(
            "The deconvolution of %s stopped short of its threshold, after %d iterations.", name, result.iterations
        )
    elif imager.options.iterations and not result.model.pixels.any():
        log.warning(
            "Nothing in %s stands out enough to deconvolve, so this is the dirty image. "
            "If the data are uncalibrated, try `selfcal run`; otherwise --mask or a lower --mask-sigma.",
            name,
        )
    if folder is not None:
        result.write(folder)
    return result
