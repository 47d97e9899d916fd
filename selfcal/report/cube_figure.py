"""The report's figure of a cube."""

from __future__ import annotations

from dataclasses import replace

from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from selfcal.report import style
from selfcal.report.content import Cube
from selfcal.report.image_plots import SIDE
from selfcal.report.sky_figures import cropped, extent_of


def spectrum_and_moment(cube: Cube, unit: str) -> Figure:
    """The spectrum of the pixel that stands out most, over the noise of each plane, and the zeroth moment."""
    figure = style.sheet(790, SIDE + 62)
    left, right = figure.place(60, 40, SIDE + 30, SIDE), figure.place(440, 40, SIDE, SIDE)
    left.fill_between(cube.place, -cube.rms, cube.rms, step="mid", color=style.PALE, lw=0)
    left.plot(
        cube.place, cube.spectrum, drawstyle="steps-mid", color=style.BLUE, lw=1.2, marker="." * (len(cube.rms) < 3)
    )
    left.locator_params(axis="x", nbins=5)
    style.caption(left, f"{cube.name}: the spectrum at the peak", cube.label, unit)
    norm = Normalize(float(cube.moment.pixels.min()), float(cube.moment.pixels.max()))
    extent = extent_of(replace(cube.moment, pixels=abs(cube.moment.pixels)))
    drawn = cropped(right, cube.moment, extent, norm, f"Moment 0, of {cube.summed} of {len(cube.rms)} planes")
    style.colour_bar(right, drawn, f"{unit} km/s")
    return figure
