"""From the deconvolved planes of one axis to its files, with one beam."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import imaging
from imaging.grid import ARCSECOND
from imaging.jit.threads import in_order
from selfcal.cubes.axes import Axis
from selfcal.cubes.common_beam import common_beam, smoothed
from selfcal.cubes.deconvolving import Plane
from selfcal.cubes.doppler import SPECSYS
from selfcal.cubes.fits import CubeFile
from selfcal.io import outputs
from selfcal.io.spool import Spool, Spooled
from selfcal.synthesis import Image

WIDEST_BEAM = 2.0  # times the median area at one frequency: a plane with so few baselines would blur all the others
LINE_SIGMA = 6.0


@dataclass(frozen=True, eq=False)
class Cube:
    """What is kept of a cube that has been written.

    Attributes
    ----------
    rms, spectrum : (plane,)
        In Jy/beam, and NaN for a blank plane. The spectrum is at `brightest`, the (y, x) that stands out most.
    has_line : (plane,) bool
    moment : (size, size)
        The sum over the planes that have a line, or else over all, in Jy/beam km/s.
    blurred, unconverged : int
        How many planes are blank for their wide beam, and how many stopped short of the threshold.
    """

    axis: Axis
    beam: imaging.Beam
    rms: np.ndarray
    spectrum: np.ndarray
    brightest: tuple[int, int]
    has_line: np.ndarray
    moment: np.ndarray
    blurred: int
    unconverged: int

    def summary(self) -> dict[str, Any]:
        axis, plane = self.axis, int(np.nanargmax(np.abs(self.spectrum)))
        return {
            "file": axis.files[0],
            "windows": sorted(band.window for band in axis.bands),
            "planes": axis.count,
            "blank_planes": int(np.isnan(self.rms).sum()),
            "frame": SPECSYS[axis.frame],
            "first_frequency": float(axis.frequency[0]),
            "plane_width": axis.step,
            "rest_frequency": axis.rest,
            "beam_major_arcsec": self.beam.major / ARCSECOND,
            "beam_minor_arcsec": self.beam.minor / ARCSECOND,
            "beam_angle_deg": float(np.degrees(self.beam.position_angle)),
            "peak": float(self.spectrum[plane]),
            "peak_frequency": float(axis.frequency[plane]),
            "rms": float(np.nanmedian(self.rms)),
        }


def write_cube(
    folder: Path,
    axis: Axis,
    planes: Iterable[Plane | None],
    continuum: Image,
    over_beam: Callable[[np.ndarray, float], np.ndarray] | None,
    threads: int,
    chosen: imaging.Beam | None,
) -> Cube | None:
    """Write the cube, and with `over_beam` its corrected twin. If no plane has data, write nothing and give None.

    The residuals wait in the file itself until the common beam is known. A `chosen` beam takes its place.
    """
    grid = continuum.grid
    try:
        with ExitStack() as stack:

            def opened(name: str) -> CubeFile:
                partial = stack.enter_context(outputs.writing(folder / name, outputs.IMAGE, overwrite=True))
                return CubeFile(stack.enter_context(partial.open("w+b")), grid, continuum.observation, axis)

            file, spool, held = opened(axis.files[0]), Spool(folder), dict[int, Plane | Spooled[Plane]]()
            beams, unconverged = {}, 0
            for index, plane in enumerate(planes):
                if plane:
                    file.write(index, plane.residual)
                    beams[index], unconverged = plane.beam, unconverged + (not plane.converged)
                    plane = replace(plane, residual=np.zeros(0))
                    held[index] = (len(plane.pixels) and spool.put(plane)) or plane
            if not held:
                raise _NoPlanesError
            areas = {index: beam.area * axis.frequency[index] ** 2 for index, beam in beams.items()}
            widest = WIDEST_BEAM * np.median(list(areas.values()))
            held = {index: plane for index, plane in held.items() if areas[index] <= widest}
            common = common_beam([*(beams[index] for index in held), *filter(None, [chosen])])
            beam = chosen or common

            def restore(item: tuple[int, np.ndarray | None]) -> tuple[np.ndarray, float]:
                if item[1] is None:
                    return np.full(grid.shape, np.nan, np.float32), np.nan
                plane = own.load() if isinstance(own := held[item[0]], Spooled) else own
                residual, model = smoothed(item[1], grid.pixel, plane.beam, common), np.zeros(grid.shape, np.float32)
                model.flat[plane.pixels] = plane.flux
                pixels = imaging.restore(grid, model, beam, residual) if len(plane.pixels) else residual
                return pixels, imaging.robust_rms(residual)

            corrected, measures = over_beam and opened(axis.files[1]), _Measures(grid, axis)
            residuals = ((index, file.read(index) if index in held else None) for index in range(axis.count))
            for index, (pixels, rms) in enumerate(in_order(restore, residuals, threads)):
                file.write(index, pixels)
                if corrected and over_beam:
                    corrected.write(index, over_beam(pixels, float(axis.frequency[index])))
                measures.add(index, pixels, rms)
            for each in filter(None, (file, corrected)):
                each.finish(beam)
            spectrum, brightest = file.spectrum(measures.pixel), divmod(measures.pixel, grid.size)
    except _NoPlanesError:
        return None
    blurred = len(beams) - len(held)
    return Cube(axis, beam, measures.rms, spectrum, brightest, measures.has_line, measures.moment, blurred, unconverged)


class _NoPlanesError(Exception):
    """Abandons the files of a cube without data."""


class _Measures:
    """Gathers the noise, the pixel that stands out most, and the zeroth moment, as the planes go by."""

    def __init__(self, grid: imaging.Grid, axis: Axis) -> None:
        self.rms, self.has_line, self.pixel = np.full(axis.count, np.nan), np.zeros(axis.count, bool), 0
        self._sums, self._step, self._best = np.zeros((2, *grid.shape), np.float32), axis.velocity_step, 0.0

    def add(self, index: int, pixels: np.ndarray, rms: float) -> None:
        if np.isnan(rms):
            return
        peak = abs(float(pixels.flat[pixel := int(np.abs(pixels).argmax())]))
        self.rms[index], self.has_line[index] = rms, peak > LINE_SIGMA * rms
        self._sums[int(self.has_line[index])] += pixels
        if (merit := peak if self.has_line[index] else -rms / max(peak, 1e-30)) > self._best or not self._best:
            self.pixel, self._best = pixel, merit

    @property
    def moment(self) -> np.ndarray:
        return self._sums[int(self.has_line.any())] * self._step
