"""What screening flags, weighs down and leaves out, and what it must spare."""

import io

import numpy as np
import pytest

from selfcal.errors import UsageError
from selfcal.options.screening import Screening
from selfcal.quality.lines import channel_text
from selfcal.quality.screening import rescreen, screen
from selfcal.workspace.screen import Screen
from selfcal.workspace.workspace import Workspace
from tests.quality.small import BAND, SIGMA, SKY, change, column, incoherent, observe
from tests.scenes import troubles
from tests.scenes.sky import Source

RNG = np.random.default_rng


class TrueSky:
    def __init__(self, sources=SKY):
        self.sources = sources

    def predict(self, uvw, frequency, field):
        return sum(source.visibilities(uvw, frequency, BAND.mean()) for source in self.sources).astype("c8")


def screened(path, model=None, average=1, **options):
    """Give the screen, and its (row, channel) flags. With a model the data are screened on their residuals too."""
    with Workspace(path, threads=1) as workspace:
        screen(workspace, Screening(**options))
        rows = next(workspace.dataset(workspace.sources[0].path).index(0, workspace.partitions[0].stop))
        if model:
            workspace.keep(average=average)
            rescreen(workspace, Screening(**options), None, model)
        flags = workspace.screen.flagged(0, rows, len(workspace.metadata.windows[0].frequency))
        return workspace.screen, np.zeros((len(rows), 1), bool) if flags is None else flags


def untouched(found):
    return not (found.flags or found.lines or found.channel_weights) and found.times is None


def flare(factor):
    def spoil(data, rows, frequency):
        data += ((factor - 1) * np.exp(-(((rows.step - 9) / 0.8) ** 2)))[:, None, None]

    return spoil


def phase_jump(data, rows, frequency):
    data[rows.of(3) & (rows.step == 8)] *= -1


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"gains": incoherent()}, id="incoherent"),
        pytest.param({"sky": []}, id="noise"),
        pytest.param({"rms": 1e-14, "sky": SKY[:1]}, id="no noise"),
        pytest.param({"rms": 1e-8, "delay": 2e-8}, id="strong, with delays"),
        pytest.param({"sky": [Source(300.0, fwhm=200), *SKY]}, id="bright on short baselines"),
        pytest.param({"sky": [Source(1.0, index=-3)], "windows": [1e9 + 6e7 * np.arange(16)]}, id="steep spectrum"),
        pytest.param({"degrees": 0, "faults": (flare(40),)}, id="flare"),
    ],
)
def test_good_data_are_left_alone(changes, tmp_path):
    assert untouched(screened(observe(tmp_path / "a.ms", **changes))[0])


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, id="noise"),
        pytest.param({"degrees": 20, "amplitude": 0.1, "delay": 1e-8}, id="gain errors"),
        pytest.param({"faults": (phase_jump,)}, id="a phase jump"),
        pytest.param({"faults": (flare(3),)}, id="flare"),
        pytest.param({"sky": [Source(30.0, fwhm=200), *SKY]}, id="flux that the model lacks"),
    ],
)
def test_residuals_that_gains_or_sky_explain_are_left_alone(changes, tmp_path):
    assert untouched(screened(observe(tmp_path / "a.ms", **{"degrees": 0} | changes), TrueSky())[0])


def test_bursts_are_flagged_and_little_else(tmp_path):
    clean = column(observe(tmp_path / "clean.ms", degrees=0), "DATA")
    path = observe(tmp_path / "a.ms", degrees=0, faults=(troubles.bursts(RNG(2), jansky=3.0),))
    burst = np.abs(column(path, "DATA") - clean)[:, :, 0]
    (_, first), (found, second) = screened(path), screened(path, TrueSky())
    assert first[burst > 15].all()
    assert second[burst > 12 * SIGMA].all()
    assert not second[burst == 0].any()
    assert found.shares == {"outliers": pytest.approx(second.mean())}
    assert screened(path, TrueSky(), average=4)[1][burst > 30 * SIGMA].all()
    assert not screened(path, autoflag="antennas,baselines")[1].any()


@pytest.mark.parametrize(("jansky", "model"), [(1.0, None), (1e-4, None), (SIGMA, TrueSky())])
def test_a_dead_antenna_is_flagged_for_its_scan(jansky, model, tmp_path):
    path = observe(tmp_path / "a.ms", faults=(troubles.dead(RNG(2), 5, range(6, 12), jansky),))
    dead = (column(path, "SCAN_NUMBER") == 2) & ((column(path, "ANTENNA1") == 5) | (column(path, "ANTENNA2") == 5))
    found, flags = screened(path, model)
    assert (flags == dead[:, None]).all()
    assert found.times is None


@pytest.mark.parametrize("factor", [0.01, 100])
def test_a_sound_antenna_with_wrong_weights_is_not_flagged(factor, tmp_path):
    path = observe(tmp_path / "a.ms", sky=[])
    own = (column(path, "SCAN_NUMBER") == 2) & ((column(path, "ANTENNA1") == 5) | (column(path, "ANTENNA2") == 5))
    change(path, "WEIGHT", lambda weight: weight * np.where(own, factor, 1)[:, None])
    found = screened(path)[0]
    assert not found.flags
    assert factor < 1 or found.antenna_weights[1, 5] == pytest.approx(1 / factor, rel=0.35)


