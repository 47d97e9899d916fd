"""Options that several commands share, each declared once, and the printing of a result."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from selfcal._files import to_json


def _option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text)


Data = Annotated[list[Path], Argument(metavar="DATA...", help="Measurement Sets, or a UVFITS file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output, or another program's column.")]
Threads = Annotated[int | None, _option("--threads", "N", "Threads to use.  [default: one for each core]")]
Scheduler = Annotated[str | None, _option("--scheduler", "ADDRESS", "Work on the Dask cluster at this address.")]

Field = Annotated[str | None, _option("--field", "TEXT", "Fields, by name or index: 3C286,2~4.")]
Spw = Annotated[str | None, _option("--spw", "TEXT", "Windows and channels: 0,2~3:5~60 or 1.4~1.5GHz.")]
Scan = Annotated[str | None, _option("--scan", "TEXT", "Scans: 1~4,7.")]
Timerange = Annotated[str | None, _option("--timerange", "TEXT", "Times: 2020/01/31/09:00:00~10:30:00.")]
Antenna = Annotated[str | None, _option("--antenna", "TEXT", "Antennas or baselines: 'ea01,ea02', 'a&b', '!ea05'.")]
Uvrange = Annotated[str | None, _option("--uvrange", "TEXT", "Baseline lengths: '>80km' or 10~50klambda.")]
DataColumn = Annotated[
    str | None, _option("--data-column", "NAME", "Input.  [default: another program's CORRECTED_DATA, else DATA]")
]
OutColumn = Annotated[
    str | None, _option("--out-column", "NAME", "Output.  [default: CORRECTED_DATA, or SELFCAL_DATA if that is taken]")
]
Weights = Annotated[str, _option("--weights", "auto|sigma|uniform", "auto is WEIGHT_SPECTRUM if filled, else WEIGHT.")]

Model = Annotated[
    str,
    _option(
        "--model",
        "column|point|FILE",
        "MODEL_DATA; a point, gaussian:FWHM or disk:DIAMETER; a FITS image, source list or Difmap model.",
    ),
]
Solint = Annotated[str, _option("--solint", "int|scan|inf|30s", "Solution interval; add a width as in inf,4ch.")]
Combine = Annotated[str | None, _option("--combine", "spw,scan,field,obs", "Boundaries that a solution may cross.")]
Gaintype = Annotated[str, _option("--gaintype", "G|T", "One gain for each hand, or one for both.")]
Mode = Annotated[str, _option("--mode", "phase|amplitude|both", "What to solve for.")]
Method = Annotated[str, _option("--method", "certified|arc|truncated", "How to solve the phases.")]
Refant = Annotated[str | None, _option("--refant", "NAMES", "Reference antennas, best first.  [default: automatic]")]
Minsnr = Annotated[float, _option("--minsnr", "SNR", "Flag weaker gains; 0 flags nothing for weakness.")]
Robust = Annotated[bool, Option("--robust", help="Weigh down baselines whose residuals stand out.")]
Ambiguous = Annotated[
    str,
    _option("--ambiguous", "keep|flag|drop", "For a close rival; drop solves again without the offending baselines."),
]
Gaintable = Annotated[
    list[Path] | None, _option("--gaintable", "TABLE", "An earlier table to apply first; repeatable.")
]
Interpolation = Annotated[
    str, _option("--interpolation", "auto|nearest|linear", "In time. auto is linear within scans, past flagged gains.")
]
Failed = Annotated[str, _option("--failed", "flag|pass", "Flag the data that have no gain, or pass them uncorrected.")]


def emit(summary: dict[str, Any], text: str, *, as_json: bool) -> None:
    """Print a command's result on standard output: the summary as JSON, or else the text."""
    print(to_json(summary) if as_json else text)
