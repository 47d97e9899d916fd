"""The whole loop as one call: checks first, then each field, then the table and the corrected data."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal import units
from selfcal._files import PathLike
from selfcal._version import __version__
from selfcal.errors import DataError, UsageError
from selfcal.gains.assemble import merge
from selfcal.gains.chain import ChainSolution
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.gains.terms import Term
from selfcal.io.gain_files import write_gains
from selfcal.io.reading import is_measurement_set
from selfcal.loop.external import UserImager
from selfcal.loop.options import LoopOptions
from selfcal.loop.output.folder import CALIBRATED, GAINS, REPORT, SUMMARY, Folder, write_json
from selfcal.loop.output.reporting import report
from selfcal.loop.output.summary import FORMAT_VERSION, describe
from selfcal.loop.start import Start
from selfcal.loop.target import Plan, Target, calibrate, prepare
from selfcal.options.commands import RUN
from selfcal.options.data import Reading, Replacing, Selection
from selfcal.options.declaring import pick, plain, takes
from selfcal.synthesis import Image
from selfcal.synthesis.fields import field_folders
from selfcal.synthesis.options import ImagingOptions
from selfcal.tasks.apply import plan_outputs, write_corrected
from selfcal.tasks.inputs import sky_model
from selfcal.tasks.solve import reference_antennas
from selfcal.workspace.census import check, find_problems, take_census
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.workspace import Paths, Workspace, as_paths

log = logging.getLogger("selfcal")


@dataclass(frozen=True, eq=False)
class Result:
    """What `run` made.

    Attributes
    ----------
    out : Path
    summary : dict
        As in summary.json, but with NaN in place of null.
    gains : Gains
        As in gains.tbl.
    image : selfcal.synthesis.Image or None
        None if there were several fields, whose images are in their subfolders.
    """

    out: Path
    summary: dict[str, Any]
    gains: Gains
    image: Image | None

    @property
    def rounds(self) -> list[dict[str, Any]]:
        return self.summary["rounds"]


@takes(*RUN)
def run(data: Paths, out: PathLike, *, imager: UserImager | None = None, **options: Any) -> Result:
    """Self-calibrate and image. Every option left at None or "auto" is decided from the data, and recorded.

    Measurement Sets get a corrected column, and UVFITS a corrected copy in `out`. The input column is never written.
    An interrupted run resumes from its last finished round when it is called again.

    Parameters
    ----------
    data : path or paths
        Measurement Sets, or a UVFITS file.
    out : path
        The folder for the images, gains.tbl, summary.json and report.html.
    imager : callable, optional
        Makes the models in place of selfcal's deconvolution: see `selfcal.loop.ImagingRequest`.
    """
    loop, imaging, selection = pick(LoopOptions, options), pick(ImagingOptions, options), pick(Selection, options)
    reading = vars(pick(Reading, options))
    if imager is not None and not callable(imager):
        raise UsageError("imager must be a function that takes an ImagingRequest and returns a model image.")
    paths, start, overwrite = as_paths(data), _start(loop.model), pick(Replacing, options).overwrite
    call = {
        "data": [str(path.resolve()) for path in paths],
        "imager": getattr(imager, "__qualname__", type(imager).__name__) if imager else None,
        **{name: units.as_text(value) or None for name, value in vars(selection).items()},
        **{name: reading[name] for name in ("data_column", "weights")},
        **plain(replace(loop, model=start.name if start else "auto")),
        **imaging.settings(),
    }
    folder = Folder(out, call, paths, overwrite=overwrite)
    reading["model_column"] = start is not None and start.model is None
    with Workspace(paths, selection, **reading) as workspace:
        copy = None if is_measurement_set(paths[0]) else folder.path / CALIBRATED
        outputs = plan_outputs(workspace, out=copy, out_column=loop.out_column, overwrite=overwrite or copy is not None)
        reference_antennas(workspace, loop.refant)
        job = _Job(workspace, selection, reading, Plan(loop, imaging, start, imager, call), folder)
        job.run_fields()
        gains = merge(job.tables)
        write_gains(gains, folder.path / GAINS)
        calibration = Calibration([gains], workspace.metadata, flag_failed=loop.failed == "flag")
        written = write_corrected(workspace, calibration, outputs)
    summary = job.summary() | {"files": [vars(each) for each in written]}
    write_json(folder.path / SUMMARY, summary)
    return Result(folder.path, summary, gains, job.image)


def _start(model: Any) -> Start | None:
    if model is None or (isinstance(model, str) and model.lower() == "auto"):
        return None
    name = os.fspath(model) if isinstance(model, str | os.PathLike) else type(model).__name__
    return Start(sky_model(model), "point" if name.lower().partition(":")[0] == "point" else name, "as asked")


class _Job:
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
