import io
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from selfcal import DataError, UsageError, find_minima, report
from selfcal.report import gain_charts, minima_charts
from selfcal.report.chart import Lines, Points, Text, round_numbers
from selfcal.report.svg import to_svg
from tests.io.made_gains import made_gains, made_metadata
from tests.phase import reference as ref

AWKWARD = ("$\\frac{$", "<b>&", "", "a\0b" + "c" * 40)


def marks(chart, kind):
    return {mark.label: mark for mark in chart.marks if isinstance(mark, kind)}


def test_the_ladder_joins_the_published_pairs():
    lines = marks(minima_charts.ladder(find_minima(*ref.published(2))), Lines)
    assert_allclose(lines["linked"].ends[..., 1], [[38.39, 35.69], [39.63, 36.82]], atol=0.005)
    assert_allclose(lines["refines to"].ends[..., 1], [[57.47, 35.69]], atol=0.005)


def test_the_surface_has_the_published_cost_at_each_marked_minimum():
    chart = minima_charts.surface(find_minima(*ref.published(2)))
    shares, values = zip(*((share**2, float(text)) for share, text in chart.raster.ticks), strict=True)
    height = np.polyval(np.polyfit(shares, values, 1), chart.raster.shares**2)
    x, y = (np.linspace(axis.start, axis.end, len(height)) for axis in (chart.x, chart.y))
    for name, degrees in {"best": 35.69, "rival": 36.82, "arc minimum": 40.46}.items():
        point = marks(chart, Points)[name]
        assert height[abs(y - point.y).argmin(), abs(x - point.x).argmin()] == pytest.approx(degrees, abs=0.2)


def test_the_graph_and_residuals_name_the_baselines_at_fault():
    first, second, coherence = ref.published(1)
    coherence[4] *= -1
    chart = minima_charts.graph(find_minima(first, second, coherence), "ABCD")
    names = {mark.text: np.array([mark.x, mark.y]) for mark in chart.marks if isinstance(mark, Text)}
    (ends,) = marks(chart, Lines)["offending (1)"].ends
    assert [max(names, key=lambda name: names[name] @ end) for end in ends] == ["A", "C"]

    minima = find_minima(*ref.published(2))
    chart = minima_charts.residuals(minima, "ABCD")
    assert [text[::2] for _, text in chart.y.ticks] == ["AB", "CD", "BD", "BC", "AC", "AD"]
    assert_allclose(marks(chart, Points)["rival, 36.82° rms"].x, np.degrees(minima[1].refined_residuals), atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (([0], [1], [1j]), {}),
        (([0, 0, 1], [1, 2, 2], [1, 1, 1]), {}),
        (([0, 0, 1, 4], [1, 2, 2, 6], [1, -1, 1, 1j]), {}),
        (ref.published(2), {"max_residual": 0.01}),
        ((*np.triu_indices(64, 1), ref.random_coherence(np.random.default_rng(0), 2016)), {}),
        ((*ref.ring(150), np.ones(150)), {}),
    ],
)
def test_every_kind_of_problem_is_drawn(problem, options):
    for chart in minima_charts.all_views(find_minima(*problem, **options), AWKWARD):
        drawn = to_svg(chart)
        assert ElementTree.fromstring(drawn).tag == "svg"
        assert '"nan' not in drawn and "Mnan" not in drawn


@pytest.mark.filterwarnings("error")
def test_figures_use_the_axes_given_and_keep_names_as_text():
    minima, gains = find_minima(*ref.published(2)), made_gains(replace(made_metadata(), antenna_names=AWKWARD))
    figure = Figure()
    axes = figure.subplots(6)
    drawn = [
        report.plot_ladder(minima, axes[0]),
        report.plot_surface(minima, ax=axes[1]),
        report.plot_graph(minima, axes[2], names=AWKWARD),
        report.plot_residuals(minima, axes[3], names=AWKWARD),
        report.plot_gains(gains, axes[4]),
        report.plot_margin(gains, axes[5]),
    ]
    assert drawn == list(axes)
    assert [text.get_text() for text in axes[4].texts] == ["$\\frac{$", "<b>&", "2", "abcccc…ccccccc"]
    figure.savefig(io.BytesIO(), format="png")  # mathtext would raise here
    assert report.plot_ladder(minima).figure is not figure


def test_gains_land_where_the_ticks_say():
    gains = made_gains(windows=(0,))
    (part,) = gains.solutions
    chart = gain_charts.antenna_gains(gains, antennas=[2])
    points, good = marks(chart, Points)["L or Y"], ~part.flag[:, 0, 2, 1]

    def read(axis, positions):
        places, texts = zip(*axis.ticks, strict=True)
        return np.polyval(
            np.polyfit(places, [float(text.replace("\N{MINUS SIGN}", "-")) for text in texts], 1), positions
        )

    assert_allclose(read(chart.x, points.x), (part.time - part.time[0])[good], atol=1e-6)
    assert_allclose(read(chart.y, points.y), np.angle(part.gain[good, 0, 2, 1], deg=True), atol=1e-3)


def test_a_bandpass_is_drawn_against_frequency():
    gains = made_gains(time=np.array([5e9]), per_channel=True, hands=1)
    assert gain_charts.antenna_gains(gains, "amplitude").x.label == "frequency (GHz)"


def test_what_cannot_be_drawn_is_explained():
    gains = made_gains()
    foreign = replace(gains, solutions=tuple(replace(part, quality=None) for part in gains.solutions))
    assert gain_charts.contents(foreign) == ["phase", "amplitude"]
    with pytest.raises(DataError, match="no verdicts"):
        report.plot_margin(foreign)
    with pytest.raises(DataError, match="flagged"):
        report.plot_gains(made_gains(flagged=1))
    with pytest.raises(DataError, match="It has: 0, 2"):
        report.plot_gains(gains, windows=[1])
    with pytest.raises(UsageError, match="phase or amplitude"):
        report.plot_gains(gains, quantity="leakage")


@pytest.mark.parametrize(("low", "high"), [(0.1, 1.9), (-3, 1000), (1e-7, 1.1e-7), (5, -5)])
def test_an_axis_has_two_ticks_at_least(low, high):
    values = [value for value, _ in round_numbers(low, high, 3)]
    assert 2 <= len(values) <= 6
    assert min(low, high) - 1e-12 <= min(values) and max(values) <= max(low, high) + 1e-12


def test_the_example_prints_the_published_sets(tmp_path):
    example = Path(__file__).parents[2] / "examples" / "published_sets.py"
    printed = subprocess.run([sys.executable, example], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Set 1: proven and clear" in printed
    assert "-1 -1  0   39.63   36.99    36.82  linked" in printed
    assert (tmp_path / "published_sets.png").read_bytes().startswith(b"\x89PNG")
