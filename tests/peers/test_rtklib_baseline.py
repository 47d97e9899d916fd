"""The RINEX example against RTKLIB's own static solution."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.ambiguity.rinex import PAIRS, SURVEYED, Pair

pytestmark = pytest.mark.peer
EXAMPLE = Path(__file__).parents[2] / "examples" / "gnss_rinex.py"


def rtklib_position(pair, path):
    """The last epoch of a static run on two frequencies, with RTKLIB's defaults otherwise."""
    rtk = pytest.importorskip("pyrtklib")
    options, output = rtk.prcopt_default, rtk.solopt_default
    options.mode, options.navsys, output.posf = rtk.PMODE_STATIC, rtk.SYS_GPS | rtk.SYS_GAL | rtk.SYS_QZS, rtk.SOLF_XYZ
    for i, value in enumerate(pair.marker):
        options.rb[i] = value
    span, files = (rtk.gtime_t(), rtk.gtime_t(), 0.0, 0.0), pair.arguments[:3]
    rtk.postpos(*span, options, output, rtk.filopt_t(), files, 3, rtk.Arr1Dchar(str(path)), "", "")
    *position, quality = map(float, path.read_text().splitlines()[-1].split()[2:6])
    assert quality == rtk.SOLQ_FIX
    return np.array(position)


@pytest.mark.parametrize("name", PAIRS)
def test_the_position_is_within_a_centimetre_of_rtklibs(real, tmp_path, name):
    pair = Pair.unpacked(real, name)
    theirs = rtklib_position(pair, tmp_path / "rtklib.pos")
    done = subprocess.run([sys.executable, EXAMPLE, *pair.arguments], capture_output=True, text=True, check=True)
    ours = np.array(done.stdout.splitlines()[-1].split(), float)
    print(f"\n{done.stdout}{name}: {1000 * np.linalg.norm(ours - theirs):.1f} mm from RTKLIB")
    assert np.linalg.norm(ours - theirs) < 0.01
    if name == "5 km":
        print(f"{1000 * np.linalg.norm(ours - SURVEYED):.1f} mm from the survey")
        assert np.linalg.norm(ours - SURVEYED) < 0.03
