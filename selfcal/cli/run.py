"""`selfcal run`. None leaves an option at its default."""

from pathlib import Path
from typing import Annotated

from typer import Option

from selfcal.cli import image, options


def _text(metavar: str, text: str, default: str = "automatic") -> object:
    return options.option("", metavar, text, default)


def command(
    data: options.Data,
    out: Annotated[Path, Option(metavar="DIR", help="Folder for the images, gains.tbl, summary.json and report.html.")],
    model: Annotated[
        str | None, _text("auto|column|point|FILE", "First model; also gaussian:FWHM or disk:DIAMETER.", "auto")
    ] = None,
    solint: Annotated[str | None, _text("int|scan|inf|30s", "Interval of the phases.")] = None,
    amplitude_solint: Annotated[str | None, _text("int|scan|inf|30s", "Interval of the amplitudes.")] = None,
    gaintype: Annotated[str | None, _text("G|T", "One gain for each hand, or one for both.")] = None,
    combine: Annotated[str | None, _text("spw,scan|none", "Boundaries that a solution may cross.")] = None,
    mode: Annotated[str | None, _text("auto|phase|both", "phase never tries amplitudes.", "auto")] = None,
    schedule: Annotated[str | None, _text("ROUNDS", "Each SOLINT[:MODE[:G|T]], as in scan,int,scan:both.")] = None,
    rounds: Annotated[int | None, _text("N", "The most rounds of an automatic schedule.", "40")] = None,
    depth: Annotated[str | None, _text("SHARES", "Each round's threshold over the peak: 0.3,0.1,0.01.")] = None,
    accept: Annotated[str | None, _text("tested|always", "always keeps rounds that fit only noise.", "tested")] = None,
    method: options.Method = "certified",
    refant: options.Refant = None,
    minsnr: options.Minsnr = 0.0,
    failed: options.Failed = "flag",
    ambiguous: options.Ambiguous = "keep",
    robust: options.Robust = False,
    size: image.Size = None,
    scale: image.Scale = None,
    weighting: image.Weighting = None,
    briggs: image.Briggs = None,
    taper: image.Taper = None,
    mask: image.Mask = None,
    deconvolver: image.Deconvolver = None,
    threshold: image.Threshold = None,
    threshold_sigma: image.ThresholdSigma = None,
    mask_sigma: image.MaskSigma = None,
    positivity: image.Positivity = None,
    iterations: image.Iterations = None,
    slope: image.Slope = False,
    scales: image.Scales = None,
    resolution: image.Resolution = None,
    smoothness: image.Smoothness = None,
    field: options.Field = None,
    spw: options.Spw = None,
    scan: options.Scan = None,
    timerange: options.Timerange = None,
    antenna: options.Antenna = None,
    uvrange: options.Uvrange = None,
    data_column: options.DataColumn = None,
    out_column: options.OutColumn = None,
    weights: options.Weights = "auto",
    average: Annotated[int | None, _text("N", "Channels to average for solving and imaging.")] = None,
    memory: Annotated[str | None, _text("SIZE", "For visibilities and sums; larger data are streamed.", "2GB")] = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Self-calibrate and image, deciding everything that is not given."""
    arguments = {name: value for name, value in locals().items() if name != "as_json" and value is not None}
    from selfcal.loop import run

    summary = run(**arguments).summary
    where = f"Each has a folder in {out}." if "fields" in summary else f"Open {out / 'report.html'} in a browser."
    options.emit(summary, f"{summary['outcome']}\n{where}", as_json=as_json)
