"""Condensed chunks kept from one pass to the next: in memory, in a spool, or on the workers of a cluster."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from selfcal.io.spool import Spool, Spooled
from selfcal.visibilities import Chunk

Result = TypeVar("Result")
Change = Callable[[Iterable[Chunk]], Iterator[Chunk]]


@dataclass
class Passes:
    """How often the selected visibilities were gone through, and how often that meant reading the input files."""

    total: int = 0
    from_files: int = 0


class Kept:
    """The chunks of each partition, which the first pass that needs them puts in memory or, with one, in `spool`.

    With an `origin`, they are made by `change` from those that it holds, in place of being read again.
    """

    def __init__(self, spool: Spool | None, origin: Kept | None = None, change: Change = iter) -> None:
        self.spool, self._change = spool, change
        self._origin = origin._stored if origin else {}
        self._stored: dict[int, list[Chunk | Spooled[Chunk]]] = {}

    def has(self, number: int) -> bool:
        return number in self._stored or number in self._origin

    def chunks(self, number: int, read: Callable[[], Iterable[Chunk]]) -> Iterator[Chunk]:
        """Yield the chunks of one partition, which `read` reads if they are not yet held."""
        if number in self._stored:
            yield from _loaded(self._stored[number])
            return
        stored: list[Any] = []
        for chunk in self._change(_loaded(self._origin.pop(number))) if number in self._origin else read():
            stored.append(self.spool.put(chunk) if self.spool else chunk)
            yield chunk
        if all(each is not None for each in stored):
            self._stored[number] = stored

    def visit(
        self, number: int, read: Callable[[], Iterable[Chunk]], function: Callable[..., Result], arguments: Any
    ) -> Result:
        """Call ``function(chunks, *arguments)`` for one partition, and hold it however much the function looked at."""
        result = function(_Unclosable(chunks := self.chunks(number, read)), *arguments)
        if number not in self._stored:
            deque(chunks, maxlen=0)
        return result

    def viewed(self, change: Change) -> Kept:
        """Give a part of what is held, which leaves this as it is."""
        view = Kept(self.spool and Spool(self.spool.near), change=change)
        view._origin = dict(self._stored)
        return view


def _loaded(stored: list[Chunk | Spooled[Chunk]]) -> Iterator[Chunk]:
    return (each.load() if isinstance(each, Spooled) else each for each in stored)


class _Unclosable:
    """An iterator that a generator which delegates to it cannot close early."""

    def __init__(self, chunks: Iterator[Chunk]) -> None:
        self._chunks = chunks

    def __iter__(self) -> _Unclosable:
        return self

    def __next__(self) -> Chunk:
        return next(self._chunks)
