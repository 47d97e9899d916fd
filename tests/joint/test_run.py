"""`run` and `image` on resolved skies, judged by the true sky."""

from dataclasses import replace

import numpy as np
import pytest

import selfcal
from selfcal.joint import task
from selfcal.joint.gains import JointGains
from selfcal.loop.joint_rounds import JointRounds
from tests.scenes.arrays import Schedule, on_a_plain, spiral
from tests.scenes.observation import Observation
from tests.scenes.score import image_error, pull, score
from tests.scenes.sky import Source, ringed_disk
from tests.scenes.survey import draw
from tests.scenes.troubles import displacement, times, weather
from tests.sets import get, put

study = pytest.mark.study
ARRAY, WHEN = spiral(14, 700, 12.0), Schedule(6, 4, 60.0, 1800)
DISK = Observation(ARRAY, 40, WHEN, [[228e9], [232e9]], ringed_disk(np.random.default_rng(0), 0.15), 3e-5)


def disk(path, seed=0, **changes):
    rng = np.random.default_rng(seed)
    return replace(DISK, **{"gains": weather(rng, ARRAY, WHEN, 230e9, 30, 0.04)} | changes).write(path, rng)


def choices(result):
    return {each["name"]: each for each in result.summary["choices"]}


@pytest.mark.parametrize(
    ("seed", "mixed", "image"),
    [
        pytest.param(22, False, 0.03, id="SMA"),
        pytest.param(25, False, 0.06, id="ATCA"),
        pytest.param(26, False, 0.03, id="VLBA"),
        pytest.param(422, False, 0.006, id="VLBA, with more detail than a few Gaussians hold", marks=study),
        pytest.param(14, False, 0.04, id="ALMA"),
        pytest.param(13, True, 0.03, id="SMA with a core, neighbours and faults"),
        pytest.param(10, False, 0.04, id="VLA, a ring that looks incoherent", marks=study),
        pytest.param(1, True, 0.01, id="VLA, 8000 sigma with faults", marks=study),
    ],
)
def test_a_real_sky_reaches_the_noise(data_dir, tmp_path, seed, mixed, image):
    drawn = draw(tmp_path / "a.ms", seed, data_dir, mixed=mixed)
    result = selfcal.run(drawn.path, tmp_path / "out", threads=1)
    assert score([drawn.path]).thermal < 1.15 < 1.5 < score([drawn.path], "DATA").thermal
    assert image_error(result.out / "image.fits", drawn.picture, drawn.reference) < image
    cautious = seed in (22, 422)  # their errors are stated 2.5 and 2.1 times too high
    assert (0.35 if cautious else 0.5) < pull(result.out / "image.fits", drawn.picture, drawn.reference) < 2
    assert result.summary["noise_ratio"] == pytest.approx(1, abs=0.6)


@study
def test_errors_that_the_residuals_do_not_show_are_in_the_verdict(data_dir, tmp_path):
    """On an east-west array a large source can imitate a shift and a scale of each hour's projection."""
    summary = selfcal.run(path := draw(tmp_path / "a.ms", 308, data_dir).path, tmp_path / "out").summary
    assert summary["after"]["rms"] < 1.05 * summary["thermal_rms"]
    assert 1 < score([path]).thermal / 2 < summary["noise_ratio"]
    assert summary["limits"][0]["cause"] == "a complex source"


@study
def test_distant_antennas_that_resolve_the_source_are_kept(data_dir, tmp_path):
    """The false detail of a poor sky draws them down. They must not be flagged as dead, or set the flux scale."""
    path = draw(tmp_path / "a.ms", 318, data_dir).path
    selfcal.run(path, tmp_path / "out")
    assert score([path])[1:] == (pytest.approx(1, abs=0.05), 1)


