"""`selfcal minima`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from selfcal._words import listed
from selfcal.cli import options
from selfcal.errors import UsageError
from selfcal.options.commands import MINIMA

_LISTED = 8


@options.taking(*MINIMA)
def command(
    data: Annotated[
        list[Path],
        Argument(
            metavar="DATA...",
            help="A run's folder, a gain table, data, or CSV or JSON of antenna1, antenna2, weight, phase_deg.",
        ),
    ],
    out: Annotated[Path | None, Option(metavar="PLOT", help="Draw the minima in this PNG, PDF or SVG file.")] = None,
    listing: Annotated[
        bool, Option("--list", help="List every solution with a close rival. --out draws them all in one PDF.")
    ] = False,
    count: Annotated[int, Option(metavar="N", min=0, help="How many of the best minima to list; 0 lists all.")] = 10,
    max_residual: Annotated[
        str | None, Option(metavar="90deg", help="Only minima with all residuals below this.")
    ] = None,
    budget: Annotated[
        int | None, Option(metavar="NODES", min=1, help="Search further, or less far.  [default: 3000000]")
    ] = None,
    interval: Annotated[
        int | None, Option(metavar="N", help="The interval, from 0.  [default: the least safe]")
    ] = None,
    hand: Annotated[str | None, Option(metavar="R|L|X|Y", help="The hand.  [default: the least safe]")] = None,
    phase_unit: Annotated[
        str | None, Option(metavar="deg|rad", help="For a CSV or JSON file that does not say.")
    ] = None,
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Show the minima of one phase solution, or list the solutions that have a close rival."""
    from selfcal.report.labels import evidence
    from selfcal.tasks.minima import minima, rivals

    own = {"max_residual": max_residual, "interval": interval, "hand": hand, "phase_unit": phase_unit, "budget": budget}
    own = {name: value for name, value in own.items() if value is not None}
    if listing:
        if own:
            raise UsageError(f"--list shows every rival. Leave out --{next(iter(own)).replace('_', '-')}.")
        close = [each.brief() for each in rivals(data, out=out, **given)]
        summary: dict[str, Any] = {"rivals": close, "plot": out if close else None}
        options.emit(summary, "\n".join(_list(summary)), as_json=as_json)
        return
    found = minima(data, out=out, count=count or None, **own, **given)
    summary = found.summary() | {"plot": out}
    verdict = f"This solution is {found.verdict.meaning}.\n{evidence(found.solution)}\n{found.verdict.advice}"
    options.emit(summary, "\n".join(_describe(summary, verdict, count, numbered=not max_residual)), as_json=as_json)


def _list(found: dict[str, Any]) -> Iterator[str]:
    if not found["rivals"]:
        yield "No solution has a close rival."
        return
    yield "margin  chi-square  verdict    solution: the antennas that its rival moves"
    for each in found["rivals"]:
        figures = f"{each['margin']:6.3f} {each['rival_chi_square']:11.2f}  {each['verdict']:<9}"
        yield f"{figures}  {each['solution']}: {listed(each['antennas'])}"
    yield "--interval N shows the minima of one, and `selfcal solve --choose N:1` takes its rival."
    if found["plot"]:
        yield f"Wrote {found['plot']}."


def _describe(found: dict[str, Any], verdict: str, count: int, *, numbered: bool) -> Iterator[str]:
    closures = len(found["closure_baselines"])
    yield f"{found['solution']}: {found['verdict']}"
    yield f"{len(found['antennas'])} antennas, {len(found['baselines'])} baselines, {closures} closure phases"
    yield verdict
    yield "\nrms residuals in degrees\nminimum     arc   chord  refined  linked  turns"
    for number, item in enumerate(found["minima"]):
        turns = item["ambiguity"]
        shown = " ".join(f"{turn:2d}" for turn in turns) if closures <= 2 * _LISTED else f"{(turns != 0).sum()} not 0"
        costs = f"{item['arc_rms_deg']:8.2f}{item['chord_rms_deg']:8.2f}{item['refined_chord_rms_deg']:9.2f}"
        yield f"{number if numbered else '':>7}{costs}  {'yes' if item['linked'] else 'no':<6}  {shown}"
    if not found["complete"]:
        yield "The search was cut short: these are the best minima found, and others may lie between them."
    elif count and len(found["minima"]) == count:
        yield f"These are the best {count} minima."
    else:
        yield f"There are no others: {len(found['minima'])} in all."
    if bad := found["offending"]:
        worst = ", ".join(f"{'-'.join(item['baseline'])} ({item['closure_phase_deg']:.0f}°)" for item in bad[:_LISTED])
        more = f" and {len(bad) - _LISTED} more" if len(bad) > _LISTED else ""
        yield f"\nOffending baselines, with their closure phases: {worst}{more}"
    if found["plot"]:
        yield f"\nWrote {found['plot']}."
