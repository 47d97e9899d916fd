import numpy as np
import pytest

import imaging
from imaging.averaging import RowAverage
from tests.imaging.scenes import phases

GRID, FREQUENCY = imaging.Grid(64, 2e-4), np.linspace(1.0e9, 1.2e9, 6)
CORNER = GRID.width / 2, -GRID.width / 2


def averaged(uvw, vis, weight, phase=0.2):
    average = RowAverage(uvw, FREQUENCY, GRID, phase)
    average.add(4, vis[:, 4:], weight[:, 4:])
    average.add(0, vis[:, :4], weight[:, :4])
    return average.result()


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_rows_of_one_cell_become_their_weighted_mean(scale):
    rng, places = np.random.default_rng(0), np.array([[0.5, 0.5, 1], [100.5, 0.5, 1], [0.5, 0.5, 3000]])
    cell = rng.integers(0, 3, 40)
    uvw, weight = places[cell] + rng.uniform(-0.01, 0.01, (40, 3)), rng.random((40, 6)) * (rng.random((40, 6)) > 0.3)
    vis = 1e12 * (rng.normal(size=(40, 6)) + 1j * rng.normal(size=(40, 6)))
    found = averaged(uvw, np.where(weight > 0, vis, np.nan), weight * scale)
    assert len(found[0]) == 3
    for place, mean, total in zip(*found, strict=True):
        own = cell == np.linalg.norm(places - place, axis=1).argmin()
        np.testing.assert_allclose(place, np.average(uvw[own], 0, weight[own].sum(axis=1)), atol=1e-6)
        np.testing.assert_allclose(mean, np.average(vis[own], 0, weight[own]), atol=1e7)
        np.testing.assert_allclose(total, weight[own].sum(axis=0) * scale, rtol=1e-5)


@pytest.mark.parametrize("phase", [0.2, 0.5])
def test_a_source_in_the_corner_loses_no_more_than_is_stated(phase):
    uvw = np.random.default_rng(1).uniform(-1, 1, (20_000, 3)) * [10, 10, 500]
    vis = np.exp(1j * phases(uvw, FREQUENCY, *CORNER))
    place, mean, weight = averaged(uvw, vis, np.ones(vis.shape), phase)
    peak = np.sum(weight * (mean * np.exp(-1j * phases(place, FREQUENCY, *CORNER))).real) / weight.sum()
    assert len(place) < len(uvw) / 5
    assert phase**2 / 6 < 1 - peak < phase**2 / 2
