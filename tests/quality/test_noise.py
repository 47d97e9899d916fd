"""The thermal noise from differences, against the noise that was put in."""

import numpy as np
import pytest

import selfcal
from selfcal.quality import kernels
from selfcal.quality.noise import estimate
from selfcal.quality.screening import gather_statistics
from selfcal.workspace.selection import Selection
from selfcal.workspace.workspace import Workspace
from tests.quality.small import RMS, change, incoherent, observe


def thermal(path, **selection):
    with Workspace(path, Selection(**selection), threads=1) as workspace:
        return estimate(gather_statistics(workspace)).thermal


def one_hand(flag):
    return flag | [False, True]


def hanning(data):
    return (np.roll(data, 1, axis=1) + 2 * data + np.roll(data, -1, axis=1)) / 4


@pytest.mark.parametrize(
    ("changes", "selection", "expected"),
    [
        pytest.param({}, {}, 1, id="plain"),
        pytest.param({"WEIGHT": lambda weight: weight * 1e-7}, {}, 1, id="weights of another scale"),
        pytest.param({"DATA": lambda data: data * [1, 1j]}, {}, 1, id="signal between the hands"),
        pytest.param({"FLAG": one_hand}, {}, 2**0.5, id="one hand"),
        pytest.param({}, {"spw": "0:3"}, 4, id="one channel"),
        pytest.param({"DATA": lambda data: data[..., [0, 0]]}, {}, 2**0.5, id="hands that are copies"),
        pytest.param({"DATA": hanning}, {}, 1, id="smoothed channels"),
    ],
)
def test_noise_of_incoherent_data(changes, selection, expected, tmp_path):
    path = observe(tmp_path / "a.ms", gains=incoherent())
    for name, function in changes.items():
        change(path, name, function)
    assert thermal(path, **selection) == pytest.approx(expected * RMS, rel=0.06)


def test_inspect_gives_the_noise_beforehand(tmp_path):
    found = selfcal.inspect(observe(tmp_path / "a.ms"), solint="scan", threads=1)
    assert found["thermal_rms"] == pytest.approx(RMS, rel=0.04)
    assert not found["problems"]


def test_kernels_against_plain_sums():
    rng = np.random.default_rng(0)
    data, model = (rng.normal(size=(*shape, 2)).astype("f4").view("c8")[..., 0] for shape in ((9, 70, 4), (9, 70)))
    data *= 1e-4  # so that the running product of the powers has to be renewed
    weight, usable, offset = rng.random((9, 1, 4), "f4"), rng.random(data.shape) > 0.2, np.arange(70) - 34.5
    residual, kept = np.empty((2, 9, 70), "c8"), np.empty((2, 9, 70), "f4")
    kernels.subtract(data, weight, usable, np.array([0, 3]), model * np.float32(1e-4), residual, kept)
    r, w = (np.moveaxis((each * usable)[..., [0, 3]], 2, 0) for each in (data - 1e-4 * model[..., None], weight))
    np.testing.assert_allclose(residual, r, atol=1e-9)
    np.testing.assert_array_equal(kept, w)

    real, sums = np.empty((len(kernels.REAL_SUMS), 9)), np.empty((len(kernels.COMPLEX_SUMS), 9), complex)
    kernels.sum_rows(residual, kept, model, offset, real, sums)
    found = dict(zip(kernels.REAL_SUMS + kernels.COMPLEX_SUMS, [*real, *sums], strict=True))
    first, outer, even = np.array([1, 0])[:, None, None], np.resize([1, 0, 0, 1], 70), np.resize([1, 0], 70)
    plain = {"count": w > 0, "weight": w, "log": np.log(abs(r) ** 2 + (w == 0)), "power": w * abs(r) ** 2, "sum": w * r}
    for name, part in (("first", first), ("channels", outer), ("alternate", even)):
        plain |= {f"{name}_weight": w * part, f"{name}_sum": w * r * part}
    plain |= {name: w * abs(model) ** 2 * offset**k for k, name in enumerate(("model", "model_x", "model_xx"))}
    plain |= {"lean": w * r * model.conj(), "lean_x": w * r * model.conj() * offset, "model_sum": w * model}
    expected = {name: values.sum(axis=(0, 2)) for name, values in plain.items()}
    expected |= {"peak": (abs(r) ** 2).max(axis=(0, 2)), "peak_power": (w * abs(r) ** 2).max(axis=(0, 2))}
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=2e-4, err_msg=name)
