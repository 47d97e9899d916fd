"""The images before and after, on one scale, and the errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from selfcal.report import chart as c
from selfcal.report.chart import Axis, Chart, Lines, Raster
from selfcal.report.content import Image
from selfcal.units import UNITS

_MOST_PIXELS = 640
_FEWEST_PIXELS = 96
_EMISSION = 7.0  # times the rms
_BORDER = 1.3
_LINEAR = 3.0  # times the rms: the scale is linear below this, and logarithmic above
_DEEPEST = 1e-5  # of the peak, for images without noise
_ANGLES = {"°": "deg", "arcmin": "arcmin", "arcsec": "arcsec", "mas": "mas", "µas": "uas"}  # label: unit, falling


def image_pair(before: Image, after: Image, unit: str) -> tuple[Chart, Chart]:
    """Both images, cropped to where `after` has emission, with the same colours for the same brightness."""
    peak = max(float(np.nan_to_num(image.pixels).max()) for image in (before, after))
    scale, extent = _Scale.up_to(peak, after.rms), _extent(after)

    def chart(image: Image, name: str) -> Chart:
        title = f"{name}: peak {c.number(image.peak)}, rms {c.number(image.rms)} {unit}"
        return _chart(title, image, extent, scale, unit)

    return chart(before, "Before"), chart(after, "After")


def error_pair(image: Image, unit: str) -> list[Chart]:
    """The errors of an image, and the image over them, cropped as in `image_pair`."""
    if image.error is None or not (typical := float(np.median(image.error))) > 0:
        return []
    errors = replace(image, pixels=image.error, rms=0.0)
    ratio = replace(image, pixels=image.pixels / np.maximum(image.error, _DEEPEST * typical), rms=1.0)
    title = f"Error: {c.number(typical)} {unit}, and up to {c.number(float(image.error.max()))}"
    return [
        _chart(title, errors, _extent(image), _Scale.up_to(max(float(image.error.max()), 3 * typical), typical), unit),
        _chart("Image over its error", ratio, _extent(image), _Scale.up_to(np.nanmax(ratio.pixels), 1.0), "sigma"),
    ]


@dataclass(frozen=True)
class _Scale:
    """From brightness to a share of the colours: linear below the `knee`, and logarithmic from there to the `peak`."""

    knee: float
    peak: float

    @classmethod
    def up_to(cls, peak: float, rms: float) -> _Scale:
        peak = peak if peak > 0 else 1.0
        return cls(min(max(_LINEAR * np.nan_to_num(rms), _DEEPEST * peak), peak), peak)

    def __call__(self, values: np.ndarray | float) -> np.ndarray:
        low, high = math.asinh(-1), math.asinh(self.peak / self.knee)
        return np.asarray((np.arcsinh(values / self.knee) - low) / (high - low))

    @property
    def ticks(self) -> list[tuple[float, str]]:
        decades = 10.0 ** np.arange(math.ceil(math.log10(self.knee)), math.floor(math.log10(self.peak)) + 1)
        values = [0.0, *(value for value in decades if self(value) < 0.93), self.peak]
        return [(float(self(value)), c.number(value)) for value in values]


def _extent(image: Image) -> float:
    """Give the radians from the centre that hold the emission."""
    pixels, middle = np.nan_to_num(image.pixels), np.array(image.pixels.shape) // 2
    places = np.argwhere(pixels > _EMISSION / _LINEAR * _Scale.up_to(float(pixels.max()), image.rms).knee)
    reach = np.abs(places - middle).max() if places.size else middle.max()
    return max(_BORDER * reach, _FEWEST_PIXELS / 2) * image.pixel


def _chart(title: str, image: Image, extent: float, scale: _Scale, unit: str) -> Chart:
    pixels, (y, x) = np.nan_to_num(image.pixels), np.array(image.pixels.shape) // 2
    half = max(min(round(extent / image.pixel), x, y), 1)
    step = -(-2 * half // _MOST_PIXELS)
    half -= half % step
    blocks = pixels[y - half : y + half, x - half : x + half].reshape(2 * half // step, step, -1, step)
    # Averaging would dim the point sources, and taking each block's maximum would brighten the noise.
    brightest = blocks.max(axis=(1, 3))
    shown = np.where(brightest > _EMISSION * image.rms, brightest, blocks[:, 0, :, 0])
    size, angle = angle_unit(half * image.pixel)
    near, far = (half + 0.5) * image.pixel / size, (half - 0.5) * image.pixel / size
    marks = [beam_ellipse(beam[0] / size, beam[1] / size, beam[2], near)] if (beam := image.beam) else []
    axes = Axis(f"east ({angle})", near, -far), Axis(f"north ({angle})", -near, far)
    return Chart(title, *axes, marks, (270, 270), Raster(scale(shown), c.INFERNO, scale.ticks, unit), square=True)


def angle_unit(extent: float) -> tuple[float, str]:
    """The largest unit that fits twice into `extent`, in radians, and its label."""
    sizes = [(UNITS["angle"][unit], label) for label, unit in _ANGLES.items()]
    return next((size for size in sizes if extent >= 2 * size[0]), sizes[-1])


def beam_ellipse(major: float, minor: float, angle: float, edge: float) -> Lines:
    """The half-power ellipse, in the lower left corner."""
    turn = np.linspace(0, 2 * np.pi, 33)
    north_east = (major * np.cos(turn) + 1j * minor * np.sin(turn)) / 2 * np.exp(1j * angle)
    corner = 0.92 * edge - major / 2
    east, north = corner + north_east.imag, north_east.real - corner
    return Lines(east[:-1], north[:-1], east[1:], north[1:], c.WHITE)
