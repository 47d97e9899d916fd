"""The verdict, against the true noise and the true score."""

import json
from dataclasses import replace

import numpy as np
import pytest

import selfcal
from selfcal.loop.memory import Budget
from selfcal.loop.target import Plan
from selfcal.quality.assessment import Assessment, assess, overall
from selfcal.quality.limits import Limit
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.options import ImagingOptions
from selfcal.workspace.workspace import Workspace
from tests.quality import small
from tests.quality.small import BAND, GRID, RMS, SIGMA, SKY, change, column, incoherent, observe
from tests.scenes import troubles
from tests.scenes.score import score
from tests.scenes.sky import Source

RNG = np.random.default_rng
WIDE = 1.0e9 + 60e6 * np.arange(16).reshape(4, 4)
STEEP = [Source(1.0, index=-0.9), Source(0.5, 60, 25, index=0.5), Source(0.1, -90, 55)]


def run(path, **options):
    return selfcal.run(path, path.parent / "out", **GRID | options).summary


def test_a_good_result_is_at_the_noise(tmp_path):
    path = observe(tmp_path / "a.ms", sky=[Source(0.2), Source(0.06, 60, 24)])
    summary = run(path, weighting="natural")
    assert (summary["quality"], summary["limits"], summary["screened_fraction"]) == ("noise-limited", [], 0)
    assert summary["thermal_rms"] == pytest.approx(RMS, rel=0.07)  # the gains of 16 antennas absorb 3% to 6%
    assert summary["noise_ratio"] == pytest.approx(score([path]).thermal, rel=0.15)
    page = (tmp_path / "out/report.html").read_text()
    assert page.index(summary["verdict"]) < page.index(summary["outcome"]) < page.index("Against uv distance")


@pytest.mark.study
def test_pure_noise_is_at_the_noise(tmp_path):
    summary = run(observe(tmp_path / "a.ms", sky=[]))
    assert (summary["improved"], summary["quality"]) == (False, "noise-limited")
    assert summary["noise_ratio"] == pytest.approx(1, abs=0.1)
    assert summary["after"]["rms"] == pytest.approx(summary["thermal_rms"], rel=0.1)


@pytest.mark.parametrize("copies", [False, pytest.param(True, marks=pytest.mark.study)], ids=["two hands", "copies"])
def test_data_left_incoherent_have_failed(copies, tmp_path):
    path = observe(tmp_path / "a.ms", gains=incoherent(), windows=[BAND[:1]], sky=SKY[:1])
    if copies:
        change(path, "DATA", lambda data: data[..., [0, 0]])
    summary = run(path, solint="inf", mode="phase", rounds=1)
    assert summary["quality"] == "failed"
    assert summary["limits"][0]["cause"] == "phases"
    assert summary["warnings"][0] == str(Limit(**summary["limits"][0]))


def test_data_without_gains_count_against_the_result(tmp_path):
    def failing(chunk):
        return replace(chunk, flag=chunk.flag | (chunk.rows.scan > 1)[:, None, None])

    with Workspace(observe(tmp_path / "a.ms", sky=[Source(0.1)], degrees=0), threads=1) as workspace:
        imager = Imager(workspace, ImagingOptions(size=128, scale="3arcsec", weighting="natural"))
        verdict = assess(workspace, imager.assess(failing, imager.point(0.1)), lambda limit: limit)
    assert verdict.thermal_rms == pytest.approx(RMS, rel=0.07)
    assert verdict.noise_ratio == pytest.approx(2, rel=0.15)
    assert (verdict.quality, [limit.cause for limit in verdict.limits]) == ("limited", ["flagged data"])


def test_flags_are_written_the_same_each_time_and_can_be_taken_back(tmp_path):
    faults = troubles.bursts(RNG(2), jansky=9), troubles.dead(RNG(3), 5, range(6, 12), 1.0)
    path = observe(tmp_path / "a.ms", faults=faults, sky=[Source(0.2), Source(0.9, 30, 40, line=(BAND[6], 3e5))])
    summary, flags = run(path, schedule="int", memory="4GB"), column(path, "FLAG")
    assert flags.mean() == pytest.approx(summary["screened_fraction"], rel=0.25)
    assert score([path]).thermal < 1.3
    assert flags[:, 5:8].mean() < 0.07  # the dead antenna, and the bursts
    choices = {each["name"]: each for each in summary["choices"]}
    assert "A005" in choices["Flagged"]["reason"]
    assert choices["Lines"]["value"] == "channels 0:5~7 left out"

    again = run(path, schedule="int", memory="4GB")
    assert json.dumps(again["choices"]) == json.dumps(summary["choices"])
    np.testing.assert_array_equal(column(path, "FLAG"), flags)
    assert selfcal.restore(path)[0]["flags_cleared"] == flags.sum()
    assert not column(path, "FLAG").any()


