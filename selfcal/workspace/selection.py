"""Selecting data in CASA's syntax."""

from __future__ import annotations

import re
from collections.abc import Sequence
from copy import copy
from datetime import date, timedelta
from fnmatch import fnmatchcase

import numpy as np

from selfcal import units
from selfcal.errors import DataError, UsageError
from selfcal.options.data import Selection as Selection
from selfcal.visibilities import SPEED_OF_LIGHT, Metadata, Rows
from selfcal.workspace.intents import selected_states

Span = tuple[float, float]

_DAY = 86_400.0
_TIME = re.compile(r"(?:(\d{4})[/-](\d\d?)[/-](\d\d?)(?:[/T ]|$))?(?:(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?")


class Filter:
    """A `Selection` resolved against an observation that starts at `start` (MJD seconds)."""

    def __init__(self, selection: Selection, metadata: Metadata, start: float) -> None:
        asked = {name: units.as_text(value) for name, value in vars(selection).items()}
        self.description = " ".join(f"--{name} {text}" for name, text in asked.items() if text not in ("", "*"))
        self.fields = _mask(asked["field"], [field.name for field in metadata.fields], "field")
        self.channels = _channels(asked["spw"], metadata)
        self.scans = [_integer_span(item, "--scan") for item in _items(asked["scan"])]
        self.times = [_time_span(item, start) for item in _items(asked["timerange"])]
        self.baselines = _baselines(asked["antenna"], metadata.antenna_names) if asked["antenna"] else None
        self.intents = tuple(_items(asked["intent"]))
        self.sighted = np.zeros(len(metadata.fields), dtype=bool)  # the fields that have scans on source
        self.uv = [_uv_span(item) for item in _items(asked["uvrange"])]

    def rows(self, rows: Rows, window: int) -> np.ndarray:
        """Mark the selected rows of a window."""
        chosen = self.fields[rows.field] & self.channels[window].any()
        if self.intents:
            chosen &= selected_states(rows.intents, self.intents)[-1 if rows.state is None else rows.state]
        elif rows.state is not None:
            chosen &= selected_states(rows.intents)[rows.state] | ~self.sighted[rows.field]
        if self.scans:
            chosen &= _inside(rows.scan, self.scans)
        if self.times:
            chosen &= _inside(rows.time, self.times)
        if self.baselines is not None:
            chosen &= self.baselines[rows.antenna1, rows.antenna2]
        return chosen

    def for_correcting(self) -> Filter:
        """Take in the baselines and off-source scans that were left out of solving: they get a gain or a flag too."""
        wider = copy(self)
        wider.baselines, wider.intents = None, self.intents or ("*",)
        return wider

    def excluded(self, rows: Rows, window: int, frequency: np.ndarray) -> np.ndarray | None:
        """Mark the (row, channel) samples outside the channel and uv ranges, or give None if there are none."""
        if not self.uv and self.channels[window].all():
            return None
        kept = np.full((len(rows), len(frequency)), not self.uv)
        metres = np.hypot(rows.uvw[:, :1], rows.uvw[:, 1:2])
        for span, in_wavelengths in self.uv:
            kept |= _inside(metres * (frequency / SPEED_OF_LIGHT) if in_wavelengths else metres, [span])
        return ~(kept & self.channels[window])


def lookup(text: str, names: Sequence[str], kind: str) -> list[int]:
    """Find antennas or fields, in the order given. A name comes before an index, since names can be digits."""
    found = []
    for item in [text] if text in names else _items(text):
        matches = [index for index, name in enumerate(names) if name == item]
        matches = matches or [index for index, name in enumerate(names) if fnmatchcase(name.lower(), item.lower())]
        if not matches and re.fullmatch(r"[<>]?\s*\d+(\s*~\s*\d+)?", item):
            low, high = _integer_span(item, f"--{kind}")
            if "~" in item and {f"{low:.0f}", f"{high:.0f}"} <= set(names):
                matches = [index for index, name in enumerate(names) if name.isdigit() and low <= int(name) <= high]
            else:
                matches = [index for index in range(len(names)) if low <= index <= high]
        if not matches:
            known = ", ".join(filter(None, names[:12])) + (", ..." if len(names) > 12 else "")
            raise DataError(f"No {kind} matches {item!r}. Give an index below {len(names)} or a name: {known}.")
        found += matches
    return list(dict.fromkeys(found))


def _items(text: str, separator: str = ",") -> list[str]:
    return [item.strip() for item in text.split(separator) if item.strip()]


def _inside(values: np.ndarray, spans: list[Span]) -> np.ndarray:
    return np.logical_or.reduce([(values >= low) & (values <= high) for low, high in spans])


def _mask(text: str, names: Sequence[str], kind: str) -> np.ndarray:
    mask = np.full(len(names), not text)
    if text:
        mask[lookup(text, names, kind)] = True
    return mask


def _ends(item: str) -> tuple[str | None, str | None]:
    """Split "a~b", "<b", ">a" or "a" into its ends, None where it is open."""
    if item[0] in "<>":
        return (None, item[1:].strip()) if item[0] == "<" else (item[1:].strip(), None)
    low, tilde, high = item.partition("~")
    return low.strip(), (high if tilde else low).strip()


def _ordered(low: float, high: float, item: str, option: str) -> Span:
    if low > high:
        raise UsageError(f"{option} {item} runs backwards. Put the lower end first.")
    return low, high


def _integer_span(item: str, option: str) -> Span:
    if item == "*":
        return -np.inf, np.inf
    low, high = _ends(item)
    try:
        span = (
            -np.inf if low is None else int(low) + (high is None),
            np.inf if high is None else int(high) - (low is None),
        )
    except ValueError:
        raise UsageError(f"Cannot read {option} {item}. Write it like 3, 1~4 or <5, with commas between.") from None
    return _ordered(*span, item, option)


