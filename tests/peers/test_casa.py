"""CASA applies selfcal's tables, and selfcal applies CASA's, to the same corrected data."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import selfcal
from selfcal.io.tables import open_table, read_metadata
from selfcal.io.uvfits import Uvfits
from selfcal.simulate import Source, measurement_set
from selfcal.visibilities import Columns
from tests.io.made_gains import made_gains

pytestmark = pytest.mark.peer

TOLERANCE = 1e-4
APPLYCAL = """
    from casatasks import applycal
    for data, table, interpolation in jobs:
        applycal(vis=data, gaintable=[table], interp=[interpolation], calwt=False, flagbackup=False)
"""


@pytest.fixture
def truth(tmp_path):
    return measurement_set(
        tmp_path / "data.ms",
        antennas=7,
        integrations=24,
        scans=2,
        windows=2,
        channels=4,
        correlations=4,
        integration_time="10s",
        amplitude_error=0.2,
        common_phases=False,
        model="sky",
    )


def corrected(path):
    with open_table(path) as table:
        return table.getcol("CORRECTED_DATA"), table.getcol("FLAG") | table.getcol("FLAG_ROW")[:, None, None]


def assert_applied_alike(casa, data, tables, *, flags_expected=False):
    """Apply every table both ways with each interpolation, in one run of CASA, which is slow to start."""
    jobs = []
    for table in tables:
        for interpolation in ("nearest", "linear"):
            theirs = shutil.copytree(data, casa.folder / f"{table.stem}-{interpolation}-casa.ms")
            # Without "flag", CASA fills a flagged channel of a B table from its neighbours.
            jobs.append((theirs, table, f"{interpolation},nearestflag"))
    casa.script(APPLYCAL, jobs=jobs)
    for theirs, table, interpolation in jobs:
        ours = shutil.copytree(data, theirs.with_suffix(".ours.ms"))
        selfcal.apply(ours, table, interpolation=interpolation.partition(",")[0])
        (found, flag), (expected, expected_flag) = corrected(ours), corrected(theirs)
        np.testing.assert_array_equal(flag, expected_flag, err_msg=theirs.name)
        assert flag.mean() < 0.9
        assert flag.any() or not flags_expected
        np.testing.assert_allclose(found[~flag], expected[~flag], rtol=TOLERANCE, err_msg=theirs.name)
        print(f"{theirs.stem}: largest relative difference {np.abs(found[~flag] / expected[~flag] - 1).max():.2g}")


def test_casa_applies_our_solutions(casa, truth, tmp_path):
    solves = {
        "phase": {"solint": "int"},
        "both": {"solint": "30s", "mode": "both"},
        "scalar": {"solint": "30s", "gaintype": "T", "minsnr": 0},
        "combined": {"solint": "30s", "combine": "spw"},
        "bandpass": {"solint": "30s,1ch", "mode": "both"},
    }
    for name, options in solves.items():
        selfcal.solve(truth.metadata.path, out=tmp_path / f"{name}.tbl", **options)
    assert_applied_alike(casa, truth.metadata.path, [tmp_path / f"{name}.tbl" for name in solves])


def test_casa_applies_wild_gains_with_flags(casa, truth, tmp_path):
    time = truth.time[1::4] + 1.5
    kinds = {"g": {}, "t": {"hands": 1}, "b": {"per_channel": True}, "scalar-b": {"hands": 1, "per_channel": True}}
    for name, options in kinds.items():
        # The tables of one hand get subtables built from the metadata, as those of a UVFITS file do.
        metadata = replace(truth.metadata, path=None) if "hands" in options else truth.metadata
        gains = made_gains(metadata, time=time, windows=(0, 1), flagged=0.05, **options)
        selfcal.write_gains(gains, tmp_path / f"{name}.tbl")
    assert_applied_alike(casa, truth.metadata.path, [tmp_path / f"{name}.tbl" for name in kinds], flags_expected=True)


def test_we_apply_casas_solutions(casa, truth, tmp_path):
    with open_table(truth.metadata.path, write=True) as table:
        lost = (table.getcol("ANTENNA2") == 6) & (table.getcol("TIME") < truth.time[6])
        table.putcol("FLAG", table.getcol("FLAG") | lost[:, None, None])
    casa.script(
        """
        from casatasks import bandpass, gaincal
        gaincal(vis="data.ms", caltable="phase.tbl", solint="int", calmode="p", refant="A00")
        gaincal(vis="data.ms", caltable="both.tbl", solint="30s", calmode="ap", refant="A00")
        gaincal(vis="data.ms", caltable="scalar.tbl", solint="30s", gaintype="T", minsnr=0, refant="A00")
        bandpass(vis="data.ms", caltable="bandpass.tbl", solint="30s", combine="", refant="A00")
        """
    )
    tables = [tmp_path / f"{name}.tbl" for name in ("phase", "both", "scalar", "bandpass")]
    assert_applied_alike(casa, truth.metadata.path, tables, flags_expected=True)


def test_casa_applies_our_solutions_to_real_data(casa, real, tmp_path):
    data = real("day2_TDEM0003_10s_norx_1src_1spw.ms")
    selfcal.solve(data, model="point", solint="20s", out=tmp_path / "vla.tbl")
    assert_applied_alike(casa, data, [tmp_path / "vla.tbl"])


def test_casa_finds_the_true_gains_of_a_simulation(casa, tmp_path):
    truth = measurement_set(
        tmp_path / "data.ms",
        antennas=9,
        integrations=6,
        noise=0.001,
        amplitude_error=0.1,
        common_phases=False,
        sources=[Source(1.0), Source(0.5, "60arcsec", "-100arcsec")],
    )
    moved = casa.script(
        """
        from casatasks import fixvis, gaincal, ft
        from casatools import componentlist, table
        sky = componentlist()
        for flux, ra, dec in sources:
            sky.addcomponent(flux=flux, dir=["J2000", f"{ra!r}rad", f"{dec!r}rad"])
        sky.rename("sky.cl")
        sky.close()
        ft(vis="data.ms", complist="sky.cl", usescratch=True)
        gaincal(vis="data.ms", caltable="casa.tbl", solint="int", refant="A00")
        fixvis(vis="data.ms", outputvis="fixed.ms", reuse=False)
        fixed = table("fixed.ms")
        result = fixed.getcol("UVW").T
        """,
        sources=[(one.flux, *equatorial(one, truth.metadata.fields[0])) for one in truth.sources],
    )
    (part,) = selfcal.read_gains(tmp_path / "casa.tbl").solutions
    assert truth.phase_error(part.gain[:, 0]) < 1e-3
    np.testing.assert_allclose(np.abs(part.gain[:, 0]), np.abs(truth.gains), rtol=2e-3)
    with open_table(truth.metadata.path) as table:
        np.testing.assert_allclose(table.getcol("UVW"), moved, atol=1.0)


def equatorial(source, field):
    depth = np.sqrt(1 - source.east**2 - source.north**2)
    sine, cosine = np.sin(field.dec), np.cos(field.dec)
    ra = field.ra + np.arctan2(source.east, depth * cosine - source.north * sine)
    return float(ra), float(np.arcsin(source.north * cosine + depth * sine))


def test_we_read_the_uvfits_that_casa_exports(casa, truth, tmp_path):
    casa.script("from casatasks import exportuvfits; exportuvfits('data.ms', 'data.uvfits', datacolumn='data')")
    data = Uvfits(tmp_path / "data.uvfits")
    np.testing.assert_allclose(data.metadata.antenna_positions, truth.metadata.antenna_positions, rtol=0, atol=1e-2)
    assert data.metadata.fields[0].dec == pytest.approx(truth.metadata.fields[0].dec, abs=1e-12)
    with open_table(truth.metadata.path) as table:
        column = {name: table.getcol(name) for name in ("DATA_DESC_ID", "DATA", "UVW", "TIME", "SCAN_NUMBER")}
    for rows, window in zip(data.index(0, data.row_count), read_metadata(truth.metadata.path).windows, strict=True):
        chunk, own = data.read(rows, Columns()), column["DATA_DESC_ID"] == rows.setup
        assert chunk.correlations == ("RR", "LL", "RL", "LR")
        np.testing.assert_allclose(chunk.frequency, window.frequency, rtol=1e-9)
        np.testing.assert_array_equal(chunk.data, column["DATA"][own][:, :, [0, 3, 1, 2]])
        np.testing.assert_allclose(rows.uvw, column["UVW"][own], rtol=1e-6)
        np.testing.assert_allclose(rows.time, column["TIME"][own], rtol=0, atol=0.01)
        np.testing.assert_array_equal(rows.scan, column["SCAN_NUMBER"][own])


def test_casa_applies_the_loop_s_table(casa, real, tmp_path):
    data = real("day2_TDEM0003_10s_norx_1src_1spw.ms")
    theirs = shutil.copytree(data, tmp_path / "casa.ms")
    selfcal.run(data, tmp_path / "out")
    casa.script(APPLYCAL, jobs=[(theirs, tmp_path / "out" / "gains.tbl", "linear")])
    (found, flag), (expected, expected_flag) = corrected(data), corrected(theirs)
    np.testing.assert_array_equal(flag, expected_flag)
    np.testing.assert_allclose(found[~flag], expected[~flag], rtol=TOLERANCE)
