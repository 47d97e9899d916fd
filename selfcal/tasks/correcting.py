"""Writing the corrected data of a workspace: to a column of each Measurement Set, or to a copy of a UVFITS file."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from selfcal._paths import PathLike
from selfcal.errors import UsageError
from selfcal.gains.correction import Calibration
from selfcal.io import ms_editing, ms_spectrum, outputs
from selfcal.io.arrays import Arrays, Visibilities
from selfcal.io.blocks import Selects, blocks
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_index import IndexPages
from selfcal.io.ms_marks import WEIGHT_COLUMNS
from selfcal.io.ms_writer import Block, Correction, MeasurementSetWriter, check_space
from selfcal.io.reading import is_measurement_set, open_dataset
from selfcal.io.tables import check_writable
from selfcal.progress import progress
from selfcal.visibilities import Chunk, Dataset, Rows
from selfcal.workspace.cluster import TABLE_LOCK
from selfcal.workspace.partition import Partition, Source
from selfcal.workspace.screen import Screen
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

Lines = dict[int, dict[int, np.ndarray]]
"""By field and window, a mask of the channels of lines."""
Measured = dict[int, Screen]
"""By field, the screen that has the factors on its weights."""
Output = str | Visibilities
"""A column, the path of a UVFITS file, or the copy of some arrays that is to be corrected in place."""
_OwnLines = dict[tuple[int, int], list[int]]
_Counts = tuple[int, int, int]
"""The last three fields of `Applied`."""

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


@dataclass(frozen=True, eq=False)
class _Reweighting:
    """The measured factors on the weights of one file, and whether any differ among the channels of a row."""

    source: Source
    screens: Measured
    spectral: bool

    @classmethod
    def of(cls, dataset: Dataset, part: Partition, measured: Measured) -> _Reweighting | None:
        """None if no selected row has a factor, or if the factors were not measured on the file's own weights."""
        if not measured or part.source.columns.weights != "auto":
            return None
        found = cls(part.source, measured, False)
        every = map(found.factors, blocks(dataset, part.start, part.stop, part.selects))
        widths = {each.shape[1] for each in every if each is not None}
        return replace(found, spectral=max(widths) > 1) if widths else None

    def factors(self, rows: Rows) -> np.ndarray | None:
        """Give (row, channel or 1, 1) factors for some of the file's own rows, or None if they are all 1."""
        window, rows = self.source.window(rows), self.source.renumber(rows)
        total = np.ones((len(rows), 1, 1), np.float32)
        for field in self.screens.keys() & set(np.unique(rows.field).tolist()):
            for each in self.screens[field].weight_factors(self.source.index, window, rows):
                total = total * np.where((rows.field == field)[:, None, None], each, np.float32(1))
        return total if (total != 1).any() else None


def plan_outputs(
    workspace: Workspace,
    *,
    copies: Sequence[PathLike] = (),
    out_column: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
) -> list[Output]:
    """Name each source's output, a column or a UVFITS file, and refuse now what could not be written later.

    `copies` has a path for each UVFITS file.
    """
    if workspace.has_arrays:
        if copies or out_column or dry_run:
            raise UsageError("Arrays are corrected into a copy in memory. Leave out out, out_column and dry_run.")
        datasets = (workspace.dataset(source.path) for source in workspace.sources)
        return [each.visibilities.writable_copy() for each in datasets if isinstance(each, Arrays)]
    planned: list[Output] = []
    left, inputs = list(copies), [source.path for source in workspace.sources]
    files = sum(not is_measurement_set(source.path) for source in workspace.sources)
    if copies and not files:
        raise UsageError("A Measurement Set is corrected in place. Leave out --out; --out-column names the column.")
    for source in workspace.sources:
        if isinstance(dataset := workspace.dataset(source.path), MeasurementSet):
            planned.append(column := dataset.output_column(out_column, source.columns.data, overwrite=overwrite))
            if not dry_run:
                check_writable(source.path)
                check_space(dataset, column, rescale=False)
        elif out_column is not None or (len(copies) != files and (copies or not dry_run)):
            raise UsageError("UVFITS is corrected one file at a time, into a new file. Name it with --out.")
        elif not copies:
            planned.append("")
        else:
            planned.append(str(outputs.check(left.pop(0), outputs.CALIBRATED, inputs=inputs, overwrite=overwrite)))
    return planned


