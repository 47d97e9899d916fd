"""What `run` writes, what it refuses, its overrides, and how it resumes."""

import json
import logging
import shutil

import numpy as np
import pytest
from astropy.io import fits

import imaging
import selfcal
from selfcal import DataError, UsageError
from selfcal.loop.memory import Budget
from selfcal.loop.target import Plan
from selfcal.pipeline.checkpoint import Checkpoint
from selfcal.simulate import Source, measurement_set
from tests.sets import column_names, copy, copy_rows, digest, get, put

SIMULATION = {
    "antennas": 16,
    "integrations": 16,
    "channels": 2,
    "sources": (Source(1.0), Source(0.3, "6beam", "-4beam")),
}
GRID = {"size": 64}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return measurement_set(tmp_path_factory.mktemp("loop") / "data.ms", **SIMULATION).metadata.path


@pytest.fixture(scope="module")
def whole(original):
    """An undisturbed run, and its set."""
    path = copy(original, "whole.ms")
    return selfcal.run(path, path.with_name("whole"), **GRID), path


@pytest.fixture
def data(original, tmp_path):
    return shutil.copytree(original, tmp_path / "data.ms")


def test_the_folder_holds_what_is_promised(whole):
    result, _ = whole
    images = {"image.fits", "model.fits", "residual.fits", "psf.fits", "image.pbcor.fits", "pb.fits", "error.fits"}
    assert {path.name for path in result.out.glob("[!.]*")} == {
        *images,
        "sources.ecsv",
        "gains.tbl",
        "gains.h5",
        "summary.json",
        "report.html",
    }
    summary = json.loads((result.out / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["format_version"] == 1
    assert all({"solint", "mode", "accepted", "reason", "peak", "rms"} <= set(each) for each in summary["rounds"])
    assert all(each["value"] and each["reason"] for each in summary["choices"])
    assert summary["after"]["peak"] == pytest.approx(fits.getdata(result.out / "image.fits").max())
    assert summary["certified"] == summary["solutions"] > 0


def test_the_table_gives_the_corrected_column_and_that_gives_the_image(whole, data):
    result, path = whole
    selfcal.apply(data, result.out / "gains.tbl", interpolation="nearest")
    np.testing.assert_allclose(get(data, "CORRECTED_DATA"), get(path, "CORRECTED_DATA"), atol=1e-5)
    residual = selfcal.image(data, start=result.image.model, iterations=0, **GRID).residual
    np.testing.assert_allclose(residual, result.image.residual, atol=0.05 * result.image.rms)


def test_an_interrupted_run_resumes_after_its_last_round(whole, data, tmp_path, monkeypatch, caplog):
    save = Checkpoint.save

    def stop_after_two(self, state):
        save(self, state)
        if len(state.records) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", stop_after_two)
        selfcal.run(data, tmp_path / "out", **GRID)
    assert "CORRECTED_DATA" not in column_names(data)
    caplog.clear()
    with caplog.at_level(logging.INFO, "selfcal"):
        result = selfcal.run(data, tmp_path / "out", **GRID)
    assert "Resuming after round 2" in caplog.text
    assert "Round 1," not in caplog.text
    assert [each["reason"] for each in result.rounds] == [each["reason"] for each in whole[0].rounds]
    np.testing.assert_array_equal(result.image.restored, whole[0].image.restored)


def test_a_run_on_many_threads_repeats_itself(whole, data, tmp_path, monkeypatch):
    monkeypatch.setattr("imaging.pieces.COST_PER_THREAD", 0)
    first, second = (selfcal.run(data, tmp_path / name, threads=4, **GRID).image for name in ("first", "second"))
    np.testing.assert_array_equal(first.restored, second.restored)
    np.testing.assert_allclose(first.restored, whole[0].image.restored, atol=first.rms)


def test_the_model_spends_no_flux_on_ripples(whole):
    model = whole[0].image.model
    assert np.abs(model.sources.flux[:, 0]).sum() == pytest.approx(1.3, rel=0.02)
    assert model.parameters < 30


def test_changed_data_are_not_resumed(data, tmp_path):
    first = selfcal.run(data, tmp_path / "out", rounds=1, **GRID)
    put(data, DATA=2 * get(data, "DATA"))
    before = digest(tmp_path / "out")
    with pytest.raises(UsageError, match=r"other data.*--overwrite"):
        selfcal.run(data, tmp_path / "out", rounds=1, **GRID)
    assert digest(tmp_path / "out") == before
    second = selfcal.run(data, tmp_path / "out", rounds=1, overwrite=True, **GRID)
    assert second.rounds[0]["peak"] == pytest.approx(2 * first.rounds[0]["peak"], rel=1e-3)


@pytest.mark.parametrize(("spare", "kept", "judged"), [(150e3, "streamed", 1), (1.5e6, "in memory", 10)])
def test_little_memory_still_reaches_the_noise(whole, data, tmp_path, monkeypatch, spare, kept, judged):
    monkeypatch.setattr(Plan, "budget", lambda *_: Budget(1e9, spare))
    result = selfcal.run(data, tmp_path / "out", **GRID)
    choices = {each["name"]: each["value"] for each in result.summary["choices"]}
    assert (choices["Data"], choices["Judged on"]) == (kept, f"{judged} of 16 integrations")
    assert result.image.rms < 1.25 * whole[0].image.rms


def test_two_sets_give_the_result_of_one(whole, data, tmp_path):
    halves = np.array_split(np.arange(len(get(data, "TIME"))), 2)
    parts = [copy_rows(data, f"part{number}.ms", rows) for number, rows in enumerate(halves)]
    result = selfcal.run(parts, tmp_path / "out", **GRID)
    assert result.image.rms == pytest.approx(whole[0].image.rms, rel=0.1)
    corrected = np.concatenate([get(part, "CORRECTED_DATA") for part in parts])
    assert np.angle(corrected / get(whole[1], "CORRECTED_DATA")).std() < 0.02


def test_earlier_tables_come_first_and_the_new_one_holds_what_they_leave(whole, data, tmp_path):
    earlier = selfcal.solve(data, model="point", solint="inf", out=tmp_path / "earlier.tbl")
    result = selfcal.run(data, tmp_path / "out", gaintable=tmp_path / "earlier.tbl", **GRID)
    assert result.image.rms == pytest.approx(whole[0].image.rms, rel=0.1)
    selfcal.apply(data, [earlier, result.gains], data_column="DATA", out_column="BOTH")
    np.testing.assert_allclose(*get(data, "BOTH", "CORRECTED_DATA"), atol=1e-5)


def test_antennas_that_a_uv_range_strands_are_counted_as_failed(data, tmp_path):
    lengths = np.hypot(*get(data, "UVW")[:, :2].T)
    summary = selfcal.run(data, tmp_path / "out", uvrange=f"<{np.quantile(lengths, 0.3)}m", rounds=1, **GRID).summary
    assert summary["failed_fraction"] == pytest.approx(get(data, "FLAG").mean())
    assert summary["failed_fraction"] > 0.1
    assert any("no gain" in warning for warning in summary["warnings"])


def test_a_schedule_is_followed(data, tmp_path):
    result = selfcal.run(data, tmp_path / "out", schedule="4min:phase:T,int:phase:G,scan:both", accept="always", **GRID)
    found = [(each["solint"], each["mode"], each["gaintype"]) for each in result.rounds]
    assert [found[0], found[1], found[2][:2]] == [("240s", "phase", "T"), ("int", "phase", "G"), ("scan", "both")]
    assert result.summary["stop"] == "the schedule is complete"


def test_the_user_s_imager_makes_the_models(whole, data, tmp_path):
    def five_points(request):
        """Fit the fluxes of the five brightest pixels of a good model, straight from the visibilities."""
        grid, model = imaging.Grid(request.size, request.pixel), np.zeros((request.size, request.size))
        places = np.argsort(whole[0].image.model.pixels, axis=None)[-5:]
        ((uvw, frequency, vis, weight),) = request.visibilities()
        columns = []
        for place in places:
            unit = np.zeros(grid.shape, np.float32)
            unit.flat[place] = 1
            columns.append((imaging.predict(grid, unit, uvw, frequency) * np.sqrt(weight)).ravel())
        matrix, values = np.column_stack(columns), (vis * np.sqrt(weight)).ravel()
        model.flat[places] = np.linalg.solve((matrix.conj().T @ matrix).real, (matrix.conj().T @ values).real)
        return model

    result = selfcal.run(data, tmp_path / "out", imager=five_points, mode="phase", **GRID)
    assert np.count_nonzero(result.image.model.pixels) == 5
    assert result.image.model.flux == pytest.approx(1.3, rel=0.02)
    assert result.image.peak > 300 * result.image.rms


@pytest.mark.parametrize(
    ("answer", "error", "words"),
    [(np.zeros((3, 3)), UsageError, "returned shape"), (np.full((64, 64), np.nan), DataError, "NaN")],
)
def test_an_imager_s_bad_answer_is_refused(data, tmp_path, answer, error, words):
    with pytest.raises(error, match=words):
        selfcal.run(data, tmp_path / "out", imager=lambda _: answer, **GRID)
    assert "CORRECTED_DATA" not in column_names(data)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"solint": "30"}, UsageError, "unit"),
        ({"schedule": "int:phase:G:more"}, UsageError, "SOLINT"),
        ({"schedule": "int,30"}, UsageError, "unit"),
        ({"schedule": ""}, UsageError, "empty"),
        ({"depth": "2"}, UsageError, "shares of the peak"),
        ({"memory": "much"}, UsageError, "500MB"),
        ({"rounds": 0}, UsageError, "1 or more"),
        ({"mode": "phase", "schedule": "int,scan:both"}, UsageError, "contradicts"),
        ({"mode": "phase", "amplitude_solint": "scan"}, UsageError, "rules out"),
        ({"average": 2, "solint": "int,1ch"}, UsageError, "--average 2"),
        ({"solint": "int", "schedule": "scan"}, UsageError, "contradicts"),
        ({"variability": "keep", "normalise": False}, UsageError, "Drop one"),
        ({"uvcut": "300"}, UsageError, "no unit"),
        ({"robust": -2}, UsageError, "briggs"),
        ({"size": 100_000}, UsageError, "8192"),
        ({"sise": 64}, UsageError, "no option sise"),
        ({"refant": "nobody"}, DataError, "nobody"),
        ({"imager": "wsclean"}, UsageError, "function"),
        ({"model": "column"}, DataError, "MODEL_DATA"),
        ({"out_column": "DATA"}, UsageError, "never written"),
    ],
)
def test_a_wrong_call_writes_nothing(data, tmp_path, options, error, words):
    before = digest(tmp_path)
    with pytest.raises(error, match=words):
        selfcal.run(data, tmp_path / "out", **options)
    assert digest(tmp_path) == before
    assert not (tmp_path / "out").exists()


def test_other_results_are_replaced_only_on_request(whole, data, tmp_path):
    out = shutil.copytree(whole[0].out, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    before = digest(out)
    with pytest.raises(UsageError, match="--overwrite"):
        selfcal.run(data, out, size=32)
    assert digest(out) == before
    selfcal.run(data, out, size=32, rounds=1, overwrite=True)
    assert fits.getdata(out / "image.fits").shape[-1] == 32
    assert (out / "notes.txt").read_text() == "mine"


def test_the_demo_finds_its_sky(command, tmp_path):
    done = command("demo", "--json", cwd=tmp_path)
    truth = json.loads(done.stdout)["truth"]
    assert truth["rms"] < 1.25 * truth["thermal_noise"]
    assert [each["flux"] / each["true_flux"] for each in truth["sources"]] == pytest.approx(5 * [1], abs=0.1)
    assert all(each["flux"] == pytest.approx(each["true_flux"], rel=0.02) for each in truth["sources"][:4])
    assert (tmp_path / "selfcal-demo" / "report.html").exists()
