"""`selfcal closures`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from selfcal.cli import options
from selfcal.options.commands import CLOSURES

_LISTED = 30


@options.taking(*CLOSURES)
def command(
    data: options.Data,
    out: Annotated[Path | None, Option(metavar="PLOT", help="Draw twelve loops in this PNG, PDF or SVG file.")] = None,
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Follow closure phases through time, for the data and a model."""
    from selfcal.tasks.closures import closures

    tracks = closures(data, out=out, **given)
    counts, against = (tracks.error > 0).sum(axis=0), "zero" if tracks.model is None else "the model"
    rows = zip(tracks.loops[:_LISTED], counts, tracks.misfit(), strict=False)
    lines = [f"The misfit is the rms difference from {against}, in units of the errors.", "  times   misfit  loop"]
    lines += [f"{count:7d} {misfit:8.2f}  {'-'.join(loop)}" for loop, count, misfit in rows]
    lines += [f"--json gives all {len(tracks.loops)} loops."] * (len(tracks.loops) > _LISTED)
    options.emit(tracks.summary() | {"plot": out}, "\n".join(lines + [f"Wrote {out}."] * bool(out)), as_json=as_json)
