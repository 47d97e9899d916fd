"""Model fits against skies that were simulated without selfcal."""

import json

import numpy as np
import pytest
from astropy.table import Table
from casacore import tables
from scipy.special import j1

import selfcal
from selfcal.errors import DataError, UsageError
from tests.modelfit.jets import MAS, jet, observe, pulls
from tests.scenes.sky import ARCSECOND, LIGHT, Source

JET = [
    Source(1.0, fwhm=0.2 * MAS),
    Source(0.4, 1.2 * MAS, 0.9 * MAS, 0.5 * MAS),
    Source(0.15, 3 * MAS, 4 * MAS, 1 * MAS),
]


class Disk(Source):
    def visibilities(self, uvw, frequency, reference, *_):
        x = 2 * np.pi * self.radius * ARCSECOND * np.outer(np.hypot(uvw[:, 0], uvw[:, 1]), frequency / LIGHT)
        return Source(self.flux, self.east, self.north).visibilities(uvw, frequency, reference) * 2 * j1(x) / x


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("fit") / "raw.ms", JET, np.random.default_rng(1), calibrated=False)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    return observe(tmp_path_factory.mktemp("fit") / "good.ms", JET, np.random.default_rng(1), calibrated=True)


def agrees(row, **truth):
    return all(abs(row[name] - value) < 4 * row[f"{name}_error"] for name, value in truth.items())


def test_the_command_fits_an_uncalibrated_jet_and_writes_both_files(raw, command, tmp_path):
    done = command("fit", raw, "--components", 3, "--out", tmp_path, "--json")
    table = Table.read(tmp_path / "sources.ecsv")
    assert np.abs(np.concatenate(list(pulls(table, JET).values()))).max() < 4
    assert table["east_error"].max() < 0.02 * MAS
    assert 0.02 < table["flux_error"][0] < 0.12  # ten amplitudes that scatter by 10%
    assert "absolute positions are not measured" in table.meta["position"]
    assert json.loads(done.stdout)["sources"][1]["flux"] == pytest.approx(table["flux"][1])
    knot = (tmp_path / "model.mod").read_text().splitlines()[2].split()
    assert [word[-1] == "v" for word in knot] == [True] * 4 + [False] * 3
    assert [float(word.rstrip("v")) for word in knot[1:]] == pytest.approx([1.5, 53.13, 0.5, 1, 0, 1], rel=0.01)
    again = selfcal.fit(raw, model=tmp_path / "model.mod").sources
    assert np.array(again["major"]) == pytest.approx(np.array(table["major"]), rel=0.005)
    with pytest.raises(UsageError, match="--overwrite"):
        selfcal.fit(raw, components=3, out=tmp_path)


@pytest.mark.parametrize("exact", [False, True])
def test_calibrated_data_keep_their_position_and_flux(tmp_path, exact):
    sky = [Source(0.5, 2 * MAS, -3 * MAS, 0.8 * MAS, axis_ratio=0.5, angle=120), Source(0.2, 4 * MAS, -2 * MAS)]
    path = observe(tmp_path / "a.ms", sky, np.random.default_rng(2), calibrated=True)
    first, second = selfcal.fit(path, components=2, exact_gains=exact).sources
    assert agrees(first, flux=0.5, east=2 * MAS, north=-3 * MAS, major=0.8 * MAS, minor=0.4 * MAS, angle=120)
    assert agrees(second, flux=0.2, east=4 * MAS, north=-2 * MAS)
    assert first["flux_error"] < 0.003
    assert np.isnan(second["major"])
    assert 0 < second["size_limit"] < 0.1 * MAS


def test_the_error_of_a_point_with_exact_gains_is_the_noise_of_the_image(tmp_path):
    path = observe(tmp_path / "a.ms", [Source(0.01, 1 * MAS, 0)], np.random.default_rng(3), calibrated=True)
    (row,) = selfcal.fit(path, model="point", exact_gains=True).sources
    assert agrees(row, flux=0.01, east=1 * MAS, north=0)
    assert row["flux_error"] == pytest.approx(3e-4, rel=0.15)
    with pytest.raises(DataError, match=r"too weak.*--exact-gains"):
        selfcal.fit(path, model="point")


