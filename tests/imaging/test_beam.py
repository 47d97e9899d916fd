import numpy as np
import pytest

import imaging

GRID = imaging.Grid(64, 1e-6)


def ellipse(major, minor, angle):
    """Built from pixel indices alone: north is +y and east is -x."""
    y, x = np.indices(GRID.shape) - 32
    along, across = y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)
    return 0.5 ** ((2 * along / major) ** 2 + (2 * across / minor) ** 2)


@pytest.mark.parametrize(("major", "minor", "angle"), [(8, 4, 0.5), (12, 2.5, -1.2), (2.2, 1.6, 0.3)])
def test_fit_and_restore_agree_with_a_known_ellipse(major, minor, angle):
    beam = imaging.fit_beam(7 * ellipse(major, minor, angle), GRID.pixel)
    assert [beam.major / GRID.pixel, beam.minor / GRID.pixel, beam.position_angle] == pytest.approx(
        [major, minor, angle]
    )
    model = np.zeros(GRID.shape)
    model[32, 32] = 3
    restored = imaging.restore(GRID, model, beam, np.ones(GRID.shape))
    np.testing.assert_allclose(restored, 3 * ellipse(major, minor, angle) + 1, atol=1e-6)


def test_high_sidelobes_stay_out_of_the_fit():
    main = ellipse(5, 4, 0)
    beam = imaging.fit_beam(main + 0.8 * (np.roll(main, 7, axis=1) + np.roll(main, -7, axis=1)), 1.0)
    assert beam.minor == pytest.approx(4, rel=0.1)


def test_one_fringe_gives_a_finite_beam():
    beam = imaging.fit_beam(np.cos((np.indices(GRID.shape)[0] - 32) * 2 * np.pi / 12), 1.0)
    assert beam.major == pytest.approx(16)
    assert beam.minor == pytest.approx(4, rel=0.1)


def test_restoring_does_not_wrap():
    model = np.zeros(GRID.shape)
    model[0, 0] = 1
    assert np.abs(imaging.restore(GRID, model, imaging.Beam(9e-6, 9e-6))[-5:]).max() < 1e-12


@pytest.mark.parametrize("tile", [16, 512])
def test_restoring_in_tiles_is_the_sum_of_beams(monkeypatch, tile):
    monkeypatch.setattr("imaging.beam.RESTORING_TILE", tile)
    grid, beam, rng = imaging.Grid(150, 1.0e-6), imaging.Beam(2.3e-6, 1.5e-6, 0.4), np.random.default_rng(0)
    model, (east, north) = np.zeros(grid.shape), grid.directions()
    model[:100] = rng.normal(size=(100, 150)) * (rng.random((100, 150)) < 0.01)
    expected = sum(model[y, x] * beam.evaluate(east - east[0, x], north - north[y, 0]) for y, x in np.argwhere(model))
    np.testing.assert_allclose(imaging.restore(grid, model, beam), expected, atol=1e-6)
