"""The figures by which a VLBI image is judged: coverage, amplitudes, closure phases, contours and rival images."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from selfcal.report import chart as c
from selfcal.report.chart import Axis, Chart, Lines, Points, Raster
from selfcal.report.content import Image, JointFit, Picture, Triangle
from selfcal.report.image_charts import angle_unit, beam_ellipse

_WAVELENGTHS = ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1.0, ""))
_LOWEST_CONTOUR = 4.0  # times the rms
_MOST_CONTOURS = 13  # each twice the last
_MOST_PIXELS = 256
_SQUARE = (270.0, 270.0)


def vlbi_charts(fit: JointFit, image: Image, names: Sequence[str]) -> dict[str, list[Chart]]:
    """Give the charts of each part of the page."""
    return {
        "images": [contours(image, fit.error), _picture(fit.pictures[0])],
        "rivals": [_picture(each) for each in fit.pictures[1:]],
        "visibilities": _visibilities(fit),
        "closures": [_closure(each, names) for each in fit.triangles],
    }


def contours(image: Image, error: float) -> Chart:
    """Draw contours that double from a few times the rms or a larger error, and a dashed one at minus the lowest."""
    from contourpy import contour_generator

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
    tracer = contour_generator(east, north, pixels[np.ix_(y + steps, x + steps)], line_type="Separate")

    def lines(levels: np.ndarray, colour: str, *, dashed: bool) -> Lines:
        paths = [np.asarray(path) for level in levels for path in tracer.lines(level)]
        x0, y0, x1, y1 = np.vstack([np.zeros((0, 4)), *(np.hstack([path[:-1], path[1:]]) for path in paths)]).T
        return Lines(x0, y0, x1, y1, colour, 0.6, dashed)

    levels, edge = lowest * 2.0 ** np.arange(_MOST_CONTOURS + 1), (east[0] - east[-1]) / 2
    ellipse = beam_ellipse(beam[0] / size, beam[1] / size, beam[2], edge).ends + np.array([east.mean(), north.mean()])
    marks = [
        lines(levels, c.INK, dashed=False),
        lines(-levels[:1], c.VERMILION, dashed=True),
        Lines(ellipse[:, 0, 0], ellipse[:, 0, 1], ellipse[:, 1, 0], ellipse[:, 1, 1], c.BLUE),
    ]
    axes = Axis(f"east ({unit})", east[0], east[-1]), Axis(f"north ({unit})", north[0], north[-1])
    return Chart(f"Contours doubling from {c.number(1e3 * lowest)} mJy/beam", *axes, marks, _SQUARE, square=True)


def _picture(picture: Picture) -> Chart:
    size, unit = angle_unit(picture.half)
    edge, shares = picture.half / size, np.sqrt(np.maximum(picture.pixels, 0) / picture.pixels.max())
    ticks = [(math.sqrt(share), c.number(share)) for share in (0, 0.01, 0.1, 0.25, 0.5, 1)]
    axes = Axis(f"east ({unit})", edge, -edge), Axis(f"north ({unit})", -edge, edge)
    return Chart(picture.title, *axes, [], _SQUARE, Raster(shares, c.INFERNO, ticks, "of the peak"), square=True)


def _visibilities(fit: JointFit) -> list[Chart]:
    distance = np.hypot(*fit.uv.T)
    size, prefix = next(each for each in _WAVELENGTHS if distance.max() >= each[0] or each[0] == 1)
    (u, v), distance, edge = np.vstack([fit.uv, -fit.uv]).T / size, distance / size, 1.05 * distance.max() / size
    axes = Axis(f"u ({prefix}λ)", edge, -edge), Axis(f"v ({prefix}λ)", -edge, edge)
    marks = [
        Points(distance, np.abs(fit.data), c.BLUE, size=3.5, label="calibrated data"),
        Points(distance, np.abs(fit.model), c.VERMILION, "x", 2.5, label="model"),
    ]
    amplitude = Axis("amplitude (Jy)", 0, 1.05 * max(np.abs(fit.data).max(), np.abs(fit.model).max()))
    return [
        Chart("uv coverage", *axes, [Points(u, v, c.BLUE, size=2.0)], _SQUARE, square=True),
        Chart("Amplitudes", Axis(f"uv distance ({prefix}λ)", *c.padded(0, edge, 0.02)), amplitude, marks, (330, 250)),
    ]


def _closure(triangle: Triangle, names: Sequence[str]) -> Chart:
    """Each phase is drawn within half a turn of the model's mean."""
    middle = np.angle(np.exp(1j * triangle.model).sum())
    model = middle + np.angle(np.exp(1j * (triangle.model - middle)))
    data = np.degrees(model + np.angle(np.exp(1j * (triangle.data - model))))
    model, error, hours = np.degrees(model), np.degrees(np.minimum(triangle.error, np.pi / 2)), triangle.hours
    marks: list[Lines | Points] = [
        Lines(hours, data - error, hours, data + error, c.BLUE),
        Points(hours, data, c.BLUE, size=4.5, label="data"),
        Points(hours, model, c.VERMILION, "x", 4.5, label="model"),
    ]
    labels = c.short_names(names, max(triangle.antennas) + 1)
    limits = c.padded(min((data - error).min(), model.min()), max((data + error).max(), model.max()), 0.1)
    axes = Axis("hours from the start", *c.padded(hours.min(), hours.max())), Axis("closure phase (°)", *limits)
    return Chart(" \N{EN DASH} ".join(labels[each] for each in triangle.antennas), *axes, marks, (330, 130))
