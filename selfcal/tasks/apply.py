"""Applying gain tables, and undoing the flags and weights that came with them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from selfcal._paths import PathLike, Paths, as_paths
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.options import choose
from selfcal.gains.table import Gains
from selfcal.io import ms_editing, ms_reconcile, ms_spectrum
from selfcal.io.arrays import Data, Visibilities
from selfcal.io.blocks import blocks
from selfcal.io.reading import is_measurement_set
from selfcal.options.data import EarlierTables
from selfcal.tasks.correcting import plan_outputs, write_corrected
from selfcal.tasks.earlier import earlier_calibration
from selfcal.workspace.selection import Selection
from selfcal.workspace.workspace import Workspace


def apply(
    data: Data,
    gains: Gains | PathLike | Iterable[Gains | PathLike],
    *,
    out: PathLike | None = None,
    spwmap: Any = None,
    interpolation: str = "auto",
    parang: bool | None = None,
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
) -> Any:
    """Divide the data by ``g_i conj(g_j)`` and store the result. The input column is never written.

    Amplitude gains also scale the weights, always from their original values. `restore` undoes weights and flags.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
        The paths are of Measurement Sets, or of a UVFITS file.
    gains : Gains, path, or a list of them
        CASA G, T, B, K or D tables, or H5parms. The tables that they were solved on top of are added.
    out : path
        The new file, for UVFITS alone.
    spwmap : list of int, or one such list for each table
        As in CASA: the table's window for each window of the data. By default frequencies match them.
    interpolation : "auto", "nearest" or "linear"
        "nearest" and "linear" are CASA's. "auto" is linear, but never crosses a scan or lets a flagged neighbour
        cost a sample whose own interval was solved.
    parang : bool, optional
        Whether to correct the parallactic angle too. By default it is if a table of selfcal's was solved so.
    failed : "flag" or "pass"
        Whether a sample with no usable gain is flagged, or left unflagged and uncorrected.
    dry_run : bool
        Count, and write nothing.
    field, spw, scan, timerange, antenna, intent
        The rows to correct, in CASA's syntax. The others keep an earlier correction. Without one they count as
        having no gain, unless their whole field is left out.
    data_column, out_column : str, optional
        By default the column that the gains were solved on, to CORRECTED_DATA; or to SELFCAL_DATA, if another program
        wrote CORRECTED_DATA.
    threads, scheduler
        As for `solve`. On a cluster each set is written by one worker.
    overwrite : bool
        Replace another program's column, or an `out` that selfcal wrote.

    Returns
    -------
    list of Applied, or Visibilities
        One `Applied` for each file. Arrays give a corrected copy, and a list of them a list of copies.
    """
    flag_failed = choose(failed, ("flag", "pass"), "--failed") == "flag"
    selection = Selection(field, spw, scan, timerange, antenna, intent=intent or "*")
    with Workspace(data, selection, data_column=data_column, scheduler=scheduler, threads=threads) as workspace:
        earlier = EarlierTables(gaintable=gains, spwmap=spwmap, interpolation=interpolation, parang=parang)
        if (calibration := earlier_calibration(earlier, workspace, flag_failed=flag_failed, final=True)) is None:
            raise UsageError("No gain table was given. Name at least one.")
        _refuse_uncovered_files(workspace, calibration)
        copies = [] if out is None else [out]
        outputs = plan_outputs(workspace, copies=copies, out_column=out_column, overwrite=overwrite, dry_run=dry_run)
        applied = write_corrected(workspace, calibration, outputs, dry_run=dry_run)
    return outputs[0] if isinstance(data, Visibilities) else outputs if workspace.has_arrays else applied


def _refuse_uncovered_files(workspace: Workspace, calibration: Calibration) -> None:
    """A file of another night or band would be flagged whole."""
    for source in workspace.sources:
        every = blocks(dataset := workspace.dataset(source.path), 0, dataset.row_count)
        if not any(calibration.covers(source.window(rows), rows.time).any() for rows in every):
            raise DataError(f"The tables cover nothing of {source.path.name}. Leave it out, or list its own table too.")


def restore(data: Paths) -> list[dict[str, Any]]:
    """Take back the flags that selfcal set in Measurement Sets, and put back the weights that it scaled.

    Flags set by other programs stay. Returns, for each set, its `path`, `flags_cleared` and `weights_restored`.
    """
    paths, results = as_paths(data), []
    for path in paths:
        if not is_measurement_set(path):
            raise UsageError(f"{path} is UVFITS, which selfcal never changes. There is nothing to restore.")
    for path in paths:
        ms_spectrum.withdraw(path)
        with ms_editing.writing(path) as dataset:
            results.append({"path": path, **ms_reconcile.restore(dataset)})
    return results
