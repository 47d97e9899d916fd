import os
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

from selfcal.report.content import Choice, Content, Image, Interval, Round
from selfcal.report.page import write_report
from selfcal.report.sky_figures import before_and_after
from tests.io.made_gains import made_gains, made_metadata
from tests.phase import reference as ref

ARCSECOND = np.radians(1 / 3600)
MARKUP = '<em id="x">&{{1}}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("href", "xlink:href", "src")]

    def handle_data(self, text):
        self.text += text


def image(size=128, peak=1.0, east=20, north=30):
    pixels = np.random.default_rng(0).normal(0, 1e-3, (size, size))
    pixels[size // 2 + north, size // 2 - east] = peak
    return Image(pixels, ARCSECOND, peak, 1e-3, (4 * ARCSECOND, 2 * ARCSECOND, 0.5))


def test_the_page_is_whole_offline_and_keeps_text_as_text(tmp_path):
    gains = made_gains(replace(made_metadata(), antenna_names=("<em>", "b", "c", "d")))
    content = Content(
        title=MARKUP,
        outcome=f"It helped. {MARKUP}",
        before=image(peak=0.1),
        after=image(),
        unit=MARKUP,
        warnings=[MARKUP],
        rounds=[
            Round("int", "phase", True, MARKUP, 1.0, 1e-3),
            Round("scan", "both", False, "No gain.", np.nan, np.nan),
        ],
        choices=[Choice(MARKUP, MARKUP, MARKUP)],
        gains=gains,
        flagged=[(MARKUP, 0.125)],
        flagged_by_antenna=np.array([0.5, 0, np.nan, 1e-5]),
        intervals=[Interval(MARKUP, *ref.published(2))],
    )
    write_report(tmp_path / "report.html", content)
    page = Page(tmp_path / "report.html")
    assert not {"em", "script", "link"} & set(page.tags)
    assert page.links and all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert page.tags.count("svg") == 1 + 2 + 1 + 1  # images, gains, margins and minima
    order = ["It helped.", "Before", "After", "No gain.", "Gain phases", "12.5%", "50.0%", "<0.1%", "Margin", "36.82°"]
    assert sorted(order, key=page.text.index) == order
    assert MARKUP in page.text and "<em>\N{EN DASH}b" in page.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_a_run_that_achieved_nothing_still_has_a_page(tmp_path, value):
    blank = Image(np.full((32, 32), value, float), ARCSECOND, value, 0 * value)
    write_report(tmp_path / "report.html", Content("x", "No round helped.", blank, blank, gains=made_gains(flagged=1)))
    assert Page(tmp_path / "report.html").tags.count("svg") == 1


@pytest.mark.parametrize(("size", "east", "north"), [(128, 20, 30), (2048, -701, 333)])
def test_a_point_source_shows_at_its_place_with_east_to_the_left(size, east, north):
    figure = before_and_after(image(size, 0.1, east, north), image(size, 1.0, east, north), "Jy/beam")
    before, after = (ax.images[0] for ax in figure.axes)
    pixels, (left, right, bottom, top) = after.get_array(), after.get_extent()
    row, column = (np.array(np.unravel_index(pixels.argmax(), pixels.shape)) + 0.5) / len(pixels)
    scale = 60 if "arcmin" in after.axes.get_xlabel() else 1
    assert after.axes.get_xlim() == (left, right) and left > 0 > right and after.origin == "lower"
    assert scale * np.interp(column, [0, 1], [left, right]) == pytest.approx(east, abs=size / 1000)
    assert scale * np.interp(row, [0, 1], [bottom, top]) == pytest.approx(north, abs=size / 1000)
    colours = [each.to_rgba(each.get_array()) for each in (before, after)]
    assert (colours[0] != colours[1]).any(axis=2).sum() == 1  # one scale: only the source differs


def test_many_gains_are_embedded_as_pixels_with_words(tmp_path):
    gains = made_gains(time=5e9 + np.arange(2000.0))
    write_report(tmp_path / "report.html", Content("x", "y", image(), image(), gains=gains))
    assert Page(tmp_path / "report.html").tags.count("img") == 3
    clear = sum((part.quality.verdict == 1).sum() for part in gains.solutions)
    assert f"clear ({clear})" in (tmp_path / "report.html").read_text()


def test_the_page_neither_follows_nor_changes_the_users_settings(tmp_path):
    content = Content("x", "y", image(), image(), gains=made_gains())
    write_report(tmp_path / "plain.html", content)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        before = matplotlib.rcParams.copy()
        write_report(tmp_path / "styled.html", content)
        assert dict.items(matplotlib.rcParams) == dict.items(before)
    assert (tmp_path / "styled.html").read_bytes() == (tmp_path / "plain.html").read_bytes()


def test_the_page_loads_matplotlib_late_and_needs_no_backend(tmp_path):
    code = """
import sys, numpy, selfcal.report.labels, selfcal.report.page as page, selfcal.report.content as content
assert "matplotlib" not in sys.modules
image = content.Image(numpy.eye(32), 1e-6, 1.0, 0.1)
page.write_report("report.html", content.Content("x", "y", image, image))
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"MPLBACKEND": "absent"}, check=True)
