"""The figures of the report, as HTML."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Sequence
from typing import Any

import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from selfcal.gains.table import Gains
from selfcal.phase.minima import Minima
from selfcal.report import sky_figures, style, vlbi_figures
from selfcal.report.content import Content
from selfcal.report.cube_figure import spectrum_and_moment
from selfcal.report.gain_plots import gains_at_a_glance, plot_margin
from selfcal.report.gain_tracks import contents
from selfcal.report.minima_plots import minima_figure
from selfcal.report.polarisation_figure import polarisation
from selfcal.report.residual_figure import residual_figure
from selfcal.report.track_plots import plot_closures

_TITLES = {"phase": "Gain phases", "amplitude": "Gain amplitudes", "delay": "Delays", "tec": "TECs", "rate": "Rates"}
_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "selfcal", "axes.formatter.useoffset": False}
_MOST_VECTOR_POINTS = 4000  # in a figure: each takes 100 bytes of SVG
_DPI = 130


def figures(content: Content, names: Sequence[str], minima: Sequence[Minima]) -> dict[str, Any]:
    """Draw each part of the page, in the same style whatever the user's settings of matplotlib."""
    defaults: Any = {name: value for name, value in matplotlib.rcParamsDefault.items() if name != "backend"}
    with style.RC_LOCK, matplotlib.rc_context(defaults | _SETTINGS):
        fit, solved = content.joint_fit, content.solved or content.gains
        return {
            "images": embedded(sky_figures.before_and_after(content.before, content.after, content.unit)),
            "errors": embedded(sky_figures.errors(content.after, content.unit)),
            "polarisation": embedded(content.vectors and polarisation(content.after, content.vectors, content.unit)),
            "cubes": [embedded(spectrum_and_moment(each, content.unit)) for each in content.cubes],
            "pointings": embedded(content.pointings and sky_figures.pointings(content.pointings)),
            "vlbi": fit
            and {
                "images": embedded(vlbi_figures.image_and_model(fit, content.after)),
                "rivals": [embedded(each) for each in vlbi_figures.rival_models(fit.pictures[1:])],
                "visibilities": embedded(vlbi_figures.visibilities(fit)),
                "closures": embedded(plot_closures(fit.closures).figure if fit.closures.loops else None),
            },
            "residuals": embedded(content.residuals and residual_figure(content.residuals, names)),
            "gains": _gains(content.gains, "phase", "amplitude") + _gains(content.solved, "delay", "tec", "rate"),
            "peeled": [(text, _gains(own, "phase", "amplitude")) for text, own in content.peeled],
            "margins": embedded(plot_margin(solved).figure if solved and "margin" in _held(solved) else None),
            "minima": [embedded(minima_figure(each, names, "")) for each in minima],
        }


def embedded(figure: Any) -> Markup:
    """A figure as inline SVG, or as a PNG if it has many points. Without a figure, nothing."""
    if figure is None:
        return Markup()
    if sum(len(line.get_xydata()) for ax in figure.axes for line in ax.lines) > _MOST_VECTOR_POINTS:
        figure.savefig(pixels := io.BytesIO(), format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        source = base64.b64encode(pixels.getvalue()).decode()
        return Markup('<img src="data:image/png;base64,{}" alt="{}">').format(source, _words(figure))
    figure.savefig(
        text := io.StringIO(), format="svg", dpi=_DPI, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    drawing = "<svg" + text.getvalue().partition("<svg")[2]
    return Markup(re.sub(r'<g id="\w+_\d+"', "<g", drawing))  # every figure numbers its groups from 1


def _words(figure: Figure) -> str:
    """The titles, labels and legends, for those who cannot see the picture."""
    texts = [text for ax in figure.axes for text in (ax.get_title("left"), ax.get_ylabel(), ax.get_xlabel())]
    texts += [text.get_text() for ax in figure.axes if (legend := ax.get_legend()) for text in legend.get_texts()]
    return "; ".join(filter(None, texts))


def _held(gains: Gains) -> list[str]:
    return [] if all(part.flag.all() for part in gains.solutions) else contents(gains)


def _gains(gains: Gains | None, *wanted: str) -> list[tuple[str, Markup]]:
    if gains is None:
        return []
    return [(_TITLES[name], embedded(gains_at_a_glance(gains, name))) for name in _held(gains) if name in wanted]
