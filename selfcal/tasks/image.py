"""Imaging alone: from calibrated data to FITS images."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from imaging.grid import format_angle
from selfcal._paths import PathLike, as_path
from selfcal.cubes.options import AloneOptions, CubeOptions, refuse_without_cube
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.io import outputs
from selfcal.io.arrays import Data
from selfcal.joint.task import without_bowls
from selfcal.options.commands import IMAGE
from selfcal.options.data import EarlierTables, Reading, Replacing, Selection
from selfcal.options.declaring import pick, takes
from selfcal.polarisation.options import StokesOptions
from selfcal.quality.preview import preview
from selfcal.synthesis import Image, ImageModel
from selfcal.synthesis.beamed import beam_in_words, make_imager, pointing_imager, with_primary_beam
from selfcal.synthesis.history import history
from selfcal.synthesis.image import FILES, Images
from selfcal.synthesis.imager import Imager, NoDataError
from selfcal.synthesis.mosaic_model import MosaicModel
from selfcal.synthesis.options import ImagingOptions
from selfcal.synthesis.primary import BeamOptions
from selfcal.synthesis.targets import TargetFields, find_targets
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.models.naming import model_of
from selfcal.workspace.census import check
from selfcal.workspace.remarks import announce
from selfcal.workspace.workspace import Workspace

if TYPE_CHECKING:
    from selfcal.cubes.alone import ImageCubes

log = logging.getLogger("selfcal")


@takes(*IMAGE)
def image(data: Data, *, out: PathLike | None = None, start: Any = None, **options: Any) -> Image | Images:
    """Make and deconvolve an image. The data are only read.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
        The paths are of Measurement Sets, or of a UVFITS file.
    out : path, optional
        A folder for image.fits, model.fits, residual.fits, psf.fits, image.pbcor.fits and pb.fits. Several fields get a
        subfolder each, and if they overlap, the folder itself has their mosaic. `cube` needs it.
    start : Image or ImageModel, optional
        An earlier image or its model, to deconvolve further. It gives the size and the scale.

    Returns
    -------
    Image, or a list of them if several fields are selected
        It can be given to `solve`. The list's `mosaics` holds the joint images of overlapping fields.
    """
    if (start := model_of(start)) is not None:
        if not isinstance(start, ImageModel):
            raise UsageError("The start model must be an image or its model, and no mosaic that was read from files.")
        grid = {"size": start.grid.size, "scale": f"{start.grid.pixel!r}rad"}
        options |= {name: value for name, value in grid.items() if options.get(name) is None}
    settings, earlier = pick(ImagingOptions, options), pick(EarlierTables, options)
    tables, overwrite = earlier.gaintable or [], pick(Replacing, options).overwrite
    of_cubes, alone = pick(CubeOptions, options), pick(AloneOptions, options)
    if not of_cubes.cube:
        refuse_without_cube(alone)
    elif out is None:
        raise UsageError("A cube is written as it is made, and never held in memory. Give out a folder.")
    with Workspace(data, pick(Selection, options), calibrated=not tables, **vars(pick(Reading, options))) as workspace:
        beams, of_one = pick(BeamOptions, options), start is not None and not isinstance(start, MosaicModel)
        obstacle = "the start model is of one field" * of_one
        targets, warnings = find_targets(
            workspace, "" if out is None else as_path(out), settings, beams, obstacle=obstacle
        )
        folders = [folder for target in targets for folder in (target.folder, *target.folders.values())]
        inputs = [*(source.path for source in workspace.sources), *tables, settings.mask, beams.primary_beam]
        for path in [folder / name for folder in folders for name in FILES] if out is not None else []:
            outputs.check(path, outputs.IMAGE, overwrite=overwrite, inputs=inputs)
        calibration = earlier_calibration(earlier, workspace, final=True)
        if alone.lines == "auto":
            workspace.leave_out_lines()
        workspace.leave_out_rows_without_uvw()
        polarise = cubes = None
        if of_cubes.cube:
            from selfcal.cubes.alone import ImageCubes

            cubes = ImageCubes(workspace, targets, of_cubes, alone, beams, settings.size)
            cubes.check_files(overwrite=overwrite, inputs=inputs)
        if pick(StokesOptions, options).is_wanted:
            from selfcal.polarisation.task import feed_kind, image_polarisation

            feed_kind(workspace)
            polarise = partial(image_polarisation, calibration=calibration, turns=earlier.parang)
        call = history("image", [source.path for source in workspace.sources], options)
        work = _Work(workspace, settings, beams, calibration, polarise, cubes, call, writing=out is not None)
        for warning in warnings:
            log.warning("%s", warning)
        for target in targets:
            work.image(target, start)
        if not (work.fields or work.mosaics):
            check(workspace)
            raise work.empty[0]
    for problem in work.empty:
        log.warning("%s", problem)
    if len(targets) == 1 and not targets[0].folders:
        return work.fields[targets[0].first]
    return Images((each for _, each in sorted(work.fields.items())), work.mosaics)


class _Work:
    """Images targets in turn, so that only one is in memory at a time. `empty` has the errors of those with no data."""

    def __init__(
        self,
        workspace: Workspace,
        options: ImagingOptions,
        beams: BeamOptions,
        calibration: Calibration | None,
        polarise: Callable[[Image, Imager], Image] | None,
        cubes: ImageCubes | None,
        call: tuple[str, ...],
        *,
        writing: bool,
    ) -> None:
        self._workspace, self._options, self._beams = workspace, options, beams
        self._calibration, self._polarise, self._writing = calibration, polarise, writing
        self._cubes, self._call = cubes, call
        self.fields: dict[int, Image] = {}
        self.mosaics: list[Image] = []
        self.empty: list[DataError] = []

    def image(self, target: TargetFields, start: ImageModel | None) -> None:
        workspace = self._workspace.part(target.pointings)
        if self._cubes:
            self._cubes.prepare(workspace)
        else:
            workspace.keep()
        try:
            imager = make_imager(workspace, self._options, self._beams)
            if self._cubes:
                self._cubes.check(imager, target.folder)
            dirty = imager.assess(self._calibration, start)
        except NoDataError as error:
            self.empty.append(error)
            return
        if not (self.fields or self.mosaics):
            announce(workspace)
        for problem in preview(workspace, self._calibration)[1]:
            log.warning("%s", problem)
        log.info("Primary beam: %s (%s).", *beam_in_words(imager, self._beams))
        result = _deconvolve(imager, dirty)
        if (size := imager.size_for(result.model)) > imager.grid.size:
            imager = make_imager(workspace, replace(self._options, size=size), self._beams)
            result = _deconvolve(imager, imager.assess(self._calibration, result.model))
        result = self._as_asked(without_bowls(imager, result))
        whole = self._kept(self._polarise(result, imager) if self._polarise else result, imager, target.folder)
        if self._cubes:
            self._cubes.write(whole, imager, self._calibration, target.folder)
        if not target.folders:
            self.fields[target.first] = whole
            return
        self.mosaics.append(whole)
        for index, folder in target.folders.items():
            try:
                one = pointing_imager(imager, index)
                self.fields[index] = self._kept(self._as_asked(one.deepen(one.assess(self._calibration))), one, folder)
            except NoDataError as error:
                self.empty.append(error)

    def _as_asked(self, result: Image) -> Image:
        return result._as_asked(self._options.restoring_beam(), self._call)

    def _kept(self, result: Image, imager: Imager, folder: Path) -> Image:
        result = with_primary_beam(result, imager, self._beams)
        if self._writing:
            result.write(folder, overwrite=True)
        return result


def _deconvolve(imager: Imager, dirty: Image) -> Image:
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
    return result
