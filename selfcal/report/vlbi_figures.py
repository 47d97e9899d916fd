"""The figures by which a VLBI image is judged: contours, the model and its rivals, coverage and amplitudes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from selfcal.report import style
from selfcal.report.content import Image, JointFit, Picture
from selfcal.report.image_plots import draw_beam, draw_sky, label_sky
from selfcal.report.labels import angle_unit, number, uv_unit
from selfcal.report.sky_figures import side_by_side

_LOWEST_CONTOUR = 4.0  # times the rms
_MOST_CONTOURS = 13  # each twice the last
_MOST_PIXELS = 256


def image_and_model(fit: JointFit, image: Image) -> Figure:
    """The contours of the restored image, beside the model."""
    figure, left, right = side_by_side()
    _contours(left, image, fit.error)
    _picture(right, fit.pictures[0])
    return figure


def rival_models(pictures: Sequence[Picture]) -> list[Figure]:
    """Other models, two to a figure."""
    figures = []
    for start in range(0, len(pictures), 2):
        figure, left, right = side_by_side()
        _picture(left, pictures[start])
        if start + 1 < len(pictures):
            _picture(right, pictures[start + 1])
        else:
            right.remove()
        figures.append(figure)
    return figures


def visibilities(fit: JointFit) -> Figure:
    """The uv coverage, and the amplitudes of data and model."""
    figure = style.sheet(790, 347)
    left, right = figure.place(50, 55, 270, 270), figure.place(445, 55, 330, 270)
    size, unit = uv_unit(np.hypot(*fit.uv.T).max())
    (u, v), distance = np.vstack([fit.uv, -fit.uv]).T / size, np.hypot(*fit.uv.T) / size
    edge = 1.05 * distance.max()
    style.points(left, u, v, style.BLUE, size=2.0)
    left.set(xlim=(edge, -edge), ylim=(-edge, edge))
    left.locator_params(nbins=5)
    style.caption(left, "uv coverage", f"u ({unit})", f"v ({unit})")
    data = style.points(right, distance, np.abs(fit.data), style.BLUE, size=3.5, label="calibrated data")
    model = style.points(right, distance, np.abs(fit.model), style.VERMILION, "x", 2.5, label="model")
    right.set(xlim=(-0.02 * edge, edge), ylim=(0, None))
    style.caption(right, "Amplitudes", f"uv distance ({unit})", "amplitude (Jy)")
    style.legend(right, [data, model])
    return figure


def _contours(ax: Axes, image: Image, error: float) -> None:
    """Draw contours that double from a few times the rms or a larger error, and a dashed one at minus the lowest."""
    pixels, middle = np.nan_to_num(image.pixels), len(image.pixels) // 2
    lowest = max(_LOWEST_CONTOUR * np.fmax(image.rms, error), image.peak / 2**_MOST_CONTOURS, np.finfo(float).tiny)
    lowest = min(lowest, image.peak / 4) if image.peak > 0 else lowest
    emission = np.argwhere(pixels >= min(2 * lowest, pixels.max()))
    beam = image.beam or (image.pixel, image.pixel, 0.0)
    half = min(math.ceil(0.6 * np.ptp(emission, axis=0).max() + 2 * beam[0] / image.pixel), middle - 1)
    y, x = np.clip((emission.min(axis=0) + emission.max(axis=0)) // 2, half, len(pixels) - 1 - half)
    steps = np.arange(-half, half + 1, -(-2 * half // _MOST_PIXELS))
    size, unit = angle_unit(half * image.pixel)
    east, north = (middle - x - steps) * image.pixel / size, (y - middle + steps) * image.pixel / size
    shown, levels = pixels[np.ix_(y + steps, x + steps)], lowest * 2.0 ** np.arange(_MOST_CONTOURS + 1)
    colours, dashes = [style.VERMILION] + [style.INK] * len(levels), ["--"] + ["-"] * len(levels)
    ax.contour(east, north, shown, [-lowest, *levels], colors=colours, linestyles=dashes, linewidths=0.6)
    ax.set(xlim=(east[0], east[-1]), ylim=(north[0], north[-1]), aspect="equal")
    draw_beam(ax, beam, size, style.BLUE)
    label_sky(ax, f"Contours doubling from {number(1e3 * lowest)} mJy/beam", unit)


def _picture(ax: Axes, picture: Picture) -> None:
    shares = np.maximum(picture.pixels, 0) / picture.pixels.max()
    drawn = draw_sky(ax, shares, picture.half, picture.half, title=picture.title, norm=PowerNorm(0.5, 0, 1))
    style.colour_bar(ax, drawn, "of the peak", [0, 0.01, 0.1, 0.25, 0.5, 1])
