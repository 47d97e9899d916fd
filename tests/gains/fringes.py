"""Fringes of known slopes in white noise, with no file."""

import numpy as np

from selfcal.gains.amplitudes import Incidence
from selfcal.gains.slopes.basis import Basis
from selfcal.gains.slopes.fit import fit_fringes
from selfcal.gains.slopes.fringes import Fringes
from selfcal.gains.slopes.search import Search


def basis_of(names, frequency, width=1e6, elapsed=(0.0,)):
    frequency = np.ravel(frequency).astype(float)
    return Basis(tuple(names), frequency, np.full(len(frequency), width), np.array(elapsed))


def noisy_fringes(rng, phase, snr):
    """`phase` is (problem, sample, antenna), and `snr` that of an antenna over all its baselines and samples.

    `snr` may differ between the baselines.
    """
    _, samples, antennas = phase.shape
    graph = Incidence(*np.triu_indices(antennas, 1), antennas)
    values = graph.product(np.exp(1j * phase)) * snr / np.sqrt((antennas - 1) * samples)
    values += rng.normal(size=(*values.shape, 2)) @ [1, 1j]
    ones = np.ones(values.shape)
    return Fringes.of(graph, np.stack([values.real, values.imag, ones, np.abs(values) ** 2, ones, 0 * ones], axis=-1))


def fitted(fringes, basis, **options):
    return fit_fringes(fringes, basis, Search(basis), **options)


def delay_errors(found, true, spacing):
    """Give each antenna's error about the array's median, with delays a whole turn per channel apart taken as one."""
    turns = np.exp(2j * np.pi * (found - true) * spacing)
    error = np.angle(turns * turns.sum(axis=-1, keepdims=True).conj()) / (2 * np.pi * spacing)
    return error - np.median(error, axis=-1, keepdims=True)


def recovery(errors, frequency, snr):
    """Give the share of delays on the main lobe, that of trials with all there, and the scatter over the bound."""
    each = np.abs(errors) < 1 / np.ptp(frequency)
    right = each.all(axis=-1)
    antennas = errors.shape[-1]
    bound = np.sqrt((antennas - 1) / antennas) / (2 * np.pi * np.std(frequency) * snr)
    scatter = np.sqrt(errors[right].var(axis=-1, ddof=1).mean()) / bound if right.any() else np.nan
    return each.mean(), right.mean(), scatter
