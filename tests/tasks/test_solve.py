import logging

import numpy as np
import pytest
from astropy import units
from scipy.optimize import least_squares

import selfcal
from selfcal import DataError, UsageError, Verdict
from selfcal.simulate import Source, measurement_set
from selfcal.simulate.problems import PROBLEMS
from tests.sets import copy, copy_rows, flag_rows, get, opened, put, small_set


@pytest.fixture
def truth(tmp_path):
    return small_set(tmp_path / "a.ms")


@pytest.fixture
def path(truth):
    return truth.metadata.path


def gain_of(gains, window=0):
    return gains.solutions[window].gain[:, 0]


def referenced(gains, antenna=0):
    return gains * np.exp(-1j * np.angle(gains[:, antenna, None]))


def test_gains_are_the_corrupting_ones(truth, path):
    gains = selfcal.solve(path, refant=2)
    np.testing.assert_allclose(gain_of(gains), referenced(truth.gains, 2), atol=0.02)
    np.testing.assert_allclose(gains.solutions[0].time, truth.time, rtol=0, atol=1e-4)
    assert gains.summary() == {"solutions": 12, "certified": 12, "ambiguous": 0, "unproven": 0, "flagged_fraction": 0}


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


def shuffled(path):
    return copy_rows(path, "b.ms", np.random.default_rng(0).permutation(len(get(path, "TIME"))))


def reversed_baselines(path):
    path = copy(path, "b.ms")
    names = ("ANTENNA1", "ANTENNA2", "UVW", "DATA", "MODEL_DATA", "FLAG", "WEIGHT_SPECTRUM")
    old = dict(zip(names, get(path, *names), strict=True))
    new = {name: old[name][..., [0, 2, 1, 3]].conj().astype(old[name].dtype) for name in names[3:]}
    new |= {"ANTENNA1": old["ANTENNA2"], "ANTENNA2": old["ANTENNA1"], "UVW": -old["UVW"]}
    turn = np.random.default_rng(0).random(len(old["UVW"])) < 0.5
    for name in names:
        old[name][turn] = new[name].copy()[turn] if name != "ANTENNA2" else get(path, "ANTENNA1")[turn]
    put(path, **old)
    return path


def reordered_correlations(path):
    path = copy(path, "b.ms")
    for name in ("DATA", "MODEL_DATA", "FLAG", "WEIGHT", "WEIGHT_SPECTRUM"):
        put(path, **{name: get(path, name)[..., [3, 0, 2, 1]]})
    put(path / "POLARIZATION", CORR_TYPE=get(path / "POLARIZATION", "CORR_TYPE")[:, [3, 0, 2, 1]])
    return path


def descending_channels(path):
    path = copy(path, "b.ms")
    for name in ("DATA", "MODEL_DATA", "FLAG", "WEIGHT_SPECTRUM"):
        put(path, **{name: get(path, name)[:, ::-1]})
    frequency, width = get(path / "SPECTRAL_WINDOW", "CHAN_FREQ", "CHAN_WIDTH")
    put(path / "SPECTRAL_WINDOW", CHAN_FREQ=frequency[:, ::-1], CHAN_WIDTH=-width)
    return path


def scaled_weights(factor):
    def change(path):
        path = copy(path, "b.ms")
        put(path, WEIGHT_SPECTRUM=get(path, "WEIGHT_SPECTRUM") * np.float32(factor))
        return path

    return change


@pytest.mark.parametrize(
    "change",
    [shuffled, reversed_baselines, reordered_correlations, descending_channels, *map(scaled_weights, (1e-25, 1e25))],
)
def test_the_way_a_file_is_written_does_not_change_the_gains(tmp_path, change):
    truth = small_set(tmp_path / "a.ms", noise=0.3, amplitude_error=0.1, channels=5)
    path, random = truth.metadata.path, np.random.default_rng(2)
    shape = get(path, "FLAG").shape
    put(path, FLAG=random.random(shape) < 0.1, WEIGHT_SPECTRUM=random.uniform(0.5, 2, shape).astype("f4"))
    other = change(path)
    for options in ({}, {"model": truth.sky, "mode": "both", "solint": "int,3ch", "robust": True}):
        expected, found = (selfcal.solve(file, **options).solutions[0] for file in (path, other))
        order = np.argsort(found.frequency)
        np.testing.assert_allclose(found.gain[:, order], expected.gain, atol=2e-5)
        np.testing.assert_allclose(found.snr[:, order], expected.snr, rtol=1e-3)
        np.testing.assert_allclose(found.time, expected.time, rtol=0, atol=1e-4)


