"""The mathematics of the joint fit, each part against a slow and obvious twin."""

from dataclasses import replace

import numpy as np
import pytest

import imaging
from selfcal.io.difmap import parse_difmap, write_difmap
from selfcal.loop.sparse.model import render
from selfcal.sky.components import Components
from selfcal.sparse.averages import Averager, Averages, Samples
from selfcal.sparse.closures import closure_fit, closure_phases, triangles
from selfcal.sparse.errors import AmplitudePrior, BaselineErrors, Floor
from selfcal.sparse.joint import Fit, Linear
from selfcal.sparse.likeness import RESOLUTION, aligned, picture
from selfcal.sparse.sky import Gaussians, MaxEntImage
from selfcal.visibilities import SPEED_OF_LIGHT

ANTENNAS, INTERVALS, NOISE = 7, 12, 0.003
FIRST, SECOND = np.triu_indices(ANTENNAS, 1)
SKY = Gaussians(
    np.array([[-0.5, 0.1, 0, -2.5, 0.1, 0], [-1.2, 1.3, 0.7, -1.2, 0.5, -0.3], [-2, -0.8, 2, -0.7, 0, 0.4]])
)


def white(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def observed(seed=0, scatter=0.1, floor=0.0):
    """Give the true fit of data with random coverage."""
    rng = np.random.default_rng(seed)
    interval = np.repeat(np.arange(INTERVALS), len(FIRST))
    first, second = np.tile([FIRST, SECOND], INTERVALS)
    places = rng.uniform(-0.35, 0.35, (ANTENNAS, INTERVALS, 2))
    uv = places[first, interval] - places[second, interval]
    gain = rng.normal(0, scatter, (ANTENNAS, INTERVALS)) + 1j * rng.uniform(-3, 3, (ANTENNAS, INTERVALS))
    vis = SKY.predict(uv) * np.exp(gain[first, interval] + gain[second, interval].conj())
    vis = vis * (1 + floor * white(rng, len(uv))) + NOISE * white(rng, len(uv))
    data = Averages(vis, np.full(len(uv), NOISE**2), uv, interval, first, second, 1e4 * np.arange(INTERVALS), ANTENNAS)
    ones = np.ones(len(uv))
    exact = BaselineErrors.of(data, fitted=False)
    return Fit(data, SKY, gain, AmplitudePrior.of(0.1, ANTENNAS), Floor(1e-4, 1e-5), ones, ones < 0, exact)


@pytest.mark.parametrize("sky", [SKY, MaxEntImage.within(1.0, 1.0, lambda east, _: 2 + east)], ids=["free", "lattice"])
def test_derivatives_are_those_of_the_visibilities_and_the_prior(sky):
    uv, size = observed().data.uv, len(sky.stiffness())
    step = 1e-3 * np.random.default_rng(0).normal(size=size) / np.sqrt(sky.stiffness())
    ahead, behind = sky.moved(step), sky.moved(-step)
    np.testing.assert_allclose((ahead.predict(uv) - behind.predict(uv)) / 2, sky.derivatives(uv) @ step, atol=1e-6)
    assert (ahead.prior()[0] - behind.prior()[0]) / 4 == pytest.approx(sky.prior()[1] @ step, rel=1e-3)
    assert (ahead.total()[0] - behind.total()[0]) / 2 == pytest.approx(sky.total()[1] @ step, rel=1e-3)


def test_the_sky_is_the_same_as_components_pixels_and_a_difmap_model(tmp_path):
    uv, longest = observed().data.uv, 1e8
    where = np.pad(uv * longest, ((0, 0), (0, 1))), np.array([SPEED_OF_LIGHT])
    write_difmap(tmp_path / "a.mod", Components(SKY.flux, SKY.position / longest, SKY.axes() / [longest, longest, 1]))
    read = parse_difmap((tmp_path / "a.mod").read_text(), "a.mod")
    np.testing.assert_allclose(read.predict(*where, None)[:, 0], SKY.predict(uv), atol=1e-5)
    grid = imaging.Grid(128, 0.25 / longest)
    np.testing.assert_allclose(
        imaging.predict(grid, render(SKY, grid, longest), *where)[:, 0], SKY.predict(uv), atol=3e-4
    )


def test_a_fit_finds_the_sky_and_the_gains_from_afar():
    truth = observed()
    start = replace(truth, sky=SKY.moved(np.random.default_rng(1).normal(0, 0.15, 18)), gain=0 * truth.gain)
    fit = start.improved(40, 1e-3)
    assert Linear(fit).cost(fit) < Linear(truth).cost(truth)
    assert aligned(fit.sky, SKY)[1] > 0.9999
    assert (fit.gain - truth.gain).real.std() < 0.01


def test_leaving_one_out_to_first_order_agrees_with_fitting_again():
    fit = observed().improved(20, 1e-6)
    quick = Linear(fit).unseen()
    for index in (3, 100, 200):
        without = replace(fit, robust_weight=1.0 * (np.arange(len(fit.data)) != index)).improved(20, 1e-6)
        np.testing.assert_allclose(
            np.array(quick)[..., index], np.array(Linear(without).unseen())[..., index], 0.03, 0.02
        )


@pytest.mark.parametrize(("scatter", "floor"), [(0.02, 0.03), (0.2, 0.01)])
def test_the_floor_and_the_amplitude_prior_come_from_the_data(scatter, floor):
    fit = replace(observed(2, scatter, floor), floor=Floor(0.1, 1e-4))
    for _ in range(10):
        fit = fit.improved(3).reweighted(prior=True)
    assert fit.floor.share == pytest.approx(floor, rel=0.25)
    assert np.median(fit.scatter) == pytest.approx(scatter, rel=0.3)


def test_closure_figures_ignore_gains_and_see_a_wrong_sky():
    fit = observed(scatter=0.3)
    data = fit.data
    right = closure_fit(data, fit.model, data.variance)
    assert [right.phase, right.amplitude] == pytest.approx([1, 1], abs=0.15)
    assert vars(closure_fit(data, fit.model * fit.product, data.variance)) == pytest.approx(vars(right))
    assert min(vars(closure_fit(data, SKY[:2].predict(data.uv), data.variance)).values()) > 3


def test_the_closure_figure_of_three_antennas_is_that_of_their_triangle():
    fit = observed()
    data, model = fit.data[fit.data.antenna2 < 3], fit.model[fit.data.antenna2 < 3]
    ((antennas, sides),) = triangles(data)
    squares = closure_phases(data.vis / model, sides) ** 2 / (data.variance / np.abs(data.vis) ** 2)[sides].sum(axis=0)
    found = closure_fit(data, model, data.variance)
    assert (antennas, found.phase) == ((0, 1, 2), pytest.approx(np.sqrt(squares.mean())))
    assert np.isnan(found.amplitude)


def test_the_correlation_of_skies_is_that_of_their_pictures():
    moved, found = aligned(SKY[:2].shifted(np.array([3.0, -5.0]), 2.0), SKY)
    one, other = (picture(each, np.zeros(2), 6, 200, RESOLUTION).ravel() for each in (moved, SKY))
    assert found == pytest.approx(one @ other / np.linalg.norm(one) / np.linalg.norm(other), abs=1e-4)
    np.testing.assert_allclose(moved.position, SKY.position[:2], atol=0.01)


def test_averages_keep_amplitudes_and_closure_phases_under_arbitrary_phases():
    rng, truth, count = np.random.default_rng(0), observed(), 8
    sky, interval = truth.model.reshape(INTERVALS, -1), np.repeat(np.arange(INTERVALS), count)
    gain = np.exp(2j * np.pi * (rng.random((len(interval), 1, ANTENNAS)) + rng.random((3, ANTENNAS))))
    vis = sky[interval, None] * gain[..., FIRST] * gain[..., SECOND].conj() + 0.02 * white(
        rng, len(interval), 3, len(FIRST)
    )
    weight = 1.0 * (rng.random((len(interval), 1, ANTENNAS)) > 0.1)  # antennas come and go
    weight = np.broadcast_to(weight[..., FIRST] * weight[..., SECOND], vis.shape)
    uv = truth.data.uv.reshape(INTERVALS, -1, 2)[interval]
    averager = Averager(Samples(vis, weight, uv, np.ones(3), 30.0 * np.arange(len(vis)), interval, FIRST, SECOND))
    data = averager.averages
    assert np.sqrt(averager.noise) == pytest.approx(0.02, rel=0.1)
    assert np.std((np.abs(data.vis) - np.abs(truth.model)) / np.sqrt(data.variance)) == pytest.approx(1, abs=0.15)
    assert closure_fit(data, truth.model, data.variance).phase == pytest.approx(1, abs=0.15)
    assert averager.coherence < 0.3