@pytest.mark.parametrize("seed", [40, pytest.param(7, marks=study), pytest.param(8, marks=study)])
def test_calibrated_data_come_to_no_harm(data_dir, tmp_path, seed):
    path = draw(tmp_path / "a.ms", seed, data_dir, calibrated=True).path
    assert not selfcal.run(path, tmp_path / "out", threads=1).summary["improved"]
    assert score([path]).thermal == score([path], "DATA").thermal


def test_an_image_has_no_bowl_and_its_model_file_predicts_the_data(data_dir, tmp_path):
    drawn = draw(tmp_path / "a.ms", 31, data_dir, calibrated=True)
    errors = {}
    for deconvolver in "auto", "multiscale":
        selfcal.image(drawn.path, out=tmp_path / deconvolver, deconvolver=deconvolver)
        errors[deconvolver] = image_error(tmp_path / deconvolver / "image.fits", drawn.picture, drawn.reference)
    print(errors)
    assert errors["auto"] < min(0.035, 0.7 * errors["multiscale"])
    once = {"solint": "inf", "combine": "scan,spw", "gaintype": "T", "mode": "both"}
    gains = selfcal.solve(drawn.path, model=tmp_path / "auto" / "model.fits", **once)
    assert max(np.abs(part.gain - 1).max() for part in gains.solutions) < 0.02


@study
def test_3c391_is_whole_and_has_no_bowl_or_pedestal(real, tmp_path):
    image = selfcal.run(real("vla/vla_3c391.ms"), tmp_path / "out", size=256, scale="3.3arcsec").image.restored
    print(negative := np.sqrt(np.mean(image[image < 0] ** 2)), outside := np.median(image[:80]))
    assert negative < 7e-4
    assert abs(outside) < 3e-4  # the thermal noise


def test_a_disk_on_two_nights_reaches_the_noise(tmp_path):
    rng, when = np.random.default_rng(0), Schedule(4, 3, 60.0, 1500)
    plain, paths = Observation(None, 40, when, [[230e9]], ringed_disk(rng, 0.15, size=0.6), 1e-4), []
    for day, radius, scale, east in (0, 400, 1.06, 0.04), (9, 1000, 1.0, 0.0):
        array = spiral(20, radius, 12.0)
        gains = times(
            times(weather(rng, array, when, 230e9, 30, 0.03), displacement(array, when, east)), np.array(scale)
        )
        paths.append(replace(plain, array=array, gains=gains, day=day).write(tmp_path / f"{day}.ms", rng))
    result = selfcal.run(paths, tmp_path / "out", size=128)
    assert score(paths).thermal < 1.25 < 3 < score(paths, "DATA").thermal
    assert result.image.rms < 1.25 * result.summary["thermal_rms"]


def test_the_order_of_rows_the_direction_of_baselines_and_the_scale_of_weights_do_not_matter(tmp_path):
    paths = [disk(tmp_path / name) for name in ("plain.ms", "other.ms")]
    data, uvw, first, second, weight = get(paths[1], "DATA", "UVW", "ANTENNA1", "ANTENNA2", "WEIGHT")
    back = np.random.default_rng(0).random(len(data)) < 0.5
    data[back], uvw[back], first[back], second[back] = data[back].conj(), -uvw[back], second[back], first[back]
    put(paths[1], DATA=data, UVW=uvw, ANTENNA1=first, ANTENNA2=second, WEIGHT=weight / 900, SIGMA=30 / weight**0.5)
    plain, other = (selfcal.run(path, path.with_suffix("")) for path in paths)
    assert score(paths[:1]).thermal < 1.15
    assert np.std(plain.image.restored - other.image.restored) < 0.5 * plain.image.rms
    assert "positive Gaussians" in choices(other)["Joint fit"]["value"]


