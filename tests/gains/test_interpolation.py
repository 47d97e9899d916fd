import numpy as np
import pytest

from selfcal.gains.interpolation import sample
from selfcal.gains.table import Solutions


def table(time, gain, *, flag=None, scan=None, span=None):
    shape, zeros = (len(time), 1, 1, 1), np.zeros(len(time), dtype=np.int32)
    return Solutions(
        window=0,
        time=np.array(time, float),
        field=zeros,
        scan=zeros if scan is None else np.array(scan),
        observation=zeros,
        frequency=np.ones(1),
        width=np.ones(1),
        gain=np.array(gain, np.complex64).reshape(shape),
        flag=np.array(zeros if flag is None else flag, bool).reshape(shape),
        snr=np.ones(shape),
        error=np.ones(shape),
        reference=zeros,
        span=None if span is None else np.array(span, float),
    )


def at(part, times, interpolation, stepwise=False):
    found = sample(part, np.array(times, float), np.zeros(len(times), int), interpolation, stepwise=stepwise)
    return np.where(found.group < 0, np.nan, found.gain).ravel()


def test_linear_is_numpy_interpolation_of_amplitude_and_unwrapped_phase():
    random = np.random.default_rng(0)
    time, wanted = np.sort(random.uniform(0, 100, 12)), random.uniform(-10, 110, 200)
    amplitude, phase = random.uniform(0.5, 2, 12), random.uniform(-np.pi, np.pi, 12)
    expected = np.interp(wanted, time, amplitude) * np.exp(1j * np.interp(wanted, time, np.unwrap(phase)))
    part = table(time, amplitude * np.exp(1j * phase))
    np.testing.assert_allclose(at(part, wanted, "linear"), expected, atol=1e-5)
    closest = np.abs(wanted[:, None] - time).argmin(axis=1)
    np.testing.assert_array_equal(at(part, wanted, "nearest"), part.gain.ravel()[closest])


@pytest.mark.parametrize(
    ("interpolation", "stepwise", "expected"),
    [
        ("nearest", False, [1, 1, 2, 2, np.nan, 4, 4, 8]),
        ("linear", False, [1, 1.25, 2, np.nan, np.nan, np.nan, 4.4, 7.6]),
        ("auto", False, [1, 1.25, 2, 2, np.nan, 4, 4, 8]),
        ("auto", True, [1, 1, 2, 2, np.nan, 4, 4, 8]),
    ],
)
def test_flagged_neighbours_and_scans(interpolation, stepwise, expected):
    time = np.array([10, 30, 50, 70, 120])
    part = table(time, [1, 2, 3, 4, 8], flag=[0, 0, 1, 0, 0], scan=[1, 1, 1, 1, 2], span=np.c_[time - 8, time + 8])
    np.testing.assert_allclose(at(part, [5, 15, 30, 35, 50, 65, 75, 115], interpolation, stepwise), expected, rtol=1e-6)


def test_auto_keeps_a_sample_in_its_own_interval_though_another_is_nearer():
    part = table([50, 105], [1, 2], scan=[1, 2], span=[[0, 100], [102, 108]])
    assert at(part, [99], "nearest") == 2
    assert at(part, [99], "auto") == 1
