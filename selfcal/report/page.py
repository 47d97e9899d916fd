"""report.html: one self-contained page, with no script and nothing fetched."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files

import numpy as np
from jinja2 import Environment, StrictUndefined

from selfcal._paths import PathLike, without_home
from selfcal._version import __version__
from selfcal.io import outputs
from selfcal.phase.minima import Minima
from selfcal.phase.ranking import ranked_minima
from selfcal.report.content import Content, Interval
from selfcal.report.labels import evidence, number, short_names

_MINIMA = 8
_BUDGET = 50_000  # nodes: the page is drawn in every run, and `selfcal minima` searches further
_WORST_ANTENNAS = 12


def write_report(path: PathLike, content: Content, *, overwrite: bool = False) -> None:
    """Write the page. It appears once it is complete, and replaces an earlier report only with `overwrite`."""
    _start_matplotlib()
    from selfcal.report.page_figures import figures

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": _number, "percent": _percent}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    gains = content.gains
    names = list(content.antenna_names) or (gains.metadata.antenna_names if gains else ())
    minima = [_minima(interval) for interval in content.intervals]
    page = template.render(
        content=content,
        version=__version__,
        antennas=_worst_antennas(content.flagged_by_antenna, names),
        solutions=[(each.solution.verdict, evidence(each.solution)) for each in minima],
        **figures(content, names, minima),
    )
    with outputs.writing(path, outputs.REPORT, overwrite=overwrite) as partial:
        partial.write_text(without_home(page), encoding="utf-8", errors="replace")


def _start_matplotlib() -> None:
    """It refuses to start if MPLBACKEND names a backend that is not installed, as a notebook's may. We need none."""
    if "matplotlib" in sys.modules or (backend := os.environ.pop("MPLBACKEND", None)) is None:
        return
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


def _number(value: float | None) -> str:
    return number(value) if value is not None and math.isfinite(value) else "\N{EN DASH}"


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def _worst_antennas(shares: np.ndarray | None, names: Sequence[str]) -> list[tuple[str, float]]:
    if shares is None:
        return []
    labels, lost = short_names(names, len(shares)), np.nan_to_num(shares)
    return [(labels[k], float(lost[k])) for k in np.argsort(-lost, kind="stable")[:_WORST_ANTENNAS] if lost[k] > 0]


def _minima(interval: Interval) -> Minima:
    baselines = {"antenna1": interval.antenna1, "antenna2": interval.antenna2, "coherence": interval.coherence}
    return ranked_minima(**baselines, count=_MINIMA, noise_variance=interval.noise_variance, budget=_BUDGET)
