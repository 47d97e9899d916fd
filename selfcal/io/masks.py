"""Masks on disk: FITS and CASA images, and regions drawn in CASA, CARTA or DS9."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import imaging
from imaging.fits import world_cards
from selfcal import units
from selfcal._files import PathLike
from selfcal._text import read_text
from selfcal.errors import DataError, first_line
from selfcal.io.casa_images import as_fits, is_casa_image
from selfcal.io.fits_files import FITS_MARK, GZIP_MARK, first_bytes, tolerating_old_cards

_CRTF = re.compile(r"([-+]?)\s*(ann\s+)?([a-z]+)\s*(\[[^=]*\])(.*)", re.IGNORECASE)
_CRTF_FRAME = re.compile(r"\bcoord\s*=\s*['\"]?(\w+)", re.IGNORECASE)
_CRTF_SIZES = {"circle": 1, "annulus": 2, "centerbox": 2, "rotbox": 2, "ellipse": 2}
"""How many lengths follow the centre of a shape."""
_WITHOUT_AREA = ("line", "vector", "text", "symbol", "point", "ruler", "compass", "projection")
_EDGE = 1e-3  # pixels by which a shape grows, so that pixels on its edge count as they do in CASA


def read_mask(path: PathLike, grid: imaging.Grid, observation: imaging.Observation) -> np.ndarray:
    """Give the pixels of `grid` that a file selects, (size, size) bool. The formats are told apart by content."""
    if is_casa_image(path):
        with as_fits(path) as copy:
            return imaging.read_mask(copy, grid, observation)
    if Path(path).is_dir():
        raise DataError(f"The mask {path} is a folder, but no CASA image. Give an image, or a CRTF or DS9 region file.")
    if first_bytes(path).startswith((FITS_MARK, GZIP_MARK)):
        return imaging.read_mask(path, grid, observation)
    text, cards = read_text(path), world_cards(grid, observation)
    crtf = re.search(r"^\s*#CRTF|^[^#\n]*\[\s*\[", text, re.IGNORECASE | re.MULTILINE)
    shapes = list(_crtf(text, path, cards) if crtf else _ds9(text, path, cards))
    if not shapes:
        raise DataError(f"The mask {path} has no region with an area. Give an image, or a CRTF or DS9 region file.")
    mask = np.full(grid.shape, not shapes[0][0])
    for include, shape in shapes:
        _draw(mask, shape, include)
    return mask


def _crtf(text: str, path: PathLike, cards: dict[str, Any]) -> Iterator[tuple[bool, Any]]:
    """Give each shape in pixels, and whether it adds to those before it or takes away."""
    from regions import RectanglePixelRegion

    usual = "B1950" if cards["RADESYS"] == "FK4" else "J2000"
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        stated = _CRTF_FRAME.search(line)
        if line.lower().startswith("global"):
            usual = stated[1] if stated else usual
        elif line and not line.startswith("#"):
            place = f"{path}, line {number}"
            if not (match := _CRTF.fullmatch(line)):
                raise DataError(f"{place}: not a CRTF region. Write it like circle[[12:30:49.4, +12.23.28], 20arcsec].")
            kind, body = match[3].lower(), re.sub(r"\s", "", match[4].lower())
            if match[2] or kind in _WITHOUT_AREA:
                continue
            in_pixels = "pix" in body.partition(",")[0]
            body = _in_one_unit(body, _CRTF_SIZES.get(kind, 0), math.radians(cards["CDELT2"]), in_pixels)
            frame = "image" if in_pixels else stated[1] if stated else usual
            # The package would take the corners' difference in right ascension for the width of a box.
            for shape in _parse(
                f"{'line' if kind == 'box' else kind}[{body[1:-1]}] coord={frame}", "crtf", place, cards
            ):
                if kind == "box":
                    (left, bottom), (right, top) = shape.start.xy, shape.end.xy
                    middle = type(shape.start)((left + right) / 2, (bottom + top) / 2)
                    shape = RectanglePixelRegion(middle, abs(right - left) + 2 * _EDGE, abs(top - bottom) + 2 * _EDGE)
                yield match[1] != "-", shape


def _in_one_unit(body: str, sizes: int, pixel: float, in_pixels: bool) -> str:
    """Give the lengths in the unit of the centre, since CASA lets pixels and angles mix and the package does not."""
    parts = re.split(r"([\[\],]+)", body)
    for index in range(6, min(6 + 2 * sizes, len(parts)), 2):
        value, unit = units.split(parts[index]) or (0.0, "")
        if size := pixel if unit == "pix" else units.factor(unit, "angle"):
            length = value * size / pixel + _EDGE
            parts[index] = f"{length:.9f}pix" if in_pixels else f"{math.degrees(length * pixel) * 3600:.15f}arcsec"
    return "".join(parts)


def _ds9(text: str, path: PathLike, cards: dict[str, Any]) -> Iterator[tuple[bool, Any]]:
    """Give the shapes in pixels, with those that take away last: in DS9 they always prevail."""
    lines = [line.partition("#")[0].strip().lower() for line in text.split("\n")]
    parts = [part.strip() for line in lines if not line.startswith("global") for part in line.split(";")]
    parts = [
        "image" if part == "physical" else part for part in parts if not part.lstrip("+-").startswith(_WITHOUT_AREA)
    ]
    shapes = _parse("\n".join(["image", *parts]), "ds9", str(path), cards)
    yield from sorted(((bool(shape.meta.get("include", True)), shape) for shape in shapes), key=lambda one: not one[0])


def _parse(text: str, kind: str, place: str, cards: dict[str, Any]) -> list[Any]:
    from astropy.utils.exceptions import AstropyUserWarning
    from regions import Regions, SkyRegion

    try:
        with tolerating_old_cards():
            warnings.filterwarnings("error", category=AstropyUserWarning, module="regions")  # it would skip the shape
            shapes = Regions.parse(text, format=kind)
            return [one.to_pixel(_wcs(cards, one)) if isinstance(one, SkyRegion) else one for one in shapes]
    except Exception as error:  # the package raises errors of many kinds
        cause = first_line(error).removesuffix(".").removesuffix(", skipping")
        raise DataError(
            f"{place}: cannot read this as a {kind.upper()} region ({cause}). "
            "Use circles, ellipses, annuli, boxes and polygons, or convert the mask to a FITS image."
        ) from error


def _wcs(cards: dict[str, Any], shape: Any) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    wcs = WCS(fits.Header(cards), fix=False).celestial
    frame = next(getattr(shape, name) for name in ("center", "vertices", "start") if hasattr(shape, name)).frame.name
    if frame in ("fk5", "icrs") and wcs.wcs.radesys in ("FK5", "ICRS"):
        # Radio software uses these labels for one frame, and the 20 mas between them is wider than a VLBI image.
        wcs.wcs.radesys, wcs.wcs.equinox = frame.upper(), 2000.0
    return wcs


def _draw(mask: np.ndarray, shape: Any, value: bool) -> None:
    from regions import PixCoord

    shape.meta["include"] = True
    window = shape.bounding_box.get_overlap_slices(mask.shape)[0]
    if window is not None:
        rows, columns = (range(max(part.start - 1, 0), min(part.stop + 1, len(mask))) for part in window)
        for start in rows[::256]:
            y, x = np.mgrid[start : min(start + 256, rows.stop), columns.start : columns.stop]
            inside = shape.contains(PixCoord(x, y))
            mask[y[inside], x[inside]] = value
