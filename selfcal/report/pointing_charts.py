"""The pointings of a mosaic, over its sensitivity."""

from __future__ import annotations

import numpy as np

from selfcal.report import chart as c
from selfcal.report.chart import Axis, Chart, Lines, Raster, Text
from selfcal.report.content import Pointings
from selfcal.report.image_charts import angle_unit

_MOST_PIXELS = 160  # the response is smooth
_MOST_LABELS = 60
_MOST_SEGMENTS = 3000


def pointing_chart(pointings: Pointings) -> Chart:
    """Draw each pointing's half-power circle, with the number of its field if there is room."""
    count, step = len(pointings.response), -(-len(pointings.response) // _MOST_PIXELS)
    size, unit = angle_unit(count * pointings.pixel / 2)
    east, north, radius = pointings.circles.T / size
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 1 + int(np.clip(_MOST_SEGMENTS // len(east), 8, 36))))
    rims = (east + 1j * north)[:, None] + radius[:, None] * turn
    marks: list[Lines | Text] = [
        Lines(rims.real[:, :-1], rims.imag[:, :-1], rims.real[:, 1:], rims.imag[:, 1:], c.WHITE)
    ]
    places = dict(zip(pointings.fields, zip(east, north, strict=True), strict=True))
    if len(places) <= _MOST_LABELS:
        marks += [Text(x, y, str(field)) for field, (x, y) in places.items()]
    edge, ticks = count / 2 * pointings.pixel / size, [(share, c.number(share)) for share in (0, 0.25, 0.5, 0.75, 1)]
    raster = Raster(
        pointings.response[step // 2 :: step, step // 2 :: step].clip(0, 1), c.VIRIDIS, ticks, "sensitivity"
    )
    axes = Axis(f"east ({unit})", edge, -edge), Axis(f"north ({unit})", -edge, edge)
    return Chart(f"{len(places)} pointing{'s' * (len(places) > 1)}", *axes, marks, (270, 270), raster, square=True)
