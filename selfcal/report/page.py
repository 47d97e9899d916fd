"""report.html: one self-contained page, with no script and nothing fetched."""

from __future__ import annotations

import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from selfcal._paths import PathLike, without_home
from selfcal._version import __version__
from selfcal.gains.table import Gains
from selfcal.io import outputs
from selfcal.phase.minima import find_minima
from selfcal.report import gain_charts, minima_charts
from selfcal.report.chart import Chart, number, short_names
from selfcal.report.content import Content, Interval
from selfcal.report.image_charts import error_pair, image_pair
from selfcal.report.labels import evidence
from selfcal.report.pointing_charts import pointing_chart
from selfcal.report.residual_charts import residual_charts
from selfcal.report.svg import to_svg
from selfcal.report.vlbi_charts import vlbi_charts

_MINIMA = 8
_BUDGET = 50_000  # nodes: the page is drawn in every run, and `selfcal minima` searches further
_WORST_ANTENNAS = 12


def write_report(path: PathLike, content: Content, *, overwrite: bool = False) -> None:
    """Write the page. It appears once it is complete, and replaces an earlier report only with `overwrite`."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"svg": lambda chart: Markup(to_svg(chart)), "number": _number, "percent": _percent}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    gains = content.gains
    names = list(content.antenna_names) or (gains.metadata.antenna_names if gains else ())
    margins = _gain_charts(content.solved or gains, "margin")
    page = template.render(
        content=content,
        version=__version__,
        images=image_pair(content.before, content.after, content.unit),
        errors=error_pair(content.after, content.unit),
        pointings=pointing_chart(content.pointings) if content.pointings else None,
        gain_charts=_gain_charts(gains, "phase", "amplitude") + _gain_charts(content.solved, "delay", "tec", "rate"),
        residuals=residual_charts(content.residuals, names) if content.residuals else [],
        vlbi=vlbi_charts(content.joint_fit, content.after, names) if content.joint_fit else None,
        peeled=[(text, _gain_charts(own, "phase", "amplitude")) for text, own in content.peeled],
        margins=margins[0] if margins else None,
        antennas=_worst_antennas(content.flagged_by_antenna, names),
        intervals=[_interval(interval, names) for interval in content.intervals],
    )
    with outputs.writing(path, outputs.REPORT, overwrite=overwrite) as partial:
        partial.write_text(without_home(page), encoding="utf-8", errors="replace")


def _number(value: float | None) -> str:
    return number(value) if value is not None and math.isfinite(value) else "\N{EN DASH}"


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def _gain_charts(gains: Gains | None, *wanted: str) -> list[Chart]:
    if gains is None or all(part.flag.all() for part in gains.solutions):
        return []
    return [gain_charts.view(gains, name) for name in gain_charts.contents(gains) if name in wanted]


def _worst_antennas(shares: np.ndarray | None, names: Sequence[str]) -> list[tuple[str, float]]:
    if shares is None:
        return []
    labels, lost = short_names(names, len(shares)), np.nan_to_num(shares)
    return [(labels[k], float(lost[k])) for k in np.argsort(-lost, kind="stable")[:_WORST_ANTENNAS] if lost[k] > 0]


def _interval(interval: Interval, names: Sequence[str]) -> dict[str, Any]:
    baselines = interval.antenna1, interval.antenna2, interval.coherence
    minima = find_minima(*baselines, count=_MINIMA, noise_variance=interval.noise_variance, budget=_BUDGET)
    return {
        "label": interval.label,
        "verdict": minima.solution.verdict,
        "evidence": evidence(minima.solution),
        "charts": minima_charts.all_views(minima, names),
    }
