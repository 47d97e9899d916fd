"""An image that is read back from the files that `image` or `run` wrote."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import imaging
from imaging.fits import was_written_here
from selfcal._paths import PathLike, as_path
from selfcal.errors import DataError
from selfcal.io.fits_files import equatorial_frame, keyword, open_fits
from selfcal.io.model_tables import read_response, read_tables
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.parts import Parts
from selfcal.synthesis.polarised import Polarisation
from selfcal.synthesis.showing import ShownImage
from selfcal.visibilities import Field

_FILES = {
    "restored": "image.fits",
    "residual": "residual.fits",
    "psf": "psf.fits",
    "error": "error.fits",
    "pbcor": "image.pbcor.fits",
    "primary_beam": "pb.fits",
    "spectral_index": "spectral_index.fits",
}


@dataclass(frozen=True, eq=False, repr=False)
class StoredImage(ShownImage):
    """The arrays of an `Image`, each None if its file is absent, with the same `wcs`, `unit` and `plot`."""

    folder: Path
    beam: imaging.Beam
    observation: imaging.Observation
    pixel: float
    restored: np.ndarray
    residual: np.ndarray | None
    psf: np.ndarray | None
    error: np.ndarray | None
    pbcor: np.ndarray | None
    primary_beam: np.ndarray | None
    spectral_index: np.ndarray | None
    polarisation: Polarisation | None

    @property
    def grid(self) -> imaging.Grid:
        return imaging.Grid(len(self.restored), self.pixel)

    @property
    def peak(self) -> float:
        return float(self.restored.max())

    @property
    def rms(self) -> float:
        """Of the residual, from its median absolute value, in Jy/beam."""
        return imaging.robust_rms(self.restored if self.residual is None else self.residual)

    @cached_property
    def model(self) -> ImageModel | Path:
        """The model; or for a mosaic, whose beams only its data can give, the path of model.fits."""
        path, sky = self.folder / "model.fits", self.observation
        field = Field(sky.target, sky.right_ascension, sky.declination, sky.frame)
        with open_fits(path) as units:
            if read_response(units) is not None:
                return path
            if tables := read_tables(path, units, (-self.pixel, self.pixel)):
                return ImageModel.blank(self.grid, field, tables.frequency)._of(
                    Parts(tables.components, tables.sources)
                )
        return ImageModel.blank(self.grid, field, sky.frequency).with_pixels(_pixels(path))


def read_image(path: PathLike) -> StoredImage:
    """Read the images in a folder that `image` or `run` wrote, given the folder or its image.fits."""
    path = as_path(path)
    main = path / _FILES["restored"] if path.is_dir() else path
    if main.name != _FILES["restored"] or not was_written_here(main):
        raise DataError(f"{main} is no image.fits of selfcal's. Give the folder that image or run wrote for one field.")
    with open_fits(main) as units:
        header = units[0].header
        beam = imaging.Beam(*(math.radians(header[name]) for name in ("BMAJ", "BMIN", "BPA")))
        observation = imaging.Observation(
            right_ascension=math.radians(header["CRVAL1"]),
            declination=math.radians(header["CRVAL2"]),
            frequency=header["CRVAL3"],
            bandwidth=header["CDELT3"],
            frame=equatorial_frame(header),
            spectral_frame=header["SPECSYS"],
            target=str(keyword(header, "OBJECT", "")),
            telescope=str(keyword(header, "TELESCOP", "")),
        )
    paths = {name: main.with_name(file) for name, file in _FILES.items()}
    arrays: dict = {name: _pixels(each) if each.is_file() else None for name, each in paths.items()}
    arrays["polarisation"], further = (
        None,
        [*(paths[name] for name in ("restored", "error", "residual")), main.with_name("polarised_model.fits")],
    )
    if header["NAXIS4"] > 1 and all(each.is_file() for each in further):
        arrays["polarisation"] = Polarisation.of(
            [_pixels(each, slice(1, None)) for each in further], arrays["restored"], arrays["error"]
        )
    return StoredImage(main.parent, beam, observation, math.radians(header["CDELT2"]), **arrays)


def _pixels(path: Path, stokes: int | slice = 0) -> np.ndarray:
    with open_fits(path) as units:
        return np.array(units[0].data[stokes, 0], np.float32)
