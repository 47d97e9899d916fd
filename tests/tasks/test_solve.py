"""What `solve` finds, and what its options do."""

import numpy as np
import pytest
from astropy import units
from scipy.optimize import least_squares

import selfcal
from selfcal import DataError, Verdict
from selfcal.simulate import Source, measurement_set
from selfcal.simulate.problems import PROBLEMS
from tests.sets import copy, flag_rows, gain_of, get, opened, put, referenced, small_set


def test_gains_are_the_corrupting_ones(truth, path):
    gains = selfcal.solve(path, refant=2)
    np.testing.assert_allclose(gain_of(gains), referenced(truth.gains, 2), atol=0.02)
    np.testing.assert_allclose(gains.solutions[0].time, truth.time, rtol=0, atol=1e-4)
    nothing = dict.fromkeys(("ambiguous", "unproven", "unsolved", "flagged_fraction"), 0)
    assert gains.summary() == {"solutions": 12, "certified": 12, "dropped": 0, "chosen": 0, **nothing}


def test_complex_gains_equal_a_general_least_squares_fit(tmp_path):
    path = small_set(tmp_path / "a.ms", integrations=1, noise=0.2, amplitude_error=0.2).metadata.path
    weight = np.random.default_rng(0).uniform(0.1, 3, (21, 4)).astype("f4")
    put(path, WEIGHT=weight, WEIGHT_SPECTRUM=np.repeat(weight[:, None], 4, axis=1))
    first, second, data, model = get(path, "ANTENNA1", "ANTENNA2", "DATA", "MODEL_DATA")
    found = gain_of(selfcal.solve(path, mode="both", refant=0))[0, :, 1]

    def residuals(parts):
        g = parts[:7] + 1j * parts[7:]
        misfit = np.sqrt(weight[:, 3:]) * (data[..., 3] - (g[first] * g[second].conj())[:, None] * model[..., 3])
        return np.concatenate([misfit.real.ravel(), misfit.imag.ravel(), parts[7:8]])

    best = least_squares(residuals, 0.8 * np.concatenate([found.real, found.imag]).astype(float) + 0.1, xtol=1e-14).x
    np.testing.assert_allclose(found, best[:7] + 1j * best[7:], atol=1e-4)


def test_amplitudes_alone_and_normalised(tmp_path):
    truth = small_set(tmp_path / "a.ms", amplitude_error=0.2, phases="none", noise=0.001)
    put(truth.metadata.path, DATA=4 * get(truth.metadata.path, "DATA"))
    raw = gain_of(selfcal.solve(truth.metadata.path, mode="amplitude"))
    np.testing.assert_allclose(raw, 2 * truth.gains, atol=0.01)
    assert not raw.imag.any()
    scaled = gain_of(selfcal.solve(truth.metadata.path, mode="amplitude", normalise=True))
    np.testing.assert_allclose(scaled, raw / raw.mean(axis=(0, 1)), rtol=1e-5)


def test_amplitudes_on_even_loops_alone_are_refused(path):
    flag_rows(path, lambda first, second, _: first % 2 == second % 2)
    assert selfcal.solve(path).summary()["flagged_fraction"] == 0
    with pytest.raises(DataError, match="odd number"):
        selfcal.solve(path, mode="both", minsnr=0)


@pytest.mark.parametrize("channels", [1, 16])
def test_snr_predicts_the_phase_errors(tmp_path, channels):
    options = {"antennas": 16, "integrations": 60, "channels": channels, "noise": 0.3 * channels**0.5}
    truth = small_set(tmp_path / "a.ms", sources=[Source(1.0)], **options)
    gains = selfcal.solve(truth.metadata.path)
    assert truth.phase_error(gain_of(gains)) * gains.solutions[0].snr.mean() == pytest.approx(15 / 16, rel=0.06)


@pytest.mark.parametrize(("name", "degrees"), [("dense", 2.2), ("faint", 11.2), ("ring27", 5.8), ("ring64", 8.0)])
def test_reference_problems_reach_the_global_minimum(tmp_path, name, degrees):
    truth = measurement_set(tmp_path / "a.ms", **PROBLEMS[name])
    gains = selfcal.solve(truth.metadata.path, minsnr=0)
    assert np.degrees(truth.phase_error(gain_of(gains))) == pytest.approx(degrees, rel=0.05)
    assert gains.summary()["certified"] >= 0.95 * 400


