import copy

import numpy as np
import pytest
from scipy.linalg import block_diag

from selfcal.ambiguity.network import BaselineSolver, QualityControl, reduce_differences
from selfcal.errors import DataError
from tests.ambiguity.network.cases import batch

WAVELENGTHS = np.array([0.190294, 0.244210])
SATELLITES = np.arange(1, 11)
AZIMUTH, ELEVATION = np.radians(36 * (SATELLITES - 1)), np.radians(15 + 20 * ((SATELLITES - 1) % 4))
DIRECTIONS = -np.column_stack(
    [np.cos(ELEVATION) * np.sin(AZIMUTH), np.cos(ELEVATION) * np.cos(AZIMUTH), np.sin(ELEVATION)]
)
SLIPS = {(6, 1): 2, (9, 1): 1, (1, 0): -1}
ZEROS = np.zeros((10, 2))


def slipped():
    cycles = ZEROS.copy()
    for (satellite, band), slip in SLIPS.items():
        cycles[satellite - 1, band] = slip
    return cycles


def measure(rng, cycles=ZEROS, position=(0, 0, 0)):
    """Phases and codes with noise and random clocks."""
    ranges = (DIRECTIONS @ position)[:, None] + rng.uniform(-1e3, 1e3, (2, 1, 2))
    phases, codes = ranges + np.sqrt(2) * rng.normal(size=(2, 10, 2)) * np.array([0.003, 0.55])[:, None, None]
    return phases + cycles * WAVELENGTHS, codes


def settled(rng, cycles=ZEROS, epochs=5, **options):
    solver = BaselineSolver(WAVELENGTHS, **options)
    for _ in range(epochs):
        solver.update(SATELLITES, DIRECTIONS, *measure(rng, cycles))
    return solver


def test_reduction():
    """Vector T8."""
    reduced = reduce_differences([1, 2, 4, 8], 0.5**2 * np.array([2, 2, 4, 8]))
    np.testing.assert_allclose(reduced, [-2.1856, -0.7714, 1.4545, 3.8569], atol=5e-5)
    assert reduced @ reduced == pytest.approx(246 / 11)


def test_reduction_weighs_like_double_differences():
    root = np.random.default_rng(0).normal(size=(5, 8))
    covariance, double = root @ root.T, np.column_stack([-np.ones(4), np.eye(4)])
    reduction = reduce_differences(np.eye(5), covariance)
    np.testing.assert_allclose(
        reduction.T @ reduction, double.T @ np.linalg.solve(double @ covariance @ double.T, double)
    )


def test_float_solution_equals_that_of_double_differences():
    rng, factors = np.random.default_rng(1), 2 / np.sin(ELEVATION[::-1].clip(0.5))
    factors[0] = 2  # the most precise satellite is the reference
    solver, double = BaselineSolver(WAVELENGTHS, validation=None), np.column_stack([-np.ones(9), np.eye(9)])
    root = np.linalg.cholesky(double * factors @ double.T)
    whiten = np.linalg.inv(block_diag(*(sigma * root for sigma in (0.003, 0.003, 0.55, 0.55))))
    geometry, cycles, data = np.tile(double @ DIRECTIONS, (4, 1)), rng.integers(-50, 50, (10, 2)), []
    shared = np.vstack([np.diag(np.repeat(WAVELENGTHS, 9)), np.zeros((18, 18))])
    for _ in range(3):
        phases, codes = measure(rng, cycles, rng.normal(size=3))
        now = solver.update(SATELLITES, DIRECTIONS, phases, codes, variance_factors=factors)
        data.append(whiten @ (double @ np.hstack([phases, codes])).T.ravel())
    design = np.hstack([block_diag(*[whiten @ geometry] * 3), np.tile(whiten @ shared, (3, 1))])
    values, covariance, rss = batch(design, np.concatenate(data))
    np.testing.assert_allclose(now.position.values, values[6:9], atol=1e-7)
    np.testing.assert_allclose(now.position.covariance, covariance[6:9, 6:9], atol=1e-9)
    np.testing.assert_allclose(now.ambiguities[1:].T.ravel(), values[9:], atol=1e-6)
    assert (solver.state.rss, solver.state.redundancy) == (pytest.approx(rss), 3 * 36 - 27)


