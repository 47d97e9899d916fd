"""Images of the sky, with east to the left."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from numpy.typing import ArrayLike

from selfcal.errors import UsageError
from selfcal.report import style
from selfcal.report.labels import angle_unit

SIDE = 270.0
LINEAR = 3.0  # times the rms: the scale is linear below this, and logarithmic above
_DEEPEST = 1e-5  # of the peak, for images without noise


def plot_image(image: Any, ax: Axes | None = None, *, plane: ArrayLike | None = None, unit: str = "Jy/beam") -> Axes:
    """Draw an image against the offsets east and north of the phase centre, with a colour bar and the beam.

    Parameters
    ----------
    image : Image
        From `selfcal.image` or `selfcal.run`.
    ax : matplotlib.axes.Axes, optional
        As for `plot_ladder`.
    plane : (size, size) float, optional
        Another array on its grid, such as ``image.residual``, to draw in place of the restored image.
    unit : str
        Of the colour bar. In Jy/beam the colours are linear near the noise and logarithmic above it; in any other
        unit they are linear.
    """
    pixels, count = np.asarray(image.restored if plane is None else plane, float), image.grid.size
    if pixels.shape != (count, count):
        raise UsageError(f"The plane is {pixels.shape}, but the image has {count} by {count} pixels.")
    axes = style.new_axes(SIDE, SIDE, right=75, bottom=40) if ax is None else ax
    finite = pixels[np.isfinite(pixels)]
    norm, ticks = brightness_scale(finite.max(initial=0), image.rms, finite.min(initial=0))
    linear = unit != "Jy/beam" or len(ticks) < 4
    edges = (count // 2 + 0.5) * image.grid.pixel, (count // 2 - 0.5) * image.grid.pixel
    beam = image.beam and (image.beam.major, image.beam.minor, image.beam.position_angle)
    drawn = draw_sky(axes, pixels, *edges, norm=None if linear else norm, beam=beam)
    style.colour_bar(axes, drawn, unit, None if linear else ticks)
    return axes


def knee_of(peak: float, rms: float) -> float:
    """The brightness at which the colours turn from linear to logarithmic."""
    peak = peak if peak > 0 else 1.0
    return float(min(max(LINEAR * np.nan_to_num(rms), _DEEPEST * peak), peak))


def brightness_scale(peak: float, rms: float, lowest: float = 0.0) -> tuple[Normalize, list[float]]:
    """Colours that show both the noise and the peak, and the values to mark on their bar."""
    knee, peak = knee_of(peak, rms), peak if peak > 0 else 1.0
    norm = AsinhNorm(knee, min(-knee, lowest), peak)
    decades = 10.0 ** np.arange(math.ceil(math.log10(knee)), math.floor(math.log10(peak)) + 1)
    below = [-value for value in decades[::-1] if -value > lowest]
    return norm, [*below, 0.0, *(value for value in decades if norm(value) < 0.93), peak]


def draw_sky(
    ax: Axes,
    pixels: np.ndarray,
    near: float,
    far: float,
    *,
    title: str = "",
    norm: Normalize | None = None,
    cmap: str = "inferno",
    beam: Sequence[float] | None = None,
) -> AxesImage:
    """Draw pixels whose east and south edges are `near` radians from the centre, and whose others are `far`."""
    size, unit = angle_unit((near + far) / 2)
    extent = near / size, -far / size, -near / size, far / size
    drawn = ax.imshow(pixels, cmap, norm, aspect="equal", origin="lower", extent=extent)
    label_sky(ax, title, unit)
    if beam:
        draw_beam(ax, beam, size, style.WHITE)
    return drawn


def label_sky(ax: Axes, title: str, unit: str) -> None:
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    style.caption(ax, title, f"east ({unit})", f"north ({unit})")


def draw_beam(ax: Axes, beam: Sequence[float], size: float, colour: str) -> None:
    """Put the half-power ellipse of (major, minor, position angle) in the lower left corner, in units of `size`."""
    major, minor, (east, west), south = beam[0] / size, beam[1] / size, ax.get_xlim(), ax.get_ylim()[0]
    inset = 0.04 * (east - west) + major / 2
    ellipse = Ellipse((east - inset, south + inset), minor, major, angle=-math.degrees(beam[2]), ec=colour, fill=False)
    ax.add_artist(ellipse)
