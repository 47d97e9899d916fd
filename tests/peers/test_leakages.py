"""CASA and DP3 correct all four correlations with selfcal's tables as selfcal does, and selfcal with CASA's."""

import numpy as np
import pytest

import selfcal
from tests.peers import programs
from tests.scenes.arrays import Schedule, spiral
from tests.scenes.polarised import Polarised, jet
from tests.sets import copy, get

pytestmark = pytest.mark.peer

TOLERANCE = 1e-5
APPLY = """
from casatasks import applycal
applycal(vis, gaintable=tables, parang=parang, interp=["nearest"] * len(tables), calwt=False)
"""


def observed(folder, feeds, **changes):
    rng = np.random.default_rng(1)
    Polarised(jet(rng), spiral(9, 1500.0, feeds=feeds), **changes).write(folder / "a.ms", rng)
    return folder / "a.ms", copy(folder / "a.ms", "peer.ms")


def assert_alike(ours, theirs, column="CORRECTED_DATA"):
    found, expected = get(ours, "CORRECTED_DATA"), get(theirs, column)
    assert np.abs(found - get(ours, "DATA"))[..., 1:3].mean() > 0.01
    print(f"largest difference {np.abs(found - expected).max() / np.abs(found).max():.2g}")
    np.testing.assert_allclose(found, expected, atol=TOLERANCE * np.abs(found).max(), rtol=0)


@pytest.mark.parametrize("in_sky_frame", [False, True])
@pytest.mark.parametrize("feeds", ["RL", "XY"])
def test_casa_applies_the_tables_of_a_run(casa, tmp_path, feeds, in_sky_frame):
    ours, theirs = observed(tmp_path, feeds, in_sky_frame=in_sky_frame)
    result = selfcal.run(ours, tmp_path / "out", stokes="IQUV")
    tables = [result.out / "gains.tbl", result.out / "leakage.tbl"]
    casa.script(APPLY, vis=theirs, tables=tables, parang=result.summary["polarisation"]["parang"])
    assert_alike(ours, theirs)


@pytest.mark.parametrize("feeds", ["RL", "XY"])
def test_we_apply_the_table_of_polcal(casa, tmp_path, feeds):
    """CASA applies this kind of table to the cross hands alone, and only to first order."""
    ours, theirs = observed(tmp_path, feeds, degrees=0)
    solve = "from casatasks import polcal; polcal(vis, tables[0], poltype='D', refant='0', smodel=[1, 0, 0, 0])"
    casa.script(solve + APPLY, vis=theirs, tables=[tmp_path / "d.tbl"], parang=False)
    selfcal.apply(ours, tmp_path / "d.tbl")
    found, expected, before = get(ours, "CORRECTED_DATA"), *get(theirs, "CORRECTED_DATA", "DATA")
    assert np.abs(found - expected)[..., 1:3].max() < 0.02 * np.abs(found - before)[..., 1:3].max()


def test_dp3_applies_the_full_jones_matrices(tmp_path):
    dp3 = programs.dp3(tmp_path)
    ours, theirs = observed(tmp_path, "XY", windows=((4.9e9, 4.91e9),), schedule=Schedule(1, 24, 900.0, 0))
    result = selfcal.run(ours, tmp_path / "out", stokes="IQUV")
    steps = ["steps=[applycal]", f"applycal.parmdb={result.out / 'jones.h5'}", "applycal.correction=fulljones"]
    steps += ["applycal.soltab=[amplitude000,phase000]", "numthreads=1", "showprogress=false"]
    dp3.run(f"msin={theirs}", "msout=.", "msout.datacolumn=OUT", *steps)
    assert_alike(ours, theirs, "OUT")
