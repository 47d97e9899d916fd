from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from selfcal import DataError, UsageError, report
from selfcal.phase.verdict import Verdict
from selfcal.report import gain_tracks
from selfcal.report.gain_plots import gains_at_a_glance
from tests.io.made_gains import START, made_gains, made_metadata


def steady(degrees, names="ABCD", time=None, reference=0):
    """One hand and window, with these phases of the antennas at all times."""
    metadata = replace(made_metadata(len(names)), antenna_names=tuple(names))
    gains = made_gains(metadata, time=time, hands=1, windows=(0,), flagged=0)
    (part,) = gains.solutions
    gain = np.ones_like(part.gain) * np.exp(1j * np.radians(degrees))[:, None]
    return replace(gains, solutions=(replace(part, gain=gain, quality=None, reference=0 * part.reference + reference),))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_antenna_has_axes_in_data_coordinates_with_its_rivals_ringed():
    gains = made_gains(windows=(0,))
    (part,) = gains.solutions
    part.quality.verdict[:] = Verdict.CLEAR
    part.quality.verdict[[1, 3], 0, [0, 1]] = Verdict.AMBIGUOUS
    panels = report.plot_gains(gains, antennas=["ea03", 2])
    assert panels.figure.axes == [panels["ea03"], panels["ea02"]]
    good, phases = ~part.flag[:, 0, 2], np.angle(part.gain[:, 0, 2], deg=True)
    _, second, rings = panels["ea02"].lines
    assert_allclose(second.get_xydata(), np.c_[part.time - START, phases[:, 1]][good[:, 1]], atol=1e-4)
    close = good & (part.quality.verdict[:, 0] == Verdict.AMBIGUOUS)
    assert_allclose(sorted(rings.get_ydata()), sorted(phases[close]), atol=1e-4)
    assert legend(panels[0]) == ["R or X", "L or Y", "close rival"]


def test_two_calls_on_one_axes_share_its_scales():
    ax = Figure().subplots()
    assert report.plot_gains(steady([0, 2.6, 0, 0]), ax, antennas=["B"], label="before") is ax
    later = steady([0, 40, 0, 0], time=START + np.array([600.0, 7200.0]))
    report.plot_gains(later, ax, antennas="B", label="_after")
    assert_allclose(ax.lines[0].get_ydata(), 2.6, atol=1e-5)
    assert_allclose(ax.lines[1].get_xydata(), [[600, 40], [7200, 40]], atol=1e-5)
    assert ax.get_xlabel().endswith("(s)") and ax.get_xlim()[1] > 7200 and ax.get_ylim()[0] < 2.6
    assert legend(ax) == ["before", "_after"]
    with pytest.raises(UsageError, match="show phase against time"):
        report.plot_gains(later, ax, antennas="B", quantity="amplitude")
    ax.clear()
    assert report.plot_gains(later, ax, antennas="B").lines[0].get_xdata()[0] == 0


@pytest.mark.parametrize("given", ["nothing", "one", "several"])
def test_an_overlay_finds_each_antenna_by_name(given):
    ax = None if given == "nothing" else Figure().subplots(*(2, 2) * (given == "several"))
    panels = report.plot_gains(steady([0, 10, 20, 30]), ax)
    again = report.plot_gains(steady([31, 11, 5], "DBE"), panels if ax is None else ax)
    assert again is panels and legend(panels[0]) == ["table 1", "table 2"]
    drawn = [[round(float(line.get_ydata()[0])) for line in each.lines] for each in panels]
    assert drawn == [[0], [10, 11], [20], [30, 31]]
    with pytest.raises(UsageError, match="no panel for the antenna E"):
        report.plot_gains(steady([31, 11, 5], "DBE"), panels, antennas=["B", "E"])


def test_a_table_is_divided_by_another_on_one_reference():
    other = steady([0, -15, -25], "CBA", time=START + np.array([-3.0, 100.0]))  # A 0, B 10 and C 25, referred to C
    panels = report.plot_gains(steady([0, 12, 20, 30]), relative_to=other)
    assert panels.names == ["A", "B", "C"] and panels[0].get_ylabel() == "phase difference (°)"
    assert_allclose([ax.lines[0].get_ydata() for ax in panels], np.tile([[0], [2], [-5]], 5), atol=1e-4)
    with pytest.raises(DataError, match="no antenna in common"):
        report.plot_gains(steady([0, 1], "XY"), relative_to=other)


def test_at_a_glance_each_point_lies_in_its_panel_where_plot_gains_has_it():
    gains = steady([0, 10, 20, 30, -40], "ABCDE")
    (ax,), panels = gains_at_a_glance(gains, "phase").axes, report.plot_gains(gains)
    expected = np.vstack([each.transData.transform(each.lines[0].get_xydata()) for each in panels])
    assert_allclose(ax.transData.transform(ax.lines[0].get_xydata()), expected, atol=0.01)


def test_a_bandpass_is_drawn_against_frequency():
    gains = made_gains(time=np.array([5e9]), per_channel=True, hands=1)
    assert report.plot_gains(gains, quantity="amplitude")[0].get_xlabel() == "frequency (GHz)"


@pytest.mark.parametrize("antenna", ["LA", 4, -1, 1.5, True])
def test_an_unknown_antenna_is_refused(antenna):
    with pytest.raises(UsageError, match="Give an index below 4 or a name: ea00"):
        report.plot_gains(made_gains(), antennas=[antenna])


def test_what_cannot_be_drawn_is_explained():
    gains = made_gains()
    foreign = replace(gains, solutions=tuple(replace(part, quality=None) for part in gains.solutions))
    assert gain_tracks.contents(foreign) == ["phase", "amplitude"]
    with pytest.raises(DataError, match="no verdicts"):
        report.plot_margin(foreign)
    with pytest.raises(DataError, match="flagged"):
        report.plot_gains(made_gains(flagged=1))
    with pytest.raises(DataError, match="It has: 0, 2"):
        report.plot_gains(gains, windows=[1])
    with pytest.raises(UsageError, match="phase or amplitude"):
        report.plot_gains(gains, quantity="leakage")
