"""What selfcal declares is what it imports, and UVFITS needs no casacore."""

import ast
import json
import re
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from selfcal.io.reading import open_dataset
from selfcal.simulate import measurement_set
from selfcal.visibilities import Columns

ROOT = Path(__file__).parent.parent
PACKAGES = {"selfcal", "imaging"}
WITHOUT_CASACORE = "import sys; sys.modules['casacore'] = None; from selfcal.cli import main; main()"


def test_every_declared_dependency_is_imported_and_every_import_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name not in ("dev", "peers")]
    required, *optional = (
        {re.match(r"(?:python-|py(?=erfa)|dask\[)?([\w-]+)", line)[1].replace("-", "_") for line in group}
        for group in (project["dependencies"], *extras)
    )
    imported = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {(getattr(node, "module", None) or name.name).partition(".")[0] for name in node.names}
    assert required <= imported - PACKAGES - sys.stdlib_module_names <= required.union(*optional)


def test_a_simulation_is_the_same_as_uvfits_and_as_a_measurement_set(tmp_path):
    found = []
    for name in ("a.ms", "a.uvfits"):
        measurement_set(tmp_path / name, antennas=5, integrations=4, scans=2, windows=2, correlations=4, ring=1)
        with closing(open_dataset(tmp_path / name)) as data:
            found.append(data.read(list(data.index(0, data.row_count))[1], Columns()))
    expected, chunk = found
    order = [chunk.correlations.index(name) for name in expected.correlations]
    np.testing.assert_array_equal(chunk.data[..., order], expected.data)
    np.testing.assert_array_equal(chunk.flag[..., order], expected.flag)
    np.testing.assert_allclose(chunk.frequency, expected.frequency, rtol=1e-14)
    for name in ("time", "antenna1", "antenna2", "scan", "uvw"):
        np.testing.assert_allclose(getattr(chunk.rows, name), getattr(expected.rows, name), rtol=0, atol=1e-3)


def without_casacore(folder, *words):
    return subprocess.run([sys.executable, "-c", WITHOUT_CASACORE, *words], capture_output=True, text=True, cwd=folder)


def test_a_measurement_set_without_casacore_says_how_to_get_it(tmp_path):
    measurement_set(tmp_path / "a.ms", antennas=3, integrations=1)
    done = without_casacore(tmp_path, "inspect", "a.ms")
    assert done.returncode == 1 and "install python-casacore" in done.stderr


@pytest.mark.study
def test_every_command_works_on_uvfits_without_casacore(tmp_path):
    truth = json.loads(without_casacore(tmp_path, "demo", "--out", ".", "--json").stdout)["truth"]
    assert truth["rms"] < 1.2 * truth["thermal_noise"]
    for command in (
        "inspect demo.uvfits",
        "solve demo.uvfits --model model.fits --out g.h5",
        "apply demo.uvfits gains.h5 --out b.uvfits",
        "image demo.uvfits --gaintable g.h5 --size 64 --out b",
        "minima demo.uvfits --model point --interval 0",
        "plot gains.h5 --out g.png",
    ):
        done = without_casacore(tmp_path, *command.split())
        assert done.returncode == 0, done.stderr