@pytest.mark.parametrize("name", ["wrong8", "wrong27"])
def test_wrong_skies_are_not_beaten_by_a_hundred_starts(tmp_path, name):
    path = measurement_set(tmp_path / "a.ms", **PROBLEMS[name]).metadata.path
    gains = selfcal.solve(path, minsnr=0)
    found = gain_of(gains)[..., 0].astype(complex)
    first, second, data = get(path, "ANTENNA1", "ANTENNA2", "DATA")
    matrix = np.zeros((200, *2 * found.shape[1:]), complex)
    matrix[np.arange(len(data)) // (len(data) // 200), first, second] = data[:, 0, 0]
    matrix += matrix.conj().swapaxes(1, 2)
    starts = np.exp(2j * np.pi * np.random.default_rng(1).random((*found.shape, 100)))
    damping = 0.3 * np.abs(matrix).sum(axis=2, keepdims=True)
    for _ in range(60):
        starts = matrix @ starts + damping * starts
        starts /= np.abs(starts)
    searched = (starts.conj() * (matrix @ starts)).real.sum(axis=1).max(axis=1)
    found /= np.abs(found)
    assert (np.einsum("ti,tij,tj->t", found.conj(), matrix, found).real >= searched * (1 - 1e-9)).all()
    assert gains.summary()["certified"] >= 0.95 * 400


@pytest.mark.parametrize("correlations", [1, 2, 4])
def test_one_gain_for_both_hands(tmp_path, correlations):
    truth = small_set(tmp_path / "a.ms", correlations=correlations, common_phases=True)
    gains = selfcal.solve(truth.metadata.path, gaintype="t")
    assert gains.kind == "T"
    assert truth.phase_error(gain_of(gains)) < 0.01


def test_combined_windows_are_solved_from_what_remains_and_filed_for_each(tmp_path):
    truth = small_set(tmp_path / "a.ms", windows=3)
    path = truth.metadata.path
    setup, flag = get(path, "DATA_DESC_ID", "FLAG")
    flag[setup == 0] = True
    flag[setup == 1, :2] = True
    put(path, FLAG=flag)
    assert [part.window for part in selfcal.solve(path).solutions] == [1, 2]
    gains = selfcal.solve(path, combine="spw")
    assert [part.window for part in gains.solutions] == [0, 1, 2]
    assert all(truth.phase_error(gain_of(gains, window)) < 0.01 for window in range(3))


def test_intervals_in_frequency(path, truth):
    first, second, data = get(path, "ANTENNA1", "ANTENNA2", "DATA")
    turn = np.exp(0.7j * ((first == 4).astype(int) - (second == 4)))
    data[:, 2:] *= turn[:, None, None]
    put(path, DATA=data)
    width = 2 * truth.metadata.windows[0].width[0]
    for solint in ("int,2ch", f"int,{width}Hz"):
        part = selfcal.solve(path, solint=solint, refant=0).solutions[0]
        np.testing.assert_allclose(part.frequency, truth.metadata.windows[0].frequency.reshape(2, 2).mean(axis=1))
        np.testing.assert_allclose(
            np.angle(part.gain[:, 1] / part.gain[:, 0])[0, :, 0], 0.7 * (np.arange(7) == 4), atol=0.03
        )


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"solint": "int"}, 12),
        ({"solint": "inf"}, 4),
        ({"solint": "inf", "combine": "scan"}, 3),
        ({"solint": "inf", "combine": "scan,field"}, 2),
        ({"solint": "inf", "combine": ["scan", "field", "obs"]}, 1),
        ({"solint": "scan", "combine": "scan"}, 4),
        ({"solint": "20s"}, 8),
        ({"solint": 0.5 * units.min}, 4),
        ({"solint": "1s"}, 12),
    ],
)
def test_intervals_break_at_scans_fields_and_observations(tmp_path, options, count):
    path = small_set(tmp_path / "a.ms", integrations=12, scans=4, phases="none").metadata.path
    for name in ("FIELD", "OBSERVATION"):
        with opened(path / name, write=True) as table:
            table.copyrows(table, nrow=1)
    scan = np.unique(get(path, "SCAN_NUMBER"), return_inverse=True)[1]
    put(path, FIELD_ID=(scan == 2).astype("i4"), OBSERVATION_ID=(scan == 3).astype("i4"))
    assert len(selfcal.solve(path, **options).solutions[0].time) == count


