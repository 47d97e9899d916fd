"""The cubes of one target: the checks before any work, and their making once the continuum has been imaged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from imaging.grid import MIN_SIZE
from imaging.jit.threads import in_order
from selfcal._words import counted
from selfcal.cubes.axes import Axis, plan_axes
from selfcal.cubes.deconvolving import Plane, PlaneImager
from selfcal.cubes.options import CubeOptions
from selfcal.cubes.restoring import Cube, write_cube
from selfcal.cubes.room import SLAB_SHARE, check_disk, planes_at_once
from selfcal.cubes.slabs import Piece, plane_samples, sort_into_slabs
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.progress import progress
from selfcal.quality.lines import channel_text
from selfcal.synthesis import Image
from selfcal.synthesis.beamed import dishes_of
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.mosaic import Mosaic
from selfcal.synthesis.options import reported_as
from selfcal.synthesis.pointings import measure_spectra, offsets_from
from selfcal.synthesis.primary import BeamImage, BeamOptions
from selfcal.synthesis.targets import TargetFields
from selfcal.workspace.workspace import Workspace

_NO_MOSAIC = "A cube is of one pointing through one beam, and {}. Add --no-mosaic{}."


@dataclass(frozen=True, eq=False)
class Made:
    cubes: tuple[Cube, ...] = ()
    warnings: tuple[str, ...] = ()


class CubeMaker:
    """Makes the cubes of some targets. Building it reads no visibility, and refuses what cannot be done.

    `size` is the side of the images, if the user has chosen it.
    """

    def __init__(
        self,
        workspace: Workspace,
        targets: list[TargetFields],
        options: CubeOptions,
        beams: BeamOptions,
        size: int | None,
    ) -> None:
        if any(target.folders for target in targets):
            raise UsageError(
                _NO_MOSAIC.format("these fields make a mosaic", " for a cube of each, or choose a --field")
            )
        self._beams, self._axes, self._files = beams, {}, {}
        for target in targets:
            part = workspace.part(target.pointings)
            self._axes[target.folder] = plan_axes(part, workspace.metadata.fields[target.first], options)
            self._files[target.folder] = 1 + bool(dishes_of(part, beams))
        every = [axis for axes in self._axes.values() for axis in axes]
        check_disk(targets[0].folder, every, size or MIN_SIZE, max(self._files.values()))
        self.names = sorted({name for axis in every for name in axis.files})

    def check(self, imager: Imager, folder: Path, memory: float) -> None:
        """Refuse what only a target's grid can show to be impossible."""
        if isinstance(imager, Mosaic):
            raise UsageError(_NO_MOSAIC.format("these dishes have different beams", " to image them as alike"))
        check_disk(folder, self._axes[folder], imager.grid.size, self._files[folder])
        planes_at_once(self._axes[folder], imager.grid.size, memory)

    def make(
        self, continuum: Image, imager: Imager, calibration: Calibration | None, folder: Path, memory: float
    ) -> Made:
        """Write the cubes of a target in its folder, using so many bytes."""
        axes, workspace, size = self._axes[folder], imager.workspace, continuum.grid.size
        check_disk(folder, axes, size, self._files[folder])
        threads = min(workspace.threads, planes_at_once(axes, size, memory))
        over_beam = _beam_correction(imager, continuum, self._beams) if continuum._sensitivity else None
        plane_imager = PlaneImager(continuum, imager.options)
        workspace.forget()
        slabs = sort_into_slabs(
            workspace.with_lines(), imager.index, calibration, continuum.model, axes, SLAB_SHARE * memory
        )

        def one(pieces: list[Piece], axis: Axis, index: int) -> Plane | None:
            samples = plane_samples(pieces, axis, index)
            return plane_imager(samples) if samples else None

        def planes(axis: Axis) -> Iterator[Plane | None]:
            with progress(f"Imaging {axis.files[0]}", axis.count) as advance, reported_as(DataError):
                for slab in (each for each in slabs if each.axis is axis):
                    for plane in in_order(partial(one, slab.load(), axis), slab.planes, threads):
                        yield plane
                        advance()

        cubes, warnings, chosen = [], list[str](), imager.options.restoring_beam()
        for axis in axes:
            if cube := write_cube(folder, axis, planes(axis), continuum, over_beam, threads, chosen):
                cubes.append(cube)
                warnings += _warnings(cube)
            else:
                warnings.append(f"All the channels of {axis.files[0]} are flagged, so it is not written.")
        if continuum.model.parameters and (missed := _missed_lines(cubes, workspace)):
            warnings.append(
                "The cube shows lines in channels that went into the continuum, so too much may have been subtracted. "
                f"Leave them all out with --lines '{missed}'."
            )
        if not imager.options.iterations:
            warnings.append("With --iterations 0 no continuum is modelled, so the cube still has it.")
        return Made(tuple(cubes), tuple(warnings))


def _beam_correction(imager: Imager, continuum: Image, beams: BeamOptions) -> Callable[[np.ndarray, float], np.ndarray]:
    """Give what divides a plane by the primary beam at its frequency."""
    dishes, weights = dishes_of(imager.workspace, beams), {0: 1.0}
    if len(dishes.patterns) > 1:
        spectra = measure_spectra(imager.workspace, dishes, imager._plan)
        weights = {pair: sum(spectrum.values()) for (_, pair), spectrum in spectra.items()}
    offsets, total = partial(offsets_from, imager.field, imager.field), sum(weights.values())

    def over_beam(pixels: np.ndarray, frequency: float) -> np.ndarray:
        response = np.zeros(pixels.shape, np.float32)
        for pair, weight in weights.items():
            where = np.array([frequency]), np.array([weight / total])
            response += BeamImage.of(dishes.beam(pair), continuum.grid, *where, offsets).pixels()
        blank = np.full(pixels.shape, np.nan, np.float32)
        return np.divide(pixels, response, out=blank, where=response >= beams.pb_limit)

    return over_beam


def _warnings(cube: Cube) -> Iterator[str]:
    name = cube.axis.files[0]
    if cube.blurred:
        yield (
            f"{name} leaves {counted(cube.blurred, 'plane')} blank, where so many long baselines are flagged that "
            "the common beam would be over twice as large. Image those by themselves with --cube-channels."
        )
    if cube.unconverged:
        yield f"The deconvolution of {counted(cube.unconverged, 'plane')} of {name} stopped short of its threshold."


def _missed_lines(cubes: list[Cube], workspace: Workspace) -> str:
    """Name all the line channels, if the continuum was made with a plane that has a line and no channel left out."""
    windows, missed = workspace.metadata.windows, False
    lines = {window: mask.copy() for window, mask in workspace.screen.lines.items()}
    for source in workspace.sources:
        for (_, own), channels in (source.lines or {}).items():
            window = int(source.windows[own])
            lines.setdefault(window, np.zeros(len(windows[window].frequency), bool))[channels] = True
    for cube, band in ((each, band) for each in cubes for band in each.axis.bands):
        known = lines.setdefault(band.window, np.zeros(len(windows[band.window].frequency), bool))
        place = (band.frequency * band.factor.mean() - cube.axis.start) / cube.axis.step
        plane = np.clip(place.astype(int), 0, cube.axis.count - 1)
        new = cube.has_line[plane] & ~np.isin(plane, plane[known[band.channels]])
        known[band.channels[new]], missed = True, missed or bool(new.any())
    return channel_text({window: mask for window, mask in lines.items() if mask.any()}) if missed else ""
