"""`selfcal solve`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from selfcal.cli import options
from selfcal.options.commands import SOLVE


@options.taking(*SOLVE)
def command(
    data: options.Data,
    out: Annotated[Path, Option(metavar="TABLE", help="A CASA gain table, or an H5parm if the name ends in .h5.")],
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Solve for antenna gains against a model."""
    from selfcal.tasks.solve import solve

    gains = solve(data, out=out, **given)
    facts = ("data_column", "median_snr", "data_at_stake", "samples")
    summary = gains.summary() | {name: gains.settings[name] for name in facts} | {"table": out}
    others = {
        "unproven": summary["unproven"],
        "solved without their offending baselines": summary["dropped"],
        "chosen by hand": summary["chosen"],
        "with no closure phase to judge them by": summary["unsolved"],
    }
    text = (
        f"Wrote {out}: {summary['solutions']} solutions, {summary['certified']} proven optimal, "
        f"{summary['ambiguous']} with a close rival"
        + "".join(f", {count} {words}" for words, count in others.items() if count)
        + f"; {summary['flagged_fraction']:.1%} of the gains are flagged."
    )
    if any(part.slopes for part in gains.solutions):
        summary["wraps"] = gains.settings.get("wraps")
        text += "\nA proof covers the phases given the delays, TECs or rates, which come from a search."
    elif summary["ambiguous"] or summary["unproven"] or summary["dropped"]:
        text += f"\n`selfcal minima {out}` shows the least safe one, and with --list all that have a close rival."
    options.emit(summary, text, as_json=as_json)
