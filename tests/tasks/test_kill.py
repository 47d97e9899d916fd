"""Killing a command at any moment leaves a set that opens, and a rerun gives the undisturbed result."""

import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from tests.sets import copy, flag_rows, get, put, small_set

ORIGINAL = ("DATA", "FLAG", "WEIGHT")
# Everything is loaded before the clock starts, so that the signals land in the work and not in the imports.
_CHILD = """
import sys
from selfcal.cli import main
import selfcal
selfcal.apply(sys.argv[1], sys.argv[2], dry_run=True)
sys.argv[1:] = sys.argv[3:]
print(flush=True)
main()
"""


def interrupted(path, arguments, delay=None, sent=signal.SIGKILL):
    call = [sys.executable, "-c", _CHILD, *map(str, [path, path.with_name("g.tbl"), *arguments])]
    with subprocess.Popen(call, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.readline()
        start = time.perf_counter()
        if delay is not None:
            time.sleep(delay)
            child.send_signal(sent)
        child.stdout.readline()  # the summary, or the end
        seconds = time.perf_counter() - start
        child.communicate()
    assert delay is not None or child.returncode == 0
    return seconds


@pytest.mark.parametrize(
    ("task", "moments"),
    [
        ("apply", 3),
        pytest.param("apply", 60, marks=pytest.mark.study),
        pytest.param("run", 20, marks=pytest.mark.study),
    ],
)
def test_killed_at_random_moments(tmp_path, task, moments):
    options = {"antennas": 16, "integrations": 60, "channels": 32, "integration_time": "2min", "noise": 0.2}
    path = small_set(tmp_path / "a.ms", amplitude_error=0.1, model=None, **options).metadata.path
    flag_rows(path, lambda first, second, integration: (first == 0) & (second > 1) & (integration % 7 == 0))
    put(path, WEIGHT=get(path, "WEIGHT") * np.random.default_rng(0).uniform(1, 2, (7200, 4)).astype("f4"))
    selfcal.solve(path, model="point", mode="both", out=tmp_path / "g.tbl")
    original = get(path, *ORIGINAL)

    def arguments(data):
        return [
            task,
            data,
            *([tmp_path / "g.tbl"] if task == "apply" else ["--out", data.with_suffix(""), "--size", 256]),
        ]

    def results(data):
        image = [fits.getdata(data.with_suffix("") / "image.fits")] if task == "run" else []
        return [*get(data, "CORRECTED_DATA", *ORIGINAL), *image]

    whole = copy(path, "whole.ms")
    seconds = interrupted(whole, arguments(whole))
    assert not np.array_equal(get(whole, "WEIGHT"), original[2])
    for moment, share in enumerate(np.random.default_rng(1).random(moments)):
        data = copy(path, f"killed{moment}.ms")
        interrupted(
            data, arguments(data), share * seconds, signal.SIGINT if moments == 3 and moment == 0 else signal.SIGKILL
        )
        assert np.array_equal(get(data, "DATA"), original[0])
        restored = copy(data, "restored.ms")
        selfcal.restore(restored)
        assert all(map(np.array_equal, get(restored, *ORIGINAL), original))
        if task == "apply":
            selfcal.apply(data, tmp_path / "g.tbl")
        else:
            interrupted(data, arguments(data))
        for found, expected in zip(results(data), results(whole), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max(), rtol=0)
        shutil.rmtree(restored)
        shutil.rmtree(data)
