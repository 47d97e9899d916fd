"""`selfcal solve`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from selfcal.cli import options


def command(
    data: options.Data,
    out: Annotated[Path, Option(metavar="TABLE", help="A CASA gain table, or an H5parm if the name ends in .h5.")],
    model: options.Model = "column",
    solint: options.Solint = "int",
    combine: options.Combine = None,
    gaintype: options.Gaintype = "G",
    mode: options.Mode = "phase",
    method: options.Method = "certified",
    refant: options.Refant = None,
    minsnr: options.Minsnr = 3.0,
    normalise: Annotated[bool, Option("--normalise", help="Scale the amplitudes to a mean of 1.")] = False,
    amplitude_prior: Annotated[
        float | None, Option(metavar="SCATTER", help="Expected scatter of the amplitudes about 1, such as 0.1.")
    ] = None,
    robust: options.Robust = False,
    ambiguous: options.Ambiguous = "keep",
    baseline_weights: Annotated[
        str, Option(metavar="coherence|published", help="Least squares, or the weighting of Lannes and Prieur.")
    ] = "coherence",
    threshold: Annotated[float, Option(metavar="SHARE", help="Leave out baselines this much below the best.")] = 0.0,
    closure_average: Annotated[
        str | None, Option(metavar="scan|5min", help="Average closure phasors over this time, for weak data.")
    ] = None,
    gaintable: options.Gaintable = None,
    interpolation: options.Interpolation = "auto",
    field: options.Field = None,
    spw: options.Spw = None,
    scan: options.Scan = None,
    timerange: options.Timerange = None,
    antenna: options.Antenna = None,
    uvrange: options.Uvrange = None,
    data_column: options.DataColumn = None,
    weights: options.Weights = "auto",
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Solve for antenna gains against a model."""
    arguments = {name: value for name, value in locals().items() if name != "as_json"}
    from selfcal.tasks.solve import solve

    gains = solve(**arguments)
    facts = ("data_column", "median_snr", "data_at_stake", "samples")
    summary = gains.summary() | {name: gains.settings[name] for name in facts} | {"table": out}
    text = (
        f"Wrote {out}: {summary['solutions']} solutions, {summary['certified']} proven optimal, "
        f"{summary['ambiguous']} with a close rival; {summary['flagged_fraction']:.1%} of the gains are flagged."
    )
    if summary["ambiguous"] or summary["unproven"]:
        text += "\n`selfcal minima` shows the least safe one."
    options.emit(summary, text, as_json=as_json)