def _measured_span(item: str, option: str, kinds: tuple[str, ...], example: str) -> tuple[Span, str]:
    """Read a range whose unit may stand after its last number alone. Without any, it is the base unit of kinds[0]."""
    texts = _ends(item)
    ends = [units.split(text) for text in texts if text is not None]
    unit = next((end[1] for end in reversed(ends) if end and end[1]), "")
    kind = next((kind for kind in kinds if not unit or units.factor(unit, kind)), kinds[0])
    sizes = [end and (units.factor(end[1] or unit, kind) if unit else 1.0) for end in ends]
    values = [end[0] * size for end, size in zip(ends, sizes, strict=True) if end and size]
    if len(values) < len(ends):
        raise UsageError(f"Cannot read {option} {item}. Write it like {example}.")
    low, high = -np.inf if texts[0] is None else values[0], np.inf if texts[1] is None else values[-1]
    return _ordered(low, high, item, option), kind


def _uv_span(item: str) -> tuple[Span, bool]:
    span, kind = _measured_span(item, "--uvrange", ("length", "wavelengths"), "0~200m, >80km or 10~50klambda")
    if span[0] == span[1]:
        raise UsageError(f"--uvrange {item} is one length, not a range. Write it like '>{item}' or 0~{item}.")
    return span, kind == "wavelengths"


def _channels(text: str, metadata: Metadata) -> list[np.ndarray]:
    """Read "0,2~3:5~60;70~80^2" or "1.4~1.5GHz" into one mask of channels for each window."""
    masks = [np.full(len(window.frequency), not text) for window in metadata.windows]
    for item in _items(text):
        windows, _, channels = item.partition(":")
        if windows.lower().endswith("hz") and not channels:
            windows, channels = "*", windows
        low, high = _integer_span(windows.strip() or "*", "--spw")
        chosen = [index for index in range(len(masks)) if low <= index <= high]
        if not chosen:
            raise DataError(f"No window matches --spw {item}. The windows are numbered 0 to {len(masks) - 1}.")
        for index in chosen:
            for part in _items(channels, ";") or ["*"]:
                masks[index] |= _channel_mask(part, metadata.windows[index].frequency, metadata.windows[index].width)
    return masks


def _channel_mask(part: str, frequency: np.ndarray, width: np.ndarray) -> np.ndarray:
    if part.lower().endswith("hz"):
        (low, high), _ = _measured_span(part, "--spw", ("frequency",), "0:1400~1420MHz")
        return np.abs(frequency - low) <= width / 2 if low == high else _inside(frequency, [(low, high)])
    span, _, step = (text.strip() for text in part.partition("^"))
    if step and not (step.isdecimal() and int(step) > 0):
        raise UsageError(f"Cannot read the step of --spw {part}. Write it like 0:0~60^2.")
    mask = np.zeros(len(frequency), dtype=bool)
    inside = _inside(np.arange(len(frequency)), [_integer_span(span or "*", "--spw")])
    mask[np.flatnonzero(inside)[:: int(step or 1)]] = True
    return mask


def _baselines(text: str, names: Sequence[str]) -> np.ndarray:
    """Read "a,b" (any baseline of theirs), "a,b&c", "a,b,c&" (among them), "a&&&" and "!a", joined by semicolons."""
    wanted, refused = np.zeros((2, len(names), len(names)), dtype=bool)
    items = _items(text, ";")
    for item in items:
        left, joined, right = item.lstrip("!").partition("&")
        negated, sides = item.startswith("!"), [_items(left), _items(right.lstrip("&"))]
        excepted = [] if negated else [name.lstrip("!") for side in sides for name in side if name.startswith("!")]
        first, second = (
            _mask(",".join(name.lstrip("!") for name in side if negated or name[0] != "!"), names, "antenna")
            for side in sides
        )
        second = first if joined and not sides[1] else second
        chosen = np.diag(first) if right.startswith("&&") else np.outer(first, second) | np.outer(second, first)
        if excepted:
            kept = ~_mask(",".join(excepted), names, "antenna")
            chosen &= np.outer(kept, kept)
        target = refused if negated else wanted
        target |= chosen
    return (wanted | all(item.startswith("!") for item in items)) & ~refused


def _time_span(item: str, start: float) -> Span:
    """Read "T0~T1", "T0+dT", "<T" or ">T". A time without a date is on the day of the first row, or of T0."""
    day = start // _DAY * _DAY
    if "+" in item:
        first, _, length = item.partition("+")
        low = _moment(first.strip(), day, item)
        return low, low + _moment(length.strip(), 0.0, item)
    texts = _ends(item)
    low = -np.inf if texts[0] is None else _moment(texts[0], day, item)
    high = np.inf if texts[1] is None else _moment(texts[1], day if texts[0] is None else low // _DAY * _DAY, item)
    # Times are typed to the second, and stored with jitter.
    return (
        _ordered(low - 0.5, high + 0.5, item, "--timerange")
        if low == high
        else _ordered(low, high, item, "--timerange")
    )


def _moment(text: str, day: float, item: str) -> float:
    match = _TIME.fullmatch(text)
    try:
        if not text or not match:
            raise ValueError(text)
        if match[1]:
            day = (date(*map(int, match.groups()[:3])) - units.MJD_ZERO.date()) / timedelta(seconds=1)
    except ValueError:
        example = "2020/01/31/09:00:00~10:30:00 or >09:15:00"
        raise UsageError(f"Cannot read --timerange {item}. Write it like {example}.") from None
    return day + sum(float(part or 0) * size for part, size in zip(match.groups()[3:], (3600, 60, 1), strict=True))
