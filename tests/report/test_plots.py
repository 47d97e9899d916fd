import io
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from imaging import Beam, Grid
from selfcal import UsageError, find_minima, report
from selfcal.report import files, landscape
from tests.io.made_gains import made_gains, made_metadata
from tests.phase import reference as ref

AWKWARD = ("$\\frac{$", "<b>&", "", "a\0b" + "c" * 40)
ARCSECOND = np.radians(1 / 3600)


def labelled(ax):
    return {each.get_label(): each for each in (*ax.lines, *ax.collections)}


def texts(ax):
    return [text.get_text().replace("\N{MINUS SIGN}", "-") for text in ax.texts]


def test_the_ladder_joins_the_published_pairs_and_gives_their_turns():
    ax = report.plot_ladder(find_minima(*ref.published(2)))
    ends = {name: np.array(labelled(ax)[name].get_segments())[..., 1] for name in ("linked", "refines to")}
    assert_allclose(ends["linked"], [[38.39, 35.69], [39.63, 36.82]], atol=0.005)
    assert_allclose(ends["refines to"], [[57.47, 35.69]], atol=0.005)
    assert texts(ax) == ["0:  (0 0 1)  38.39°", "1:  (-1 -1 0)  39.63°", "2:  (-1 0 1)  57.47°", "35.69°", "36.82°"]


def test_the_surface_has_the_published_costs_and_a_pit_at_the_rival():
    minima = find_minima(*ref.published(2))
    ax, cut = report.plot_surface(minima), landscape.plane(minima)
    for name, degrees in {"best": 35.69, "rival": 36.82, "arc minimum": 40.46}.items():
        ((x, y),) = labelled(ax)[name].get_xydata()
        assert cut.height[abs(cut.y - y).argmin(), abs(cut.x - x).argmin()] == pytest.approx(degrees, abs=0.2)
    way = cut.height[abs(cut.y).argmin(), (cut.x > 0) & (cut.x < labelled(ax)["rival"].get_xdata()[0])]
    levels = ax.collections[0].levels
    assert np.count_nonzero((levels > 36.82) & (levels < way.max())) >= 4


def test_the_graph_gives_closures_orders_and_weights():
    ax = report.plot_graph(find_minima(*ref.published(2)))
    closures = {"-177°\norder 3, w 0.06", "-171°\norder 4, w 0.03", "176°\norder 3, w 0.02"}
    assert set(texts(ax)) == {*closures, "w 0.55", "w 0.23", "w 0.11", *"0123"}


def test_the_graph_and_residuals_name_the_baselines_at_fault():
    first, second, coherence = ref.published(1)
    coherence[4] *= -1
    ax = report.plot_graph(find_minima(first, second, coherence), names="ABCD")
    names = {text.get_text(): np.array(text.get_position()) for text in ax.texts if len(text.get_text()) == 1}
    (ends,) = labelled(ax)["offending (1)"].get_segments()
    assert [max(names, key=lambda name: names[name] @ end) for end in ends] == ["A", "C"]

    minima = find_minima(*ref.published(2))
    ax = report.plot_residuals(minima, names="ABCD")
    assert [text.get_text()[::2] for text in ax.get_yticklabels()] == ["AB", "CD", "BD", "BC", "AC", "AD"]
    drawn = labelled(ax)["rival (1), 36.82° rms"].get_xdata()
    assert_allclose(drawn, np.degrees(minima[1].refined_residuals), atol=1e-6)


@pytest.mark.filterwarnings("error")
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
    figure = report.minima_figure(find_minima(*problem, **options), AWKWARD, AWKWARD[0])
    figure.savefig(drawn := io.StringIO(), format="svg")
    assert len(figure.axes) == 4 and '"nan' not in drawn.getvalue() and " nan" not in drawn.getvalue()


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
        report.plot_margin(gains, axes[4]),
    ]
    assert drawn == list(axes[:5])
    panels = report.plot_gains(gains, axes[5], label=AWKWARD[0])
    assert panels == axes[5].child_axes and panels.figure is figure
    assert [ax.get_title("left") for ax in panels] == ["$\\frac{$", "<b>&", "#2", "abcccc…ccccccc"]
    figure.savefig(io.BytesIO(), format="png")  # mathtext would raise here
    assert report.plot_ladder(minima).figure is not figure


