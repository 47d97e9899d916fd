"""Fitting a few components to the visibilities."""

from __future__ import annotations

import logging
import math
import os
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from selfcal import units
from selfcal._paths import PathLike, as_path
from selfcal._words import counted
from selfcal.errors import DataError, UsageError
from selfcal.io import outputs
from selfcal.io.arrays import Data, listed_data
from selfcal.io.difmap import write_difmap_rows
from selfcal.io.ecsv import SOURCES, source_table, write_source_table
from selfcal.modelfit.problem import Problem
from selfcal.modelfit.reading import read_samples, unit_variance
from selfcal.modelfit.solution import POOR, solve
from selfcal.modelfit.starts import planned, to_rows
from selfcal.modelfit.table import measured, metadata
from selfcal.options.data import EarlierTables, ReadingCalibrated, Replacing, Selection
from selfcal.options.declaring import pick, takes
from selfcal.options.fitting import FIT, Fitting
from selfcal.synthesis.fields import selected_fields
from selfcal.tasks.earlier import earlier_calibration
from selfcal.tasks.fit_start import read_start
from selfcal.visibilities import SPEED_OF_LIGHT
from selfcal.workspace.workspace import Workspace

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger("selfcal")

MODEL = "model.mod"


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit:
    """Components that were fitted to visibilities.

    Attributes
    ----------
    sources : astropy.table.Table
        As sources.ecsv has it. Its `meta` says what the errors include.
    chi_square : float
        Reduced, against the thermal noise.
    files : tuple of Path
    """

    sources: Table
    chi_square: float
    files: tuple[Path, ...]

    def summary(self) -> dict[str, Any]:
        """Give everything as plain values, in the units of the table."""
        table = self.sources
        rows = [{name: row[name].item() for name in table.colnames} for row in table]
        unit = {name: str(table[name].unit) for name in table.colnames if table[name].unit}
        return {**table.meta, "sources": rows, "units": unit, "files": list(self.files)}

    def __str__(self) -> str:
        table, angles = self.sources, ("east", "north", "major", "minor")
        factor, unit = (1e3, "mas") if np.nanmax(np.abs([table[name] for name in angles])) < 1 else (1.0, "arcsec")
        columns = [("flux", 1.0, "Jy"), *((name, factor, unit) for name in angles), ("angle", 1.0, "deg")]
        lines = [["shape", *(f"{name} ({shown})" for name, _, shown in columns)]]
        for row in table:
            cells = {name: _with_error(by * row[name], by * row[f"{name}_error"]) for name, by, _ in columns}
            if row["size_limit"] > 0:
                cells["major"] = f"< {factor * row['size_limit']:.2g}"
            lines.append([row["shape"], *cells.values()])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        notes = [table.meta["position"]] if "position" in table.meta else []
        return "\n".join([*text, f"The reduced chi-square is {self.chi_square:.2f}.", *notes])

    def __repr__(self) -> str:
        return f"<Model fit: {counted(len(self.sources), 'component')}, reduced chi-square {self.chi_square:.2f}>"


@takes(*FIT)
def fit(data: Data, *, out: PathLike | None = None, **options: Any) -> ModelFit:
    """Fit points, Gaussians, disks and rings to the visibilities, with errors that include those of the gains.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
        They are only read, and need not be calibrated.
    out : path, optional
        A folder for sources.ecsv and the Difmap model, model.mod.
    """
    asked, earlier, overwrite = pick(Fitting, options), pick(EarlierTables, options), pick(Replacing, options).overwrite
    seconds, tables, exact = _checked(asked), earlier.gaintable or [], asked.exact_gains
    reading = vars(pick(ReadingCalibrated, options))
    with Workspace(listed_data(data), pick(Selection, options), calibrated=not tables, **reading) as workspace:
        files = () if out is None else (as_path(out) / SOURCES, as_path(out) / MODEL)
        model = asked.model if isinstance(asked.model, str | os.PathLike) else None
        inputs = [*(source.path for source in workspace.sources), *tables, model]
        for path, kind in zip(files, (outputs.SOURCES, outputs.DIFMAP_MODEL), strict=False):
            outputs.check(path, kind, overwrite=overwrite, inputs=inputs)
        if len(fields := selected_fields(workspace)) > 1:
            raise DataError(f"A model is fitted to one field, and {len(fields)} are selected. Choose one with --field.")
        field = workspace.metadata.fields[fields[0]]
        start = planned(read_start(asked.model, field), asked.components, asked.shape, asked.hold)
        samples = read_samples(workspace, earlier_calibration(earlier, workspace, final=True), seconds, exact=exact)
        with threadpool_limits(1):  # the matrices are too small to share
            problem = Problem(samples, partial(unit_variance, workspace), asked.amplitude_prior, exact=exact)
            problem.check(start.parameters(elliptical=asked.elliptical))
            solution = solve(problem, start, elliptical=asked.elliptical)
    if solution.chi_square > POOR:
        remedy = "Try more components" + ", or drop --exact-gains" * exact
        text = "The model leaves %.1f times the noise. The errors allow for that only roughly. %s."
        log.warning(text, math.sqrt(solution.chi_square), remedy)
    frequency = SPEED_OF_LIGHT * np.average(samples.wavenumber, weights=samples.weight.sum(axis=(0, 2)))
    table = source_table(measured(solution), field, frequency, metadata(solution))
    if files:
        write_source_table(table, files[0], overwrite=overwrite)
        write_difmap_rows(files[1], *to_rows(solution.sky), overwrite=overwrite)
    return ModelFit(table, solution.chi_square, files)


def _checked(asked: Fitting) -> float | None:
    """Refuse options that cannot be, and give the seconds to average."""
    if (scatter := asked.amplitude_prior) is not None:
        if asked.exact_gains:
            raise UsageError("--amplitude-prior is for gains that --exact-gains rules out. Drop one of them.")
        if not isinstance(scatter, Real) or not 1e-6 <= scatter <= 10:
            raise UsageError(f"--amplitude-prior {scatter} is no scatter. Give a share above zero, such as 0.1.")
    seconds = None if asked.average is None else units.quantity(asked.average, "time", "--average")
    if seconds is not None and not seconds > 0:
        raise UsageError(f"--average {asked.average} is not positive. Give a time such as 60s.")
    return seconds


def _with_error(value: float, error: float) -> str:
    if not error > 0:
        return "" if math.isnan(value) else f"{value:.5g} held"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 9)
    return f"{value:.{digits}f} +- {error:.{digits}f}"
