"""Delays and TECs beside CASA's and DP3's, and each program with the other's tables."""

import numpy as np
import pytest

import selfcal
from tests.gains.fringes import delay_errors, recovery
from tests.peers import programs
from tests.scenes.arrays import Schedule
from tests.sets import copy, get, put, small_set
from tests.sloping import BAND, each_antenna, sloping_set

pytestmark = pytest.mark.peer

CASA = """
    from casatasks import applycal, gaincal
    for options in solves:
        gaincal(gaintype="K", **options)
    for data, table in jobs:
        applycal(vis=data, gaintable=[table], interp=["linear,nearestflag"], calwt=False, flagbackup=False)
"""


def everything(frequency, seconds):
    delay, tec = each_antenna(2e-8, 0) * (1 + seconds / 2000), each_antenna(3.0, 1)
    return each_antenna(3.0, 2) + 2 * np.pi * delay * (frequency - 1.2e9) - 8.448e9 * tec / frequency


def assert_same(ours, theirs, column="CORRECTED_DATA", tolerance=1e-4):
    (found, flag), (expected, expected_flag) = get(ours, "CORRECTED_DATA", "FLAG"), get(theirs, column, "FLAG")
    np.testing.assert_array_equal(flag, expected_flag)
    assert np.abs(found[~flag] / get(ours, "DATA")[~flag] - 1).mean() > 0.02
    np.testing.assert_allclose(found[~flag], expected[~flag], rtol=tolerance)


def test_casa_finds_the_same_delays_and_each_applies_the_other_s(casa, real, tmp_path):
    vla = real("day2_TDEM0003_10s_norx_1src_1spw.ms")
    made = sloping_set(tmp_path / "made.ms", everything, windows=(BAND, BAND[::-1] + 4e8))
    ours = selfcal.solve(vla, model="point", gaintype="K", solint="inf", out=tmp_path / "ours.tbl").solutions[0]
    selfcal.solve(made, model="point", gaintype="K", solint="scan", combine="spw", out=tmp_path / "joined.tbl")
    selfcal.run(copy(made, "run.ms"), tmp_path / "out", model="point", size=64, rounds=1)
    tables = [(vla, "ours.tbl"), (vla, "casa.tbl"), (made, "joined.tbl"), (made, "out/gains.tbl")]
    jobs = [(copy(data, f"casa{number}.ms"), tmp_path / name) for number, (data, name) in enumerate(tables)]
    name = selfcal.read_gains(tmp_path / "ours.tbl").metadata.antenna_names[ours.reference[0]]
    station = get(vla / "ANTENNA", "STATION")[ours.reference[0]]
    solve = {"vis": jobs[1][0], "caltable": jobs[1][1], "solint": "inf", "refant": f"{name}@{station}"}
    casa.script(CASA, solves=[solve], jobs=jobs)

    theirs = selfcal.read_gains(tmp_path / "casa.tbl").solutions[0]
    assert not theirs.delay[:, :, ours.reference[0]].any()
    both = (ours.snr > 10) & ~theirs.flag & (ours.delay_error > 0)  # CASA fits noise on the two dead antennas
    # CASA gives no errors. It uses one baseline where we use all, so its variance is that of ours times antennas / 2.
    error = ours.delay_error[both] * np.sqrt(np.count_nonzero(~ours.flag[..., 0]) / 2)
    apart = (ours.delay - theirs.delay)[both]
    print(
        f"{both.sum()} delays of {np.std(ours.delay[both]):.2g} s rms differ by {np.sqrt(np.mean(apart**2)):.2g} s rms,"
    )
    print(f"{np.sqrt(np.mean((apart / error) ** 2)):.2f} errors; ours is {np.median(ours.delay_error[both]):.2g} s")
    assert both.sum() >= 30
    assert np.sqrt(np.mean((apart / error) ** 2)) < 1.3
    assert np.abs(apart / error).max() < 3.5
    for number, ((data, _), (other, table)) in enumerate(zip(tables, jobs, strict=True)):
        selfcal.apply(own := copy(data, f"ours{number}.ms"), table, interpolation="linear")
        assert_same(own, other)


@pytest.mark.study
@pytest.mark.parametrize(("antennas", "snr"), [(10, 7), (18, 7), (10, 21)])
def test_weak_delays_beside_casa_s(casa, tmp_path, antennas, snr):
    """Each integration and polarisation is a trial, with delays anywhere in the range that the channels allow."""
    times, band = 100, 1e9 + 1e6 * np.arange(64)
    true, phase = each_antenna(0.5e-6, 0, antennas, times), each_antenna(np.pi, 1, antennas, times)
    path = sloping_set(
        tmp_path / "a.ms",
        lambda frequency, _: phase + 2 * np.pi * true * frequency,
        windows=[band],
        antennas=antennas,
        schedule=Schedule(1, times, 10.0, 0.0),
        rms=1 / (snr * np.sqrt(times * antennas)),
    )
    options = {"solint": "int", "refant": "A000", "minsnr": 0}
    casa.script(CASA, solves=[{"vis": path, "caltable": tmp_path / "casa.tbl", **options}], jobs=[])
    found = {
        "CASA": selfcal.read_gains(tmp_path / "casa.tbl"),
        "selfcal": selfcal.solve(path, model="point", gaintype="K", **options),
    }
    for name, gains in found.items():
        errors = delay_errors(gains.solutions[0].delay[:, 0].swapaxes(1, 2), true.swapaxes(1, 2), 1e6).reshape(
            -1, antennas
        )
        share, whole, scatter = recovery(errors, band, snr)
        print(f"{name}: {share:.1%} of delays, all in {whole:.1%} of trials, scatter {scatter:.2f}")
    assert share >= 0.99
    assert scatter < 1.2


def test_dp3_applies_clock_tec_and_phase(tmp_path):
    small_set(path := tmp_path / "a.ms", channels=16)
    put(path / "POLARIZATION", CORR_TYPE=np.int32([[9, 10, 11, 12]]))
    data, first, second = get(path, "DATA", "ANTENNA1", "ANTENNA2")
    gains = np.exp(1j * everything(get(path / "SPECTRAL_WINDOW", "CHAN_FREQ")[0], 0)[0])
    put(path, DATA=data * (gains[first] * gains[second].conj())[..., None])
    theirs = copy(path, "dp3.ms")
    selfcal.solve(path, gaintype="K+TEC", out=tmp_path / "g.h5")
    selfcal.apply(path, tmp_path / "g.h5")
    names = "clock", "tec", "phase"
    steps = ["steps=[applycal]", "applycal.parmdb=g.h5", f"applycal.steps=[{','.join(names)}]"]
    steps += [f"applycal.{name}.correction={name}000" for name in names]
    programs.dp3(tmp_path).run(f"msin={theirs}", "msout=.", "msout.datacolumn=OUT", *steps, "numthreads=1")
    assert_same(path, theirs, "OUT")
