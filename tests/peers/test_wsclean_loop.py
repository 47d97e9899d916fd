"""The example in which WSClean makes the loop's models."""

import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits

from selfcal.simulate import Source, measurement_set

pytestmark = pytest.mark.peer
EXAMPLE = Path(__file__).parents[2] / "examples" / "wsclean_imager.py"


def test_wsclean_s_models_lead_to_the_thermal_noise(wsclean, tmp_path):
    sources = (Source(1.0), Source(0.3, "6beam", "-4beam"))
    truth = measurement_set(tmp_path / "a.ms", integrations=60, channels=2, sources=sources)
    call = [EXAMPLE, tmp_path / "a.ms", "--out", tmp_path / "out", "--size", "256", "--wsclean", wsclean.path]
    subprocess.run([sys.executable, *call], check=True)
    ratio = fits.getdata(tmp_path / "out" / "residual.fits").std() / truth.image_noise
    print(f"Residual: {ratio:.2f} times the thermal noise")
    assert ratio < 1.25
    assert fits.getdata(tmp_path / "out" / "image.fits").max() == pytest.approx(1, rel=0.01)
