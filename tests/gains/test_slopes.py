"""The fit of delays, TECs and rates, against the truth and against direct sums."""

import numpy as np
import pytest

from selfcal.gains.slopes.fringes import phasors
from selfcal.gains.slopes.search import Search
from tests.gains.fringes import basis_of, delay_errors, fitted, noisy_fringes, recovery

BAND = 120e6 + 1e6 * np.arange(32)
TIMES = 2.0 * np.arange(12) - 11


def phases_of(rng, basis, values, constant=True):
    """Write out the phase of (problem, antenna, slope) values, as the manual gives it."""
    time, frequency = (each.ravel() for each in np.meshgrid(basis.elapsed, basis.frequency, indexing="ij"))
    unit = {"delay": 2 * np.pi * frequency, "tec": -8.44797245e9 / frequency, "rate": 2 * np.pi * frequency * time}
    phase = np.column_stack([unit[name] for name in basis.names]) @ values.swapaxes(1, 2)
    return phase + constant * rng.uniform(0, 7, (len(values), 1, values.shape[1]))


def relative(values):
    return values - values[:, :1]


def test_the_kernels_agree_with_direct_sums():
    rng, basis = np.random.default_rng(0), basis_of(["delay", "tec"], BAND[:5])
    fringes, values = noisy_fringes(rng, np.zeros((2, 5, 4)), 10), rng.normal(size=(2, 4, 3))
    gains, graph = np.exp(1j * basis.design @ values.swapaxes(1, 2)), fringes.graph
    turned = fringes.coherence * graph.product(gains).conj()
    np.testing.assert_allclose(fringes.moments(values, basis.design, basis.design), basis.design.T @ turned, atol=1e-6)
    matrix = np.zeros((2, 5, 4, 4), complex)
    matrix[..., graph.antenna1, graph.antenna2] = fringes.coherence
    direct = np.einsum("psij,psj->psi", matrix + matrix.swapaxes(2, 3).conj(), gains)
    np.testing.assert_allclose(fringes.stack(phasors(values, basis.design)), direct, atol=1e-6)


def test_the_search_is_the_direct_transform_and_has_an_adjoint():
    rng, basis = np.random.default_rng(1), basis_of(["delay", "tec"], BAND[::-1])
    search, spectrum = Search(basis), rng.normal(size=(1, 32, 2)) @ [1, 1j]
    sums = search.transform(spectrum)
    np.testing.assert_allclose(
        abs(sums), abs(spectrum @ np.exp(-1j * basis.design[:, 1:] @ search.trials.T)), atol=1e-4
    )
    other = rng.normal(size=(*sums.shape, 2)) @ [1, 1j]
    assert np.vdot(other, sums) == pytest.approx(np.vdot(search.spread(other), spectrum), rel=1e-4)


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        (["delay"], [200e-9]),
        (["tec"], [0.4]),
        (["delay", "tec"], [80e-9, 0.3]),
        (["rate"], [4e-10]),
        (["delay", "rate"], [200e-9, 4e-10]),
    ],
)
def test_slopes_of_many_turns_are_found_within_their_errors(names, sizes):
    rng, basis = np.random.default_rng(2), basis_of(names, BAND, elapsed=TIMES if "rate" in names else (0.0,))
    true = rng.uniform(-1, 1, (8, 7, len(names))) * sizes
    fit = fitted(noisy_fringes(rng, phases_of(rng, basis, true), 40), basis)
    apart = fit.value - true
    sigmas = (apart - apart.mean(axis=1, keepdims=True)) / fit.error
    assert 0.6 < np.sqrt(np.mean(sigmas**2)) < 1.2
    assert np.median(fit.snr) == pytest.approx(40, rel=0.1)


def test_a_dead_antenna_on_the_tree_misleads_no_other():
    rng, basis = np.random.default_rng(3), basis_of(["delay"], BAND)
    true = rng.uniform(-2e-7, 2e-7, (10, 8, 1))
    fit = fitted(noisy_fringes(rng, phases_of(rng, basis, true), 40 * (np.triu_indices(8, 1)[0] > 0)), basis)
    np.testing.assert_allclose(relative(fit.value[:, 1:]), relative(true[:, 1:]), atol=3e-9)
    assert fit.snr[:, 0].max() < 5


@pytest.mark.parametrize(("name", "size"), [("delay", 3e-8), ("tec", 0.2)])
def test_a_pure_term_takes_its_precision_from_the_phase(name, size):
    rng, basis = np.random.default_rng(4), basis_of([name], BAND)
    true = rng.uniform(-size, size, (10, 8, 1))
    fringes = noisy_fringes(rng, phases_of(rng, basis, true, constant=False), 40)
    free, pure = (relative(fitted(fringes, basis, pure=pure).value - true).std() for pure in (False, True))
    assert pure < free / 10


def test_the_margin_of_the_wraps_between_windows_says_when_they_can_be_wrong():
    rng, basis = np.random.default_rng(5), basis_of(["delay"], np.add.outer([1e9, 1.1e9], 1e6 * np.arange(8)))
    true = rng.uniform(-1e-7, 1e-7, (40, 8, 1))
    for snr, safe in ((12, False), (120, True)):
        fit = fitted(noisy_fringes(rng, phases_of(rng, basis, true), snr), basis)
        wrong = np.abs(delay_errors(fit.value[..., 0], true[..., 0], 1e6)) > 5e-9
        expected = (snr * 2 * np.pi * np.std(np.arange(8) * 1e6) / 1e8) ** 2  # the next wrap, seen within a window
        assert np.median(fit.margin) == pytest.approx(expected, rel=0.2) if safe else np.median(fit.margin) < 4
        assert wrong.any() != safe
        assert not wrong[fit.margin > 16].any()
    assert np.isnan(fitted(noisy_fringes(rng, np.zeros((1, 32, 4)), 50), basis_of(["delay"], BAND)).margin).all()


@pytest.mark.parametrize(
    ("antennas", "trials"), [(10, 100), *(pytest.param(n, 400, marks=pytest.mark.study) for n in (6, 10, 18, 27))]
)
def test_any_delay_is_found_at_an_antenna_snr_of_7(antennas, trials):
    rng, basis = np.random.default_rng(antennas), basis_of(["delay"], 1e9 + 1e6 * np.arange(64))
    true = rng.uniform(-0.5e-6, 0.5e-6, (trials, antennas, 1))
    fit = fitted(noisy_fringes(rng, phases_of(rng, basis, true), 7), basis, weak=True)
    share, whole, scatter = recovery(delay_errors(fit.value[..., 0], true[..., 0], 1e6), basis.frequency, 7)
    print(f"{antennas} antennas: {share:.2%} of delays, all in {whole:.1%} of trials, scatter {scatter:.2f}")
    assert share >= 0.99
    assert scatter < 1.2
