from collections import Counter

import numpy as np
import pytest

import imaging
from tests.imaging.scenes import C, tracks

UVW, FREQUENCY = tracks(8, 20), np.array([5.2e9, 5e9])
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, (len(UVW), 2))
GRID = imaging.choose_grid(np.hypot(*UVW.T[:2]).max() * FREQUENCY.max() / C, size=64)


def by_hand(robust):
    cells = np.rint(UVW[:, None, :2] * FREQUENCY[:, None] / C * GRID.width).astype(int).reshape(-1, 2)
    density = Counter()
    for (u, v), weight in zip(cells, WEIGHT.ravel(), strict=True):
        density[u, v] += weight
        density[-u, -v] += weight
    local = np.array([density[u, v] for u, v in cells]).reshape(WEIGHT.shape)
    if robust is None:
        return WEIGHT / local
    values = np.array(list(density.values()))
    return WEIGHT / (1 + local * (5 * 10.0**-robust) ** 2 * values.sum() / (values**2).sum())


@pytest.mark.parametrize("scale", [1e-13, 1, 1e9])
@pytest.mark.parametrize("robust", [None, -1, 0, 2])
def test_weights_follow_briggs_formula_at_any_scale(robust, scale):
    weighting = imaging.Weighting(scheme="uniform") if robust is None else imaging.Weighting(robust=robust)
    ours, expected = weighting.apply(GRID, UVW, FREQUENCY, WEIGHT * scale), by_hand(robust)
    np.testing.assert_allclose(ours / ours.sum(), expected / expected.sum(), rtol=1e-5)


def test_blocks_give_the_weights_of_the_whole():
    weighting, halves = imaging.Weighting(), np.s_[:100, 100:]
    factors = weighting.cell_factors(sum(imaging.weight_density(GRID, UVW[s], FREQUENCY, WEIGHT[s]) for s in halves))
    parts = np.concatenate([weighting.apply(GRID, UVW[s], FREQUENCY, WEIGHT[s], factors) for s in halves])
    np.testing.assert_allclose(parts, weighting.apply(GRID, UVW, FREQUENCY, WEIGHT), rtol=1e-6)


def test_natural_weights_drop_only_what_the_pixels_cannot_hold():
    natural = imaging.Weighting(scheme="natural")
    assert np.array_equal(natural.apply(GRID, UVW, FREQUENCY, WEIGHT), WEIGHT.astype(np.float32))
    coarse = imaging.Grid(64, 5 * GRID.pixel)
    inside = np.outer(np.abs(UVW[:, :2]).max(axis=1), FREQUENCY / C) < 0.5 / coarse.pixel
    assert 0 < inside.mean() < 1
    assert np.array_equal(natural.apply(coarse, UVW, FREQUENCY, WEIGHT) > 0, inside)


def test_a_taper_on_filled_coverage_is_the_beam():
    u, v = np.meshgrid(*[np.linspace(-0.45, 0.45, 61) / GRID.pixel] * 2)
    uvw, frequency = np.stack([u.ravel(), v.ravel(), 0 * u.ravel()], axis=1), np.array([C])
    weight = imaging.Weighting(scheme="natural", taper=7 * GRID.pixel).apply(GRID, uvw, frequency, np.ones((u.size, 1)))
    beam = imaging.fit_beam(imaging.grid_psf(GRID, uvw, frequency, weight), GRID.pixel)
    assert [beam.major, beam.minor] == pytest.approx([7 * GRID.pixel] * 2, rel=1e-3)


@pytest.mark.parametrize("options", [{"scheme": "robust"}, {"robust": np.nan}, {"robust": 40}, {"taper": -1.0}])
def test_wrong_options_are_refused(options):
    with pytest.raises(imaging.ImagingError):
        imaging.Weighting(**options)
