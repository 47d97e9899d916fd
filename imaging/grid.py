"""The pixels of an image, and their automatic choice."""

import logging
import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from imaging.errors import ImagingError

SPEED_OF_LIGHT = 299_792_458.0
ARCSECOND = math.pi / 648_000

MIN_SIZE = 32
MAX_SIZE = 8192
MAX_WIDTH = 2.0  # in direction cosines: from horizon to horizon

PIXELS_PER_FRINGE = 4  # on the longest baseline
AUTOMATIC_SIZES = (128, 256, 384, 512, 768, 1024, 1536, 2048)
FIELD_PER_PRIMARY_BEAM = 1.5  # in units of wavelength / diameter: out to about a quarter of the peak response
VLBI_PIXELS = 30_000  # a primary beam wider than this is not what limits the field
VLBI_SIZE = 512

# Name, size in arcseconds, and the least angle for which it is used.
UNITS = (("deg", 3600, 7200), ("arcmin", 60, 120), ("arcsec", 1, 0.1), ("mas", 1e-3, 1e-4), ("uas", 1e-6, 0))

log = logging.getLogger("imaging")


@dataclass(frozen=True)
class Grid:
    """A square image in the SIN projection about the phase centre.

    Images are indexed ``image[y, x]`` as in FITS, with north up and east to the left::

        l = (size / 2 - x) * pixel        m = (y - size / 2) * pixel

    Attributes
    ----------
    size : int
        Pixels on a side: even, from 32 to 8192.
    pixel : float
        Side of a pixel in radians.
    """

    size: int
    pixel: float

    def __post_init__(self) -> None:
        check_size(self.size)
        if not (math.isfinite(self.pixel) and self.pixel > 0):
            raise ImagingError(f"the pixel must be a positive angle, not {self.pixel}")
        if self.width > MAX_WIDTH * (1 + 1e-9):
            raise ImagingError(
                f"{self.size} pixels of {format_angle(self.pixel)} are wider than the sky: use fewer or smaller pixels"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def width(self) -> float:
        """Side of the image in radians."""
        return self.size * self.pixel

    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Direction cosines l (east), shaped (1, size), and m (north), shaped (size, 1)."""
        offset = (np.arange(self.size) - self.size // 2) * self.pixel
        return -offset[None, :], offset[:, None]

    def disc(self, radius: float, *, east: float = 0.0, north: float = 0.0) -> np.ndarray:
        """A mask of the pixels within `radius` of an offset from the phase centre, all in radians."""
        cosine_l, cosine_m = self.directions()
        return (cosine_l - east) ** 2 + (cosine_m - north) ** 2 <= radius**2


def check_size(size: int) -> None:
    """Refuse a number of pixels on a side that cannot be imaged."""
    if not isinstance(size, Integral) or size % 2 or not MIN_SIZE <= size <= MAX_SIZE:
        raise ImagingError(f"the image size must be an even number from {MIN_SIZE} to {MAX_SIZE} pixels, not {size}")


def choose_grid(
    longest_baseline: float, *, primary_beam: float | None = None, size: int | None = None, pixel: float | None = None
) -> Grid:
    """Choose whichever of the size and the pixel is not given.

    Four pixels span the finest fringe. The image spans 1.5 primary beams, in at most 2048 pixels. It has 512 pixels
    where the primary beam is unknown or, as in VLBI, far wider than any image.

    Parameters
    ----------
    longest_baseline : float
        The largest sqrt(u^2 + v^2) with data, in wavelengths.
    primary_beam : float, optional
        Wavelength over dish diameter, in radians.
    """
    if size is not None:
        check_size(size)
    if pixel is not None:
        Grid(size or MIN_SIZE, pixel)
        return Grid(size or _choose_size(pixel, primary_beam), pixel)
    if not (math.isfinite(longest_baseline) and longest_baseline > 0):
        raise ImagingError("every baseline has zero length, so there is nothing to image: check the UVW coordinates")
    pixel = _round_down(min(1 / (PIXELS_PER_FRINGE * longest_baseline), MAX_WIDTH / (size or AUTOMATIC_SIZES[0])))
    return Grid(size or _choose_size(pixel, primary_beam), pixel)


def format_angle(radians: float) -> str:
    """An angle in the unit that suits it, such as ``0.25 mas``."""
    arcseconds = radians / ARCSECOND
    name, unit = next(((name, unit) for name, unit, least in UNITS if abs(arcseconds) >= least), UNITS[-1][:2])
    return f"{arcseconds / unit:.3g} {name}"


def _choose_size(pixel: float, primary_beam: float | None) -> int:
    fitting = [size for size in AUTOMATIC_SIZES if size * pixel <= MAX_WIDTH] or [MIN_SIZE]
    if primary_beam is None or not 0 < primary_beam / pixel < VLBI_PIXELS:
        return min(VLBI_SIZE, fitting[-1])
    wanted = FIELD_PER_PRIMARY_BEAM * primary_beam / pixel
    size = next((size for size in fitting if size >= wanted), fitting[-1])
    if size * pixel < primary_beam and size == AUTOMATIC_SIZES[-1]:
        log.info("The image spans %.0f%% of the primary beam's width.", 100 * size * pixel / primary_beam)
    return size


def _round_down(angle: float) -> float:
    """Keep two digits of the angle in arcseconds, so that a user can type it."""
    unit = ARCSECOND * 10 ** (math.floor(math.log10(angle / ARCSECOND)) - 1)
    return math.floor(angle / unit) * unit
