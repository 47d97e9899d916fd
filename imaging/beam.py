"""The Gaussian fitted to the main lobe of the PSF, and restoring with it."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from imaging.convolution import Convolver, fast_period
from imaging.errors import ImagingError
from imaging.grid import Grid, format_angle

LOBE_LEVEL = 0.35  # of the peak: the fit uses the main lobe above this
LOBE_RADIUS = 96  # pixels searched for the main lobe
RESTORING_RADIUS = 2.5  # in major axes: the Gaussian has fallen to 3e-8 there
RESTORING_TILE = 512  # pixels: a large image is restored in tiles, which needs little memory and skips the empty ones
LOG_16 = math.log(16)  # a Gaussian is exp(-LOG_16 (r / FWHM)^2)


@dataclass(frozen=True)
class Beam:
    """An elliptical Gaussian of unit peak.

    Attributes
    ----------
    major, minor : float
        Full widths at half maximum, in radians.
    position_angle : float
        Of the major axis, in radians east of north.
    """

    major: float
    minor: float
    position_angle: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.minor <= self.major < math.inf:
            raise ImagingError(f"a beam needs 0 < minor <= major, not {self.minor} and {self.major}")

    def __str__(self) -> str:
        angle = math.degrees(self.position_angle)
        return f"{format_angle(self.major)} x {format_angle(self.minor)} at {angle:.0f} deg"

    @property
    def area(self) -> float:
        """Solid angle in steradians."""
        return math.pi * self.major * self.minor / LOG_16

    @property
    def covariance(self) -> np.ndarray:
        """The second moments east-east, east-north and north-north."""
        sine, cosine = math.sin(self.position_angle), math.cos(self.position_angle)
        along, across = np.array([sine * sine, sine * cosine, cosine * cosine]), np.array([1, 0, 1])
        return (self.major**2 * along + self.minor**2 * (across - along)) / (2 * LOG_16)

    def evaluate(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The response at offsets in radians."""
        sine, cosine = math.sin(self.position_angle), math.cos(self.position_angle)
        along, across = east * sine + north * cosine, east * cosine - north * sine
        return np.exp(-LOG_16 * ((along / self.major) ** 2 + (across / self.minor) ** 2))


def fit_beam(psf: np.ndarray, pixel: float) -> Beam:
    """Fit a Gaussian to the main lobe of a square PSF whose peak is at its centre; `pixel` is in radians.

    The logarithm is fitted, with weights that make this the least-squares fit of the values to first order. An axis
    that the data do not resolve is given a quarter of the PSF's width.
    """
    centre = len(psf) // 2
    if not psf[centre, centre] > 0:
        raise ImagingError("the PSF has no peak at its centre: no sample has any weight")
    radius = min(LOBE_RADIUS, centre - 1)
    window = slice(centre - radius, centre + radius + 1)
    patch = psf[window, window].astype(np.float64) / psf[centre, centre]
    y, x = np.nonzero(_main_lobe(patch))
    value = np.maximum(patch[y, x], 0.01)
    east, north = radius - x, y - radius
    design = np.stack([east**2, 2 * east * north, north**2], axis=1) * value[:, None]
    a, b, c = np.linalg.lstsq(design, -np.log(value) * value, rcond=None)[0]
    curvature, axes = np.linalg.eigh([[a, b], [b, c]])
    major, minor = np.sqrt(LOG_16 / np.maximum(curvature, LOG_16 / (len(psf) / 4) ** 2)) * pixel
    angle = (math.atan2(axes[0, 0], axes[1, 0]) + math.pi / 2) % math.pi - math.pi / 2
    return Beam(float(major), float(minor), angle)


def restore(grid: Grid, model: np.ndarray, beam: Beam, residual: np.ndarray | None = None) -> np.ndarray:
    """A model in Jy/pixel convolved with the beam, plus the residual image if given: (size, size) in Jy/beam."""
    radius = min(math.ceil(RESTORING_RADIUS * beam.major / grid.pixel), grid.size - 1)
    offset = np.arange(-radius, radius + 1) * grid.pixel
    pattern = beam.evaluate(-offset[None, :], offset[:, None])
    image = np.zeros(grid.shape) if residual is None else residual.astype(np.result_type(residual, pattern))
    side = min(grid.size, max(RESTORING_TILE, 8 * radius))
    convolve = Convolver(pattern, fast_period(min(side + 2 * radius, grid.size) + radius))
    for y, x in product(range(0, grid.size, side), repeat=2):
        bottom, left = max(y - radius, 0), max(x - radius, 0)
        if (part := model[bottom : y + side + radius, left : x + side + radius]).any():
            image[y : y + side, x : x + side] += convolve(part)[y - bottom :, x - left :][:side, :side]
    return image


def _main_lobe(patch: np.ndarray) -> np.ndarray:
    """The pixels above `LOBE_LEVEL` that can be reached from the centre downhill, and always its eight neighbours."""
    centre = len(patch) // 2
    lobe = np.zeros(patch.shape, bool)
    lobe[centre - 1 : centre + 2, centre - 1 : centre + 2] = True
    for reach in range(2, centre + 1):
        window = slice(centre - reach, centre + reach + 1)
        inside, value = lobe[window, window], patch[window, window]
        count = inside.sum()
        for turn in range(4):
            grown, level = np.rot90(inside, turn), np.rot90(value, turn)
            grown[1:] |= grown[:-1] & (level[1:] <= level[:-1]) & (level[1:] > LOBE_LEVEL)
        if inside.sum() == count:
            break
    return lobe
