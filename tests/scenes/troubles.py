"""Gains, each a function from frequencies to (time, antenna, channel), and faults, which spoil a window in place."""

import numpy as np


def drift(rng, seconds, count, memory):
    """Give (time, count) series of unit variance that forget over `memory` seconds."""
    series = rng.normal(size=(len(seconds), count))
    for step, kept in enumerate(np.exp(-np.diff(seconds) / memory), 1):
        series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
    return series


def screen(rng, array, seconds, outer, wind, waves=400):
    """Give (time, antenna) phases of blown Kolmogorov turbulence, with unit rms on the longer half of the baselines."""
    centred = array.positions - array.positions.mean(axis=0)
    ground = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    number = 2 * np.pi / outer * 10 ** rng.uniform(0, 2, waves)
    vector = number * np.exp(2j * np.pi * rng.random(waves))
    blown = ground + wind * seconds[:, None, None] * np.array([0.8, 0.6])
    phase = np.cos(blown @ [vector.real, vector.imag] + rng.uniform(0, 7, waves)) @ number ** (-5 / 6)
    first, second = np.triu_indices(len(array), 1)
    length = np.linalg.norm(ground[first] - ground[second], axis=1)
    far = length > np.median(length)
    return (phase - phase.mean(axis=1, keepdims=True)) / (phase[:, first[far]] - phase[:, second[far]]).std()


def weather(rng, array, schedule, reference, degrees, amplitude, *, outer=6000.0, wind=8.0, power=1, delay=0.0):
    """A screen whose phase goes as a power of frequency, slow amplitudes, and slow delays of `delay` seconds rms."""
    phase = np.radians(degrees) * screen(rng, array, schedule.seconds, outer, wind)[..., None]
    size, lag = (drift(rng, schedule.seconds, len(array), 3000)[..., None] for _ in range(2))

    def gains(frequency):
        turns = delay * lag * (frequency - reference)
        return (1 + amplitude * size) * np.exp(1j * (phase * (frequency / reference) ** power + 2 * np.pi * turns))

    return gains


def times(gains, factor):
    """Multiply gains by a function of frequency, or by (time, antenna) values."""
    return lambda frequency: gains(frequency) * (factor(frequency) if callable(factor) else factor[..., None])


def displacement(array, schedule, east):
    """Gains that move the sky by some arcseconds."""
    u = array.uvw(schedule.seconds, 0.0)[..., 0]
    metres = (u - u.mean(axis=1, keepdims=True)) * east / 206_265
    return lambda frequency: np.exp(2j * np.pi * metres[..., None] * frequency / 3e8)


def white(rng, shape):
    """Complex noise for both correlations, of unit variance in each part."""
    return rng.standard_normal((*shape, 4), np.float32).view(np.complex64)


def bursts(rng, share=0.04, jansky=1.0):
    """Interference on half the baselines, in a share of the integrations and channels."""

    def spoil(data, rows, frequency):
        on = (rng.random((rows.step.max() + 1, len(frequency))) < share)[rows.step]
        on &= (rng.random(len(data)) < 0.5)[:, None]
        data += (jansky * on * rng.lognormal(1, 1, on.shape) * np.exp(2j * np.pi * rng.random(on.shape)))[..., None]

    return spoil


def dead(rng, antenna, steps, jansky):
    """An antenna that gives only noise for a range of integrations."""

    def spoil(data, rows, frequency):
        own = rows.of(antenna) & np.isin(rows.step, steps)
        data[own] = jansky * white(rng, (own.sum(), len(frequency)))

    return spoil


def noisier(rng, jansky, *, antenna=None, band=(0, np.inf)):
    """Noise that the weights do not know of, on one antenna or in a range of frequencies."""

    def spoil(data, rows, frequency):
        own = np.ones(len(data), bool) if antenna is None else rows.of(antenna)
        where = np.outer(own, (frequency >= band[0]) & (frequency <= band[1]))
        data[where] += jansky * white(rng, (where.sum(),))

    return spoil
