"""Draw a chart as inline SVG. Importing and laying out with matplotlib would take longer than a small calibration."""

from __future__ import annotations

import base64
import struct
import zlib
from collections.abc import Iterator, Sequence
from html import escape

import numpy as np

from selfcal.report.chart import FONT, INK, Axis, Chart, Lines, Points, Raster, Text, round_numbers

_LETTER = 0.58 * FONT  # the mean width of a character
_TICK = 3.0
_TITLE = 22.0
_BAR = 9.0
_SMOOTH_PIXELS = 460
_ANCHORS = {"left": "start", "center": "middle", "right": "end"}


def to_svg(chart: Chart) -> str:
    """One ``<svg>`` element, in which all text is escaped."""
    width, height = chart.size
    x_ticks, y_ticks = (round_numbers(a.start, a.end) if a.ticks is None else a.ticks for a in (chart.x, chart.y))
    tick_room = _LETTER * max((len(text) for _, text in y_ticks), default=0)
    left = 8 + tick_room + 18 * bool(chart.y.label)
    below = 8 + 14 * bool(x_ticks) + 14 * bool(chart.x.label)

    def across(values: object) -> np.ndarray:
        return width * _share(values, chart.x)

    def up(values: object) -> np.ndarray:
        return height * (1 - _share(values, chart.y))

    parts = [_text(0, -_TITLE / 2, chart.title, "left", FONT + 1)]
    right = 10.0
    if chart.raster is not None:
        parts.append(_image(_levels(chart.raster), chart.raster.palette, 0, width, height))
        right = 34 + _BAR + _LETTER * max((len(text) for _, text in chart.raster.ticks), default=0)
        parts += _colour_bar(chart.raster, width + 8, height, width + right - 8)
    for mark in chart.marks:
        if isinstance(mark, Points):
            parts.append(_points(mark, across(mark.x), up(mark.y)))
        elif isinstance(mark, Lines):
            parts.append(_lines(mark, across(mark.ends[..., 0]), up(mark.ends[..., 1])))
        else:
            parts.append(_text(across(mark.x), up(mark.y), mark.text, mark.align, mark.size, mark.angle, mark.colour))

    outline = f"M0 0H{width}V{height}H0Z" if chart.frame else ""
    for value, text in x_ticks:
        outline += f"M{across(value):.1f} {height}v{_TICK}"
        parts.append(_text(across(value), height + 11, text, size=FONT - 1))
    for value, text in y_ticks:
        outline += f"M0 {up(value):.1f}h{-_TICK}"
        parts.append(_text(-_TICK - 2, up(value), text, "right", FONT - 1))
    parts.append(f'<path d="{outline}" fill="none" stroke="{INK}" stroke-width="0.6"/>')
    parts += [
        _text(width / 2, height + below - 11, chart.x.label),
        _text(8 - left, height / 2, chart.y.label, angle=90),
    ]
    legend = list(_legend(chart, height + below + 4))
    box = f"{-left:.0f} {-_TITLE} {left + width + right:.0f} {_TITLE + height + below + 14 * bool(legend):.0f}"
    return f'<svg viewBox="{box}" role="img" aria-label="{escape(chart.title)}">{"".join(parts + legend)}</svg>'


def _share(values: object, axis: Axis) -> np.ndarray:
    return (np.asarray(values, float) - axis.start) / (axis.end - axis.start)


def _text(
    x: float | np.ndarray,
    y: float | np.ndarray,
    text: str,
    align: str = "center",
    size: float = FONT,
    angle: float = 0,
    colour: str = INK,
) -> str:
    turn = f' transform="rotate({-angle:.1f} {x:.1f} {y:.1f})"' if angle else ""
    style = f'font-size="{size:.1f}" text-anchor="{_ANCHORS[align]}" fill="{colour}"{turn}'
    return f'<text x="{x:.1f}" y="{y:.1f}" dy="0.35em" {style}>{escape(text)}</text>' if text else ""