def write_corrected(
    workspace: Workspace,
    calibration: Calibration,
    planned: list[Output],
    *,
    dry_run: bool = False,
    screen: Screen | None = None,
    lines: Lines | None = None,
    measured: Measured | None = None,
) -> list[Applied]:
    """Correct the selected rows of each source, read afresh, into the outputs that `plan_outputs` named.

    With the `screen` and `lines` of a run, the selection was made for solving, and its other baselines and off-source
    scans count too. The screen's flags are written, the lines recorded, and the `measured` factors put on the weights.
    """
    chosen = workspace.filter if screen is None else workspace.filter.for_correcting()
    jobs = [
        (Partition(source, 0, workspace.dataset(source.path).row_count, chosen, screen=screen), output)
        for source, output in zip(workspace.sources, planned, strict=True)
    ]
    workspace.release()
    workspace.forget()
    if workspace.cluster:
        results = list(workspace.cluster.map(_correct_file, jobs, calibration, lines, measured or {}, dry_run))
    else:
        results = [_correct_file(job, calibration, lines, measured or {}, dry_run, workspace.pages) for job in jobs]
    for result in results if not dry_run else ():
        fate = "flagged" if calibration.flag_failed else "left uncorrected"
        text = (
            "Made" if workspace.has_arrays else "Wrote"
        ) + " %s from %s of %s; %.1f%% of the data had no gain and were %s."
        level = logging.WARNING if result.failed_fraction > 0.5 else logging.INFO
        log.log(level, text, result.output, result.input_column, result.path.name, 100 * result.failed_fraction, fate)
        if result.unselected_rows:
            text = "%d rows of %s are outside the selection or the tables. Those that no earlier call corrected are %s."
            fate += ", but for whole fields, which are only copied" * calibration.flag_failed
            log.warning(text, result.unselected_rows, result.path.name, fate)
    return results


def unwritten_weights(workspace: Workspace, measured: Measured) -> str | None:
    """Give a warning if other programs will not see the measured weights."""

    def is_compressed(path: Path) -> bool:
        dataset = workspace.dataset(path)
        return isinstance(dataset, MeasurementSet) and any(map(dataset.is_compressed, WEIGHT_COLUMNS))

    if not measured:
        return None
    if (choice := workspace.sources[0].columns.weights) != "auto":
        cause, remedy = f"they correct --weights {choice}, and not the data's own", "Leave out --weights"
    elif any(is_compressed(source.path) for source in workspace.sources):
        cause, remedy = "Dysco's weights cannot be rewritten", "Run on a copy without Dysco"
    else:
        return None
    return (
        f"The measured weights are not written for other programs, since {cause}. {remedy}, or their images may be "
        f"{max(each.improvement for each in measured.values()):.2g} times noisier."
    )


def _correct_file(
    job: tuple[Partition, Output],
    calibration: Calibration,
    lines: Lines | None,
    measured: Measured,
    dry_run: bool,
    pages: IndexPages | None = None,
) -> Applied:
    part, output = job
    if isinstance(output, Visibilities):
        return _correct_arrays(part, output, calibration, measured)
    path, own_lines = part.source.path, None if lines is None else _own_lines(part, lines)
    with TABLE_LOCK:
        noise = None
        if measured:
            with closing(open_dataset(path, pages=pages)) as dataset:
                noise = _Reweighting.of(dataset, part, measured)
        if dry_run:
            with closing(open_dataset(path, pages=pages)) as dataset:
                selects = _rows_to_correct(dataset, part, output, calibration)
                counts = _correct_rows(dataset, part, selects, calibration, noise, lambda *_: None)
        elif is_measurement_set(path):
            if noise and noise.spectral:
                ms_spectrum.lend(path, output, pages)
            with ms_editing.writing(path, pages, scaling=calibration.has_amplitudes or bool(noise)) as dataset:
                counts = _correct_column(dataset, part, output, calibration, noise, own_lines)
        else:
            from selfcal.io.uvfits_writer import UvfitsWriter

            with closing(open_dataset(path)) as dataset, UvfitsWriter(path, output, own_lines) as copy:
                counts = _correct_copy(dataset, part, calibration, noise, copy.write)
    return Applied(path, part.source.columns.data, output, *counts)


def _correct_column(
    dataset: MeasurementSet,
    part: Partition,
    column: str,
    calibration: Calibration,
    noise: _Reweighting | None,
    lines: _OwnLines | None,
) -> _Counts:
    correction = Correction(
        part.source.columns.data,
        column,
        _rows_to_correct(dataset, part, column, calibration),
        calibration.references,
        scales=calibration.has_amplitudes or bool(noise),
        scales_channels=calibration.has_spectral_amplitudes or bool(noise and noise.spectral),
        flags_failures=calibration.flag_failed,
        lines=lines,
        reweights=bool(noise),
    )
    writer = MeasurementSetWriter(dataset, correction)
    counts = _correct_rows(dataset, part, correction.selects, calibration, noise, lambda block, _: writer.write(block))
    writer.finish()
    return counts