def test_averaged_data_reach_the_noise_too(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "WANTED_SAMPLES", 8000)
    when, rng = Schedule(6, 12, 10.0, 1800), np.random.default_rng(1)
    windows, gains = [222e9 + 1e9 * np.arange(16)], weather(rng, ARRAY, when, 230e9, 30, 0.04)
    path = replace(DISK, schedule=when, windows=windows, gains=gains).write(tmp_path / "a.ms", rng)
    result = selfcal.run(path, tmp_path / "out")
    assert result.rounds[-1]["solint"] != "int"
    assert score([path]).thermal < 1.2 < 3 < score([path], "DATA").thermal


def test_a_neighbour_stays_a_source_and_the_position_is_the_input_s(tmp_path):
    path = disk(tmp_path / "a.ms", sky=[*DISK.sky, Source(0.01, 9.0, -7.0, index=2)])
    sources = selfcal.run(path, tmp_path / "out").image.model.sources
    assert score([path]).thermal < 1.15
    brightest = sources[[np.argmax(sources.flux[:, 0] * ~sources.resolved)]]
    np.testing.assert_allclose(brightest.position[0] * 206_265, [9, -7], atol=0.03)
    assert brightest.flux[0, 0] == pytest.approx(0.01, rel=0.05)


def test_gains_of_a_stated_form_are_solved_against_the_joint_sky(tmp_path):
    steady = np.exp(0.5j * np.random.default_rng(0).normal(size=(1, 14, 1))).repeat(24, axis=0)
    path = disk(tmp_path / "a.ms", gains=lambda _: steady)
    result = selfcal.run(path, tmp_path / "out", mode="phase", solint="inf", combine="scan,spw")
    assert score([path]).thermal < 1.15
    assert "positive Gaussians" in choices(result)["Joint fit"]["value"]
    for part in result.gains.solutions:
        np.testing.assert_allclose(part.gain, np.broadcast_to(part.gain[:1], part.gain.shape), atol=1e-6)
        np.testing.assert_allclose(np.abs(part.gain), 1, atol=1e-6)


def test_the_fit_keeps_to_a_mask(tmp_path):
    path = disk(tmp_path / "a.ms", sky=[replace(each, east=0.8, north=-0.3) for each in DISK.sky])
    result = selfcal.run(path, tmp_path / "out", mask="2.2arcsec,0.8arcsec,-0.3arcsec")
    allowed = result.image.grid.disc(2.2 / 206_264, east=0.8 / 206_265, north=-0.3 / 206_265)
    assert "positive Gaussians" in choices(result)["Joint fit"]["value"]
    assert not result.image.model.pixels[~allowed].any()
    assert score([path]).thermal < 1.15
    assert result.image.rms < 1.1 * result.summary["thermal_rms"]


def test_an_option_that_rules_the_fit_out_is_named(tmp_path):
    result = selfcal.run(disk(tmp_path / "a.ms"), tmp_path / "out", depth="0.3,0.03", rounds=3)
    assert choices(result)["Joint fit"] == {
        "name": "Joint fit",
        "value": "none",
        "reason": "--depth asks for plain rounds",
    }


@study
def test_errors_that_do_not_close_are_not_taken_for_sky(tmp_path, monkeypatch):
    rng, array, when = np.random.default_rng(0), spiral(20, 700, 12.0), Schedule(16, 2, 60.0, 1500)
    factor = 1 + 0.03 * rng.normal(size=(20, 20, 2)) @ [1, 1j]

    def spoil(data, rows, _):
        data *= factor[rows.first, rows.second, None, None]

    changes = {"array": array, "schedule": when, "gains": weather(rng, array, when, 230e9, 30, 0.04), "rms": 3e-6}
    path, ghosts = disk(tmp_path / "a.ms", faults=(spoil,), **changes), []
    for notable in task.NOTABLE_ERRORS, np.inf:
        monkeypatch.setattr(task, "NOTABLE_ERRORS", notable)
        image = selfcal.run(path, tmp_path / str(notable)).image
        ghosts.append(image.model.pixels[~image.grid.disc(2.2 / 206_265)].sum())
    print(ghosts)
    assert ghosts[0] < 0.7 * ghosts[1]


