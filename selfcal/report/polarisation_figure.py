"""The report's figure of linear polarisation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from selfcal.report import style
from selfcal.report.content import Image, Vectors
from selfcal.report.image_plots import brightness_scale
from selfcal.report.labels import number
from selfcal.report.sky_figures import cropped, extent_of, side_by_side

_MOST_ACROSS = 45  # vectors


def polarisation(image: Image, vectors: Vectors, unit: str) -> Figure:
    """The electric vectors over Stokes I, longer where they are brighter, and beside them the polarised intensity."""
    (figure, left, right), extent = side_by_side(), extent_of(image)
    norm, ticks = brightness_scale(image.peak, image.rms)
    drawn = cropped(left, image, extent, norm, "Electric vectors over Stokes I")
    drawn.set_cmap("Greys")
    drawn.set_alpha(0.6)
    style.colour_bar(left, drawn, unit, ticks)
    for outline in left.patches:
        outline.set_edgecolor("black")
    middle, size = len(image.pixels) // 2, image.pixel / sum(left.get_xlim())  # the limits differ by one pixel
    across = (left.get_xlim()[0] - left.get_xlim()[1]) * size / image.pixel
    step = max(round(across / _MOST_ACROSS), round(image.beam[1] / image.pixel / 2) if image.beam else 1, 1)
    y, x = _on_a_lattice(np.where(np.isfinite(vectors.angle), vectors.intensity, 0), step)
    peak = float(vectors.intensity.max())
    place = np.column_stack([middle - x, y - middle]) * image.pixel / size
    half = 0.9 * step * image.pixel / size * (0.35 + 0.65 * np.sqrt(vectors.intensity[y, x] / max(peak, 1e-30)))
    along = half[:, None] * np.column_stack([np.sin(angle := np.radians(vectors.angle[y, x])), np.cos(angle)])
    left.add_collection(
        LineCollection(list(np.stack([place - along, place + along], axis=1)), color=style.VERMILION, lw=1),
        autolim=False,
    )
    norm, ticks = brightness_scale(peak, vectors.error)
    norm.vmin, title = 0, f"Polarised intensity: peak {number(peak)} {unit}"
    style.colour_bar(
        right,
        cropped(right, replace(image, pixels=vectors.intensity, rms=vectors.error), extent, norm, title),
        unit,
        ticks,
    )
    return figure


def _on_a_lattice(values: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows and columns of a lattice through the brightest pixel, where the values are not zero."""
    first = np.array(np.unravel_index(values.argmax(), values.shape)) % step
    y, x = np.nonzero(values[first[0] :: step, first[1] :: step])
    return first[0] + step * y, first[1] + step * x
