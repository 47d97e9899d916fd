"""The loop on real observations, with no option but the grid."""

import json

import numpy as np
import pytest

import selfcal
from tests.loop.measures import correlation, missed, rebuilt, scramble
from tests.sets import get, phase_coherence

study = pytest.mark.study


def cross_coherence(path, column):
    first, second, data, flag = get(path, "ANTENNA1", "ANTENNA2", column, "FLAG")
    return phase_coherence(data[first != second], flag[first != second])


def test_the_command_makes_raw_vla_data_coherent(real, command, tmp_path):
    path = real("day2_TDEM0003_10s_norx_1src_1spw.ms")
    data = get(path, "DATA")
    assert cross_coherence(path, "DATA") < 0.05
    done = command("run", path, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    print(cross_coherence(path, "CORRECTED_DATA"), 1 - get(path, "FLAG").all(axis=(1, 2)).mean())
    assert cross_coherence(path, "CORRECTED_DATA") >= 0.9
    first, second, flag = get(path, "ANTENNA1", "ANTENNA2", "FLAG")
    dead = np.flatnonzero(np.isin(get(path / "ANTENNA", "NAME"), ["7", "12"]))
    assert not flag[~np.isin(first, dead) & ~np.isin(second, dead)].all(axis=(1, 2)).any()
    assert get(path, "DATA").tobytes() == data.tobytes()
    solutions = json.loads((tmp_path / "out" / "summary.json").read_text())["solutions"]
    assert f"clear ({solutions})" in (tmp_path / "out" / "report.html").read_text()
    assert "7, 12 gave only noise" in done.stderr


def test_a_point_model_makes_raw_lofar_data_coherent(real, tmp_path):
    path = real("lofar_raw_core.ms")
    assert cross_coherence(path, "DATA") < 0.15
    selfcal.run(path, tmp_path / "out", model="point")
    print(cross_coherence(path, "CORRECTED_DATA"))
    assert cross_coherence(path, "CORRECTED_DATA") >= 0.95


def test_calibrated_alma_data_are_left_alone(real, tmp_path):
    path = real("alma_hd142527_band9.ms")
    original = selfcal.image(path)
    result = selfcal.run(path, tmp_path / "out", autoflag="none")  # as `image` flags nothing
    assert result.summary["quality"] == "limited"
    assert not result.summary["improved"]
    np.testing.assert_allclose(result.image.restored, original.restored, atol=0.05 * original.rms)


@pytest.mark.parametrize(
    ("name", "size", "scale"),
    [
        ("3C273DEC16.UVP", 256, "0.03mas"),
        pytest.param("3C279APR13.UVP", 256, "0.03mas", marks=study),
        pytest.param("mojave.uvfits", 256, "0.2mas", marks=study),
        pytest.param("vlba_J1033+6051.uvfits", 256, "0.1mas", marks=study),
        pytest.param("mojave.uvfits", None, None, marks=study),
        pytest.param("vlba_J1033+6051.uvfits", None, None, marks=study),
        pytest.param("3C279APR13.UVP", None, None, marks=study),
        pytest.param("3C273DEC16.UVP", None, None, marks=[study, missed("the correlation is 0.97")]),
    ],
)
def test_a_vlba_image_is_rebuilt_from_random_phases(data_dir, tmp_path, name, size, scale):
    likeness, rms = rebuilt(data_dir / name, tmp_path, size=size, scale=scale)
    print(f"{name}, {size} pixels of {scale}: correlation {likeness:.4f}, rms {rms:.2f} times")
    assert likeness >= 0.985
    assert rms <= 1.2


@study
def test_the_rounds_rebuild_a_vlba_image_too(data_dir, tmp_path):
    """Gaussians in their models would stall them at a correlation of 0.98 and four times the rms."""
    source = data_dir / "3C279APR13.UVP"
    selfcal.run(scramble(source, tmp_path / "scrambled.uvfits"), tmp_path / "out", mode="phase", rounds=30)
    image, reference = (selfcal.image(path) for path in (tmp_path / "out" / "calibrated.uvfits", source))
    assert correlation(image.restored, reference.restored) > 0.995
    assert image.rms < 1.5 * reference.rms


@study
def test_fields_of_a_mosaic_find_the_same_atmosphere(real, tmp_path):
    """Fields 7 and 11 are solved apart, on different skies. Field 0 has no source."""
    result = selfcal.run(real("alma_antennae_mosaic.ms"), tmp_path / "out", field="0,7,11", mosaic=False)
    fields = result.summary["fields"]
    assert [each["improved"] for each in fields] == [False, True, True]
    assert all(each["after"]["rms"] < 0.6 * each["before"]["rms"] for each in fields[1:])
    assert all((tmp_path / "out" / each["folder"] / "image.fits").exists() for each in fields)
    (part,) = result.gains.solutions
    assert np.all(part.gain[part.field == 0] == 1)
    one, other = (np.flatnonzero(part.field == field) for field in (7, 11))
    nearest = one[np.abs(part.time[one] - part.time[other, None]).argmin(axis=1)]
    good = ~(part.flag[nearest] | part.flag[other])
    alone, apart = (np.angle(gain)[good].std() for gain in (part.gain[other], part.gain[other] / part.gain[nearest]))
    assert apart < 0.7 * alone


def test_a_flagged_field_is_passed_over_by_name(real, tmp_path):
    result = selfcal.run(real("alma_j1423_raw.ms"), tmp_path / "out", size=64, rounds=1)
    flagged, bright = result.summary["fields"]
    assert flagged["outcome"].startswith("Every sample of field 0 of")
    assert bright["improved"]


@study
def test_international_lofar_against_its_sky_model(real, tmp_path):
    path, model = real("lofar_ilt_1606+5521.ms"), real("models/lofar_ilt_1606+5521.skymodel")
    uvw, flag, theirs = get(path, "UVW", "FLAG", "CORRECTED_DATA")
    summary = selfcal.run(path, tmp_path / "out", model=model, data_column="DATA").summary
    assert summary["limits"][0]["cause"] == "short baselines"
    far = np.hypot(*uvw[:, :2].T) > 80e3
    print(found := phase_coherence(get(path, "SELFCAL_DATA")[far], flag[far]))
    assert found >= 0.70
    assert np.array_equal(get(path, "CORRECTED_DATA"), theirs, equal_nan=True)