@pytest.mark.parametrize("kind", ["noisy", "offset"])
def test_a_bad_baseline_is_flagged(kind, tmp_path):
    def spoil(data, rows, frequency):
        own = rows.of(4) & rows.of(11)
        data[own] += 0.5 if kind == "offset" else 20 * SIGMA * troubles.white(RNG(2), data[own].shape[:2])

    path = observe(tmp_path / "a.ms", degrees=0, faults=(spoil,))
    bad = (column(path, "ANTENNA1") == 4) & (column(path, "ANTENNA2") == 11)
    assert (screened(path, TrueSky() if kind == "offset" else None)[1] == bad[:, None]).all()


def test_noisy_channels_and_antennas_are_weighed_down(tmp_path):
    faults = (troubles.noisier(RNG(2), 50 * SIGMA, band=BAND[[2, 3]]),)
    path = observe(tmp_path / "a.ms", gains=incoherent(), faults=faults)
    found, flags = screened(path)
    np.testing.assert_allclose(
        found.channel_weights[0, 0], np.where(np.isin(range(16), [2, 3]), 1 / 2501, 1), rtol=0.15
    )
    assert not flags.any()
    assert not found.lines
    assert untouched(screened(path, reweight=False)[0])

    found, flags = screened(observe(tmp_path / "b.ms", faults=(troubles.noisier(RNG(3), 5 * SIGMA, antenna=7),)))
    np.testing.assert_allclose(
        found.antenna_weights, np.where(np.arange(16) == 7, 1 / 26, 1) * np.ones((4, 1)), rtol=0.25
    )
    assert not flags.any()


def test_a_very_noisy_channel_is_weighed_down_since_the_sky_can_make_it_so(tmp_path):
    faults = (troubles.noisier(RNG(2), 10 * SIGMA, band=BAND[[2, 2]]),)
    found, flags = screened(observe(tmp_path / "a.ms", gains=incoherent(), faults=faults))
    assert not flags.any()
    np.testing.assert_allclose(found.channel_weights[0, 0], np.where(np.arange(16) == 2, 1 / 101, 1), rtol=0.2)


def test_a_noisy_set_is_weighed_down(tmp_path):
    paths = [observe(tmp_path / "a.ms"), observe(tmp_path / "b.ms", 2, day=3)]
    change(paths[1], "DATA", lambda data: data + 20 * SIGMA * troubles.white(RNG(2), data.shape[:2]))
    found = screened(paths)[0]
    factors = [found.channel_weights.get((source, 0), [1])[0] for source in (0, 1)]
    assert factors[0] / factors[1] == pytest.approx(401, rel=0.15)
    assert not found.flags


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(Source(30.0, -40, -70, line=(BAND[6], 3e5)), id="maser"),
        pytest.param(Source(60.0, fwhm=200, line=(BAND[6], 3e5)), id="on short baselines alone"),
        pytest.param(Source(-0.6, line=(BAND[6], 3e5)), id="absorption"),
    ],
)
def test_a_line_is_left_out_and_not_flagged(line, tmp_path):
    path = observe(tmp_path / "a.ms", gains=incoherent(), sky=[*SKY, line])
    found = screened(path)[0]
    assert channel_text(found.lines) == "0:5~7"
    assert not found.flags
    assert untouched(screened(path, lines="none")[0])


@pytest.mark.parametrize(
    ("spectrum", "found"),
    [
        pytest.param(np.pad(1 + 0.4 * np.linspace(-1, 1, 30) ** 2, (6, 12)), True, id="a double horn"),
        pytest.param(0.3 * np.sin(np.linspace(0, np.pi, 48)) ** 0.5, False, id="a band that rolls off"),
    ],
)
def test_a_line_may_fill_most_of_a_window(tmp_path, spectrum, found):
    def add(data, rows, frequency):
        data += spectrum[:, None]

    windows = [1.4e9 + 2e4 * np.arange(48)]
    lines = screened(observe(tmp_path / "a.ms", windows=windows, degrees=0, sky=SKY[:1], faults=(add,)))[0].lines
    assert (lines[0][6:36].all() and lines[0].mean() < 0.7) if found else not lines


def test_options_are_checked(tmp_path):
    path = observe(tmp_path / "a.ms")
    assert channel_text(screened(path, lines="0:1;4~6")[0].lines) == "0:1;4~6"
    for options, text in [
        ({"autoflag": "rfi"}, "outliers"),
        ({"lines": "0"}, "no continuum"),
        ({"lines": "0:x"}, "--lines"),
    ]:
        with pytest.raises(UsageError, match=text):
            screened(path, **options)


def test_a_screen_is_stored_and_read_alike_from_memory_and_disk(tmp_path):
    faults = troubles.bursts(RNG(2), 0.005, 9), troubles.noisier(RNG(3), 15 * SIGMA, antenna=7)
    faults += (troubles.noisier(RNG(4), 9 * SIGMA, band=BAND[[12, 13]]),)
    path = observe(tmp_path / "a.ms", faults=faults)
    found, file = screened(path, lines="0:5")[0], io.BytesIO()
    assert all([found.flags, found.lines, found.channel_weights, found.times is not None])
    np.savez(file, **found.arrays())
    file.seek(0)
    with Workspace(path, threads=1) as streamed, Workspace(path, threads=1) as held:
        streamed.screen_with(Screen.from_arrays(dict(np.load(file))))
        held.keep()
        assert screen(held, Screening(lines="0:5"))
        [[one]], [[other]] = streamed.map(list), held.map(list)
        assert streamed.screen.notes == held.screen.notes
    np.testing.assert_array_equal(one.flag, other.flag)
    np.testing.assert_array_equal(one.weight, other.weight)
