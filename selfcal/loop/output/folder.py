"""The output folder: what may be replaced in it, and the note by which a later run knows it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from selfcal._files import PathLike, atomic, check_output, remove, to_json
from selfcal.errors import UsageError
from selfcal.io.tables import has_casacore
from selfcal.synthesis.image import FILES

STATE = ".selfcal"
"""The hidden subfolder for the note of the call and the checkpoints."""
GAINS = "gains.tbl" if has_casacore() else "gains.h5"
SUMMARY, REPORT, CALIBRATED = "summary.json", "report.html", "calibrated.uvfits"
CLOCK_TEC, DIRECTIONS, PEELED = "clock_tec.h5", "directions.h5", "peeled.uvfits"
DIFMAP_MODEL = "model.mod"
RESULTS = (SUMMARY, REPORT, DIFMAP_MODEL, "gains.tbl", "gains.h5", CLOCK_TEC, DIRECTIONS, PEELED, CALIBRATED, *FILES)
_OF_EACH_SET = ("gains.*.tbl", "gains.*.h5")
FORMAT_VERSION = 1


class Folder:
    """Where a run writes. `call` holds its arguments as plain JSON values. Nothing is written before `claim`.

    Results are replaced without being asked only if the same call made them, or if their run never finished.
    """

    def __init__(self, out: PathLike, call: dict[str, Any], inputs: Sequence[Path], *, overwrite: bool) -> None:
        self.path = Path(out).absolute()
        self._call = json.loads(to_json(call))
        if self.path.exists() and not self.path.is_dir():
            raise UsageError(f"{out} is a file, and --out must be a folder. Choose another name.")
        place = self.path.resolve()
        if (place / "table.dat").exists() or any(place.is_relative_to(path.resolve()) for path in inputs):
            raise UsageError(f"{out} is, or lies in, a table or a set of visibilities. Choose another --out.")
        self._inputs = [path.resolve() for path in inputs]
        self._earlier = self._read_note()
        same = self._earlier.get("call") == self._call
        self._replace = overwrite or same or (bool(self._earlier) and not (self.path / SUMMARY).exists())
        self.check([self.path])

    def check(self, folders: Iterable[Path]) -> None:
        """Refuse now what could not be written later."""
        for path in self._results(folders):
            if any(source.is_relative_to(path.resolve()) for source in self._inputs):
                raise UsageError(f"{path} is an input of this run, and would be replaced. Choose another --out.")
            if path.exists() and not self._replace:
                whose = "the results of another call" if self._earlier else path.name
                raise UsageError(f"{path.parent} already holds {whose}. Choose another --out, or pass --overwrite.")
            check_output(path, overwrite=True)

    def claim(self, folders: Iterable[Path]) -> None:
        """Start writing. An earlier run's results go, summary.json first: a folder that has one is complete."""
        names = [str(folder.relative_to(self.path)) for folder in folders]
        stale = [name for name in self._earlier.get("folders", []) if Path(name).name == name and name != ".."]
        for path in self._results(self.path / folder for folder in (".", *names, *stale)):
            if not any(source.is_relative_to(path.resolve()) for source in self._inputs):
                remove(path)
        write_json(
            self.path / STATE / "call.json", {"format_version": FORMAT_VERSION, "call": self._call, "folders": names}
        )

    def _results(self, folders: Iterable[Path]) -> list[Path]:
        of_each_set = [path for pattern in _OF_EACH_SET for path in sorted(self.path.glob(pattern))]
        return [*(folder / name for folder in folders for name in RESULTS), *of_each_set]

    def _read_note(self) -> dict[str, Any]:
        try:
            note = json.loads((self.path / STATE / "call.json").read_text())
        except (OSError, ValueError):
            return {}
        return note if isinstance(note, dict) else {}


def write_json(path: Path, value: Any) -> None:
    with atomic(path) as partial:
        partial.write_text(to_json(value) + "\n")