@pytest.mark.parametrize(("shape", "kind"), [("ring", Source), ("disk", Disk)])
def test_a_ring_or_a_disk_is_found_beside_a_point(tmp_path, shape, kind):
    sky = [kind(1.0, radius=0.8 * MAS), Source(0.1, 2 * MAS, 1 * MAS)]
    path = observe(tmp_path / "a.ms", sky, np.random.default_rng(4), calibrated=False)
    table = selfcal.fit(path, components=2, shape=[shape, "point"], out=tmp_path / "out").sources
    assert list(table["shape"]) == [shape, "point"]
    assert agrees(table[0], flux=1, major=1.6 * MAS)
    assert table["east"][1] - table["east"][0] == pytest.approx(2 * MAS, rel=0.005)
    for start in ({"model": tmp_path / "out/model.mod"}, {"model": f"{shape}:1.5mas", "shape": "point"}):
        assert agrees(selfcal.fit(path, components=2, **start).sources[0], major=1.6 * MAS)


@pytest.mark.parametrize("exact", [False, True])
def test_marks_and_hold_keep_parameters(calibrated, tmp_path, exact):
    model = tmp_path / "start.mod"
    model.write_text("0.8v 0 0 0.3v 1 0 1\n0.4v 1.5 48v 0.4v 1 0 1\n0.1v 4.8v 36.87 1 1 0 1\n")
    table = selfcal.fit(calibrated, model=model, hold="2.flux", exact_gains=exact).sources
    assert (table["flux"][1], table["flux_error"][1]) == pytest.approx((0.4, 0))
    assert (table["east"][0], table["east_error"][0], table["major_error"][2]) == (0, 0, 0)
    assert table["major"][2] == pytest.approx(1 * MAS)
    assert np.hypot(table["east"][1], table["north"][1]) == pytest.approx(1.5 * MAS, rel=1e-9)
    assert np.degrees(np.arctan2(table["east"][2], table["north"][2])) == pytest.approx(36.87)
    assert agrees(table[1], east=1.2 * MAS, major=0.5 * MAS)
    assert agrees(table[2], flux=0.15, north=4 * MAS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to fit"),
        ({"components": 0}, "whole number"),
        ({"components": 10**9}, "more parameters"),
        ({"components": 3, "antenna": "0,1,2&0,1,2", "scan": 1}, "12 parameters.*only 1 closure"),
        ({"components": 3, "scan": 99}, "99"),
        ({"components": 3, "uvrange": "<1m"}, "(?i)select"),
        ({"components": 2, "shape": "square"}, "Choose from point"),
        ({"components": 2, "hold": "flux"}, "--model"),
        ({"model": "point", "hold": "2.flux"}, "from 1 to 1"),
        ({"model": "point", "hold": "all"}, "nothing to fit"),
        ({"model": "ring"}, "ring:40uas"),
        ({"model": "column"}, "starts from components"),
        ({"model": "point", "amplitude_prior": -1}, "above zero"),
    ],
)
def test_what_cannot_be_fitted_is_refused(raw, tmp_path, options, message):
    with pytest.raises((UsageError, DataError), match=message):
        selfcal.fit(raw, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_flagged_data_are_refused(tmp_path):
    path = observe(tmp_path / "a.ms", JET, np.random.default_rng(5), calibrated=True)
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcol("FLAG", ~table.getcol("FLAG"))
    with pytest.raises(DataError, match="flagged"):
        selfcal.fit(path, components=1)


@pytest.mark.study
@pytest.mark.parametrize(("calibrated", "exact"), [(False, False), (True, False), (True, True)])
def test_the_truth_lies_within_one_sigma_as_often_as_it_should(tmp_path, calibrated, exact):
    found = []
    for seed in range(1000, 1050):
        sky = jet(rng := np.random.default_rng(seed))
        path = observe(tmp_path / "a.ms", sky, rng, calibrated=calibrated)
        found.append(pulls(selfcal.fit(path, components=3, exact_gains=exact).sources, sky))
    shares = {name: float(np.mean(np.abs([each[name] for each in found]) < 1)) for name in found[0]}
    print(calibrated, exact, shares)
    assert all(0.55 <= share <= 0.8 for share in shares.values())
