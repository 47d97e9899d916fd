"""The report's images: before and after on one scale, the errors, and the pointings of a mosaic."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from selfcal.report import style
from selfcal.report.content import Image, Pointings
from selfcal.report.image_plots import LINEAR, SIDE, brightness_scale, draw_sky, knee_of
from selfcal.report.labels import angle_unit, number

_MOST_PIXELS, _FEWEST_PIXELS = 640, 96
_EMISSION = 7.0  # times the rms
_BORDER = 1.3
_SMOOTH_PIXELS = 160
_MOST_LABELS = 60


def side_by_side() -> tuple[Figure, Axes, Axes]:
    """Two square axes across the page, each with room for a colour bar."""
    figure = style.sheet(790, SIDE + 62)
    return figure, figure.place(50, 40, SIDE, SIDE), figure.place(440, 40, SIDE, SIDE)


def before_and_after(before: Image, after: Image, unit: str) -> Figure:
    """Both images, cropped to where `after` has emission, with the same colours for the same brightness."""
    figure, left, right = side_by_side()
    norm, ticks = brightness_scale(max(float(np.nan_to_num(each.pixels).max()) for each in (before, after)), after.rms)
    for ax, image, name in ((left, before, "Before"), (right, after, "After")):
        title = f"{name}: peak {number(image.peak)}, rms {number(image.rms)} {unit}"
        drawn = cropped(ax, image, extent_of(after), norm, title)
    style.colour_bar(right, drawn, unit, ticks)
    return figure


def errors(image: Image, unit: str) -> Figure | None:
    """The errors of an image, and the image over them, cropped as in `before_and_after`."""
    if image.error is None or not (typical := float(np.median(image.error))) > 0:
        return None
    figure, left, right = side_by_side()
    worst, ratio = float(image.error.max()), image.pixels / np.maximum(image.error, 1e-5 * typical)
    title = f"Error: {number(typical)} {unit}, and up to {number(worst)}"
    norm, ticks = (
        brightness_scale(worst, typical) if worst > 10 * typical else (Normalize(0, max(worst, 2 * typical)), None)
    )
    norm.vmin = 0
    drawn = cropped(left, replace(image, pixels=image.error, rms=0.0), extent_of(image), norm, title)
    style.colour_bar(left, drawn, unit, ticks)
    norm, ticks = brightness_scale(np.nanmax(ratio), 1.0)
    drawn = cropped(right, replace(image, pixels=ratio, rms=1.0), extent_of(image), norm, "Image over its error")
    style.colour_bar(right, drawn, "sigma", ticks)
    return figure


def pointings(mosaic: Pointings) -> Figure:
    """Each pointing's half-power circle over the sensitivity, with the number of its field if there is room."""
    figure = style.sheet(790, SIDE + 62)
    ax = figure.place(50, 40, SIDE, SIDE)
    edge, step = len(mosaic.response) / 2 * mosaic.pixel, -(-len(mosaic.response) // _SMOOTH_PIXELS)
    east, north, radius = mosaic.circles.T / angle_unit(edge)[0]
    places = dict(zip(mosaic.fields, zip(east, north, strict=True), strict=True))
    response, title = (
        mosaic.response[step // 2 :: step, step // 2 :: step],
        f"{len(places)} pointing{'s' * (len(places) > 1)}",
    )
    style.colour_bar(
        ax, draw_sky(ax, response, edge, edge, title=title, norm=Normalize(0, 1), cmap="viridis"), "sensitivity"
    )
    circles = EllipseCollection(
        2 * radius, 2 * radius, 0, units="xy", offsets=np.c_[east, north], offset_transform=ax.transData
    )
    circles.set(facecolor="none", edgecolor=style.WHITE)
    ax.add_collection(circles, autolim=False)
    for field, (x, y) in places.items() if len(places) <= _MOST_LABELS else ():
        ax.text(x, y, str(field), ha="center", va="center", size=style.SMALL)
    return figure


def extent_of(image: Image) -> float:
    """Give the radians from the centre that hold the emission."""
    pixels, middle = np.nan_to_num(image.pixels), np.array(image.pixels.shape) // 2
    places = np.argwhere(pixels > _EMISSION / LINEAR * knee_of(float(pixels.max()), image.rms))
    reach = np.abs(places - middle).max() if places.size else middle.max()
    return max(_BORDER * reach, _FEWEST_PIXELS / 2) * image.pixel


def cropped(ax: Axes, image: Image, extent: float, norm: Normalize, title: str) -> AxesImage:
    y, x = np.array(image.pixels.shape) // 2
    half = max(min(round(extent / image.pixel), x, y), 1)
    step = -(-2 * half // _MOST_PIXELS)
    half -= half % step
    blocks = np.nan_to_num(image.pixels[y - half : y + half, x - half : x + half]).reshape(
        2 * half // step, step, -1, step
    )
    # Averaging would dim the point sources, and taking each block's maximum would brighten the noise.
    brightest = blocks.max(axis=(1, 3))
    shown = np.where(brightest > _EMISSION * image.rms, brightest, blocks[:, 0, :, 0])
    edges = (half + 0.5) * image.pixel, (half - 0.5) * image.pixel
    drawn = draw_sky(ax, shown, *edges, title=title, norm=norm, beam=image.beam)
    drawn.set_interpolation("none")  # the page then holds each pixel as it is
    return drawn
