"""From a close rival to a decision: listing, choosing and dropping, on the published set and on the EHT's data."""

import json

import numpy as np
import pytest

import selfcal
from selfcal import Verdict
from selfcal.gains import stored
from selfcal.gains.choosing import stored_solutions
from selfcal.simulate import PROBLEMS, measurement_set
from tests.sets import get, put, small_set

SET_2 = {(0, 1): (0.55, 0), (2, 3): (0.23, 0), (1, 3): (0.11, 0), (1, 2): (0.06, -177), (0, 2): (0.03, -171)}
SET_2 |= {(0, 3): (0.02, 176)}
EHT, DISK = "SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits", {"model": "disk:50uas,0.6Jy", "gaintype": "T"}


@pytest.fixture
def set_2(tmp_path):
    """Each hand has antenna phases of its own."""
    small_set(path := tmp_path / "set2.ms", antennas=4, integrations=1, channels=2, correlations=2)
    first, second, data = get(path, "ANTENNA1", "ANTENNA2", "DATA")
    weight, degrees = np.array([SET_2[pair] for pair in zip(first.tolist(), second.tolist(), strict=True)]).T
    phases = np.random.default_rng(0).uniform(-3, 3, (4, 2))
    values = np.exp(1j * (np.radians(degrees)[:, None] + phases[first] - phases[second]))
    put(path, DATA=np.broadcast_to(values[:, None], data.shape), WEIGHT=np.repeat(weight[:, None], 2, axis=1))
    return path


def chord_cost(path):
    """Of each hand, in degrees rms, from the corrected column alone."""
    data, weight = get(path, "CORRECTED_DATA", "WEIGHT")
    return np.degrees(np.sqrt(np.average(np.abs(data[:, 0] - 1) ** 2, axis=0, weights=weight)))


@pytest.mark.parametrize(
    ("choice", "costs"),
    [((), [35.69] * 2), (("--choose", "0:1"), [36.82] * 2), (("--choose", "0:1:l"), [35.69, 36.82])],
)
def test_the_published_costs_are_left_in_the_data(command, set_2, tmp_path, choice, costs):
    done = command("solve", set_2, "--model", "point", "--minsnr", "0", "--out", tmp_path / "g.tbl", *choice)
    assert done.returncode == 0, done.stderr
    selfcal.apply(set_2, tmp_path / "g.tbl")
    assert chord_cost(set_2) == pytest.approx(costs, abs=0.006)
    quality = selfcal.read_gains(tmp_path / "g.tbl").solutions[0].quality
    assert np.degrees(np.sqrt(quality.cost[0, 0])) == pytest.approx(costs, abs=0.006)
    assert quality.verdict[0, 0].tolist() == [Verdict.CHOSEN if cost > 36 else Verdict.AMBIGUOUS for cost in costs]
    assert quality.certified[0, 0].tolist() == [cost < 36 for cost in costs]


@pytest.mark.parametrize("name", ["g.tbl", "g.h5"])
def test_a_stored_table_needs_no_data_to_choose_and_a_choice_can_be_taken_back(set_2, tmp_path, name):
    best = selfcal.solve(set_2, model="point", minsnr=0, refant=2, out=tmp_path / name)
    set_2.rename(tmp_path / "gone.ms")
    chosen = selfcal.read_gains(tmp_path / name).choose(0, 1)
    assert np.angle(chosen.solutions[0].gain[0, 0, 2]) == pytest.approx([0, 0], abs=1e-6)
    assert chosen.summary()["chosen"] == 2 and [each.verdict for each in selfcal.rivals(chosen)] == [Verdict.CHOSEN] * 2
    for again in (chosen.choose(0, 0), chosen.choose(0, 1).choose(0, 0)):
        np.testing.assert_allclose(again.solutions[0].gain, best.solutions[0].gain, atol=1e-5)
        np.testing.assert_allclose(again.solutions[0].snr, best.solutions[0].snr, rtol=1e-4)
        assert again.summary() == best.summary()


def test_choosing_lifts_the_flags_of_an_ambiguous_interval(set_2):
    put(set_2, DATA=np.repeat(get(set_2, "DATA")[..., :1], 2, axis=2))
    data = selfcal.read(set_2)
    both = selfcal.Visibilities(
        **{name: np.concatenate([getattr(data, name)] * 2) for name in ("uvw", "antenna1", "antenna2", "weight")},
        time=np.r_[data.time, data.time + 10],
        data=np.concatenate([data.data, np.ones_like(data.data)]),
        frequency=data.frequency,
        correlations=data.correlations,
    )
    flagged = selfcal.solve(both, model="point", minsnr=0, ambiguous="flag")
    assert flagged.solutions[0].flag[0].all()
    plain = selfcal.solve(both, model="point", minsnr=0, refant=flagged.solutions[0].reference[1], choose="0:1")
    np.testing.assert_allclose(flagged.choose(0, 1).solutions[0].gain, plain.solutions[0].gain, atol=1e-5)


def test_a_table_that_another_program_has_edited_lists_no_minima(set_2, tmp_path):
    selfcal.solve(set_2, model="point", minsnr=0, out=(table := tmp_path / "g.tbl"))
    put(table, CPARAM=get(table, "CPARAM") * np.exp(0.1j * np.arange(4))[:, None, None])
    with pytest.raises(selfcal.DataError, match="no sums"):
        selfcal.minima(table)