def test_antennas_without_data_or_off_every_loop_are_flagged_and_never_the_reference(path, caplog):
    flag_rows(path, lambda first, second, _: (first == 0) | ((first == 1) & (second != 2)))
    gains = selfcal.solve(path, refant="0,1", minsnr=0)
    part = gains.solutions[0]
    assert part.flag[:, :, :2].all()
    assert not part.flag[:, :, 2:].any()
    assert (part.reference >= 2).all()
    assert gains.settings["data_at_stake"] == pytest.approx(1 / 11)
    assert "The one asked for has no solution" in caplog.text


def test_a_name_comes_before_an_index(path):
    with opened(path / "ANTENNA", write=True) as table:
        table.putcol("NAME", ["3", "", "", "x", "0", "y", "z"])
    references = {name: selfcal.solve(path, refant=name).solutions[0].reference[0] for name in ("3", 0, "1", "Y")}
    assert references == {"3": 0, 0: 4, "1": 1, "Y": 5}
    with pytest.raises(DataError, match="No antenna matches 'ea99'"):
        selfcal.solve(path, refant="ea99")


def test_phases_do_not_jump_when_the_reference_drops_out(tmp_path):
    path = small_set(tmp_path / "a.ms", phases="none", noise=0.001).metadata.path
    first, second, data = get(path, "ANTENNA1", "ANTENNA2", "DATA")
    put(path, DATA=(data * np.exp(0.8j * (first - second))[:, None, None]).astype("c8"))
    flag_rows(path, lambda first, _, time: (first == 0) & np.isin(time, [2, 3]))
    gains = selfcal.solve(path, refant=[0, 4])
    assert gains.solutions[0].reference.tolist() == [0, 0, 4, 4, 0, 0]
    np.testing.assert_allclose(gain_of(gains)[:, 1:, 0], np.tile(np.exp(0.8j * np.arange(1, 7)), (6, 1)), atol=0.01)


def test_disconnected_groups_calibrate_only_themselves(tmp_path, caplog):
    path = small_set(tmp_path / "a.ms").metadata.path
    whole = copy(path, "b.ms")
    flag_rows(path, lambda first, second, _: (first < 3) != (second < 3))
    selfcal.solve(path, out=tmp_path / "g.tbl")
    assert "disconnected" in caplog.text
    selfcal.apply(whole, tmp_path / "g.tbl")
    first, second, corrected, model, flag = get(whole, "ANTENNA1", "ANTENNA2", "CORRECTED_DATA", "MODEL_DATA", "FLAG")
    across = (first < 3) != (second < 3)
    assert (flag.all(axis=(1, 2)) == across).all()
    np.testing.assert_allclose(corrected[~flag], model[~flag], atol=0.08)


def test_a_uv_cut_that_strands_an_antenna_is_reported(path, caplog):
    first, second, uvw = get(path, "ANTENNA1", "ANTENNA2", "UVW")
    uvw[second == 6] *= 1e3
    put(path, UVW=uvw)
    gains = selfcal.solve(path, uvrange=f"<{1.1 * np.hypot(*uvw[second != 6, :2].T).max()}m")
    assert gains.settings["stranded_antennas"] == [6]
    assert "would flag about 28.6%" in caplog.text
    assert selfcal.apply(path, gains, dry_run=True)[0].failed_fraction == pytest.approx(np.mean(second == 6))
    assert first.max() < 6


def test_noise_gets_a_warning_or_a_refusal(tmp_path, caplog):
    path = small_set(tmp_path / "a.ms", sources=[], noise=1.0, model="point").metadata.path
    assert selfcal.solve(path, minsnr=0).summary()["flagged_fraction"] == 0
    assert "imprint the model" in caplog.text
    with pytest.raises(DataError, match="No solution reaches --minsnr 8"):
        selfcal.solve(path, minsnr=8, out=tmp_path / "g.tbl")
    assert not (tmp_path / "g.tbl").exists()


