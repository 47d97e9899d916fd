"""Checking the options of imaging, and turning them into the imager's settings."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

import imaging
from imaging.grid import MIN_SIZE, check_size, format_angle
from imaging.settings import METHODS, POSITIVITY
from imaging.weighting import SCHEMES
from selfcal import units
from selfcal.errors import DataError, SelfcalError, UsageError
from selfcal.gains.options import choose
from selfcal.io.masks import read_mask
from selfcal.options.declaring import first_given
from selfcal.options.images import Imaging

MOST_IMAGE_TERMS = 5  # single precision cannot tell more powers of the frequency apart
_OF_CLEAN = (
    *("deconvolver", "threshold", "threshold_sigma", "mask_sigma", "positivity", "iterations"),
    *("slope", "terms", "fit_sources", "outliers"),
)
SIGMA_INSIDE_A_MASK = 3.0  # a user's mask has few pixels, so fewer noise peaks to guard against


@dataclass(frozen=True, kw_only=True, eq=False)
class ImagingOptions(Imaging):
    """The imaging options, checked."""

    def __post_init__(self) -> None:
        for name, choices in (("weighting", SCHEMES), ("deconvolver", METHODS), ("positivity", POSITIVITY)):
            object.__setattr__(self, name, choose(getattr(self, name), choices, f"--{name}"))
        for name, method in (("scales", "multiscale"), ("resolution", "nonnegative")):
            if getattr(self, name) is not None and self.deconvolver != method:
                raise UsageError(f"--{name} has no effect on {self.deconvolver}. Add --deconvolver {method}.")
        if self.weighting != "briggs" and self.briggs != Imaging.briggs:
            raise UsageError(f"--briggs has no effect on {self.weighting} weighting. Drop it, or --weighting.")
        if self.terms is not None and not (isinstance(self.terms, Integral) and 1 <= self.terms <= MOST_IMAGE_TERMS):
            raise UsageError(f"--terms {self.terms} is out of range. Give a whole number from 1 to {MOST_IMAGE_TERMS}.")
        if self.slope and self.terms == 1:
            raise UsageError("--slope needs two spectral terms. Leave out --slope or --terms 1.")
        if self.fit_sources and (self.positivity == "strict" or self.deconvolver == "nonnegative"):
            raise UsageError("A source between pixels has negative ones beside it. Drop --fit-sources, or allow those.")
        with reported_as(UsageError):
            if self.size is not None:
                check_size(self.size)
            if self.pixel is not None:
                imaging.Grid(self.size or MIN_SIZE, self.pixel)
            self.weights(), self.deconvolution(1.0), self._discs(), self.restoring_beam()

    @property
    def pixel(self) -> float | None:
        """`scale` in radians."""
        return _angle(self.scale, "--scale")

    @property
    def least_terms(self) -> int:
        """The spectral terms that every image has."""
        return self.terms or 1 + self.slope

    @property
    def fits_sources(self) -> bool:
        automatic = self.deconvolver == "auto" and self.positivity != "strict"
        return automatic if self.fit_sources is None else self.fit_sources

    @property
    def seeks_outliers(self) -> bool:
        automatic = self.mask is None and self.deconvolver != "nonnegative"
        return automatic if self.outliers is None else self.outliers

    @property
    def steering(self) -> str:
        """The flag of an option that steers CLEAN, and so rules out a fit of positive components; or nothing."""
        return first_given(self, _OF_CLEAN)

    def restoring_beam(self) -> imaging.Beam | None:
        if self.beam is None or isinstance(self.beam, imaging.Beam):
            return self.beam
        words = self.beam.split(",") if isinstance(self.beam, str) else self.beam if np.ndim(self.beam) else [self.beam]
        angles = [_length(each, "--beam") for each in words]
        if len(angles) not in (1, 3):
            raise UsageError("--beam takes one width, or two widths and an angle, as in 2arcsec,1arcsec,30deg.")
        return imaging.Beam(*(angles * 2 if len(angles) == 1 else angles))

    def check_beam(self, grid: imaging.Grid) -> None:
        if (beam := self.restoring_beam()) and not 2 * grid.pixel <= beam.minor <= beam.major <= grid.width / 4:
            raise UsageError(
                f"--beam {beam} must be from two pixels to a quarter of the image, which has {grid.size} pixels of "
                f"{format_angle(grid.pixel)}. Give another --scale or --size."
            )

    def weights(self) -> imaging.Weighting:
        return imaging.Weighting(scheme=self.weighting, robust=self.briggs, taper=_angle(self.taper, "--taper"))

    def deconvolution(self, pixel: float) -> imaging.Deconvolution:
        """Give the settings for pixels of this many radians."""
        mask_sigma = self.mask_sigma
        if mask_sigma is None and self.mask is not None:
            mask_sigma = 0.0 if self.deconvolver == "nonnegative" else SIGMA_INSIDE_A_MASK
        resolution = _angle(self.resolution, "--resolution")
        scales = self.scales.split(",") if isinstance(self.scales, str) else self.scales
        return imaging.Deconvolution(
            method=self.deconvolver,
            threshold=0.0 if self.threshold is None else units.quantity(self.threshold, "flux", "--threshold"),
            threshold_sigma=self.threshold_sigma,
            mask_sigma=imaging.Deconvolution.mask_sigma if mask_sigma is None else mask_sigma,
            positivity=self.positivity,
            max_iterations=self.iterations,
            scales=None if scales is None else tuple(_length(scale, "--scales") / pixel for scale in scales),
            resolution=None if resolution is None else resolution / pixel,
            smoothness=self.smoothness,
        )

    def support(self, grid: imaging.Grid, observation: imaging.Observation) -> np.ndarray | None:
        """Give `mask` on a grid, (size, size) bool."""
        if self.mask is None:
            return None
        if discs := self._discs():
            mask = np.logical_or.reduce([grid.disc(radius, east=east, north=north) for radius, east, north in discs])
        elif isinstance(self.mask, str | os.PathLike):
            with reported_as(DataError):
                mask = read_mask(self.mask, grid, observation)
        elif (mask := np.abs(np.asarray(self.mask, dtype=float)) > 0).shape != grid.shape:
            raise UsageError(f"The mask has shape {mask.shape} and the image {grid.shape}. Give the matching size.")
        if not mask.any():
            raise DataError("The mask covers no pixel of the image. Check its position, --size and --scale.")
        return mask

    def settings(self) -> dict[str, Any]:
        """Give the options as plain JSON values. An array mask is only mentioned."""

        def plain(value: Any) -> Any:
            if value is None or isinstance(value, bool | int | float | str):
                return value
            return "an array" if np.ndim(value) == 2 else units.as_text(value)

        return {name: plain(value) for name, value in vars(self).items()}

    def _discs(self) -> list[tuple[float, float, float]]:
        """Read `mask` as (radius, east, north) in radians, or give nothing if it is a file or an array."""
        if hasattr(self.mask, "unit") and np.ndim(self.mask) == 0:
            return [(_length(self.mask, "--mask"), 0.0, 0.0)]
        if not isinstance(self.mask, str | os.PathLike) or os.path.exists(self.mask):
            return []
        discs = [part.split(",") for part in os.fspath(self.mask).split(";")]
        if not all(len(disc) in (1, 3) and all(map(units.split, disc)) for disc in discs):
            raise UsageError(
                f"--mask {self.mask} is neither a file nor a disc. "
                "Give an image, a region file, or RADIUS[,EAST,NORTH] as in 20arcsec,1arcmin,-30arcsec."
            )
        values = [[_length(word, "--mask") for word in (*disc, "0", "0")[:3]] for disc in discs]
        if any(radius <= 0 for radius, _, _ in values):
            raise UsageError(f"--mask {self.mask} has a radius that is not positive. Put the radius first.")
        return [(radius, east, north) for radius, east, north in values]


@contextmanager
def reported_as(kind: type[SelfcalError]) -> Iterator[None]:
    """Turn the errors of the `imaging` package into selfcal's own."""
    try:
        yield
    except imaging.ImagingError as error:
        message = str(error)
        raise kind(f"{message[0].upper()}{message[1:]}.") from error


def _angle(value: Any, option: str) -> float | None:
    return None if value is None else units.quantity(value, "angle", option)


def _length(value: Any, option: str) -> float:
    """An angle in a list, where zero needs no unit."""
    return 0.0 if units.split(str(value)) == (0, "") else units.quantity(value, "angle", option)
