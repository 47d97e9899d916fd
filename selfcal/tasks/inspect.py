"""What is in the data, what is wrong with them, and what a calibration would cost."""

from __future__ import annotations

from dataclasses import asdict, replace
from datetime import timedelta
from typing import Any

import numpy as np

from selfcal._paths import Paths
from selfcal.errors import DataError
from selfcal.gains.intervals import Intervals
from selfcal.gains.options import SolveOptions
from selfcal.gains.timeline import Timeline
from selfcal.io.ms import MeasurementSet
from selfcal.quality.preview import preview
from selfcal.tasks.models.naming import read_given
from selfcal.tasks.models.prediction import sky_for
from selfcal.tasks.solve import WEAK_SNR, solve_workspace
from selfcal.units import MJD_ZERO
from selfcal.visibilities import SkyModel
from selfcal.workspace.census import SEVERITIES, Problem, find_problems, take_census
from selfcal.workspace.partition import Source
from selfcal.workspace.remarks import weight_names
from selfcal.workspace.selection import Selection
from selfcal.workspace.workspace import Workspace

_COSTLY = 0.1
"""The share of data lost to flags above which an interval is not recommended."""


def inspect(
    data: Paths,
    *,
    model: Any = "point",
    primary_beam: Any = "auto",
    solint: Any = None,
    combine: Any = None,
    gaintype: str = "G",
    minsnr: float = 3.0,
    field: Any = None,
    spw: Any = None,
    scan: Any = None,
    timerange: str | None = None,
    antenna: Any = None,
    uvrange: str | None = None,
    intent: Any = None,
    data_column: str | None = None,
    weights: str = "auto",
    threads: int | None = None,
) -> dict[str, Any]:
    """Describe the data and try phase solutions on them, writing nothing. The arguments are those of `solve`.

    Without `solint`, one integration, four integrations and a scan are tried.

    Returns
    -------
    dict
        Plain values: `files`, `telescope`, `antennas`, `fields`, `windows`, `times` and `samples` give the contents;
        `problems` has a `severity`, `cause` and `remedy` for each; `usable` is false if any is an error;
        `thermal_rms` is the noise in Jy/beam that a naturally weighted image of the deepest field can reach; and
        `intervals` has the `median_snr` of an antenna and the `data_at_stake`, the share that flagging failed
        solutions would cost, for each `solint` tried.
    """
    options = SolveOptions(solint=solint or "int", combine=combine, gaintype=gaintype, minsnr=minsnr)
    selection, given = Selection(field, spw, scan, timerange, antenna, uvrange, intent), read_given(model)
    with Workspace(
        data, selection, data_column=data_column, model_column=given.sky is None, weights=weights, threads=threads
    ) as workspace:
        census = take_census(workspace)
        problems = find_problems(workspace, census)
        usable = not any(problem.severity == "error" for problem in problems)
        thermal_rms, found = preview(workspace) if usable else (None, [])
        problems = sorted(problems + found, key=lambda problem: SEVERITIES.index(problem.severity))
        solints = [solint] if solint is not None else _solints(workspace.timeline)
        sky = sky_for(given, workspace, options, primary_beam) if usable else None
        trials = [_trial(workspace, sky, replace(options, solint=value)) for value in solints if usable]
        if trials and not any(trial["median_snr"] >= WEAK_SNR and trial["data_at_stake"] < _COSTLY for trial in trials):
            cause = "Against this model, every interval tried is weak or would cost much data."
            problems.insert(0, Problem("warning", cause, "Try --gaintype T, --combine spw or a better --model."))
        active = np.union1d(census.antenna1, census.antenna2).tolist()
        return {
            "files": [_file(workspace, source) for source in workspace.sources],
            **_contents(workspace, active),
            "samples": dict(census.counts),
            "thermal_rms": thermal_rms,
            "usable": usable,
            "problems": [asdict(problem) for problem in problems],
            "intervals": trials,
        }


def _solints(timeline: Timeline) -> list[str]:
    lengths: dict[str, Any] = {"int": "int", "scan": "scan", f"{4 * timeline.cadence:.3g}s": 4 * timeline.cadence}
    by_count: dict[int, str] = {}
    for name, length in lengths.items():
        by_count.setdefault(len(Intervals(timeline, length)), name)
    return [by_count[count] for count in sorted(by_count, reverse=True)]


def _trial(workspace: Workspace, sky: SkyModel | None, options: SolveOptions) -> dict[str, Any]:
    try:
        gains = solve_workspace(workspace, sky, options, rivals=False)
    except DataError as error:
        return {
            "solint": str(options.interval),
            "solutions": 0,
            "median_snr": 0.0,
            "data_at_stake": 1.0,
            "note": str(error),
        }
    facts = {name: gains.settings[name] for name in ("solint", "median_snr", "data_at_stake")}
    return facts | {"solutions": gains.summary()["solutions"], "note": ""}


def _file(workspace: Workspace, source: Source) -> dict[str, Any]:
    dataset = workspace.dataset(source.path)
    columns = dataset.data_columns() if isinstance(dataset, MeasurementSet) else ["DATA"]
    return {
        "path": str(source.path),
        "format": "Measurement Set" if isinstance(dataset, MeasurementSet) else "UVFITS",
        "rows": dataset.row_count,
        "columns": columns,
        "input_column": source.columns.data,
        "weights": weight_names(workspace, source),
    }


def _contents(workspace: Workspace, active: list[int]) -> dict[str, Any]:
    metadata, timeline = workspace.metadata, workspace.timeline
    correlations = {
        int(source.windows[setup.window]): setup.correlations
        for source in workspace.sources
        for setup in source.metadata.setups
    }
    start = MJD_ZERO + timedelta(seconds=float(timeline.time.min()))
    return {
        "telescope": metadata.telescope,
        "antennas": [
            {"index": index, "name": name, "has_data": index in active}
            for index, name in enumerate(metadata.antenna_names)
        ],
        "fields": [
            {
                "index": index,
                "name": item.name,
                "ra_deg": np.degrees(item.ra).item() % 360,
                "dec_deg": np.degrees(item.dec).item(),
            }
            for index, item in enumerate(metadata.fields)
            if index in timeline.field
        ],
        "windows": [
            {
                "index": index,
                "channels": len(window.frequency),
                "frequency_hz": float(window.frequency.mean()),
                "bandwidth_hz": float(window.width.sum()),
                "correlations": list(correlations[index]),
            }
            for index, window in enumerate(metadata.windows)
            if index in timeline.windows
        ],
        "times": {
            "start": start.isoformat(timespec="seconds"),
            "duration_s": float(np.ptp(timeline.time)),
            "integrations": int(timeline.integration.max()) + 1,
            "integration_s": timeline.cadence,
            "scans": len(Intervals(timeline, "scan")),
        },
    }