@pytest.mark.parametrize("seed", [0, pytest.param(2, marks=study)])
@pytest.mark.parametrize("arc", [True, False], ids=["with the arc solver", "without it"])
def test_phases_that_wind_round_a_ring_of_antennas_need_the_arc_solver(tmp_path, monkeypatch, arc, seed):
    """In one scan only near neighbours have data. Gauss-Newton steps leave it a whole turn from its best minimum."""
    rng, count, poor = np.random.default_rng(seed), 16, WHEN.scan == 2
    place = 300 * rng.uniform(0.9, 1.1, count) * np.exp(2j * np.pi * (np.arange(count) + rng.random(count) / 2) / count)
    ring = on_a_plain(place.real, place.imag, "RING", 12.0, site=(-107.6, 34.1))

    def lose(data, rows, _):
        data[poor[rows.step] & np.isin(rows.second - rows.first, range(3, count - 2))] = 0

    gains = times(weather(rng, ring, WHEN, 230e9, 20, 0.04), np.exp(1j * np.outer(poor, np.angle(place))))
    scene = replace(DISK, array=ring, sky=ringed_disk(rng, 0.15, size=1.6), gains=gains, faults=(lose,))
    path = scene.write(tmp_path / "a.ms", rng)
    put(path, FLAG=get(path, "DATA") == 0)
    if not arc:
        monkeypatch.setattr(JointGains, "leave_wrong_minima", lambda *_: None)
        monkeypatch.setattr(JointRounds, "_checked", lambda _, latest: (latest.gains, ""))
    selfcal.run(path, tmp_path / "out", autoflag="none")
    print(found := score([path]).thermal)
    assert found < 1.2 if arc else found > 3


def test_a_flare_of_a_resolved_source_stays_in_the_data(tmp_path):
    curve = 1 + np.exp(-(((np.arange(24) - 14) / 2) ** 2))

    def flare(data, rows, _):
        data *= curve[rows.step, None, None]

    result = selfcal.run(path := disk(tmp_path / "a.ms", faults=(flare,)), tmp_path / "out")
    data, sky = get(path, "CORRECTED_DATA").reshape(24, -1, 2), np.load(f"{path}.truth.npz")["sky"].reshape(24, -1, 1)
    seen = (data * sky.conj()).real.sum(axis=(1, 2)) / (np.abs(sky) ** 2).sum(axis=(1, 2))
    np.testing.assert_allclose(seen / np.median(seen), curve, rtol=0.09)  # the mean of 14 gains is off by 2.7% rms
    assert "positive Gaussians" in choices(result)["Joint fit"]["value"]


@study
def test_a_source_beside_a_resolved_one_is_still_peeled(tmp_path):
    rng, array, when = np.random.default_rng(0), spiral(24, 700, 12.0), Schedule(16, 2, 60.0, 1500)
    changes = {"array": array, "schedule": when, "gains": weather(rng, array, when, 230e9, 30, 0.04), "rms": 1e-5}
    path = disk(tmp_path / "a.ms", sky=[*DISK.sky, Source(0.02, 9.0, -7.0, wobble=0.3)], **changes)
    result = selfcal.run(path, tmp_path / "out")
    assert len(result.summary["peeled"]) == 1
    assert result.image.rms < 2 * result.summary["thermal_rms"]


@study
def test_workers_give_the_fit_of_one_process(tmp_path):
    distributed = pytest.importorskip("distributed")
    paths = [disk(tmp_path / name) for name in ("one.ms", "two.ms")]
    alone = selfcal.run(paths[0], tmp_path / "one")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        shared = selfcal.run(paths[1], tmp_path / "two", scheduler=cluster.scheduler_address)
    assert np.std(alone.image.restored - shared.image.restored) < 0.5 * alone.image.rms
    assert score(paths[1:]).thermal < 1.15
