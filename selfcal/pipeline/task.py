"""The whole loop as one call: checks first, then each field, then the table and the corrected data."""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from selfcal import units
from selfcal._files import to_json
from selfcal._notebook import html_table
from selfcal._paths import PathLike, public, without_home
from selfcal.cubes.options import CubeOptions
from selfcal.errors import UsageError
from selfcal.gains.assemble import merge
from selfcal.gains.correction import Calibration
from selfcal.gains.matching import Match
from selfcal.gains.table import Gains
from selfcal.io.arrays import Data, Visibilities, listed_data, named_data
from selfcal.io.reading import is_measurement_set
from selfcal.loop.external import UserImager
from selfcal.loop.options import PEELED_COLUMN, LoopOptions
from selfcal.loop.peeling.direction import PeeledCalibration
from selfcal.loop.policy import POLICY
from selfcal.loop.start import checked_start, given_start
from selfcal.loop.target import Plan
from selfcal.options.commands import RUN
from selfcal.options.data import EarlierTables, Reading, Replacing, Selection
from selfcal.options.declaring import pick, plain, takes
from selfcal.pipeline.folder import CALIBRATED, GAINS, LEAKAGES, PEELED, Folder, write_summary
from selfcal.pipeline.job import Job
from selfcal.pipeline.leakages import write_leakages
from selfcal.pipeline.summary import without_gain
from selfcal.polarisation.options import StokesOptions
from selfcal.synthesis import Image
from selfcal.synthesis.history import history
from selfcal.synthesis.options import ImagingOptions
from selfcal.synthesis.primary import BeamOptions
from selfcal.tasks.correcting import Applied, Output, plan_outputs, unwritten_weights, write_corrected
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.models.naming import with_model
from selfcal.tasks.solve import reference_antennas
from selfcal.tasks.solved_on import with_lineage
from selfcal.tasks.tables import write_both_formats
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")


