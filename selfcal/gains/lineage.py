"""Where a gain table comes from: its identity, the tables it was solved on top of, and the data it was solved on."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from selfcal.gains.table import Gains, Solutions

PHASES, AMPLITUDES, BANDPASS, SLOPES = "phases", "amplitudes", "a bandpass", "delays or TECs"
LEAKAGES = "leakages"
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Lineage:
    """It is stored in a table's settings. Other programs' tables have none, and those of early releases only a column.

    Attributes
    ----------
    data_column : str or None
        The column that the table and its parents correct together.
    parents : list of dict
        The tables that were applied first, each as `reference` describes it.
    solved_on : list of dict
        For each file a few visibilities of that column, by which it is known again under any name.
    """

    data_column: str | None = None
    parents: list[dict[str, Any]] = field(default_factory=list)
    solved_on: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def of(cls, gains: Gains) -> Lineage:
        return cls(**{name: gains.settings[name] for name in asdict(cls()) if name in gains.settings})

    def stamped(self, gains: Gains) -> Gains:
        """Give freshly solved gains this lineage, and an identity that copies and edits of them keep."""
        return replace(gains, settings=gains.settings | asdict(self) | {"id": _digest(gains)})


def identity(gains: Gains) -> str:
    return gains.settings.get("id") or _digest(gains)


def reference(gains: Gains, name: str = "", spwmap: list[int] | None = None) -> dict[str, Any]:
    """Describe a table as plain JSON values. `name` is its path, if it has one."""
    return {"id": identity(gains), "name": name, "corrects": sorted(corrects(gains)), "spwmap": spwmap or []}


def corrects(gains: Gains) -> set[str]:
    """Name the kinds of error that a table takes out."""
    kinds = {SLOPES for part in gains.solutions if part.slopes} | ({LEAKAGES} if gains.kind in "DJ" else set())
    if gains.kind == "B" and not gains.settings.get("stepwise") and all(map(_once_a_scan, gains.solutions)):
        return kinds | {BANDPASS}
    for part in gains.solutions:
        good = part.gain[~part.flag]
        kinds |= {PHASES} if (np.abs(good.imag) > _ROUNDING * good.real).any() else set()
        kinds |= {AMPLITUDES} if (np.abs(np.abs(good) - 1) > _ROUNDING).any() else set()
    return kinds


def _once_a_scan(part: Solutions) -> bool:
    return len(set(zip(part.scan.tolist(), part.observation.tolist(), strict=True))) == len(part.time)


def _digest(gains: Gains) -> str:
    digest = hashlib.sha256()
    for part in gains.solutions:
        for values in (
            part.time,
            part.gain,
            part.flag,
            *part.slopes.values(),
            *[part.leakage] * (part.leakage is not None),
        ):
            digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()[:16]