def test_candidates_are_drawn_beside_their_neighbours_across_the_wrap():
    time, phases = 5e9 + np.array([-20, -10, 10, 20]), np.radians([[170, 0], [np.nan, 0], [178, 0], [-174, 0]])
    neighbours = time, phases, 5e9, np.radians([[-179, np.nan], [20, np.nan]])
    ax = report.plot_neighbours(*neighbours, ["LA", "PT"])
    lines = labelled(ax)
    assert ax.get_title("left") == "LA"
    assert_allclose(lines["neighbours"].get_xydata(), [[-20, 170], [10, 178], [20, 186]])
    assert_allclose([lines[f"minimum {k}"].get_xydata()[0] for k in (0, 1)], [[0, 181], [0, 20]])
    assert len(report.minima_figure(find_minima(*ref.published(2)), "ABCD", "", neighbours).axes) == 5


def test_closures_are_drawn_near_their_model():
    data, model = (np.tile(np.radians(each)[:, None], 14) for each in ([-175, np.nan, 170], [175, np.nan, 179]))
    loops = [("A", "B", str(k)) for k in range(14)]
    closures = SimpleNamespace(time=5e9 + np.arange(3.0), loops=loops, data=data, model=model, error=0 * data + 0.1)
    assert len(report.plot_closures(closures)) == 12
    ax = report.plot_closures(closures, loops=[13])
    assert ax.get_title("left") == "A\N{EN DASH}B\N{EN DASH}13"
    assert_allclose(labelled(ax)["data"].get_xydata(), [[0, 185], [1, np.nan], [2, 170]])
    assert_allclose(labelled(ax)["model"].get_ydata(), [175, np.nan, 179])
    closures.model = None
    assert "model" not in labelled(report.plot_closures(closures, loops=[0]))
    with pytest.raises(UsageError, match="0 to 13"):
        report.plot_closures(closures, loops=[14])


def test_an_image_has_its_source_and_beam_on_the_sky():
    pixels, beam = np.zeros((64, 64)), Beam(6 * ARCSECOND, 2 * ARCSECOND, np.radians(30))
    pixels[32 + 7, 32 - 20] = 1
    image = SimpleNamespace(restored=pixels, grid=Grid(64, ARCSECOND), beam=beam, rms=1e-3)
    ax = report.plot_image(image)
    assert ax.get_xlabel() == "east (arcsec)" and ax.xaxis_inverted()
    assert_allclose(ax.images[0].get_extent(), [32.5, -31.5, -32.5, 31.5])
    assert ax.images[0].origin == "lower" and ax.images[0].get_array()[39, 12] == 1
    (ellipse,) = ax.patches
    tip = ellipse.get_patch_transform().transform([0, 1]) - ellipse.center
    assert_allclose(tip, [3 * np.sin(np.pi / 6), 3 * np.cos(np.pi / 6)])  # east and north
    assert report.plot_image(image, plane=-pixels, unit="$^").images[0].get_clim() == (-1, 0)
    with pytest.raises(UsageError, match="64 by 64"):
        report.plot_image(image, plane=pixels[1:])


def test_pdfs_have_truetype_fonts_and_a_page_for_each_figure(tmp_path):
    minima, before = find_minima(*ref.published(2)), matplotlib.rcParams["pdf.fonttype"]
    report.plot_ladder(minima).figure.savefig(tmp_path / "one.pdf")
    files.save((report.plot_ladder(minima).figure for _ in range(3)), tmp_path / "three.pdf", overwrite=False)
    for name, pages in (("one.pdf", 1), ("three.pdf", 3)):
        content = (tmp_path / name).read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content and b"/Count %d" % pages in content
    assert matplotlib.rcParams["pdf.fonttype"] == before
    with pytest.raises(UsageError, match="Only a PDF"):
        files.save([Figure(), Figure()], tmp_path / "two.png", overwrite=False)
    assert not (tmp_path / "two.png").exists()


def test_the_example_prints_the_published_sets(tmp_path):
    example = Path(__file__).parents[2] / "examples" / "published_sets.py"
    printed = subprocess.run([sys.executable, example], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Set 1: proven and clear" in printed
    assert "-1 -1  0   39.63   36.99    36.82  linked" in printed
    assert (tmp_path / "published_sets.png").read_bytes().startswith(b"\x89PNG")
