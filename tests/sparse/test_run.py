"""`run` on sparse arrays: when it fits the sky and the gains together, and what comes of it."""

import json
import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

import selfcal
from selfcal import DataError, UsageError
from selfcal.io.difmap import parse_difmap
from tests.manual.options import PAGE
from tests.scenes import arrays, catalogue
from tests.scenes.arrays import Schedule
from tests.scenes.observation import Observation
from tests.scenes.score import score
from tests.scenes.sky import Source
from tests.scenes.troubles import drift
from tests.sets import digest, get

study = pytest.mark.study
ANTENNAS, WHEN = 7, Schedule(8, 5, 30.0, 3000)
JET = [Source(1.0), Source(0.4, 2e-3, 1e-3, 8e-4), Source(0.2, 5e-3, 1.5e-3, 2e-3)]
QUICK = {"size": 128, "threads": 1}


def observe(path, sky=JET, *, phase=3.0, amplitude=0.1, memory=900, common=1.0, radius=3e6):
    rng = np.random.default_rng(1)
    size, turn = (drift(rng, WHEN.seconds, ANTENNAS, each) for each in (10 * memory, memory))
    gains = (1 + amplitude * size) * np.exp(1j * phase * turn) * np.reshape(common, (-1, 1))
    array = arrays.spiral(ANTENNAS, radius)
    return Observation(array, 50, WHEN, [[15e9], [15.1e9]], sky, 3e-4, lambda _: gains[..., None]).write(path, rng)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = observe(tmp_path_factory.mktemp("sparse") / "jet.ms")
    return selfcal.run(path, path.with_name("out"), **QUICK), path


def test_a_jet_is_calibrated_to_the_noise(whole):
    result, path = whole
    assert score([path])[0] < 1.5
    assert result.summary["quality"] == "noise-limited"
    assert result.summary["certified"] == result.summary["solutions"] > 0
    fit = json.loads((result.out / "summary.json").read_text(), parse_constant=pytest.fail)["joint_fit"]
    assert [fit["closure_phase_ratio"], fit["closure_amplitude_ratio"]] == pytest.approx([1, 1], abs=0.25)
    assert np.median(list(fit["amplitude_scatter"].values())) == pytest.approx(0.1, abs=0.04)
    assert any("no absolute position" in line for line in result.summary["warnings"])


def test_the_difmap_model_is_the_jet(whole):
    model = parse_difmap((whole[0].out / "model.mod").read_text(), "model.mod")
    assert model.flux / model.flux[0] == pytest.approx([1, 0.4, 0.2], abs=0.01)
    np.testing.assert_allclose(np.degrees(model.position) * 3.6e6, [[0, 0], [2, 1], [5, 1.5]], atol=0.03)


def test_the_report_has_the_figures_of_vlbi(whole):
    page = (whole[0].out / "report.html").read_text()
    assert all(title in page for title in ("uv coverage", "Amplitudes", "closure phase (°)", "Contours doubling"))
    assert "alone cannot choose" not in page


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"extent": "100"}, "unit"),
        ({"flux": "-1Jy"}, "not positive"),
        ({"error_floor": 2}, "out of range"),
        ({"extent": "10mas", "model": "point"}, "--model rules that out"),
        ({"flux": "1Jy", "schedule": "int"}, "--schedule rules that out"),
    ],
)
def test_a_wrong_call_writes_nothing(whole, tmp_path, options, words):
    before = digest(whole[1])
    with pytest.raises(UsageError, match=words):
        selfcal.run(whole[1], tmp_path / "out", **options, **QUICK)
    assert digest(whole[1]) == before
    assert not (tmp_path / "out").exists()


def test_pure_noise_yields_no_source(tmp_path):
    path = observe(tmp_path / "noise.ms", [])
    with pytest.raises(DataError, match="too weak"):
        selfcal.run(path, tmp_path / "out", extent="10mas", **QUICK)
    summary = selfcal.run(path, tmp_path / "out", **QUICK).summary
    assert not summary["improved"]
    assert "joint_fit" not in summary


