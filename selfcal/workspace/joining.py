"""Fields that are read as one, because their phase centres differ by next to nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfcal.sky.rephasing import Rephasing
from selfcal.visibilities import Chunk, Field, Rows


@dataclass(frozen=True, eq=False)
class Joining:
    """`into` is the field that each field is read as, and `moves` takes those that change to its phase centre."""

    into: np.ndarray
    moves: dict[int, Rephasing]

    @classmethod
    def of(cls, fields: Sequence[Field], groups: Sequence[Sequence[int]]) -> Joining | None:
        """Read each group as its first field. Give None if that changes nothing."""
        into = np.arange(len(fields), dtype=np.int32)
        moves: dict[int, Rephasing] = {}
        for first, *others in groups:
            into[others] = first
            moves |= {other: Rephasing.between(fields[other], fields[first]) for other in others}
        return cls(into, moves) if moves else None

    def rows(self, rows: Rows) -> Rows:
        return replace(rows, field=self.into[rows.field])

    def chunks(self, chunk: Chunk) -> Iterator[Chunk]:
        for field in np.unique(chunk.rows.field).tolist():
            part = chunk.take(chunk.rows.field == field)
            part = self.moves[field](part) if field in self.moves else part
            yield replace(part, rows=self.rows(part.rows))
