"""Options that several commands share, each declared once, and the printing of a result."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from selfcal._files import to_json


def option(flags: str, metavar: str, text: str, default: str | None = None) -> Any:
    """Declare an option. Without `flags` it is named after its argument; `default` is only shown."""
    return Option(*flags.split(), metavar=metavar, help=text + (f"  [default: {default}]" if default else ""))


Data = Annotated[list[Path], Argument(metavar="DATA...", help="Measurement Sets, or a UVFITS file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output, or another program's column.")]
Threads = Annotated[int | None, option("--threads", "N", "Threads to use.  [default: one for each core]")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Work on the Dask cluster at this address.")]

Field = Annotated[str | None, option("--field", "TEXT", "Fields, by name or index: 3C286,2~4.")]
Spw = Annotated[str | None, option("--spw", "TEXT", "Windows and channels: 0,2~3:5~60 or 1.4~1.5GHz.")]
Scan = Annotated[str | None, option("--scan", "TEXT", "Scans: 1~4,7.")]
Timerange = Annotated[str | None, option("--timerange", "TEXT", "Times: 2020/01/31/09:00:00~10:30:00.")]
Antenna = Annotated[str | None, option("--antenna", "TEXT", "Antennas or baselines: 'ea01,ea02', 'a&b', '!ea05'.")]
Uvrange = Annotated[str | None, option("--uvrange", "TEXT", "Baseline lengths: '>80km' or 10~50klambda.")]
DataColumn = Annotated[
    str | None, option("--data-column", "NAME", "Input.  [default: another program's CORRECTED_DATA, else DATA]")
]
OutColumn = Annotated[
    str | None, option("--out-column", "NAME", "Output.  [default: CORRECTED_DATA, or SELFCAL_DATA if that is taken]")
]
Weights = Annotated[str, option("--weights", "auto|sigma|uniform", "auto is WEIGHT_SPECTRUM if filled, else WEIGHT.")]

Model = Annotated[
    str,
    option(
        "--model",
        "column|point|FILE",
        "MODEL_DATA; a point, gaussian:FWHM or disk:DIAMETER; a FITS image, source list or Difmap model.",
    ),
]
Solint = Annotated[str, option("--solint", "int|scan|inf|30s", "Solution interval; add a width as in inf,4ch.")]
Combine = Annotated[str | None, option("--combine", "spw,scan,field,obs", "Boundaries that a solution may cross.")]
Gaintype = Annotated[str, option("--gaintype", "G|T", "One gain for each hand, or one for both.")]
Mode = Annotated[str, option("--mode", "phase|amplitude|both", "What to solve for.")]
Method = Annotated[str, option("--method", "certified|arc|truncated", "How to solve the phases.")]
Refant = Annotated[str | None, option("--refant", "NAMES", "Reference antennas, best first.  [default: automatic]")]
Minsnr = Annotated[float, option("--minsnr", "SNR", "Flag weaker gains; 0 flags nothing for weakness.")]
Robust = Annotated[bool, Option("--robust", help="Weigh down baselines whose residuals stand out.")]
Ambiguous = Annotated[
    str,
    option("--ambiguous", "keep|flag|drop", "For a close rival; drop solves again without the offending baselines."),
]
Gaintable = Annotated[list[Path] | None, option("--gaintable", "TABLE", "An earlier table to apply first; repeatable.")]
Interpolation = Annotated[
    str, option("--interpolation", "auto|nearest|linear", "In time. auto is linear within scans, past flagged gains.")
]
Failed = Annotated[str, option("--failed", "flag|pass", "Flag the data that have no gain, or pass them uncorrected.")]


def emit(summary: dict[str, Any], text: str, *, as_json: bool) -> None:
    """Print a command's result on standard output: the summary as JSON, or else the text."""
    print(to_json(summary) if as_json else text)