@dataclass(frozen=True, eq=False, repr=False)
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
        Of the field or the mosaic. None if there were several targets, whose images are in their subfolders.
    data : Visibilities, a list of them, or None
        The corrected copy of data that were given in memory.
    leakages : Gains or None
        With ``stokes="IQUV"``, as in leakage.tbl.
    """

    out: Path
    summary: dict[str, Any]
    gains: Gains
    image: Image | None
    data: Any = None
    leakages: Gains | None = None

    def __repr__(self) -> str:
        return f"<Result in {public(self.out)}: {self.summary['verdict']}>"

    def _repr_html_(self) -> str:
        figures = html_table(
            f"Result in {public(self.out)}", {name: self.summary[name] for name in ("verdict", "outcome")}
        )
        return figures + (self.image._repr_html_() if self.image else "")

    @property
    def rounds(self) -> list[dict[str, Any]]:
        return self.summary["rounds"]


@takes(*RUN)
def run(data: Data, out: PathLike, *, imager: UserImager | None = None, **options: Any) -> Result:
    """Self-calibrate and image. Every option left at None or "auto" is decided from the data, and recorded.

    Measurement Sets get a corrected column, UVFITS a corrected copy in `out`, and arrays one in the result's
    `data`. The input is never written. An interrupted run resumes from its last finished round when it is called again.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
        The paths are of Measurement Sets or UVFITS files.
    out : path
        The folder for the images, gains.tbl, summary.json and report.html.
    imager : callable, optional
        Makes the models in place of selfcal's deconvolution: see `selfcal.loop.ImagingRequest`.
    """
    loop, imaging, selection = pick(LoopOptions, options), pick(ImagingOptions, options), pick(Selection, options)
    reading, beams = vars(pick(Reading, options)), pick(BeamOptions, options)
    earlier, flag_failed = pick(EarlierTables, options), loop.failed == "flag"
    if imager is not None and not callable(imager):
        raise UsageError("imager must be a function that takes an ImagingRequest and returns a model image.")
    data, overwrite = listed_data(data), pick(Replacing, options).overwrite
    if isinstance(loop.model, np.ndarray | Visibilities):
        data, loop = with_model(data, loop.model)[0], replace(loop, model="column")
    paths = list(named := named_data(data))
    start, given = given_start(loop) or (None, None)
    call = {
        "data": [path.name if named[path] else public(path) for path in paths],
        "imager": getattr(imager, "__qualname__", type(imager).__name__) if imager else None,
        **{name: units.as_text(value) or None for name, value in vars(selection).items()},
        **{name: reading[name] for name in ("data_column", "weights")},
        **plain(replace(loop, model=start.name if start else "auto")),
        **imaging.settings(),
        **plain(beams),
        **plain(replace(earlier, gaintable=[_named(table) for table in earlier.gaintable or ()])),
    }
    call = json.loads(without_home(to_json(call)))
    if (stokes := pick(StokesOptions, options)).is_wanted:
        call |= plain(stokes)
    elif earlier.parang and not earlier.gaintable:
        raise UsageError("--parang is for polarisation, or for earlier tables. Add --stokes IQUV, or leave it out.")
    if (cubes := pick(CubeOptions, options)).cube:
        call |= plain(cubes)
    if earlier.parang is None:
        del call["parang"]
    plan = Plan(loop, imaging, start, imager, beams, stokes, earlier.parang, history("run", paths, options))
    plan.budget()  # refuse too little memory at once
    others = [*(earlier.gaintable or ()), given and given.path, imaging.mask, beams.primary_beam]
    folder = Folder(out, call, paths, others, overwrite=overwrite)
    reading["model_column"] = start is not None and start.model is None
    read_earlier = partial(earlier_calibration, earlier, flag_failed=flag_failed)
    with Workspace(data, selection, earlier=read_earlier, screened=False, **reading) as workspace:
        workspace.leave_out_rows_without_uvw()
        planned = partial(_plan_outputs, workspace, folder, overwrite=overwrite)
        outputs = planned(CALIBRATED, loop.out_column)
        if loop.subtract_peeled and workspace.has_arrays:
            raise UsageError("subtract_peeled writes a second column or file, which arrays have not. Leave it out.")
        without = (
            planned(PEELED, PEELED_COLUMN if is_measurement_set(paths[0]) else None) if loop.subtract_peeled else []
        )
        reference_antennas(workspace, loop.refant)
        if start and given:
            plan = replace(plan, start=checked_start(start, given, workspace, loop, beams))
        if stokes.is_wanted:
            from selfcal.polarisation.solving import feed_kind

            feed_kind(workspace)
        job = Job(workspace, plan, folder, cubes)
        job.run_fields()
        gains = with_lineage(merge(job.tables), workspace, workspace.earlier)
        write_both_formats(gains, workspace, folder.path / GAINS)
        own = Match(gains, workspace.metadata, name=public(folder.path / GAINS))
        tables, leakages = [*(workspace.earlier.matches if workspace.earlier else ()), own], None
        if job.leakages:
            leakages = write_leakages(
                merge(job.leakages), Calibration(tables, workspace.metadata), workspace, folder.path
            )
            tables.append(Match(leakages, workspace.metadata, name=public(folder.path / LEAKAGES)))
        calibration = Calibration(
            tables, workspace.metadata, interpolation=earlier.interpolation, flag_failed=flag_failed
        )
        write = partial(write_corrected, workspace, screen=job.screen, lines=job.lines, measured=job.measured)
        if without:  # first, so that the corrected column is the latest, which `image` reads
            write(PeeledCalibration(calibration, workspace.metadata, job.subtractions), without)
        unseen = unwritten_weights(workspace, job.measured)
        written = write(calibration, outputs)
    summary: dict[str, Any] = job.summary() | {"files": [_in_public(each) for each in written if not named[each.path]]}
    _count_failures(summary, written, plan)
    if unseen:
        summary["warnings"].append(unseen)
        log.warning("%s", unseen)
    write_summary(folder.path, summary)
    copies = outputs[0] if isinstance(data, Visibilities) else outputs if workspace.has_arrays else None
    return Result(folder.path, summary, gains, job.image, copies, leakages)


def _plan_outputs(
    workspace: Workspace, folder: Folder, name: str, column: str | None, *, overwrite: bool
) -> list[Output]:
    """Name a column of each Measurement Set, or a copy of each UVFITS file, which the folder has cleared."""
    files = 0 if workspace.has_arrays else sum(not is_measurement_set(source.path) for source in workspace.sources)
    if 0 < files < len(workspace.sources):
        raise UsageError("Some of the data are UVFITS and some Measurement Sets. Convert them to one format.")
    return plan_outputs(
        workspace, copies=folder.copies(name, files), out_column=column, overwrite=overwrite or files > 0
    )


def _in_public(applied: Applied) -> dict[str, Any]:
    output = applied.output if is_measurement_set(applied.path) else public(applied.output)
    return vars(applied) | {"path": Path(public(applied.path)), "output": output}


def _count_failures(summary: dict[str, Any], written: list[Applied], plan: Plan) -> None:
    """Count all the corrected data that lack a gain. The solver has not seen those outside the uv range."""
    share = sum(each.failed for each in written) / max(sum(each.samples for each in written), 1)
    if share > POLICY.notable_loss >= summary.get("failed_fraction", 0):
        summary["warnings"].append(without_gain(share, "data", plan))
        log.warning("%s", summary["warnings"][-1])
    summary["failed_fraction"] = share


def _named(table: Gains | PathLike) -> str:
    return "Gains" if isinstance(table, Gains) else public(table)