@pytest.mark.study
def test_a_line_that_dwarfs_its_continuum_is_named_if_an_option_keeps_the_gains_from_it(tmp_path):
    path = observe(tmp_path / "a.ms", sky=[Source(0.1), Source(30.0, 30, 40, line=(BAND[6], 3e5))])
    summary = run(path, gaintype="T")
    assert score([path]).thermal > 2
    assert (summary["quality"], summary["limits"][0]["cause"]) == ("limited", "bright lines")


@pytest.mark.study
def test_a_model_that_eats_the_errors_is_doubted(tmp_path):
    path = observe(tmp_path / "a.ms", amplitude=0.02)
    summary = run(path, mode="phase", mask_sigma=0, threshold_sigma=0.01, positivity="off", iterations=30_000)
    assert score([path]).thermal > 2
    assert summary["quality"] != "noise-limited"


def test_other_evidence_can_add_and_withdraw_limits():
    doubt, good = Limit("a sparse array", "Few baselines.", "Check."), Assessment(1e-3, 1.05, "noise-limited")
    limited = good.limited_by(doubt)
    assert (limited.quality, limited.limits) == ("limited", (doubt,))
    assert limited.cleared_of(doubt.cause).summary() == good.summary()
    failed = limited.limited_by(Limit("phases", "Incoherent.", "Start again."), quality="failed", first=True)
    assert failed.cleared_of("phases").quality == "failed"
    both = overall([good.summary() | {"field": "A"}, failed.summary() | {"field": "B"}])
    assert both["quality"] == "failed"
    assert [(each["field"], each["cause"]) for each in both["limits"]] == [("B", "phases"), ("B", doubt.cause)]


def two_nights(folder):
    brighter = troubles.times(troubles.weather(RNG(5), small.ARRAY, small.SCHEDULE, 1.4e9, 20, 0), lambda _: 1.06)
    return [observe(folder / "a.ms"), observe(folder / "b.ms", 2, day=3, gains=brighter)]


def one(**changes):
    return lambda folder: [observe(folder / "a.ms", **changes)]


TURNED_OFF = {
    "outliers": (one(faults=(troubles.bursts(RNG(2)),)), {"autoflag": "none"}),
    "dead antennas": (
        one(faults=(troubles.dead(RNG(2), 5, range(6, 12), 1.0),)),
        {"autoflag": "none"},
    ),
    "weights": (one(faults=(troubles.noisier(RNG(2), 10 * SIGMA, band=BAND[[2, 3]]),)), {"reweight": False}),
    "spectral lines": (one(sky=[*SKY, Source(2.0, -40, -70, line=(BAND[6], 1.5e6))]), {"lines": "none"}),
    "sources beyond the field": (one(sky=[*SKY, Source(0.2, 330, -250)]), {"outliers": False}),
    "spectra": (one(sky=STEEP, windows=WIDE), {"terms": 1}),
    "extended flux": (
        one(sky=[*SKY, Source(0.6, -30, -40, fwhm=130)]),
        {"deconvolver": "clean", "mask": "15arcsec;15arcsec,60arcsec,25arcsec;15arcsec,-90arcsec,55arcsec"},
    ),
    "sets that disagree": (two_nights, {"mode": "phase"}),
    "delays": (one(delay=3e-9), {"phase_terms": "constant"}),
    "phases": (one(), {"solint": "scan", "phase_terms": "constant"}),
    "amplitudes": (one(amplitude=0.05), {"mode": "phase"}),
    "direction-dependent errors": (one(sky=[SKY[0], Source(0.6, 120, -110, wobble=0.1)]), {}),
}


@pytest.mark.study
@pytest.mark.parametrize("cause", TURNED_OFF)
def test_the_cause_whose_remedy_is_off_comes_first(cause, tmp_path):
    make, options = TURNED_OFF[cause]
    paths = make(tmp_path)
    summary = selfcal.run(paths, tmp_path / "out", **GRID, **options).summary
    print(cause, score(paths), summary["verdict"], summary["limits"], sep="\n")
    assert summary["quality"] != "noise-limited"
    assert summary["limits"][0]["cause"] == cause


@pytest.mark.study
def test_a_cluster_and_a_stream_screen_as_memory_does(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    faults = troubles.bursts(RNG(2), jansky=3), troubles.dead(RNG(3), 5, range(6, 12), 1.0)
    path, found = observe(tmp_path / "a.ms", faults=faults, sky=[Source(0.2)]), []
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for spare, options in ((1e9, {}), (1e6, {}), (1e9, {"scheduler": client})):
            monkeypatch.setattr(Plan, "budget", lambda *_, spare=spare: Budget(2e9, spare))
            summary = run(path, schedule="int,int", overwrite=True, **options)
            found.append((column(path, "FLAG"), summary["noise_ratio"]))
    for flags, noise_ratio in found[1:]:
        assert np.count_nonzero(flags != found[0][0]) < 0.01 * flags.sum()
        assert noise_ratio == pytest.approx(found[0][1], rel=0.05)