@study
@pytest.mark.parametrize(("radius", "options"), [(2e4, {}), (3e6, {"model": "point", "rounds": 2})])
def test_connected_arrays_and_a_given_model_keep_the_rounds(tmp_path, radius, options):
    summary = selfcal.run(observe(tmp_path / "a.ms", radius=radius), tmp_path / "out", **options, **QUICK).summary
    assert summary["improved"]
    assert "joint_fit" not in summary


@study
def test_options_for_the_gains_are_heeded(tmp_path):
    path = observe(tmp_path / "a.ms", phase=0.5, amplitude=0, memory=1e6)
    summary = selfcal.run(path, tmp_path / "out", mode="phase", solint="scan", error_floor=0.02, **QUICK).summary
    np.testing.assert_allclose(np.abs(get(path, "CORRECTED_DATA")), np.abs(get(path, "DATA")), rtol=1e-5)
    assert (summary["rounds"][0]["solint"], summary["joint_fit"]["error_floor"]) == ("scan", 0.02)


@study
def test_a_stated_flux_sets_the_scale_and_flux_beyond_the_extent_does_no_harm(tmp_path):
    path = observe(tmp_path / "a.ms", [*JET, Source(1.5, 0.01, 0.005, 0.012)], common=1.1)
    selfcal.run(path, tmp_path / "out", extent="10mas", flux="1.6Jy", **QUICK)
    error, scale, _ = score([path])
    assert error < 2
    assert scale == pytest.approx(1, abs=0.03)


@study
def test_coherent_data_keep_their_position(tmp_path):
    sky = [replace(each, east=each.east + 4e-3, north=each.north - 3e-3) for each in JET]
    result = selfcal.run(observe(tmp_path / "a.ms", sky, phase=0.3), tmp_path / "out", **QUICK)
    model = parse_difmap((result.out / "model.mod").read_text(), "model.mod")
    np.testing.assert_allclose(np.degrees(model.position[0]) * 3.6e6, [4, -3], atol=0.1)
    assert not any("position" in line for line in result.summary["warnings"])


@study
def test_a_flare_stays_in_the_data_or_is_named(tmp_path):
    curve = 1 + 1.5 * (WHEN.scan == 4)
    path = observe(tmp_path / "a.ms", amplitude=0.03, common=np.sqrt(curve))
    summary = selfcal.run(path, tmp_path / "out", **QUICK).summary
    flux = np.abs(get(path, "CORRECTED_DATA")[:, 0, 0] / np.load(f"{path}.truth.npz")["sky"][:, 0]).reshape(8, -1)
    assert np.median(flux[4]) / np.median(flux[0]) == pytest.approx(2.5, rel=0.1)
    assert any("varies" in line for line in summary["warnings"])


@study
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5])
@pytest.mark.parametrize(("name", "limit"), [("jet", 2.0), ("shell", 2.5)])
def test_scenes_reach_the_noise(data_dir, tmp_path, name, limit, seed):
    paths = catalogue.make(name, tmp_path, seed, data_dir / "layouts")
    summary = selfcal.run(paths, tmp_path / "out").summary
    error, scale, kept = score(paths)
    print(f"{name} {seed}: {error:.2f}, flux {scale:.3f}, {summary['quality']} at {summary['noise_ratio']:.2f}")
    assert error <= limit
    assert kept > 0.99
    assert summary["quality"] != "noise-limited" or error < 2


@study
def test_the_tutorial_works(command, data_dir, tmp_path):
    tutorial = (PAGE.parent / "vlbi.md").read_text().partition("## A first image")[2].partition("\n## ")[0]
    lines = re.findall(r"(?m)^selfcal (.*)", tutorial)
    for name in ("mojave.uvfits", "SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits"):
        (tmp_path / name).symlink_to(data_dir / name)
    for line in lines:
        done = command(*shlex.split(line), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    qualities = {path.parent.name: json.loads(path.read_text())["quality"] for path in tmp_path.glob("*/summary.json")}
    assert qualities == {"jet": "limited", "blind": "failed", "ring": "limited"}
    assert (tmp_path / "again.tbl").exists()
