"""`selfcal fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from selfcal.cli import options
from selfcal.options.fitting import FIT


@options.taking(*FIT)
def command(
    data: options.Data,
    out: Annotated[Path | None, Option(metavar="DIR", help="A folder for sources.ecsv and model.mod.")] = None,
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Fit points, Gaussians, disks and rings to the visibilities."""
    from selfcal.tasks.fit import fit

    result = fit(data, out=out, **given)
    options.emit(
        result.summary(), "\n".join([str(result), *(f"Wrote {each}." for each in result.files)]), as_json=as_json
    )
