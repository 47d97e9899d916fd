"""The output folder: the results that a run writes in it, and the note by which a later run knows them."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from selfcal._files import atomic, to_json
from selfcal._paths import PathLike, as_path, without_home
from selfcal.errors import UsageError
from selfcal.io import outputs
from selfcal.io.ecsv import SOURCES
from selfcal.io.tables import has_casacore
from selfcal.synthesis.image import FILES

STATE = ".selfcal"
"""The hidden subfolder for the note of the call and the checkpoints."""
GAINS = "gains.tbl" if has_casacore() else "gains.h5"
SUMMARY, REPORT, CALIBRATED = "summary.json", "report.html", "calibrated.uvfits"
CLOCK_TEC, DIRECTIONS, PEELED = "clock_tec.h5", "directions.h5", "peeled.uvfits"
DIFMAP_MODEL = "model.mod"
LEAKAGES, JONES = GAINS.replace("gains", "leakage"), "jones.h5"
RESULTS = {
    SUMMARY: outputs.SUMMARY,
    REPORT: outputs.REPORT,
    DIFMAP_MODEL: outputs.DIFMAP_MODEL,
    SOURCES: outputs.SOURCES,
    DIRECTIONS: outputs.DIRECTIONS,
    **dict.fromkeys(("gains.tbl", "gains.h5", CLOCK_TEC, "leakage.tbl", "leakage.h5", JONES), outputs.GAINS),
    **dict.fromkeys((PEELED, CALIBRATED), outputs.CALIBRATED),
    **dict.fromkeys(FILES, outputs.IMAGE),
}
FORMAT_VERSION = 1


class Folder:
    """Where a run writes. Nothing is written before `claim`.

    Results are replaced without `overwrite` only if the same call made them from the same data, and neither they nor
    its other inputs have changed since.

    Parameters
    ----------
    call : dict
        The run's arguments, as plain JSON values.
    data, others : sequence
        The paths of the visibilities, and whatever else the run reads.
    """

    def __init__(
        self, out: PathLike, call: dict[str, Any], data: Sequence[Path], others: Sequence[Any], *, overwrite: bool
    ) -> None:
        self.path, self.call, self._overwrite, self._inputs = as_path(out), call, overwrite, [*data, *others]
        if self.path.exists() and not self.path.is_dir():
            raise UsageError(f"{out} is a file, and --out must be a folder. Choose another name.")
        self._others = [as_path(each) for each in others if isinstance(each, str | os.PathLike)]
        self._earlier = read_note(self.path / STATE / "call.json")
        self._note: dict[str, Any] = {"format_version": FORMAT_VERSION, "call": call}
        self._check()

    def plan(self, folders: Iterable[Path], tables: Iterable[Path]) -> None:
        """Name the folders of the fields and the gain tables of single sets, and refuse what may not be replaced."""
        self._note["folders"] = [str(folder.relative_to(self.path)) for folder in folders]
        self._note["tables"] = [table.name for table in tables]
        self._check()

    def copies(self, name: str, count: int) -> list[Path]:
        """Give the paths for the copies of some UVFITS files, numbered if there are several."""
        names = [name] if count == 1 else [f"{Path(name).stem}-{number + 1}.uvfits" for number in range(count)]
        self._note["copies"] = [*self._note.get("copies", []), *names]
        self._check()
        return [self.path / each for each in names]

    def cubes(self, names: list[str]) -> None:
        """Name the cubes that any field's folder may get."""
        self._note["cubes"] = names
        self._check()

    def identify(self, checksum: int) -> None:
        """Refuse to replace the results of other visibilities, flags or weights."""
        self._note["checksum"] = checksum
        self._check()

    def claim(self) -> None:
        """Start writing. An earlier run's results go, summary.json first: a folder that has one is complete."""
        for path, kind in self._results():
            outputs.remove(path, kind)
        write_note(self.path / STATE / "call.json", self._note)

    def _check(self) -> None:
        for path, kind in self._results():
            outputs.check(path, kind, overwrite=True, inputs=self._inputs)
            if not (self._overwrite or outputs.is_vacant(path)) and (whose := self._difference(path)):
                raise UsageError(f"{path.parent} already holds {whose}. Choose another --out, or pass --overwrite.")

    def _difference(self, path: Path) -> str:
        """Say why the result at a path is not what this run would write again."""
        if not self._earlier:
            return path.name
        if self._earlier.get("call") != self.call:
            return "the results of another call"
        if self._note.get("checksum") not in (None, self._earlier.get("checksum")):
            return "the results of other data, flags or weights"
        if (self.path / SUMMARY).exists():
            newer = [each for each in (path, *self._others) if _written(each) > _written(self.path / SUMMARY)]
            return f"results that are older than {newer[0].name}" if newer else ""
        return ""

    def _results(self) -> Iterator[tuple[Path, outputs.Kind]]:
        """Give what this run may write, and what the earlier one may have written."""

        def names(key: str) -> dict[str, None]:
            listed = [*self._note.get(key, []), *self._earlier.get(key, [])]
            return dict.fromkeys(name for name in listed if Path(name).name == name and name != "..")

        for folder in (".", *names("folders")):
            yield from ((self.path / folder / name, kind) for name, kind in RESULTS.items())
            yield from ((self.path / folder / name, outputs.IMAGE) for name in names("cubes"))
        yield from ((self.path / name, outputs.GAINS) for name in names("tables"))
        yield from ((self.path / name, outputs.CALIBRATED) for name in names("copies"))


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with outputs.writing(folder / SUMMARY, outputs.SUMMARY, overwrite=True) as partial:
        partial.write_text(without_home(to_json(summary)) + "\n")


def read_note(path: Path) -> dict[str, Any]:
    try:
        note = json.loads(path.read_text())
    except (OSError, ValueError):
        return {}
    return note if isinstance(note, dict) else {}


def write_note(path: Path, value: Any) -> None:
    """Write a file of the hidden subfolder."""
    with atomic(path) as partial:
        partial.write_text(to_json(value) + "\n")


def _written(path: Path) -> int:
    """Give the time of the last change to a file or a table. Merely opening a table touches its lock."""
    files = [each for each in path.glob("table.*") if each.name != "table.lock"] if path.is_dir() else [path]
    return max((each.stat().st_mtime_ns for each in files if os.path.exists(each)), default=0)