def test_partitions_chunks_and_threads_do_not_change_the_gains(path, monkeypatch):
    other = shuffled(path)
    expected = gain_of(selfcal.solve(path, solint="20s", threads=1))
    monkeypatch.setattr("selfcal.workspace.workspace._PARTITION_ROWS", 17)
    monkeypatch.setattr("selfcal.io.reading.CHUNK_SAMPLES", 80)
    monkeypatch.setattr("selfcal.gains.sums._OVERLAP_SAMPLES", 1)
    for file in (path, other):
        np.testing.assert_allclose(gain_of(selfcal.solve(file, solint="20s", threads=3)), expected, atol=1e-6)


def test_unusable_samples_are_left_out_and_counted(path, caplog):
    flagged = copy(path, "b.ms")
    data, model, flag = get(path, "DATA", "MODEL_DATA", "FLAG")
    weight = np.ones(data.shape, "f4")
    put(flagged, WEIGHT_SPECTRUM=weight)
    data[0, 0], data[1, 1], data[2, 2], model[3, 0], model[4, 0] = np.nan, np.inf, 0, np.nan, 0
    weight[5, 0], weight[6, 0], weight[7, 0], weight[8, 0] = np.nan, np.inf, 0, -1
    flag[np.arange(9), [0, 1, 2, 0, 0, 0, 0, 0, 0]] = True
    put(path, DATA=data, MODEL_DATA=model, WEIGHT_SPECTRUM=weight)
    put(flagged, FLAG=flag)
    np.testing.assert_allclose(gain_of(selfcal.solve(path)), gain_of(selfcal.solve(flagged)), atol=1e-6)
    assert "weight (8), value (6) or model (4)" in caplog.text


def test_row_flags_are_honoured(truth, path):
    data, first = get(path, "DATA", "ANTENNA1")
    bad = np.arange(len(first)) % 21 == 3
    put(path, DATA=np.where(bad[:, None, None], np.complex64(1e3), data), FLAG_ROW=bad)
    assert truth.phase_error(gain_of(selfcal.solve(path))) < 0.01


def test_each_hand_is_solved_from_its_own_data(truth, path):
    first, second, flag = get(path, "ANTENNA1", "ANTENNA2", "FLAG")
    flag[(first == 3) | (second == 3), :, 3] = True
    put(path, FLAG=flag)
    gains = selfcal.solve(path)
    assert gains.solutions[0].flag[:, 0].sum(axis=0).tolist() == [[0, 6 * (antenna == 3)] for antenna in range(7)]
    selfcal.apply(path, gains)
    assert (get(path, "FLAG")[(first == 3) & (second > 3)] == [False, False, True, True]).all()
    assert (get(path, "FLAG")[second == 3] == [False, True, False, True]).all()


def test_autocorrelations_are_not_solved_on_but_are_corrected(tmp_path):
    path = small_set(tmp_path / "a.ms", amplitude_error=0.2, noise=0.001).metadata.path
    first, second, data = get(path, "ANTENNA1", "ANTENNA2", "DATA")
    auto = (first == 1) & (second == 2)
    put(path, ANTENNA2=np.where(auto, first, second), DATA=np.where(auto[:, None, None], np.complex64(50), data))
    gains = selfcal.solve(path, mode="both")
    selfcal.apply(path, gains)
    corrected, model = get(path, "CORRECTED_DATA", "MODEL_DATA")
    np.testing.assert_allclose(corrected[~auto], model[~auto], atol=0.02)
    np.testing.assert_allclose(corrected[auto, 0, 0], 50 / np.abs(gain_of(gains)[:, 1, 0]) ** 2, rtol=1e-5)


def test_missing_and_repeated_rows(truth, path):
    rows = np.delete(np.arange(126), [4, 30, 31, *range(63, 84)])
    gains = selfcal.solve(copy_rows(path, "b.ms", [*rows, 7, 8, 100]), refant=0)
    np.testing.assert_allclose(gain_of(gains), referenced(truth.gains)[[0, 1, 2, 4, 5]], atol=0.03)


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
    assert dropped.quality.cost[1, 0, 0] < kept.quality.cost[1, 0, 0] / 2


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


def test_choice_of_weights(path, caplog):
    caplog.set_level(logging.INFO)
    sigma = np.random.default_rng(0).uniform(0.5, 5, (126, 4)).astype("f4")
    weighted = copy(path, "b.ms")
    put(weighted, WEIGHT=sigma**-2)
    put(path, SIGMA=sigma, WEIGHT=np.zeros_like(sigma))
    np.testing.assert_allclose(
        gain_of(selfcal.solve(path, weights="sigma")), gain_of(selfcal.solve(weighted)), atol=1e-5
    )
    assert "WEIGHT for each channel" in caplog.text
    with pytest.raises(DataError, match=r"WEIGHT.*--weights uniform"):
        selfcal.solve(path)
    put(path, SIGMA=np.full_like(sigma, np.inf))
    with pytest.raises(DataError, match=r"SIGMA.*--weights uniform"):
        selfcal.solve(path, weights="sigma")
    assert selfcal.solve(path, weights="uniform").summary()["certified"] == 12


