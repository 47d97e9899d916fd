"""`selfcal plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from selfcal.cli import options
from selfcal.errors import UsageError


def command(
    tables: Annotated[
        list[Path], Argument(metavar="TABLE...", help="CASA gain tables or H5parms. Several are drawn over each other.")
    ],
    out: Annotated[Path, Option(metavar="PLOT", help="A PNG, PDF or SVG file.")],
    show: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help="Of phase, amplitude, delay, tec, rate and margin.  [default: all that the table holds]",
        ),
    ] = None,
    against: Annotated[
        str, Option(metavar="auto|time|frequency", help="auto is whichever has more solutions.")
    ] = "auto",
    antenna: Annotated[str | None, Option(metavar="NAMES", help="Antennas, by name or index: ea01,ea02.")] = None,
    spw: Annotated[str | None, Option(metavar="INDICES", help="Windows: 0,2~3.")] = None,
    divide: Annotated[bool, Option("--divide", help="Of two tables, draw the first divided by the second.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Draw the gains of a table, or compare those of several."""
    from selfcal.io.gain_files import read_gains
    from selfcal.report.files import check_picture, save
    from selfcal.report.gain_plots import gains_figure
    from selfcal.report.gain_tracks import QUANTITIES, SLOPES, antenna_keys, contents
    from selfcal.workspace.selection import lookup

    if divide and len(tables) != 2:
        raise UsageError(f"--divide takes two tables, not {len(tables)}.")
    check_picture(out, overwrite=overwrite, inputs=tables)
    read = [read_gains(table) for table in tables]
    first, names = read[0], [table.absolute().name for table in tables]
    names = names if len(set(names)) == len(names) else [str(table) for table in tables]
    wanted = (
        [antenna_keys(first)[k] for k in lookup(antenna, first.metadata.antenna_names, "antenna")] if antenna else []
    )
    windows = lookup(spw, [str(index) for index in range(len(first.metadata.windows))], "spw") if spw else None
    held = [contents(gains) for gains in read]
    if show:
        shown = [name.strip().lower() for name in show.split(",")]
    elif len(read) == 1:
        shown = held[0]
    else:
        needed = {name: all if divide and name in SLOPES else any for name in QUANTITIES}
        shown = [name for name, among in needed.items() if among(name in each for each in held)] or ["phase"]
    drawn = [
        (
            name if len(read) > 1 and not divide else None,
            gains,
            [key for key in wanted if key in antenna_keys(gains)] if antenna else None,
        )
        for name, gains in zip(names, read[:1] if divide else read, strict=False)
    ]
    title, divisor = (" divided by " if divide else ", ").join(names), read[1] if divide else None
    save(
        [gains_figure(drawn, shown, title, against=against, windows=windows, relative_to=divisor)],
        out,
        overwrite=overwrite,
    )
    options.emit(first.summary() | {"shown": shown, "plot": out}, f"Wrote {out}.", as_json=as_json)
