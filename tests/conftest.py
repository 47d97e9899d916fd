import inspect
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS libraries that are limited below)
from threadpoolctl import threadpool_limits

DATA = Path(os.environ.get("SELFCAL_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """As on the command line. Idle BLAS threads spin, and take the other test process's core."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def unrendered_report(request, monkeypatch):
    """Where a test does not name the report, its figures are made but not rendered, which takes half of their time."""
    if request.path.parent.name != "report" and "report.html" not in inspect.getsource(request.function):
        monkeypatch.setattr("selfcal.report.page_figures.embedded", lambda figure: "")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real observations."""
    if not DATA.is_dir():
        reason = f"no real observations in {DATA}: set SELFCAL_TEST_DATA"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA


@pytest.fixture
def real(data_dir, tmp_path):
    """real("lofar_msss.ms") or real("caltables/sma.tcal") gives a fresh, writable copy."""

    def copy(name):
        target = tmp_path / Path(name).name
        if (data_dir / name).is_file():
            return Path(shutil.copyfile(data_dir / name, target))
        with tarfile.open(data_dir / f"{name}.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")
        return target

    return copy


@pytest.fixture(scope="session")
def command():
    """command("solve", path, ...) runs the command line in a new process."""

    def run(*arguments, **options):
        call = [sys.executable, "-m", "selfcal", *map(str, arguments)]
        return subprocess.run(call, capture_output=True, text=True, timeout=600, **options)

    return run
