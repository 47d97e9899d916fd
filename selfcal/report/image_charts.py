"""The images before and after, on one scale."""

from __future__ import annotations

import math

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
    peak = peak if peak > 0 else 1.0
    knee = min(max(_LINEAR * np.nan_to_num(after.rms), _DEEPEST * peak), peak)
    low, high = math.asinh(-1), math.asinh(peak / knee)

    def share(values: np.ndarray | float) -> np.ndarray:
        return np.asarray((np.arcsinh(values / knee) - low) / (high - low))

    decades = 10.0 ** np.arange(math.ceil(math.log10(knee)), math.floor(math.log10(peak)) + 1)
    values = [0.0, *(value for value in decades if share(value) < 0.93), peak]
    ticks = [(float(share(value)), c.number(value)) for value in values]

    rows, columns = np.nonzero(np.nan_to_num(after.pixels) > _EMISSION / _LINEAR * knee)
    middle = np.array(after.pixels.shape) // 2
    reach = np.abs(np.stack([rows, columns], axis=1) - middle).max() if rows.size else middle.max()
    extent = max(_BORDER * reach, _FEWEST_PIXELS / 2) * after.pixel

    def chart(image: Image, name: str) -> Chart:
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
        marks = (
            []
            if image.beam is None
            else [beam_ellipse(image.beam[0] / size, image.beam[1] / size, image.beam[2], near)]
        )
        title = f"{name}: peak {c.number(image.peak)}, rms {c.number(image.rms)} {unit}"
        x_axis, y_axis = Axis(f"east ({angle})", near, -far), Axis(f"north ({angle})", -near, far)
        return Chart(
            title, x_axis, y_axis, marks, (270, 270), Raster(share(shown), c.INFERNO, ticks, unit), square=True
        )

    return chart(before, "Before"), chart(after, "After")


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