def _points(mark: Points, x: np.ndarray, y: np.ndarray) -> str:
    """One path for all the markers, in tenths of a point, since integers are shortest and quickest to print."""
    size = round(10 * mark.size)
    half = size // 2
    dot = mark.edge is None and mark.marker in "os"  # the cap of a line of no length
    outline = (
        "h0"
        if dot
        else {
            "o": f"m{-half} 0a{half} {half} 0 1 0 {2 * half} 0a{half} {half} 0 1 0 {-2 * half} 0",
            "s": f"m{-half} {-half}h{size}v{size}h{-size}z",
            "^": f"m0 {-half}l{half} {size}h{-size}z",
            "x": f"m{-half} {-half}l{size} {size}m0 {-size}l{-size} {size}",
        }[mark.marker]
    )
    places = np.rint(10 * np.column_stack([x, y])).astype(int)
    path = f"M%d %d{outline}" * len(places) % tuple(places.ravel().tolist())
    cap = "square" if mark.marker == "s" else "round"
    style = f'stroke="{mark.edge or mark.colour}" stroke-width="{size if dot else 9}" stroke-linecap="{cap}"'
    return f'<path transform="scale(0.1)" d="{path}" fill="{mark.colour}" {style}/>' if path else ""


def _lines(mark: Lines, x: np.ndarray, y: np.ndarray) -> str:
    path = "M%.1f %.1fL%.1f %.1f" * len(x) % tuple(np.stack([x, y], axis=-1).ravel().tolist())
    dashes = f' stroke-dasharray="{3.7 * mark.width:.1f} {1.6 * mark.width:.1f}"' if mark.dashed else ""
    return f'<path d="{path}" stroke="{mark.colour}" stroke-width="{mark.width}"{dashes}/>' if path else ""


def _legend(chart: Chart, y: float) -> Iterator[str]:
    x = 0.0
    for mark in chart.marks:
        if isinstance(mark, Text) or not mark.in_legend:
            continue
        if isinstance(mark, Points):
            yield _points(mark.sample(), np.array([x + 10]), np.array([y]))
        else:
            yield _lines(mark.sample(), np.array([[x, x + 14]]), np.array([[y, y]]))
        yield _text(x + 17, y, mark.label, "left", FONT - 1)
        x += 24 + 0.85 * _LETTER * len(mark.label)


def _colour_bar(raster: Raster, x: float, height: float, label_x: float) -> Iterator[str]:
    yield _image(_banded(np.linspace(0, 1, 256)[:, None], raster.bands), raster.palette, x, _BAR, height)
    for share, text in raster.ticks:
        yield _text(x + _BAR + 3, height * (1 - share), text, "left", FONT - 1)
    yield _text(label_x, height / 2, raster.label, angle=90)


def _levels(raster: Raster) -> np.ndarray:
    """The raster's shares, enlarged first if they are to become smooth contours."""
    shares = raster.shares
    if raster.bands:
        rows, columns = (
            np.maximum(1 - np.abs(np.linspace(0, n - 1, _SMOOTH_PIXELS)[:, None] - np.arange(n)), 0)
            for n in shares.shape
        )
        shares = rows @ shares @ columns.T
    return _banded(shares, raster.bands)


def _banded(shares: np.ndarray, bands: int) -> np.ndarray:
    return (np.clip(np.floor(shares * bands), 0, bands - 1) + 0.5) / bands if bands else shares


def _image(shares: np.ndarray, palette: Sequence[str], x: float, width: float, height: float) -> str:
    """An embedded PNG with a colour table."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in palette])
    table = [np.interp(np.linspace(0, 1, 256), np.linspace(0, 1, len(palette)), channel) for channel in anchors.T]
    lines = np.pad(np.rint(255 * np.clip(shares[::-1], 0, 1)).astype(np.uint8), ((0, 0), (1, 0)))  # filter type 0
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", shares.shape[1], shares.shape[0], 8, 3, 0, 0, 0),
        b"PLTE" + np.rint(table).T.astype(np.uint8).tobytes(),
        b"IDAT" + zlib.compress(lines.tobytes(), 3),
        b"IEND",
    )
    body = b"".join(struct.pack(">I", len(part) - 4) + part + struct.pack(">I", zlib.crc32(part)) for part in chunks)
    source = "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + body).decode()
    return f'<image x="{x}" width="{width}" height="{height}" preserveAspectRatio="none" href="{source}"/>'
