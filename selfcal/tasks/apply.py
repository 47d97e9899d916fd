"""Writing corrected data, and undoing the flags and weights that came with them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._files import PathLike
from selfcal.errors import UsageError
from selfcal.gains.correction import Calibration, Corrected
from selfcal.gains.options import choose
from selfcal.io import ms_writer
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_index import IndexPages
from selfcal.io.reading import blocks, is_measurement_set, open_dataset
from selfcal.io.tables import check_writable
from selfcal.options.data import EarlierTables
from selfcal.progress import progress
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.inputs import Tables
from selfcal.tasks.solve import check_table_output
from selfcal.visibilities import Dataset, Rows
from selfcal.workspace.cluster import TABLE_LOCK
from selfcal.workspace.partition import Partition
from selfcal.workspace.screen import Screen
from selfcal.workspace.selection import Selection
from selfcal.workspace.workspace import Paths, Workspace, as_paths

log = logging.getLogger("selfcal")

_PROGRESS_STEPS = 100


@dataclass(frozen=True)
class Applied:
    """What `apply` did to one file, or would do.

    `output` is the column written, or for UVFITS the new file. `samples` counts the selected samples that were
    unflagged, and `failed` those among them that had no usable gain. `unselected_rows` were not corrected.
    """

    path: Path
    input_column: str
    output: str
    samples: int
    failed: int
    unselected_rows: int = 0

    @property
    def failed_fraction(self) -> float:
        return self.failed / max(self.samples, 1)


def apply(
    data: Paths,
    gains: Tables,
    *,
    out: PathLike | None = None,
    spwmap: Any = None,
    interpolation: str = "auto",
    failed: str = "flag",
    dry_run: bool = False,
    field: Any = None,
    spw: Any = None,
    scan: Any = None,
    timerange: str | None = None,
    antenna: Any = None,
    intent: Any = None,
    data_column: str | None = None,
    out_column: str | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
) -> list[Applied]:
    """Divide the data by ``g_i conj(g_j)`` and store the result. The input column is never written.

    Amplitude gains also scale the weights, always from their original values. `restore` undoes weights and flags.

    Parameters
    ----------
    data : path or paths
        Measurement Sets, or a UVFITS file.
    gains : Gains, path, or a list of them
        CASA G, T or B tables, or scalar or diagonal H5parms.
    out : path
        The new file, for UVFITS alone.
    spwmap : list of int, or one such list for each table
        As in CASA: the table's window for each window of the data. By default frequencies match them.
    interpolation : "auto", "nearest" or "linear"
        "nearest" and "linear" are CASA's. "auto" is linear, but never crosses a scan or lets a flagged neighbour
        cost a sample whose own interval was solved.
    failed : "flag" or "pass"
        Whether a sample with no usable gain is flagged, or left unflagged and uncorrected.
    dry_run : bool
        Count, and write nothing.
    field, spw, scan, timerange, antenna, intent
        The rows to correct, in CASA's syntax. In a new column the others are copied from the input.
    data_column, out_column : str, optional
        By default DATA to CORRECTED_DATA; or, if another program wrote CORRECTED_DATA, that to SELFCAL_DATA.
    threads, scheduler
        As for `solve`. On a cluster each set is written by one worker.
    overwrite : bool
        Replace another program's column, or an existing `out`.

    Returns
    -------
    list of Applied
        One for each file.
    """
    flag_failed = choose(failed, ("flag", "pass"), "--failed") == "flag"
    selection = Selection(field, spw, scan, timerange, antenna, intent=intent or "*")
    with Workspace(data, selection, data_column=data_column, scheduler=scheduler, threads=threads) as workspace:
        earlier = EarlierTables(gaintable=gains, spwmap=spwmap, interpolation=interpolation)
        if (calibration := earlier_calibration(earlier, workspace, flag_failed=flag_failed)) is None:
            raise UsageError("No gain table was given. Name at least one.")
        outputs = plan_outputs(workspace, out=out, out_column=out_column, overwrite=overwrite, dry_run=dry_run)
        return write_corrected(workspace, calibration, outputs, dry_run=dry_run, as_selected=True)


def restore(data: Paths) -> list[dict[str, Any]]:
    """Take back the flags that selfcal set in Measurement Sets, and put back the weights that it scaled.

    Flags set by other programs stay. Returns, for each set, its `path`, `flags_cleared` and `weights_restored`.
    """
    paths, results = as_paths(data), []
    for path in paths:
        if not is_measurement_set(path):
            raise UsageError(f"{path} is UVFITS, which selfcal never changes. There is nothing to restore.")
    for path in paths:
        with ms_writer.writing(path) as dataset:
            results.append({"path": path, **ms_writer.restore(dataset)})
    return results


def plan_outputs(
    workspace: Workspace,
    *,
    out: PathLike | None = None,
    out_column: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
) -> list[str]:
    """Name each source's output, a column or a UVFITS file, and refuse now what could not be written later."""
    outputs = []
    for source in workspace.sources:
        if isinstance(dataset := workspace.dataset(source.path), MeasurementSet):
            if out is not None:
                raise UsageError(
                    "A Measurement Set is corrected in place. Leave out --out; --out-column names the column."
                )
            outputs.append(dataset.output_column(out_column, source.columns.data, overwrite=overwrite))
            if not dry_run:
                check_writable(source.path)
                ms_writer.check_space(dataset, outputs[-1], rescale=False)
        elif len(workspace.sources) > 1 or out_column is not None or (out is None and not dry_run):
            raise UsageError("UVFITS is corrected one file at a time, into a new file. Name it with --out.")
        else:
            if out is not None:
                check_table_output(out, [source.path], overwrite=overwrite)
            outputs.append("" if out is None else str(Path(out).absolute()))
    return outputs


