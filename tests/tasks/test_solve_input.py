"""`solve` on files written in odd ways, and its refusals."""

import logging

import numpy as np
import pytest
from astropy import units

import selfcal
from selfcal import DataError, UsageError
from tests.sets import copy, copy_rows, gain_of, get, opened, put, referenced, small_set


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
    monkeypatch.setattr("selfcal.workspace.selected._PARTITION_ROWS", 17)
    monkeypatch.setattr("selfcal.io.blocks.CHUNK_SAMPLES", 80)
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


@pytest.mark.parametrize("by_their_gains", [True, False])
def test_data_is_not_read_with_weights_that_were_scaled_for_another_column(path, by_their_gains):
    data, weight, first = get(path, "DATA", "WEIGHT", "ANTENNA1")
    scale, twin = (1 + first[:, None]).astype("f4"), copy(path, "twin.ms")
    put(path, CORRECTED_DATA=data / np.sqrt(scale[:, None]) ** by_their_gains, WEIGHT=weight * scale)
    put(twin, WEIGHT=weight if by_their_gains else weight * scale)
    found, expected = (selfcal.solve(each, data_column="data", mode="both", refant=0) for each in (path, twin))
    np.testing.assert_allclose(found.solutions[0].gain, expected.solutions[0].gain, atol=1e-5)
    for each in (path, twin):
        selfcal.apply(each, expected, data_column="data")
    np.testing.assert_allclose(get(path, "WEIGHT"), get(twin, "WEIGHT"), rtol=1e-5)
    selfcal.restore(path)
    np.testing.assert_array_equal(get(path, "WEIGHT"), weight * scale)


def test_a_model_column_that_is_zero_unfilled_absent_or_virtual(path):
    with opened(path, write=True) as table:
        table.putkeyword("definedmodel_field_1", "model_1")  # of a field that is not solved
    put(path, MODEL_DATA=0 * get(path, "MODEL_DATA"))
    with pytest.raises(DataError, match="MODEL_DATA is zero"):
        selfcal.solve(path)
    with opened(path, write=True) as table:
        table.putkeyword("definedmodel_field_0", "model_0")
    with pytest.raises(DataError, match=r"virtual model.*delmod"):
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
        {"gaintype": "D+G"},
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
