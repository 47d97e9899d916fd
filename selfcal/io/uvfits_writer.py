"""Writing calibrated visibilities to a copy of a UVFITS file."""

from __future__ import annotations

import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from selfcal._paths import PathLike, as_path
from selfcal._version import __version__
from selfcal.errors import UsageError
from selfcal.io import outputs
from selfcal.io.uvfits import mapped, window_samples
from selfcal.io.uvfits_header import LINE_HISTORY, Header, read_header
from selfcal.visibilities import Chunk, Metadata

_CARD, _BLOCK = 80, 2880
_BYTES_AT_ONCE = 2**24


class UvfitsWriter:
    """A copy of a UVFITS file with new visibilities, which appears at `out` when the `with` block ends well.

    Everything that `write` does not replace, the tables included, stays as it is in the source. `lines` has, by field
    and window, the channels that were left out of the continuum. They go into the header's history.
    Integers become floating point, and samples without weights get them.
    """

    def __init__(self, source: PathLike, out: PathLike, lines: dict[tuple[int, int], list[int]] | None = None) -> None:
        self._source, self._out = as_path(source), out
        self._header = header = read_header(self._source)
        self._history = _history(lines or {}, header.metadata)
        outputs.check(out, outputs.CALIBRATED, overwrite=True, inputs=[source])

    def __enter__(self) -> UvfitsWriter:
        with ExitStack() as stack:
            self._partial = stack.enter_context(outputs.writing(self._out, outputs.CALIBRATED, overwrite=True))
            self._header = _copy(self._source, self._partial, self._header, self._history)
            self._finish = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._finish.__exit__(*error)

    def write(self, chunk: Chunk) -> None:
        """Replace the data, weights and flags of the chunk's rows, in all channels. A flag is a negative weight."""
        header = self._header
        if chunk.data.shape[1:] != (header.length("FREQ"), header.length("STOKES")):
            raise UsageError("A chunk written to UVFITS must hold every channel and correlation of its IF.")
        for part, groups, which in mapped(self._partial, header, chunk.rows.number, "r+"):
            samples = window_samples(header, groups, chunk.rows.setup)
            flag, weight, before = chunk.flag[part], np.abs(chunk.weight[part]), samples[which, :, :, 2]
            new = np.stack([chunk.data[part].real, chunk.data[part].imag, np.where(flag, 0 - weight, weight)], axis=-1)
            # The infinite weights by which eht-imaging marks absent cross hands keep their meaning.
            np.copyto(new[..., 2], before, where=flag & ~np.isfinite(before), casting="same_kind")
            samples[which] = (new - header.zero) / header.scale


def _copy(source: Path, target: Path, header: Header, history: list[str]) -> Header:
    """Copy a file with more history and without checksums, which will not hold. Give the copy's header."""
    copied = _for_calibrated_data(header)
    changes = {f"NAXIS{len(header.group['samples'].shape) + 1 - header.order[3]}": 3}
    changes |= {"BITPIX": -8 * copied.group["samples"].base.itemsize, "BSCALE": 1, "BZERO": 0}
    with source.open("rb") as old, target.open("wb") as new:
        text = old.read(header.offset)
        cards = [text[start : start + _CARD] for start in range(0, header.offset, _CARD)]
        cards = [
            b" " * _CARD if card.startswith((b"CHECKSUM=", b"DATASUM =", b"BLANK   =")) else card for card in cards
        ]
        if copied is not header:
            given = {f"{key:8}=".encode(): f"{key:8}= {value:20}".encode() for key, value in changes.items()}
            cards = [given.get(card[:9], card).ljust(_CARD) for card in cards]
        end = next(index for index, card in enumerate(cards) if card[:8] == b"END     ")
        text = b"".join([*cards[:end], *(f"HISTORY {line}".encode().ljust(_CARD) for line in history), cards[end]])
        offset = new.write(text + b" " * (-len(text) % _BLOCK))
        if copied is not header:
            _convert(old, new, header, copied)
        shutil.copyfileobj(old, new)
    return replace(copied, offset=offset)


def _for_calibrated_data(header: Header) -> Header:
    """Give the header itself if its groups can hold any values and weights, and else one whose groups can."""
    samples, parameters = header.group["samples"], header.group["parameters"]
    if samples.base.kind == "f" and header.length("COMPLEX") == 3:
        return header
    kind = samples.base if samples.base.kind == "f" else ">f4"
    shape = tuple(3 if axis == header.order[3] else length for axis, length in enumerate(samples.shape))
    group = np.dtype([("parameters", kind, parameters.shape), ("samples", kind, shape)])
    return replace(header, group=group, scale=1.0, zero=0.0)


def _convert(old: BinaryIO, new: BinaryIO, header: Header, wanted: Header) -> None:
    """Copy the groups into another form, and leave both files at the tables that follow."""
    step = max(1, _BYTES_AT_ONCE // wanted.group.itemsize)
    for start in range(0, header.count, step):
        groups = np.frombuffer(old.read(min(step, header.count - start) * header.group.itemsize), header.group)
        found = np.ones(len(groups), wanted.group)
        found["parameters"], samples = groups["parameters"], groups["samples"]
        found["samples"][tuple(map(slice, samples.shape))] = header.zero + header.scale * samples
        new.write(found.tobytes())
    old.read(-old.tell() % _BLOCK)
    new.write(bytes(-new.tell() % _BLOCK))


def _history(lines: dict[tuple[int, int], list[int]], metadata: Metadata) -> list[str]:
    history = [f"Calibrated by selfcal {__version__}"]
    for (field, window), channels in lines.items():
        runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1) if channels else []
        count = len(metadata.windows[window].frequency)
        history += [LINE_HISTORY.format(field, window, run[0], run[-1], count) for run in runs]
    return history