def _correct_arrays(part: Partition, copy: Visibilities, calibration: Calibration, measured: Measured) -> Applied:
    def write(chunk: Chunk) -> None:
        for name in ("data", "flag", "weight"):
            getattr(copy, name)[chunk.rows.number] = getattr(chunk, name)

    noise = _Reweighting.of(dataset := Arrays(copy), part, measured)
    return Applied(part.source.path, "DATA", "a copy", *_correct_copy(dataset, part, calibration, noise, write))


def _correct_copy(
    dataset: Dataset,
    part: Partition,
    calibration: Calibration,
    noise: _Reweighting | None,
    write: Callable[[Chunk], None],
) -> _Counts:
    """Write the selected rows corrected, and flag the others of their fields."""

    def store(block: Block, corrected: Chunk) -> None:
        flag: Any = reduce(np.logical_or, (each for each in (block.flag, block.no_gain, block.bad) if each is not None))
        write(replace(corrected, rows=block.rows, flag=flag))

    counts = _correct_rows(dataset, part, part.selects, calibration, noise, store)
    if counts[2] and calibration.flag_failed:
        fields = [np.unique(rows.field) for rows in blocks(dataset, part.start, part.stop, part.selects)]
        for rows in blocks(dataset, part.start, part.stop, _others_of(np.concatenate(fields), part.selects)):
            chunk = dataset.read(rows, part.source.columns)
            write(replace(chunk, flag=np.ones_like(chunk.flag)))
    return counts


def _others_of(fields: np.ndarray, selects: Selects) -> Selects:
    return lambda rows: np.isin(rows.field, fields) & ~selects(rows)


def _rows_to_correct(dataset: Dataset, part: Partition, column: str, calibration: Calibration) -> Selects:
    """Rows that the tables do not cover keep an earlier correction, if they have one."""
    source = part.source
    if not (isinstance(dataset, MeasurementSet) and dataset.columns.record.is_current(column, source.columns.data)):
        return part.selects

    def selects(rows: Rows) -> np.ndarray:
        return part.selects(rows) & calibration.covers(source.window(rows), rows.time)

    return selects


def _own_lines(part: Partition, lines: Lines) -> _OwnLines:
    """List the channels of lines in each field and window that was screened, numbered as in one file."""
    source = part.source
    windows = [(own, index) for own, index in enumerate(source.windows) if part.filter.channels[index].any()]
    return {
        (own, window): np.flatnonzero(lines[field].get(index, [])).tolist()
        for own, field in enumerate(source.fields.tolist())
        if field in lines
        for window, index in windows
    }


def _correct_rows(
    dataset: Dataset,
    part: Partition,
    selects: Selects,
    calibration: Calibration,
    noise: _Reweighting | None,
    store: Callable[[Block, Chunk], None],
) -> _Counts:
    """Pass each block, and its corrected chunk, to `store`."""
    source, screen = part.source, part.screen
    samples, failed, shown, seen, unselected = 0, 0, 0, 0, 0
    in_place = isinstance(dataset, MeasurementSet)
    columns = replace(source.columns, model=None, weights="uniform" if in_place else "auto")

    def counted(rows: Rows) -> np.ndarray:
        nonlocal unselected
        chosen = selects(rows)
        unselected += len(rows) - int(np.count_nonzero(chosen))
        return chosen

    total = part.stop * (1 if isinstance(dataset, MeasurementSet | Arrays) else len(source.metadata.setups))
    with progress(f"Correcting {source.path.name}", _PROGRESS_STEPS) as advance:
        for rows in blocks(dataset, part.start, part.stop, counted):
            chunk = dataset.read(rows, columns)
            done = calibration.correct(replace(chunk, rows=source.renumber(rows), window=source.window(rows)))
            bad = screen.flagged(source.index, rows, len(chunk.frequency)) if screen else None
            bad, no_gain = None if bad is None else bad[:, :, None], done.failed
            if no_gain is not None:
                no_gain = screen.sparing_lines(source.window(rows), no_gain) if screen else no_gain
                failed += int(np.count_nonzero(no_gain & ~(chunk.flag if bad is None else chunk.flag | bad)))
            no_gain = no_gain if calibration.flag_failed else None
            corrected, scale = done.chunk, done.scale
            if noise and (factors := noise.factors(rows)) is not None:
                corrected = replace(corrected, weight=corrected.weight * factors)
                scale = factors if scale is None else scale * factors
            store(Block(rows, chunk.data, corrected.data, chunk.flag, no_gain, bad, scale), corrected)
            samples += chunk.flag.size - int(np.count_nonzero(chunk.flag))
            seen += len(rows)
            while shown < _PROGRESS_STEPS * (seen + unselected) // total:
                shown += 1
                advance()
    return samples, failed, unselected
