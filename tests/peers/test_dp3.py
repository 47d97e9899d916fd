"""DP3 applies selfcal's H5parms to the same corrected data, and selfcal applies DP3's."""

import numpy as np
import pytest

import selfcal
from tests.peers import programs
from tests.sets import copy, flag_rows, get, opened, put, small_set

pytestmark = pytest.mark.peer

TOLERANCE = 1e-5


@pytest.fixture
def dp3(tmp_path):
    return programs.dp3(tmp_path)


def made(path, **changes):
    options = {"antennas": 9, "integrations": 12, "integration_time": "5min", "amplitude_error": 0.1, "scans": 2}
    small_set(path, **options | changes)
    with opened(path / "POLARIZATION", write=True) as table:
        table.putcell("CORR_TYPE", 0, np.int32([9, 10, 11, 12]))
    flag_rows(path, lambda first, second, integration: (second == 8) & (integration < 3))
    return path


def assert_applied_alike(dp3, ours, theirs, h5parm):
    steps = ["steps=[applycal]", f"applycal.parmdb={h5parm}", "applycal.steps=[a,p]"]
    steps += ["applycal.a.correction=amplitude000", "applycal.p.correction=phase000"]
    dp3.run(f"msin={theirs}", "msout=.", "msout.datacolumn=OUT", *steps, "numthreads=1", "showprogress=false")
    (found, flag), (expected, expected_flag) = get(ours, "CORRECTED_DATA", "FLAG"), get(theirs, "OUT", "FLAG")
    np.testing.assert_array_equal(flag, expected_flag)
    assert 0 < flag.mean() < 0.3
    assert np.abs(found / get(ours, "DATA") - 1).mean() > 0.1
    print(f"{h5parm.name}: largest relative difference {np.abs(found[~flag] / expected[~flag] - 1).max():.2g}")
    np.testing.assert_allclose(found[~flag], expected[~flag], rtol=TOLERANCE)


@pytest.mark.parametrize(
    "options", [{}, {"gaintype": "T", "minsnr": 0}, {"solint": "int,2ch"}, {"solint": "15min", "minsnr": 0}], ids=str
)
def test_dp3_applies_a_solve(dp3, tmp_path, options):
    theirs = copy(path := made(tmp_path / "a.ms"), "dp3.ms")
    selfcal.solve(path, mode="both", out=tmp_path / "g.h5", **options)
    selfcal.apply(path, tmp_path / "g.h5", interpolation="nearest")
    assert_applied_alike(dp3, path, theirs, tmp_path / "g.h5")


def test_dp3_applies_a_run_of_two_nights_whose_windows_overlap(dp3, tmp_path):
    paths = [made(tmp_path / "a.ms", frequency="1.4GHz"), made(tmp_path / "b.ms", frequency="1.4001GHz", seed=2)]
    put(paths[1], **{column: get(paths[1], column) + 3 * 86_400 for column in ("TIME", "TIME_CENTROID")})
    theirs = [copy(path, f"dp3-{path.name}") for path in paths]
    selfcal.run(paths, tmp_path / "out", size=64, model="column")
    for ours, other in zip(paths, theirs, strict=True):
        assert_applied_alike(dp3, ours, other, tmp_path / "out" / f"gains.{ours.stem}.h5")


def test_we_apply_dp3_s_solutions(dp3, tmp_path):
    theirs = copy(path := made(tmp_path / "a.ms", scans=1), "dp3.ms")  # DP3 reads no model column across a gap
    steps = ["steps=[ddecal]", "ddecal.h5parm=dp3.h5", "ddecal.mode=diagonal", "ddecal.modeldatacolumns=[MODEL_DATA]"]
    dp3.run(f"msin={theirs}", "msout=", *steps, "ddecal.nchan=2", "numthreads=1", "showprogress=false")
    selfcal.apply(path, tmp_path / "dp3.h5", interpolation="nearest")
    assert_applied_alike(dp3, path, theirs, tmp_path / "dp3.h5")
