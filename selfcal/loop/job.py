"""The targets of one run, each calibrated in turn, and their files."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._version import __version__
from selfcal.errors import DataError
from selfcal.gains.chain import ChainSolution
from selfcal.gains.table import Gains
from selfcal.gains.terms import Term
from selfcal.loop.output.folder import REPORT, SUMMARY, Folder, write_json
from selfcal.loop.output.reporting import report
from selfcal.loop.output.summary import FORMAT_VERSION, describe
from selfcal.loop.target import Plan, Target, calibrate, prepare
from selfcal.options.data import Selection
from selfcal.synthesis import Image
from selfcal.synthesis.fields import field_folders
from selfcal.workspace.census import check, find_problems, take_census
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


class Job:
    """The fields of one run, in turn, so that only one is in memory at a time."""

    def __init__(
        self, workspace: Workspace, selection: Selection, reading: dict[str, Any], plan: Plan, folder: Folder
    ) -> None:
        self._workspace, self._selection, self._reading = workspace, selection, reading
        self._plan, self._folder, self._claimed = plan, folder, False
        self._folders = field_folders(workspace, folder.path)
        self._summaries: list[dict[str, Any]] = []
        self.tables: list[Gains] = []
        self.image: Image | None = None
        folder.check(self._folders.values())

    def run_fields(self) -> None:
        if len(self._folders) == 1:
            self._calibrate(self._prepare(self._workspace, alone=True), self._folder.path)
            return
        check(self._workspace)
        skipped = []
        for index, folder in self._folders.items():
            with self._one_field(index) as workspace:
                try:
                    target = self._prepare(workspace, alone=False)
                except DataError as error:
                    skipped.append(error)
                    name = workspace.metadata.fields[index].name
                    log.warning("Field %d (%s) is left as it is. %s", index, name, error)
                    self.tables.append(ChainSolution(lay_out(workspace, Term())).table(workspace.metadata))
                    self._summaries.append({"field": name, "improved": False, "outcome": str(error), "folder": None})
                    continue
                self._calibrate(target, folder)
        if len(skipped) == len(self._folders):
            raise skipped[0]

    def summary(self) -> dict[str, Any]:
        head = {"format_version": FORMAT_VERSION, "selfcal_version": __version__}
        if len(self._folders) == 1:
            return head | self._summaries[0] | {"options": self._plan.call}
        improved = sum(each["improved"] for each in self._summaries)
        return head | {
            "improved": improved > 0,
            "outcome": f"Self-calibration improved {improved} of the {len(self._summaries)} fields.",
            "rounds": [one | {"field": each["field"]} for each in self._summaries for one in each.get("rounds", ())],
            "fields": [{key: each.get(key) for key in _OF_EACH_FIELD} for each in self._summaries],
            "options": self._plan.call,
        }

    def _one_field(self, index: int) -> Workspace:
        whole = self._workspace
        paths, client = [source.path for source in whole.sources], whole.cluster and whole.cluster.client
        reading: dict[str, Any] = self._reading | {"scheduler": client}
        workspace = Workspace(paths, self._selection, **reading)
        workspace.name = f"field {index} of {whole.name}"
        workspace.filter.fields &= np.arange(len(whole.metadata.fields)) == index  # not by text: names can be digits
        whole.release()
        return workspace

    def _prepare(self, workspace: Workspace, *, alone: bool) -> Target:
        options = self._plan.loop
        kept = workspace.keep(average=options.average or 1, memory=options.data_bytes)
        census = check(workspace) if alone else take_census(workspace)
        if not alone and (errors := [each for each in find_problems(workspace, census) if each.severity == "error"]):
            raise DataError(str(errors[0]))
        return prepare(workspace, self._plan, census, in_memory=kept)

    def _calibrate(self, target: Target, folder: Path) -> None:
        def claim() -> None:
            if not self._claimed:
                self._folder.claim(self._folders.values())
                self._claimed = True

        if not self._claimed:
            target.imager.workspace.announce()
        outcome = calibrate(target, self._plan, folder, claim)
        summary = describe(outcome, self._plan)
        outcome.after.write(folder)
        report(folder / REPORT, outcome, summary)
        for warning in summary["warnings"]:
            log.warning("%s", warning)
        self.tables.append(outcome.gains)
        if len(self._folders) == 1:
            self.image = outcome.after
        else:
            write_json(folder / SUMMARY, {"format_version": FORMAT_VERSION, "selfcal_version": __version__} | summary)
            summary["folder"] = folder.name
        self._summaries.append(summary)


_OF_EACH_FIELD = ("field", "folder", "improved", "outcome", "before", "after")
