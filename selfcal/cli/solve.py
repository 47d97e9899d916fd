"""`selfcal solve`."""

from collections.abc import Iterator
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
    if "leakage" in gains.settings:
        found = {name: gains.settings.get(name) for name in ("leakage", "leakage_error", "leakage_by_window", "parang")}
        options.emit(found | {"table": out}, "\n".join(_leakages(found, out)), as_json=as_json)
        return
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


def _leakages(found: dict[str, Any], out: Path) -> Iterator[str]:
    yield "Leakages of the two feeds, in percent:"
    for name, pair in found["leakage"].items():
        errors = found["leakage_error"][name]
        cells = (f"{100 * complex(*each):14.2f} +- {100 * error:.2f}" for each, error in zip(pair, errors, strict=True))
        yield f"{name:>8} {'  '.join(cells)}"
    yield f"Wrote {out}. In CASA, apply it with parang={bool(found['parang'])}."