@pytest.mark.parametrize("kappa", [0, 1])
def test_injected_slips(kappa):
    """Vector T9."""
    solver = BaselineSolver(WAVELENGTHS, validation=None, quality=QualityControl(threshold=3, kappa=kappa))
    for _ in range(20):
        solver.update(SATELLITES, DIRECTIONS, ZEROS, ZEROS)
    now = solver.update(SATELLITES, DIRECTIONS, slipped() * WAVELENGTHS, ZEROS)
    assert [((found.satellite, found.band), found.slip) for found in now.outliers] == list(SLIPS.items())
    np.testing.assert_allclose([found.bias for found in now.outliers], [0.4884, 0.2442, -0.1903], atol=5e-5)
    np.testing.assert_allclose(now.peaks, [74.95, 36.99, 30.00, 0], atol=5e-3)
    after = solver.update(SATELLITES, DIRECTIONS, slipped() * WAVELENGTHS, ZEROS)
    assert after.peaks == pytest.approx([0], abs=1e-9)
    np.testing.assert_allclose([*after.position.values, *after.ambiguities.flat], 0, atol=1e-9)


@pytest.mark.parametrize("kappa", [0, 1])
@pytest.mark.parametrize("trials", [5, pytest.param(200, marks=pytest.mark.study)])
def test_injected_slips_in_noise(kappa, trials):
    rng = np.random.default_rng(kappa)
    for _ in range(trials):
        solver = settled(rng, epochs=20, validation=None, quality=QualityControl(threshold=3, kappa=kappa))
        now = solver.update(SATELLITES, DIRECTIONS, *measure(rng, slipped()))
        assert {(found.satellite, found.band): found.slip for found in now.outliers if found.slip} == SLIPS


def test_large_ambiguities_are_fixed_and_the_position_follows():
    rng = np.random.default_rng(2)
    cycles = rng.integers(-13_000_000, 13_000_000, (10, 2))
    solver = settled(rng, cycles)
    now = solver.update(SATELLITES, DIRECTIONS, *measure(rng, cycles, (3, -20, 0.5)))
    assert now.fixed.all()
    assert np.array_equal(now.ambiguities, cycles - cycles[0])
    assert (np.abs(now.position.values - (3, -20, 0.5)) < 4 * now.position.sigmas).all()
    assert now.position.sigmas.max() < 0.005


def test_the_state_is_kept_when_the_reference_satellite_sets():
    rng = np.random.default_rng(3)
    cycles = rng.integers(-99, 99, (10, 2))
    solver = settled(rng, cycles, validation=None)
    phases, codes = measure(rng, cycles)
    now = solver.update(SATELLITES[1:], DIRECTIONS[1:], phases[1:], codes[1:])
    assert len(solver.state.variables) == 18
    assert not now.fixed.any()
    assert (np.abs(now.ambiguities - (cycles - cycles[0])[1:]) < 5 * solver.state.estimate.sigmas.reshape(9, 2)).all()


@pytest.mark.parametrize("bands", [1, 2])
def test_satellites_rise_set_and_lose_lock(bands):
    rng, fixed = np.random.default_rng(4), 0
    solver, cycles = BaselineSolver(WAVELENGTHS[:bands], patience=5), rng.integers(-999, 999, (10, 2))
    for epoch in range(150):
        hidden, lost = epoch // 10 % 10, rng.random((10, 2)) < 0.01
        lost[hidden] = True
        cycles[lost] = rng.integers(-999, 999, lost.sum())
        position = rng.normal(size=3)
        phases, codes = measure(rng, cycles, position)
        phases[hidden], codes[hidden], codes[rng.integers(10), 0] = np.nan, np.nan, np.nan
        now = solver.update(SATELLITES, DIRECTIONS, phases[:, :bands], codes[:, :bands], lost_lock=lost[:, :bands])
        assert not now.outliers
        assert (np.abs(now.position.values - position) < 5 * now.position.sigmas).all()
        assert all(np.unique((now.ambiguities - cycles[:, :bands])[now.fixed[:, b], b]).size <= 1 for b in range(bands))
        fixed += now.position.sigmas.max() < 0.02
    assert fixed > (140 if bands == 2 else 60)


