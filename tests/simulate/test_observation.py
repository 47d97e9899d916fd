import json

import numpy as np
import pytest

from selfcal.errors import DataError, UsageError
from selfcal.io.tables import open_table, read_metadata
from selfcal.simulate import PROBLEMS, Source, measurement_set, observation
from selfcal.simulate.sources import parse_source
from selfcal.visibilities import SPEED_OF_LIGHT

ARCSEC = np.pi / 648_000


def columns(truth, *names):
    with open_table(truth.metadata.path) as table:
        return [table.getcol(name) for name in names]


def test_the_data_follow_the_measurement_equation(tmp_path):
    truth = measurement_set(
        tmp_path / "a.ms",
        antennas=5,
        integrations=6,
        scans=2,
        windows=2,
        channels=3,
        correlations=4,
        noise=0,
        sources=[Source(2.0, "300arcsec", "-500arcsec", spectral_index=-0.7)],
        amplitude_error=0.1,
        common_phases=False,
        model="sky",
    )
    names = "DATA", "MODEL_DATA", "UVW", "TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "SCAN_NUMBER"
    data, model, uvw, time, one, other, window, scan = columns(truth, *names)
    metadata = read_metadata(tmp_path / "a.ms")
    frequency = np.array([band.frequency for band in metadata.windows])[window]
    east, north = 300 * ARCSEC, -500 * ARCSEC
    path = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    sky = 2 * (frequency / 1.4e9) ** -0.7 * np.exp(2j * np.pi * path[:, None] * frequency / SPEED_OF_LIGHT)
    np.testing.assert_allclose(model, sky[:, :, None] * [1, 0, 0, 1], atol=1e-6)
    moment = np.searchsorted(truth.time, time)
    gain = truth.gains[moment, one][:, :, None] * truth.gains[moment, other].conj()[:, None, :]
    np.testing.assert_allclose(data, gain.reshape(-1, 1, 4) * model, atol=1e-6)
    assert len(set(zip(moment, one, other, window, strict=True))) == len(data) == 6 * 10 * 2
    np.testing.assert_array_equal(scan, 1 + moment // 3)
    assert np.diff(truth.time).tolist() == [60, 60, 360, 60, 60]

    # The part of a baseline along the Earth's axis does not turn, and tells which antenna comes first.
    baseline, dec = metadata.antenna_positions[one] - metadata.antenna_positions[other], metadata.fields[0].dec
    np.testing.assert_allclose(uvw @ [0, np.cos(dec), np.sin(dec)], baseline[:, 2], atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(uvw, axis=1), np.linalg.norm(baseline, axis=1))


def test_noise_weights_and_ring_flags_are_as_stated(tmp_path):
    truth = measurement_set(tmp_path / "a.ms", antennas=12, integrations=50, sources=(), noise=0.3, ring=3)
    data, weight, flag, one, other = columns(truth, "DATA", "WEIGHT", "FLAG", "ANTENNA1", "ANTENNA2")
    assert [data.real.std(), data.imag.std()] == pytest.approx([0.3, 0.3], rel=0.02)
    np.testing.assert_allclose(weight, 0.3**-2, rtol=1e-6)
    kept = ~flag[:, 0, 0]
    assert np.bincount(np.r_[one[kept], other[kept]]).tolist() == [6 * 50] * 12
    assert truth.image_noise == pytest.approx(0.3 / np.sqrt((~flag).sum()))


def test_the_seed_decides_the_data_and_the_block_size_does_not(tmp_path, monkeypatch):
    def data(name, seed):
        return columns(measurement_set(tmp_path / name, antennas=4, integrations=5, seed=seed), "DATA")[0]

    first = data("a.ms", 1)
    monkeypatch.setattr(observation, "_BLOCK_ROWS", 7)
    np.testing.assert_array_equal(data("b.ms", 1), first)
    assert not np.allclose(data("c.ms", 2), first)


def test_gains_have_the_stated_statistics(tmp_path):
    def truth(**options):
        return measurement_set(tmp_path / "a.ms", antennas=6, integrations=900, channels=1, overwrite=True, **options)

    walk = truth(coherence_time="25min", amplitude_error=0.1)
    assert np.angle(walk.gains[1:] / walk.gains[:-1]).std() == pytest.approx(0.2, rel=0.05)
    assert np.log(np.abs(walk.gains)).std() == pytest.approx(0.1)
    np.testing.assert_array_equal(walk.gains[..., 0], walk.gains[..., 1])
    assert np.angle(truth(phases="gentle").gains, deg=True).std() == pytest.approx(20, rel=0.1)
    uniform = truth(phases="uniform", common_phases=False)
    assert np.angle(uniform.gains[1:] / uniform.gains[:-1]).std() == pytest.approx(np.pi / 3**0.5, rel=0.05)
    errors = np.exp(1j * (2.0 + np.array([0.1, -0.1] * 3)))[:, None]
    assert uniform.phase_error(uniform.gains * errors) == pytest.approx(0.1)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_named_problem_can_be_made(tmp_path, name):
    truth = measurement_set(tmp_path / "a.ms", **PROBLEMS[name] | {"integrations": 1, "channels": 1})
    assert truth.gains.shape == (1, PROBLEMS[name].get("antennas", 27), 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"antennas": 1}, "2 to 4096"),
        ({"channels": 0}, "channels 0"),
        ({"correlations": 3}, "1, 2, 4"),
        ({"phases": "wild"}, "uniform"),
        ({"noise": float("nan")}, "noise"),
        ({"integration_time": 10}, "no unit"),
        ({"scans": 500}, "fewer scans"),
        ({"layout": "ngvla"}, "core"),
        ({"declination": "100deg"}, "declination"),
        ({"site": ("10deg", "95deg")}, "a longitude and a latitude"),
        ({"bandwidth": "3GHz"}, "below 0 Hz"),
        ({"sources": [Source(1.0, "90deg")]}, "off the sky"),
        ({"integrations": 10**12}, "takes [0-9,.]+ GB, and .* are free"),
    ],
)
def test_a_wrong_call_is_refused_and_writes_nothing(tmp_path, options, message):
    with pytest.raises((UsageError, DataError), match=message):
        measurement_set(tmp_path / "a.ms", **options)
    assert not list(tmp_path.iterdir())


def test_sources_are_read_from_text():
    assert parse_source("30mJy, 1arcmin,,2beam,,,-0.7") == Source(0.03, "1arcmin", major="2beam", spectral_index=-0.7)
    with pytest.raises(UsageError, match="FLUX,EAST"):
        parse_source("bright")


def test_the_command_writes_what_was_asked_for(command, tmp_path):
    call = "simulate", tmp_path / "a.ms", "--problem", "dense", "--antennas", 4, "--source", "2,36arcsec,0", "--json"
    summary = json.loads(command(*call).stdout)
    assert (summary["antennas"], summary["integrations"], summary["noise"]) == (4, 200, 0.2)
    assert summary["sources"][0]["east"] == pytest.approx(36 * ARCSEC)
    again = command(*call)
    assert again.returncode == 2
    assert "--overwrite" in again.stderr
