"""The whole loop as one call: checks first, then each field, then the table and the corrected data."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from selfcal import units
from selfcal._files import PathLike
from selfcal._version import __version__
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.table import Gains
from selfcal.io.gain_files import write_gains
from selfcal.io.reading import is_measurement_set
from selfcal.loop import memory
from selfcal.loop.external import UserImager
from selfcal.loop.field import Plan, Prepared, calibrate, prepare
from selfcal.loop.folder import CALIBRATED, GAINS, REPORT, SUMMARY, Folder, write_json
from selfcal.loop.options import MAX_ROUNDS, LoopOptions
from selfcal.loop.recipe import Cells
from selfcal.loop.reporting import report
from selfcal.loop.start import Start
from selfcal.loop.summary import FORMAT_VERSION, describe
from selfcal.loop.table import merge, unit_table
from selfcal.synthesis import Image
from selfcal.synthesis.fields import field_folders
from selfcal.synthesis.options import ImagingOptions
from selfcal.tasks.apply import plan_outputs, write_corrected
from selfcal.tasks.inputs import sky_model
from selfcal.tasks.solve import reference_antennas
from selfcal.workspace.census import check, find_problems, take_census
from selfcal.workspace.selection import Selection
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


def run(
    data: Paths,
    out: PathLike,
    *,
    model: Any = "auto",
    solint: Any = None,
    amplitude_solint: Any = None,
    gaintype: str | None = None,
    combine: Any = None,
    mode: str = "auto",
    schedule: Any = None,
    rounds: int = MAX_ROUNDS,
    depth: Any = None,
    accept: str = "tested",
    method: str = "certified",
    refant: Any = None,
    minsnr: float = 0.0,
    failed: str = "flag",
    ambiguous: str = "keep",
    robust: bool = False,
    imager: UserImager | None = None,
    field: Any = None,
    spw: Any = None,
    scan: Any = None,
    timerange: str | None = None,
    antenna: Any = None,
    uvrange: str | None = None,
    data_column: str | None = None,
    out_column: str | None = None,
    weights: str = "auto",
    average: int | None = None,
    memory: Any = "2GB",
    threads: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    **imaging: Any,
) -> Result:
    """Self-calibrate and image. Every option left at None or "auto" is decided from the data, and recorded.

    Measurement Sets get a corrected column, and UVFITS a corrected copy in `out`. The input column is never written.
    An interrupted run resumes from its last finished round when it is called again.

    Parameters
    ----------
    data : path or paths
        Measurement Sets of one target, or a UVFITS file. Several fields are calibrated each on its own.
    out : path
        The folder for the images, gains.tbl, summary.json and report.html.
    model : str, path or object
        The first model: anything that `solve` takes. "auto" is the data's own image if they are coherent, else a point.
    solint, amplitude_solint : str or quantity, optional
        Fix the interval of the phases or of the amplitudes, as in `solve`.
    gaintype : "G" or "T", optional
    combine : str or list, optional
        "spw", "scan", both, or "none".
    mode : "auto", "phase" or "both"
        Whether amplitudes are tried after the phases. "phase" never does.
    schedule : str or list, optional
        The rounds themselves, each ``SOLINT[:MODE[:G|T]]``, as in "scan,2min,int,scan:both".
    rounds : int
        The most rounds of an automatic schedule.
    depth : float or list, optional
        The threshold of each round's deconvolution, as a share of the peak. The last serves all later rounds.
    accept : "tested" or "always"
        "always" keeps rounds that fail on the held-back baselines, and so can turn noise into a source.
    method, refant, minsnr, ambiguous
        As for `solve`. By default no gain is flagged for being weak.
    failed : "flag" or "pass"
        What becomes of the samples that have no gain.
    robust : bool
        Weigh down outliers when judging and solving.
    imager : callable, optional
        Makes the models in place of selfcal's deconvolution: see `selfcal.loop.ImagingRequest`.
    field, spw, scan, timerange, antenna, uvrange
        Selection, in CASA's syntax.
    data_column, out_column, weights, threads, scheduler
        As for `solve` and `apply`.
    average : int, optional
        Channels to average for solving and imaging. By default as many as leave the image unsmeared.
    memory : str
        The most to spend on visibilities and their sums, such as "8GB". Larger data are streamed.
    overwrite : bool
        Replace the results of another call in `out`, or another program's column.
    **imaging
        The options of `selfcal.image`, such as size, scale, weighting, mask and deconvolver.
    """
    given = locals()
    options = LoopOptions(**{item.name: given[item.name] for item in fields(LoopOptions)})
    if unknown := sorted(set(imaging) - {item.name for item in fields(ImagingOptions)}):
        raise UsageError(f"There is no option {unknown[0]}. See help(selfcal.run) and help(selfcal.image).")
    if imager is not None and not callable(imager):
        raise UsageError("imager must be a function that takes an ImagingRequest and returns a model image.")
    settings, paths = ImagingOptions(**imaging), as_paths(data)
    selection, start = Selection(field, spw, scan, timerange, antenna, uvrange), _start(model)
    call = {
        "data": [str(path.resolve()) for path in paths],
        "model": start.name if start else "auto",
        "imager": getattr(imager, "__qualname__", type(imager).__name__) if imager else None,
        **{name: units.as_text(value) or None for name, value in vars(selection).items()},
        "data_column": data_column,
        "out_column": out_column,
        "weights": weights,
        **options.settings(),
        **settings.settings(),
    }
    folder = Folder(out, call, paths, overwrite=overwrite)
    reading: dict[str, Any] = {"data_column": data_column, "weights": weights, "threads": threads}
    reading["model_column"] = start is not None and start.model is None
    with Workspace(paths, selection, scheduler=scheduler, **reading) as workspace:
        copy = None if is_measurement_set(paths[0]) else folder.path / CALIBRATED
        outputs = plan_outputs(workspace, out=copy, out_column=out_column, overwrite=overwrite or copy is not None)
        reference_antennas(workspace, refant)
        job = _Job(workspace, selection, reading, Plan(options, settings, start, imager, call), folder)
        job.run_fields()
        gains = merge(job.tables)
        write_gains(gains, folder.path / GAINS)
        calibration = Calibration([gains], workspace.metadata, flag_failed=options.failed == "flag")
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
                    prepared = self._prepare(workspace, alone=False)
                except DataError as error:
                    skipped.append(error)
                    name = workspace.metadata.fields[index].name
                    log.warning("Field %d (%s) is left as it is. %s", index, name, error)
                    self.tables.append(unit_table(Cells(workspace, self._plan.loop.width), workspace.metadata))
                    self._summaries.append({"field": name, "improved": False, "outcome": str(error), "folder": None})
                    continue
                self._calibrate(prepared, folder)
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
        workspace = Workspace(paths, self._selection, scheduler=client, **self._reading)
        workspace.name = f"field {index} of {whole.name}"
        workspace.filter.fields &= np.arange(len(whole.metadata.fields)) == index  # not by text: names can be digits
        whole.release()
        return workspace

    def _prepare(self, workspace: Workspace, *, alone: bool) -> Prepared:
        options = self._plan.loop
        kept = workspace.keep(average=options.average or 1, memory=memory.data_bytes(options.memory_bytes))
        census = check(workspace) if alone else take_census(workspace)
        if not alone and (errors := [each for each in find_problems(workspace, census) if each.severity == "error"]):
            raise DataError(str(errors[0]))
        return prepare(workspace, self._plan, census, kept=kept)

    def _calibrate(self, prepared: Prepared, folder: Path) -> None:
        def claim() -> None:
            if not self._claimed:
                self._folder.claim(self._folders.values())
                self._claimed = True

        if not self._claimed:
            prepared.imager.workspace.announce()
        outcome = calibrate(prepared, self._plan, folder, claim)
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
