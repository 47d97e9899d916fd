import os
import signal

import numpy as np
import pytest
from astropy.io import fits

import selfcal
from selfcal import DataError
from selfcal.simulate import Source
from selfcal.sky.components import point
from tests.sets import copy, get, small_set

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


class Fatal:
    """A point source whose third prediction kills the worker that makes it."""

    def __init__(self, folder):
        self.folder, self.home = folder, os.getpid()

    def predict(self, uvw, frequency, field):
        for call in range(3) if os.getpid() != self.home else ():
            try:
                (self.folder / f"call{call}").touch(exist_ok=False)
            except FileExistsError:
                continue
            if call == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            break
        return point().predict(uvw, frequency, field)


def test_workers_give_the_gains_and_columns_of_one_process(client, tmp_path):
    paths = [small_set(tmp_path / f"{f}.ms", frequency=f, amplitude_error=0.1).metadata.path for f in ("1GHz", "2GHz")]
    local = [copy(path, f"local{path.name}") for path in paths]
    options = {"solint": "20s", "mode": "both", "minsnr": 0}
    gains, expected = (
        selfcal.solve(paths, scheduler=client.scheduler.address, **options),
        selfcal.solve(local, **options),
    )
    for found, part in zip(gains.solutions, expected.solutions, strict=True):
        np.testing.assert_allclose(found.gain, part.gain, atol=1e-6)
    selfcal.apply(paths, gains, scheduler=client)
    selfcal.apply(local, gains)
    for one, other in zip(paths, local, strict=True):
        np.testing.assert_array_equal(get(one, "CORRECTED_DATA"), get(other, "CORRECTED_DATA"))


def test_workers_give_the_image_and_the_run_of_one_process(client, tmp_path):
    path = small_set(
        tmp_path / "a.ms", antennas=10, integrations=12, integration_time="10min", noise=0.05
    ).metadata.path
    for task in (selfcal.run, selfcal.image):
        for name, scheduler in (("local", None), ("cluster", client)):
            task(path, out=tmp_path / task.__name__ / name, size=128, scheduler=scheduler)
        local, cluster = (fits.getdata(tmp_path / task.__name__ / name / "image.fits") for name in ("local", "cluster"))
        np.testing.assert_allclose(cluster, local, atol=2e-3 * local.max())


def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    path = small_set(tmp_path / "a.ms", sources=[Source(1.0)]).metadata.path
    found = selfcal.solve(path, model=Fatal(tmp_path), scheduler=client)
    assert (tmp_path / "call2").exists()
    np.testing.assert_allclose(found.solutions[0].gain, selfcal.solve(path, model="point").solutions[0].gain, atol=1e-6)


def test_a_scheduler_that_has_gone_is_reported(tmp_path, monkeypatch):
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        address, path = cluster.scheduler_address, small_set(tmp_path / "a.ms").metadata.path
        monkeypatch.setattr("selfcal.workspace.cluster.CONNECT_SECONDS", 1)
        with pytest.raises(DataError, match="no workers"):
            selfcal.solve(path, scheduler=address)
    with pytest.raises(DataError, match="No Dask scheduler answers"):
        selfcal.solve(path, scheduler=address)
