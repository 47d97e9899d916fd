"""Which data are read, and how."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from selfcal.options.declaring import option, switch


@dataclass(frozen=True)
class Selection:
    """In CASA's syntax, each part as text, a number or a list of either. None selects everything."""

    field: Any = option(None, "TEXT", "Fields, by name or index: 3C286,2~4.")
    spw: Any = option(None, "TEXT", "Windows and channels: 0,2~3:5~60 or 1.4~1.5GHz.")
    scan: Any = option(None, "TEXT", "Scans: 1~4,7.")
    timerange: Any = option(None, "TEXT", "Times: 2020/01/31/09:00:00~10:30:00.")
    antenna: Any = option(None, "TEXT", "Antennas or baselines: 'ea01,ea02', 'a&b', '!ea05'.")
    uvrange: Any = option(None, "TEXT", "Baseline lengths: '>80km' or 10~50klambda.")
    intent: Any = option(None, "TEXT", "Scan intents: '*TARGET*', or '*' for all.", shown="those on source")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The fields are arguments of `Workspace`."""

    data_column: str | None = option(None, "NAME", "Input column.", shown="another program's CORRECTED_DATA, else DATA")
    weights: str = option("auto", "auto|sigma|uniform", "auto is WEIGHT_SPECTRUM if filled, else WEIGHT.")
    threads: int | None = option(None, "N", "Threads to use.", kind=int, shown="one for each core")
    scheduler: Any = option(None, "ADDRESS", "Work on the Dask cluster at this address, or of this client.")


@dataclass(frozen=True, kw_only=True)
class ReadingCalibrated(Reading):
    """For commands that want the calibrated data."""

    data_column: str | None = option(
        None, "NAME", "Input column.", shown="selfcal's output unless a table is given, else CORRECTED_DATA, else DATA"
    )


@dataclass(frozen=True, kw_only=True)
class EarlierTables:
    """Gains that are applied as the data are read."""

    gaintable: Any = option(None, "TABLE", "An earlier table to apply first; repeatable.", kind=list[Path])
    spwmap: Any = option(
        None,
        "0,0,2,2",
        "The table's window for each window of the data; repeat it for each table.",
        kind=list[str],
        shown="by frequency",
    )
    interpolation: str = option(
        "auto", "auto|nearest|linear", "In time. auto is linear within scans, past flagged gains."
    )
    parang: bool | None = switch(
        "The data are in the feeds' frame, so the parallactic angle is to be corrected.",
        default=None,
        shown="as the tables say, or as polarised data show",
    )

    def __post_init__(self) -> None:
        """Make `gaintable` a list, or None. An iterator, such as a glob gives, could be walked only once."""
        given = self.gaintable
        several = isinstance(given, Iterable) and not isinstance(given, str)
        object.__setattr__(self, "gaintable", (list(given) if several else [given] * (given is not None)) or None)


@dataclass(frozen=True, kw_only=True)
class Correcting:
    """How corrected data are written."""

    out_column: str | None = option(
        None, "NAME", "Output column.", shown="CORRECTED_DATA, or SELFCAL_DATA if that is taken"
    )
    failed: str = option("flag", "flag|pass", "Flag the data that have no gain, or pass them uncorrected.")


@dataclass(frozen=True, kw_only=True)
class Replacing:
    overwrite: bool = switch("Replace selfcal's own earlier output, or another program's column.")
