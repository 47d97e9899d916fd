"""A FITS cube that is written, and read back, one plane at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import BinaryIO

import numpy as np

import imaging
from imaging.fits import describe
from selfcal.cubes.axes import Axis
from selfcal.cubes.doppler import SPECSYS

_BLOCK = 2880
_PIXEL = np.dtype(">f4")
_RADIO_VELOCITY = {"LSRK": 257, "BARY": 258, "TOPO": 259}  # VELREF, as AIPS and CASA have it


def cube_bytes(size: int, axis: Axis) -> int:
    return _PIXEL.itemsize * size**2 * axis.count


class CubeFile:
    """The planes of an open file, whose axes are RA, Dec, frequency and Stokes. `finish` makes it a FITS file."""

    def __init__(self, file: BinaryIO, grid: imaging.Grid, observation: imaging.Observation, axis: Axis) -> None:
        self._file, self._grid, self._axis = file, grid, axis
        self._observation = replace(
            observation, frequency=float(axis.frequency[0]), bandwidth=axis.step, spectral_frame=SPECSYS[axis.frame]
        )
        self._start = len(self._header(imaging.Beam(1.0, 1.0)))

    def write(self, plane: int, pixels: np.ndarray) -> None:
        self._seek(plane)
        self._file.write(np.ascontiguousarray(pixels, _PIXEL).data)

    def read(self, plane: int) -> np.ndarray:
        return self._values(plane, 0, self._grid.size**2).reshape(self._grid.shape)

    def spectrum(self, pixel: int) -> np.ndarray:
        """Read all the planes at a flat index."""
        return np.concatenate([self._values(plane, pixel, 1) for plane in range(self._axis.count)])

    def finish(self, beam: imaging.Beam) -> None:
        self._file.write(bytes(-self._seek(self._axis.count) % _BLOCK))
        self._file.seek(0)
        self._file.write(self._header(beam))

    def _values(self, plane: int, first: int, count: int) -> np.ndarray:
        self._seek(plane, first)
        return np.frombuffer(self._file.read(count * _PIXEL.itemsize), _PIXEL).astype(np.float32)

    def _seek(self, plane: int, pixel: int = 0) -> int:
        return self._file.seek(self._start + _PIXEL.itemsize * (plane * self._grid.size**2 + pixel))

    def _header(self, beam: imaging.Beam) -> bytes:
        from astropy.io import fits

        axis, size = self._axis, self._grid.size
        cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 4, "NAXIS1": size, "NAXIS2": size, "NAXIS3": axis.count}
        describe(header := fits.Header(cards | {"NAXIS4": 1}), self._grid, self._observation, beam, "Jy/beam")
        if axis.rest:
            header["RESTFRQ"] = axis.rest
        if axis.frame in _RADIO_VELOCITY:
            header["VELREF"] = _RADIO_VELOCITY[axis.frame]
        return header.tostring().encode("ascii")
