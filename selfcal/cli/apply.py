"""`selfcal apply`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from selfcal._paths import as_path
from selfcal.cli import options
from selfcal.errors import UsageError
from selfcal.options.commands import APPLY


@options.taking(*APPLY, omit="gaintable uvrange weights")
def command(
    paths: Annotated[list[Path], Argument(metavar="DATA... TABLE...", help="The data, then the gain tables.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="The new file, for UVFITS.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would happen, and write nothing.")] = False,
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Apply gain tables and write the corrected data."""
    from selfcal.io.reading import holds_visibilities
    from selfcal.tasks.apply import apply

    data = [paths[0], *(path for path in paths[1:] if holds_visibilities(as_path(path)))]
    if not (tables := [path for path in paths[1:] if path not in data]):
        raise UsageError("No gain table was given. Call it as `selfcal apply DATA TABLE`.")
    results = apply(data, tables, out=out, dry_run=dry_run, **given)
    share = sum(result.failed for result in results) / max(1, sum(result.samples for result in results))
    fate = "flagged" if given.get("failed", "flag").lower() == "flag" else "passed uncorrected"
    summary = {
        "files": [asdict(result) for result in results],
        "dry_run": dry_run,
        "failed_fraction": share,
        "flagged_fraction": share if fate == "flagged" else 0.0,
    }
    lines = [
        f"{result.path.name}: {'would correct' if dry_run else 'corrected'} {result.input_column} into "
        f"{result.output or 'a new file'}, with {result.failed_fraction:.1%} of the data {fate} for lack of a gain."
        + (f" {result.unselected_rows} rows are left out." if result.unselected_rows else "")
        for result in results
    ]
    options.emit(summary, "\n".join(lines), as_json=as_json)
