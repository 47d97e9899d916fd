"""The result of imaging one field, and its files."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import imaging
from imaging.grid import ARCSECOND
from selfcal._paths import PathLike, as_path
from selfcal.gains.correction import Calibration
from selfcal.io import outputs
from selfcal.io.model_tables import append_response, append_tables
from selfcal.synthesis.model import ImageModel
from selfcal.synthesis.mosaic_model import MosaicModel
from selfcal.synthesis.polarised import Polarisation
from selfcal.synthesis.primary import Sensitivity
from selfcal.synthesis.showing import ShownImage

FILES: tuple[str, ...] = ("image.fits", "model.fits", "residual.fits", "psf.fits", "slope.fits", "spectral_index.fits")
FILES += ("image.pbcor.fits", "pb.fits", "spectral_index.pbcor.fits", "error.fits")
FILES += ("polarised_model.fits", "polarised_intensity.fits", "polarised_fraction.fits", "polarisation_angle.fits")
INDEX_SIGMA = 10.0  # a spectral index is given where the image is this many times its rms


@dataclass(frozen=True, eq=False, repr=False)
class Image(ShownImage):
    """A model of one field and what it leaves of the data. Arrays are [y, x], north up and east to the left.

    Attributes
    ----------
    model : ImageModel
        Its `pixels` are in Jy/pixel, and it can be solved against.
    beam : imaging.Beam
    observation : imaging.Observation
        The phase centre, frequency and the rest of the FITS header.
    noise_factor : float
        The thermal noise of this image over that of a naturally weighted one.
    mask : (size, size) bool, optional
        Where the deconvolution allowed flux.
    converged : bool
        Whether the deconvolution reached its threshold.
    iterations : int
    error : (size, size) float, optional
        After `run`: one standard deviation of each pixel of `restored`.
    polarisation : Polarisation, optional
        With ``stokes="IQUV"``: the other three planes, and their maps.
    """

    model: ImageModel
    beam: imaging.Beam
    observation: imaging.Observation
    noise_factor: float
    _residuals: np.ndarray = field(repr=False)
    _response: imaging.Response = field(repr=False)
    _calibration: Calibration | None = field(repr=False)
    mask: np.ndarray | None = None
    converged: bool = False
    iterations: int = 0
    error: np.ndarray | None = field(default=None, repr=False)
    polarisation: Polarisation | None = None
    _sensitivity: Sensitivity | None = field(default=None, repr=False)
    _least_rms: float = field(default=0.0, repr=False)
    _fitted: bool = field(default=False, repr=False)  # whether the model's sources were fitted under these gains

    def __post_init__(self) -> None:
        middle, half = self.observation.frequency, self.observation.bandwidth / 2
        if self.model._band is None:  # set in place, since a copy would lose the model's cached predictions
            object.__setattr__(self.model, "_band", (middle - half, middle + half))

    @property
    def grid(self) -> imaging.Grid:
        return self.model.grid

    @property
    def residual(self) -> np.ndarray:
        """The dirty image of the data minus the model, in Jy/beam."""
        return self._residuals[0]

    @cached_property
    def restored(self) -> np.ndarray:
        """The model convolved with the beam, plus the residual, in Jy/beam."""
        return self._restore()

    @property
    def _blank(self) -> np.ndarray:
        return np.full(self.grid.shape, np.nan, np.float32)

    def _restore(self) -> np.ndarray:
        return imaging.restore(self.grid, self.model.pixels, self.beam, self.residual)

    @property
    def primary_beam(self) -> np.ndarray | None:
        """The share of a source's flux that each pixel shows, or None if no beam is known."""
        return self._sensitivity.response if self._sensitivity else None

    @property
    def pbcor(self) -> np.ndarray | None:
        """The restored image over the primary beam, in Jy/beam, and NaN where the beam is under the limit."""
        return self._over_beam(self.restored)

    def _over_beam(self, planes: np.ndarray) -> np.ndarray | None:
        if (beam := self._sensitivity) is None:
            return None
        return np.divide(planes, beam.response, out=np.full(planes.shape, np.nan, np.float32), where=beam.trusted)

    @property
    def psf(self) -> np.ndarray:
        """The dirty image of a unit point at the centre."""
        middle = slice(self._response.radius - self.grid.size // 2, self._response.radius + self.grid.size // 2)
        return self._response.psf[0, middle, middle]

    @property
    def peak(self) -> float:
        """Of the restored image, in Jy/beam."""
        return self._extremes[1]

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        restored = self._restore()  # most images are asked for no more, and need not hold it
        return float(restored.min()), float(restored.max())

    @cached_property
    def rms(self) -> float:
        """Of the residual, from its median absolute value, in Jy/beam. After a joint fit it is at least thermal."""
        return max(imaging.robust_rms(self.residual), self._least_rms)

    @cached_property
    def spectral_index(self) -> np.ndarray | None:
        """With a slope: the exponent of frequency where the image is over ten times its rms, and NaN elsewhere."""
        if (slope := self._restored_slope()) is None:
            return None
        return np.divide(slope, self.restored, out=self._blank, where=self.restored > INDEX_SIGMA * self.rms)

    def _restored_slope(self) -> np.ndarray | None:
        if self.model.slope is None:
            return None
        polynomials = self._response.polynomials
        leftover = np.tensordot(polynomials[:, 1] @ polynomials, self._residuals, 1) if len(polynomials) > 1 else None
        return imaging.restore(self.grid, self.model.slope, self.beam, leftover)

    @property
    def _slope_noise(self) -> float:
        """The noise of the slope over that of the image."""
        if len(polynomials := self._response.polynomials) > 1:
            return float(np.linalg.norm(polynomials[:, 1]))
        return 12**0.5 * self.observation.frequency / self.observation.bandwidth

    @property
    def spectral_index_pbcor(self) -> np.ndarray | None:
        """The same for the sky itself. The primary beam narrows with frequency, which steepens every outer source."""
        if (beam := self._sensitivity) is None or (index := self.spectral_index) is None:
            return None
        return index - np.divide(beam.slope, beam.response, out=self._blank, where=beam.trusted)

    def _as_asked(self, beam: imaging.Beam | None, history: tuple[str, ...]) -> Image:
        """Give the image with the user's restoring beam, if there is one, and the call that made it."""
        return replace(self, beam=beam or self.beam, observation=replace(self.observation, history=history))

    def summary(self) -> dict[str, Any]:
        """Give the figures of the image as plain JSON values: fluxes in Jy or Jy/beam, the frequency in Hz."""
        return {
            "field": self.model.field.name,
            "size": int(self.grid.size),
            "scale_arcsec": self.grid.pixel / ARCSECOND,
            "frequency": self.observation.frequency,
            "beam_major_arcsec": self.beam.major / ARCSECOND,
            "beam_minor_arcsec": self.beam.minor / ARCSECOND,
            "beam_angle_deg": math.degrees(self.beam.position_angle),
            "peak": self.peak,
            "rms": self.rms,
            "model_flux": self.model.flux,
            "iterations": self.iterations,
            "converged": self.converged,
            "primary_beam": self._sensitivity.model if self._sensitivity else None,
        }

    def write(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write image, model, residual and psf.fits; with a slope also slope and spectral_index.fits.

        With a primary beam there are image.pbcor.fits, pb.fits and spectral_index.pbcor.fits too, and after `run`
        error.fits. With polarisation the images, residual and errors have four planes, and there are its maps.
        An earlier image of selfcal's is replaced only with `overwrite`. Each file appears once complete, and image.fits
        appears last.
        """
        folder = as_path(folder)
        for name in FILES:
            outputs.check(folder / name, outputs.IMAGE, overwrite=overwrite)
        files = self._files()
        for name in reversed(FILES):
            plane, unit = files.get(name, (None, ""))
            if plane is None:
                outputs.remove(folder / name, outputs.IMAGE)
                continue
            with outputs.writing(folder / name, outputs.IMAGE, overwrite=overwrite) as partial:
                beam = None if unit == "Jy/pixel" or name == "pb.fits" else self.beam
                imaging.write_fits(partial, plane, self.grid, self.observation, beam=beam, unit=unit)
                if name == "model.fits":
                    self._complete_model(partial)

    def _files(self) -> dict[str, tuple[np.ndarray | None, str]]:
        """Give the planes and the unit of each file."""
        files = {
            "image.fits": (self.restored, "Jy/beam"),
            "model.fits": (self.model.pixels, "Jy/pixel"),
            "residual.fits": (self.residual, "Jy/beam"),
            "psf.fits": (self.psf, "Jy/beam"),
            "slope.fits": (self.model.slope, "Jy/pixel"),
            "spectral_index.fits": (self.spectral_index, ""),
            "image.pbcor.fits": (self.pbcor, "Jy/beam"),
            "pb.fits": (self.primary_beam, ""),
            "spectral_index.pbcor.fits": (self.spectral_index_pbcor, ""),
            "error.fits": (self.error, "Jy/beam"),
        }
        if (planes := self.polarisation) is None:
            return files
        assert self.error is not None
        restored = np.vstack([self.restored[None], planes.restored])
        return files | {
            "image.fits": (restored, "Jy/beam"),
            "residual.fits": (np.vstack([self.residual[None], planes.residual]), "Jy/beam"),
            "error.fits": (np.vstack([self.error[None], planes.error]), "Jy/beam"),
            "image.pbcor.fits": (self._over_beam(restored), "Jy/beam"),
            "polarised_model.fits": (np.vstack([self.model.pixels[None], planes.model]), "Jy/pixel"),
            "polarised_intensity.fits": (planes.intensity, "Jy/beam"),
            "polarised_fraction.fits": (planes.fraction, ""),
            "polarisation_angle.fits": (planes.angle, "deg"),
        }

    def _complete_model(self, path: Path) -> None:
        """Add to the pixels what else is needed to predict the model."""
        if sky := self.model._beyond_pixels():
            append_tables(path, sky, self.model.pixels)
        if isinstance(self.model, MosaicModel):
            append_response(path, self.model.response)


class Images(list[Image]):
    """The images of several fields, each by itself. `mosaics` has one for each group of them that overlap."""

    def __init__(self, fields: Iterable[Image] = (), mosaics: Iterable[Image] = ()) -> None:
        super().__init__(fields)
        self.mosaics = list(mosaics)