def test_a_code_outlier_counts_for_one_epoch_only():
    rng = np.random.default_rng(5)
    solver, (phases, codes) = settled(rng), measure(rng)
    without = copy.deepcopy(solver).update(SATELLITES, DIRECTIONS, phases, np.where(slipped() == 2, np.nan, codes))
    now = solver.update(SATELLITES, DIRECTIONS, phases, codes + 12 * (slipped() == 2))
    (found,) = now.outliers
    assert (found.observable, found.satellite, found.band, found.slip) == ("code", 6, 1, 0)
    assert abs(found.bias - 12) < 4 * found.sigma < 4
    np.testing.assert_allclose(now.position.values, without.position.values, atol=1e-9)
    assert not solver.update(SATELLITES, DIRECTIONS, *measure(rng)).outliers


def test_half_a_cycle_is_no_slip_and_earns_a_new_ambiguity():
    rng = np.random.default_rng(6)
    solver = settled(rng)
    results = [solver.update(SATELLITES, DIRECTIONS, *measure(rng, 0.5 * (slipped() == 2))) for _ in range(4)]
    assert [[found.slip for found in now.outliers] for now in results] == [[0], [0], [], []]
    assert [now.renewed for now in results] == [(), (), ((6, 1, 7),), ()]
    assert np.array_equal(~results[-1].fixed, slipped() == 2)
    assert results[-1].ambiguities[5, 1] == pytest.approx(0.5, abs=0.08)
    assert max(np.abs(now.position.values).max() for now in results) < 0.02


def test_a_slip_that_cannot_be_told_from_another_is_not_repaired():
    """Five satellites on one band leave one degree of freedom: a slip shows, but any phase could have it."""
    solver, zeros, five = BaselineSolver(WAVELENGTHS[0]), np.zeros(5), [0, 2, 4, 7, 8]
    now = solver.update(range(5), DIRECTIONS[five], zeros, zeros, variance_factors=1e-4)  # precise enough to fix
    assert now.fixed.all()
    for signal in range(5):
        now = copy.deepcopy(solver).update(range(5), DIRECTIONS[five], 2 * WAVELENGTHS[0] * np.eye(5)[signal], zeros)
        assert (signal, 0, 1) in now.renewed
        assert not now.outliers
        np.testing.assert_allclose(now.position.values, 0, atol=1e-9)


def test_several_odd_fractions_restart_the_solution():
    rng = np.random.default_rng(9)
    now = settled(rng).update(SATELLITES, DIRECTIONS, *measure(rng, 1.35 * slipped()))
    assert (now.restarted, len(now.renewed), now.outliers) == (True, 20, ())


def test_a_gross_jump_restarts_the_solution():
    rng = np.random.default_rng(7)
    solver, cycles = settled(rng), rng.integers(-999, 999, (10, 2))
    results = [solver.update(SATELLITES, DIRECTIONS, *measure(rng, cycles)) for _ in range(5)]
    assert [now.restarted for now in results] == [True] + [False] * 4
    assert np.array_equal(results[-1].ambiguities, cycles - cycles[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"directions": DIRECTIONS * (1, 1, 0) + (0, 0, 0.3)}, "do not determine position z"),
        (
            {"phases": np.pad(ZEROS[:3], ((0, 7), (0, 0)), constant_values=np.nan), "codes": ZEROS + np.nan},
            "position z",
        ),
        ({"phases": ZEROS + np.nan, "codes": ZEROS + np.nan}, "do not determine position x"),
        ({"satellites": [1] * 10}, "satellite 1 is listed twice"),
        ({"directions": DIRECTIONS.T}, "3 components"),
        ({"phases": ZEROS[:, 0]}, "10 satellites and 2 bands"),
        ({"codes": ZEROS + np.inf}, "codes is not finite"),
        ({"variance_factors": -1}, "positive"),
        ({"lost_lock": [True]}, "lost_lock"),
    ],
)
def test_a_bad_epoch_is_named_and_changes_nothing(change, message):
    rng = np.random.default_rng(8)
    solver, (phases, codes) = settled(rng, epochs=2, validation=None), measure(rng, slipped())
    untouched, good = (
        copy.deepcopy(solver),
        {"satellites": SATELLITES, "directions": DIRECTIONS, "phases": phases, "codes": codes},
    )
    with pytest.raises(DataError, match=message):
        solver.update(**{**good, **change})
    now, expected = solver.update(**good), untouched.update(**good)
    assert (now.epoch, now.outliers) == (2, expected.outliers)
    assert np.array_equal(now.ambiguities, expected.ambiguities)