def test_weights_scaled_for_another_column_get_a_warning(path, caplog):
    data, weight, first = get(path, "DATA", "WEIGHT", "ANTENNA1")
    put(path, CORRECTED_DATA=data, WEIGHT=weight * (1 + first[:, None]).astype("f4"))
    selfcal.solve(path)
    assert "may not suit DATA" not in caplog.text
    selfcal.solve(path, data_column="data")
    assert "may not suit DATA" in caplog.text


def test_a_model_column_that_is_zero_unfilled_absent_or_virtual(path, caplog):
    with opened(path, write=True) as table:
        table.putkeyword("definedmodel_field_0", "model_0")
    selfcal.solve(path)
    assert "virtual model" in caplog.text
    put(path, MODEL_DATA=0 * get(path, "MODEL_DATA"))
    with pytest.raises(DataError, match="MODEL_DATA is zero"):
        selfcal.solve(path)
    with opened(path, write=True) as table:
        table.removecols("MODEL_DATA")
    with pytest.raises(DataError, match=r"no MODEL_DATA.*usescratch"):
        selfcal.solve(path)
    with opened(path, write=True) as table:
        table.addcols(
            {
                "MODEL_DATA": {
                    "valueType": "complex",
                    "ndim": 2,
                    "comment": "",
                    "option": 0,
                    "maxlen": 0,
                    "dataManagerType": "",
                    "dataManagerGroup": "",
                }
            }
        )
    with pytest.raises(DataError, match="unfilled MODEL_DATA"):
        selfcal.solve(path)


@pytest.mark.parametrize(
    "options",
    [
        {"solint": 30},
        {"solint": "-5s"},
        {"solint": "soon"},
        {"solint": 3 * units.m},
        {"solint": "inf,4"},
        {"solint": "inf,0ch"},
        {"solint": "inf,2ch", "combine": "spw"},
        {"combine": "baseline"},
        {"gaintype": "K"},
        {"mode": "delay"},
        {"minsnr": -1},
        {"minsnr": float("nan")},
        {"threads": 0},
        {"weights": "best"},
        {"model": "gaussian"},
        {"model": "point:-1Jy"},
        {"model": 1.0},
    ],
)
def test_wrong_options_are_refused(path, options):
    with pytest.raises(UsageError):
        selfcal.solve(path, **options)


def test_an_output_never_replaces_data_and_a_table_only_on_request(path, tmp_path):
    other = copy(path, "b.ms")
    for out in (path, other, path / "ANTENNA", tmp_path):
        with pytest.raises(UsageError, match="never replaced"):
            selfcal.solve(path, out=out, overwrite=True)
    selfcal.solve(path, out=tmp_path / "g.tbl")
    with pytest.raises(UsageError, match="--overwrite"):
        selfcal.solve(path, out=tmp_path / "g.tbl")
    selfcal.solve(path, out=tmp_path / "g.tbl", gaintype="T", overwrite=True)
    assert selfcal.read_gains(tmp_path / "g.tbl").kind == "T"


def test_several_sets_are_one_observation(tmp_path):
    path = small_set(tmp_path / "a.ms", windows=2).metadata.path
    setup, time = get(path, "DATA_DESC_ID", "TIME")
    by_window = [copy_rows(path, f"w{index}.ms", np.flatnonzero(setup == index)) for index in range(2)]
    options = {"combine": "spw", "solint": "20s"}
    np.testing.assert_allclose(
        gain_of(selfcal.solve(by_window, **options)), gain_of(selfcal.solve(path, **options)), atol=1e-6
    )
    # A later day, which lists its antennas the other way round.
    later = copy(path, "later.ms")
    first, second = get(path, "ANTENNA1", "ANTENNA2")
    put(later, TIME=time + 86_400, ANTENNA1=6 - first, ANTENNA2=6 - second)
    with opened(later / "ANTENNA", write=True) as table:
        table.putcol("NAME", table.getcol("NAME")[::-1])
    assert len(selfcal.solve([path, later], solint="inf").solutions[0].time) == 2
    selfcal.solve([path, later], out=tmp_path / "g.tbl")
    selfcal.apply(later, tmp_path / "g.tbl")
    np.testing.assert_allclose(*get(later, "CORRECTED_DATA", "MODEL_DATA"), atol=0.06)