def write_corrected(
    workspace: Workspace,
    calibration: Calibration,
    outputs: list[str],
    *,
    dry_run: bool = False,
    as_selected: bool = False,
    screen: Screen | None = None,
) -> list[Applied]:
    """Correct the selected rows of each source, read afresh, into the outputs that `plan_outputs` named.

    Unless `as_selected`, the selection was made for solving, and its other baselines and off-source scans count too.
    The flags of a `screen` are written too.
    """
    chosen = workspace.filter if as_selected else workspace.filter.for_correcting()
    jobs = [
        (Partition(source, 0, workspace.dataset(source.path).row_count, chosen, screen=screen), output)
        for source, output in zip(workspace.sources, outputs, strict=True)
    ]
    workspace.release()
    workspace.forget()
    if workspace.cluster:
        results = list(workspace.cluster.map(_correct_file, jobs, calibration, dry_run))
    else:
        results = [_correct_file(job, calibration, dry_run, workspace.pages) for job in jobs]
    for result in results if not dry_run else ():
        fate = "flagged" if calibration.flag_failed else "left uncorrected"
        text = "Wrote %s from %s of %s; %.1f%% of the data had no gain and were %s."
        level = logging.WARNING if result.failed_fraction > 0.5 else logging.INFO
        log.log(level, text, result.output, result.input_column, result.path.name, 100 * result.failed_fraction, fate)
        if result.unselected_rows:
            text = (
                "%d rows of %s are outside the selection. They are uncorrected, unless an earlier call corrected them."
            )
            log.log(logging.INFO if as_selected else logging.WARNING, text, result.unselected_rows, result.path.name)
    return results


def _correct_file(
    job: tuple[Partition, str], calibration: Calibration, dry_run: bool, pages: IndexPages | None = None
) -> Applied:
    part, output = job
    path, column = part.source.path, part.source.columns.data
    with TABLE_LOCK:
        if dry_run:
            with closing(open_dataset(path, pages=pages)) as dataset:
                counts = _correct_rows(dataset, part, calibration, "uniform", lambda *_: None)
        elif is_measurement_set(path):
            with ms_writer.writing(path, pages) as dataset:
                rescale = calibration.has_amplitudes
                writer = ms_writer.MeasurementSetWriter(dataset, column, output, part.selects, rescale=rescale)
                counts = _correct_rows(
                    dataset,
                    part,
                    calibration,
                    "uniform",
                    lambda done, added: writer.write(done.chunk, added, done.scale),
                )
                writer.finish()
        else:
            from selfcal.io.uvfits import UvfitsWriter

            with closing(open_dataset(path)) as dataset, UvfitsWriter(path, output) as copy:
                counts = _correct_rows(dataset, part, calibration, "auto", lambda done, _: copy.write(done.chunk))
    return Applied(path, column, output, *counts)


def _correct_rows(
    dataset: Dataset,
    part: Partition,
    calibration: Calibration,
    weights: str,
    store: Callable[[Corrected, np.ndarray | None], None],
) -> tuple[int, int, int]:
    """Pass each corrected chunk and its new flags to `store`, and give the counts of `Applied`."""
    source, samples, failed, shown, seen, unselected = part.source, 0, 0, 0, 0, 0

    def selects(rows: Rows) -> np.ndarray:
        nonlocal unselected
        chosen = part.selects(rows)
        unselected += len(rows) - int(np.count_nonzero(chosen))
        return chosen

    columns = replace(source.columns, model=None, weights=weights)
    in_each_row = 1 if isinstance(dataset, MeasurementSet) else len(source.metadata.setups)
    total = part.stop * in_each_row
    with progress(f"Correcting {source.path.name}", _PROGRESS_STEPS) as advance:
        for rows in blocks(dataset, part.start, part.stop, selects):
            chunk = dataset.read(rows, columns)
            done = calibration.correct(replace(chunk, rows=source.renumber(rows), window=source.window(rows)))
            bad = part.screen.flagged(source.index, rows, len(chunk.frequency)) if part.screen else None
            flag = chunk.flag if bad is None else chunk.flag | bad[:, :, None]
            lost = None if done.failed is None else done.failed & ~flag
            if lost is not None and part.screen:
                lost = part.screen.sparing_lines(source.window(rows), lost)
            count = 0 if lost is None else int(np.count_nonzero(lost))
            flag = flag | lost if lost is not None and count and calibration.flag_failed else flag
            added = None if flag is chunk.flag else flag & ~chunk.flag
            store(replace(done, chunk=replace(done.chunk, rows=rows, window=chunk.window, flag=flag)), added)
            samples += chunk.flag.size - int(np.count_nonzero(chunk.flag))
            failed += count
            seen += len(rows)
            while shown < _PROGRESS_STEPS * (seen + unselected) // total:
                shown += 1
                advance()
    return samples, failed, unselected