@pytest.mark.parametrize(
    ("choice", "words"), [("1:1", "0 to 0"), ("0:3", "no minimum 3"), ("0", "390:1"), ("0:-1", "390:1"), (1.5, "390:1")]
)
def test_a_choice_that_is_not_there_is_refused(set_2, tmp_path, choice, words):
    with pytest.raises(selfcal.UsageError, match=words):
        selfcal.solve(set_2, model="point", minsnr=0, choose=choice, out=tmp_path / "g.tbl")
    assert not (tmp_path / "g.tbl").exists()


def test_on_the_eht_the_listed_phases_are_those_that_a_choice_applies(command, data_dir, tmp_path):
    gains = selfcal.solve(data_dir / EHT, **DISK, minsnr=0, out=tmp_path / "g.tbl")
    done = command("minima", tmp_path / "g.tbl", "--list", "--json", "--out", tmp_path / "all.pdf")
    (listed,) = json.loads(done.stdout)["rivals"]
    assert (listed["interval"], listed["antennas"]) == (390, ["AZ", "LM"])
    assert listed["margin"] == pytest.approx(gains.solutions[0].quality.margin[390, 0, 0], abs=1e-6)
    assert (tmp_path / "all.pdf").read_bytes().count(b"/Type /Page ") == 1

    found = selfcal.minima(data_dir / EHT, **DISK, interval=390)
    summary, chosen = found.summary(), gains.choose(390, 1).solutions[0]
    own = [gains.metadata.antenna_names.index(name) for name in summary["antennas"]]
    np.testing.assert_allclose(
        np.angle(chosen.gain[390, 0, own, 0], deg=True), summary["minima"][1]["phases_deg"], atol=1e-3
    )
    assert np.count_nonzero((chosen.gain != gains.solutions[0].gain).any(axis=(1, 2, 3))) == 1
    again = selfcal.find_minima(found.antenna1, found.antenna2, found.coherence)
    assert again[1].refined_chord_cost == pytest.approx(chosen.quality.cost[390, 0, 0])


def test_a_dropped_solution_is_judged_on_all_its_baselines(data_dir):
    kept, dropped = (selfcal.solve(data_dir / EHT, **DISK, minsnr=0, ambiguous=way) for way in ("keep", "drop"))
    found, own, best = selfcal.minima(dropped), dropped.solutions[0], kept.solutions[0]
    assert (found.interval, found.verdict, dropped.summary()["dropped"]) == (390, Verdict.DROPPED, 1)
    gain = own.gain[390, 0, :, 0]
    turned = found.coherence * gain[found.antenna1].conj() * gain[found.antenna2]
    assert own.quality.cost[390, 0, 0] == pytest.approx(2 - 2 * turned.real.sum() / np.abs(turned).sum(), rel=1e-4)
    assert own.quality.cost[390, 0, 0] > best.quality.cost[390, 0, 0] and not own.quality.certified[390, 0, 0]
    assert own.snr[390, 0, dropped.metadata.antenna_names.index("AZ"), 0] < 3


@pytest.fixture(scope="module")
def resolved(tmp_path_factory):
    measurement_set(path := tmp_path_factory.mktemp("choosing") / "a.ms", **PROBLEMS["wrong8"] | {"integrations": 60})
    return path


@pytest.mark.parametrize("options", [{}, {"mode": "both"}, {"solint": "int,2ch"}, {"baseline_weights": "published"}])
def test_every_close_rival_is_listed_with_the_costs_of_the_table(resolved, options):
    gains = selfcal.solve(resolved, minsnr=0, **options)
    quality = gains.solutions[0].quality
    listed = [each for each in selfcal.rivals(gains) if each.verdict == Verdict.AMBIGUOUS]
    assert len(listed) == gains.summary()["ambiguous"] >= ("mode" not in options)
    costs = sorted(each.best.cost for each in stored_solutions(gains))
    np.testing.assert_allclose(costs, np.sort(quality.cost, axis=None), rtol=1e-3)


def test_a_large_table_keeps_its_doubts_and_what_is_asked_for(resolved, monkeypatch):
    monkeypatch.setattr(stored, "MOST_CLEAR", 50)
    gains = selfcal.solve(resolved, minsnr=0)
    assert len(gains.stored.cells) == 2 + gains.summary()["ambiguous"] + gains.summary()["unproven"]
    safe = int(np.setdiff1d(np.arange(60), gains.stored.cells["interval"])[0])
    with pytest.raises(selfcal.DataError, match="Give the data"):
        selfcal.minima(gains, interval=safe)
    assert selfcal.minima(resolved, interval=safe).verdict == Verdict.CLEAR


def test_the_folder_of_a_run_has_its_minima(tmp_path):
    small_set(path := tmp_path / "a.ms", antennas=8, integrations=10, noise=0.2)
    result = selfcal.run(path, tmp_path / "out", size=64, threads=1)
    found = selfcal.minima(tmp_path / "out")
    assert found.solution.margin == pytest.approx(result.gains.solutions[0].quality.margin.min(), abs=1e-3)
    assert selfcal.rivals(result) == [] and result.summary["ambiguous"] == 0
    with pytest.raises(selfcal.UsageError, match="--solint"):
        selfcal.minima(tmp_path / "out", solint="inf")