@pytest.mark.parametrize("mode", ["phase", "both"])
def test_reweighting_resists_a_bad_baseline(tmp_path, mode):
    truth = small_set(tmp_path / "a.ms", antennas=10)
    first, second, data = get(truth.metadata.path, "ANTENNA1", "ANTENNA2", "DATA")
    data[(first == 2) & (second == 5)] *= 30j
    put(truth.metadata.path, DATA=data)
    plain, robust = (selfcal.solve(truth.metadata.path, mode=mode, robust=flag, minsnr=0) for flag in (False, True))
    assert truth.phase_error(gain_of(plain)) > 0.1
    assert truth.phase_error(gain_of(robust)) < 0.01
    np.testing.assert_allclose(np.abs(gain_of(robust)), 1, atol=0.02)


def test_solving_on_top_of_an_earlier_table(tmp_path):
    path = small_set(tmp_path / "a.ms", amplitude_error=0.2).metadata.path
    selfcal.solve(path, out=tmp_path / "p.h5", refant=0)
    second = selfcal.solve(path, gaintable=tmp_path / "p.h5", mode="both", refant=0)
    assert np.abs(np.angle(gain_of(second))).max() < 0.02
    selfcal.apply(path, [tmp_path / "p.h5", second])
    np.testing.assert_allclose(*get(path, "CORRECTED_DATA", "MODEL_DATA"), atol=0.15)


def test_ambiguous_solutions_can_be_kept_flagged_or_solved_again(tmp_path):
    path = small_set(tmp_path / "a.ms", antennas=4, integrations=2, channels=1, model="point").metadata.path
    published = {(0, 1): 0.55, (2, 3): 0.23, (1, 3): 0.11, (1, 2): 0.06, (0, 2): 0.03, (0, 3): 0.02}
    closures = [{(1, 2): -15, (0, 2): -70, (0, 3): -40}, {(1, 2): -177, (0, 2): -171, (0, 3): 176}]
    pairs = list(zip(*(values.tolist() for values in get(path, "ANTENNA1", "ANTENNA2")), strict=True))
    values = [
        published[pair] * np.exp(1j * np.radians(closures[row // 6].get(pair, 0))) for row, pair in enumerate(pairs)
    ]
    put(path, DATA=np.tile(np.array(values, "c8")[:, None, None], (1, 1, 4)))
    kept, flagged, dropped = (
        selfcal.solve(path, minsnr=0, ambiguous=choice, refant=0).solutions[0] for choice in ("keep", "flag", "drop")
    )
    assert kept.quality.verdict[:, 0, 0].tolist() == [Verdict.CLEAR, Verdict.AMBIGUOUS]
    expected = [[0, 3.15, 21.72, 17.06], [0, 4.94, 102.38, 80.17]]
    np.testing.assert_allclose(np.angle(kept.gain[:, 0, :, 0], deg=True), expected, atol=0.01)
    assert flagged.flag.all(axis=(1, 2, 3)).tolist() == [False, True]
    assert dropped.quality.verdict[:, 0, 0].tolist() == [Verdict.CLEAR, Verdict.DROPPED]
    np.testing.assert_allclose(np.angle(dropped.gain[1]), 0, atol=1e-6)  # the tree's, since all three others offend
    of_all = sum(weight * (2 - 2 * np.cos(np.radians(closures[1].get(pair, 0)))) for pair, weight in published.items())
    assert dropped.quality.cost[1, 0, 0] == pytest.approx(of_all)


def test_published_weights_and_other_methods_agree_on_strong_data(truth, path):
    plain = gain_of(selfcal.solve(path, refant=0))
    for options in ({"method": "arc"}, {"method": "truncated"}, {"baseline_weights": "published"}, {"threshold": 0.5}):
        np.testing.assert_allclose(gain_of(selfcal.solve(path, refant=0, **options)), plain, atol=0.02)


def test_closure_averaging_gives_every_interval_the_mean_closure_phases(tmp_path):
    path = small_set(tmp_path / "a.ms", antennas=3, integrations=40, channels=1, sources=[Source(1.0)], noise=0.1)
    path = path.metadata.path
    plain, averaged = (selfcal.solve(path, closure_average=length, minsnr=0) for length in (None, "scan"))
    data = get(path, "DATA")[:, 0, 0].reshape(40, 3)
    closure = np.angle(np.exp(1j * np.angle(data[:, 0] * data[:, 2] * data[:, 1].conj())).mean())
    cost = averaged.solutions[0].quality.cost[:, 0, 0]
    np.testing.assert_allclose(np.sqrt(cost), abs(closure) / 3, rtol=0.05)
    assert cost.mean() < plain.solutions[0].quality.cost.mean() / 5
