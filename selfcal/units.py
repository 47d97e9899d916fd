"""Quantities as users give them: text such as "30s" or "2arcsec", or astropy quantities."""

import math
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from selfcal._nesting import check_nesting
from selfcal.errors import UsageError

MJD_ZERO = datetime(1858, 11, 17)
"""Times are seconds since then."""

_ARCSEC = math.pi / 648_000
UNITS = {
    "time": {"s": 1.0, "sec": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86_400.0},
    "angle": {
        "arcsec": _ARCSEC,
        "asec": _ARCSEC,
        "mas": _ARCSEC / 1e3,
        "uas": _ARCSEC / 1e6,
        "arcmin": _ARCSEC * 60,
        "amin": _ARCSEC * 60,
        "deg": _ARCSEC * 3600,
        "rad": 1.0,
    },
    "frequency": {"MHz": 1e6, "Hz": 1.0, "kHz": 1e3, "GHz": 1e9},
    "length": {"m": 1.0, "km": 1e3},
    "wavelengths": {"klambda": 1e3, "lambda": 1.0, "Mlambda": 1e6, "Glambda": 1e9},
    "flux": {"Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6},
    "bytes": {"GB": 1e9, "kB": 1e3, "MB": 1e6, "TB": 1e12, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40},
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d++\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*+([a-z]*)\s*")
_SYMBOLS = {
    "''|\u2032\u2032|\u2019\u2019|[\"\u2033\u201d]": "arcsec",
    "['\u2032\u2019]": "arcmin",
    "[\u00b0\u00ba]": "deg",
    "\u03bc": "u",  # the micro sign folds to this letter
    "\u03bb": "lambda",
    "\u2212": "-",
}
_SPELLINGS = {
    "(milli|m)arcsec(ond)?s?": "mas",
    "(micro|u)arcsec(ond)?s?|muas": "uas",
    "arcsec(ond)?s?|as": "arcsec",
    "arcmin(ute)?s?": "arcmin",
    "deg(ree)?s?": "deg",
    "rad(ian)?s?": "rad",
    "sec(ond)?s?": "s",
    "min(ute)?s?": "min",
    "h(ou)?rs?": "h",
    "days?": "d",
    "met(re|er)s?": "m",
    "([kmg]?)(lambdas|wavelengths?)": r"\1lambda",
    "kilolambdas?": "klambda",
    "([mu]?)jansky": r"\1jy",
}


def as_text(value: Any) -> str:
    """Spell an option given as a number, a list or text as it would be typed."""
    check_nesting(value)
    if isinstance(value, Iterable) and not isinstance(value, str) and not hasattr(value, "unit"):
        return ",".join(map(as_text, value))
    return "" if value is None else str(value).strip()


def split(text: str) -> tuple[float, str] | None:
    """Split "2arcsec" into its number and its unit in lower case, or give None if it is no finite quantity."""
    match = _QUANTITY.fullmatch(_in_letters(text))
    return (float(match[1]), match[2]) if match and math.isfinite(float(match[1])) else None


def factor(unit: str, kind: str) -> float | None:
    """Give a unit in seconds, radians, Hz, metres, wavelengths, Jy or bytes, or None if it is of another kind."""
    unit = _in_letters(unit)
    unit = next((match.expand(name) for form, name in _SPELLINGS.items() if (match := re.fullmatch(form, unit))), unit)
    return next((size for name, size in UNITS[kind].items() if name.lower() == unit), None)


def sexagesimal(whole: str | float, minutes: str | float, seconds: str | float) -> float:
    """Join degrees or hours with their minutes and seconds. The sign is that of `whole`, even if it is -0."""
    return math.copysign(abs(float(whole)) + float(minutes) / 60 + float(seconds) / 3600, float(whole))


def _in_letters(text: str) -> str:
    text = text.casefold()
    if not text.isascii() or '"' in text or "'" in text:
        for symbol, letters in _SYMBOLS.items():
            text = re.sub(symbol, letters, text)
    return text


def quantity(value: Any, kind: str, option: str) -> float:
    """Convert the value of `option` to seconds, radians, Hz, metres, wavelengths or Jy. A bare number is refused."""
    check_nesting(value, option)
    example = next(iter(UNITS[kind]))
    if hasattr(value, "unit"):
        try:
            return float(value.to_value(example)) * UNITS[kind][example]
        except (TypeError, ValueError):
            pass
    elif parts := split(str(value)):
        if not parts[1]:
            raise UsageError(f"{option} {value} has no unit. Give one, as in {str(value).strip()}{example}.")
        if size := factor(parts[1], kind):
            return parts[0] * size
    raise UsageError(f"Cannot read {option} {value}. Give a number with one of the units {', '.join(UNITS[kind])}.")
