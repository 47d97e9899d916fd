"""Real VLBA observations against their published calibration."""

import numpy as np
import pytest

import selfcal
from tests.sparse.experts import FILES, compare, spoil

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")]


def closures(result):
    fit = result.summary["joint_fit"]
    return np.array([fit["closure_phase_ratio"], fit["closure_amplitude_ratio"]])


def test_spoiled_files_are_won_back(data_dir, tmp_path):
    differences = []
    for name, file in FILES.items():
        result = selfcal.run(spoil(data_dir / file, tmp_path / f"{name}.uvfits", 1), tmp_path / name)
        differences.append(compare(data_dir / file, result.out / "calibrated.uvfits")[0])
        image, quality = result.image, result.summary["quality"]
        print(
            f"{name}: {differences[-1]:.1%}, range {image.peak / image.rms:.0f}, {quality}, {closures(result).round(1)}"
        )
    assert np.median(differences) <= 0.05
    assert sorted(differences)[-2] <= 0.12


@pytest.mark.parametrize("name", FILES)
def test_unspoiled_files_hardly_move(data_dir, tmp_path, name):
    result = selfcal.run(data_dir / FILES[name], tmp_path)
    difference, scale = compare(data_dir / FILES[name], tmp_path / "calibrated.uvfits")
    print(f"{name}: {difference:.1%}, flux scale {scale:.3f}, {closures(result).round(1)}")
    assert difference <= 0.05
    assert scale == pytest.approx(1, abs=0.03)


def test_where_it_differs_most_a_positive_sky_fits_the_closure_quantities_better(data_dir, tmp_path):
    published, ours = (selfcal.run(data_dir / FILES["3C273"], tmp_path / mode, mode=mode) for mode in ("auto", "both"))
    print(closures(published), closures(ours))
    assert any("--mode both applies" in line for line in published.summary["warnings"])
    assert (ours.summary["improved"], published.summary["improved"]) == (True, False)
    assert all(closures(ours) < 0.8 * closures(published))
