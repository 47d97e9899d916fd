"""Antenna gains and flag patterns to corrupt a simulated observation with."""

from __future__ import annotations

import math

import numpy as np

PHASES = ("none", "uniform", "walk", "gentle")
GENTLE_RMS = math.radians(20)
AMPLITUDE_DRIFT = 10.0
"""Amplitudes change this many times more slowly than phases."""


def draw_phases(kind: str, steps: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Draw (time, antenna, hand) phases in radians. `steps` are the gaps between times, in coherence times.

    A "walk" starts anywhere on the circle and moves by 1 radian rms in one coherence time. "gentle" phases stay
    near zero, and forget their past in one coherence time.
    """
    full = (len(steps) + 1, *shape)
    if kind == "uniform":
        return rng.uniform(-np.pi, np.pi, full)
    if kind == "walk":
        start = rng.uniform(-np.pi, np.pi, (1, *shape))
        moves = np.sqrt(steps)[:, None, None] * rng.standard_normal((len(steps), *shape))
        return np.concatenate([start, moves]).cumsum(axis=0)
    if kind == "gentle":
        return GENTLE_RMS * _drift(steps, shape, rng)
    return np.zeros(full)


def draw_amplitudes(error: float, steps: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Draw slowly drifting (time, antenna, hand) amplitudes whose logarithms have rms `error`.

    Their geometric mean over the antennas is 1 at every time, since self-calibration cannot recover the flux scale.
    """
    logarithm = _drift(steps / AMPLITUDE_DRIFT, shape, rng)
    logarithm -= logarithm.mean(axis=1, keepdims=True)
    return np.exp(error * logarithm / np.sqrt(np.mean(logarithm**2)))


def _drift(steps: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """A stationary Gaussian process of unit variance, with correlation exp(-step) from each time to the next."""
    values = rng.standard_normal((len(steps) + 1, *shape))
    for index, memory in enumerate(np.exp(-steps)):
        values[index + 1] = memory * values[index] + math.sqrt(1 - memory**2) * values[index + 1]
    return values


def ring_flags(antenna1: np.ndarray, antenna2: np.ndarray, neighbours: int, rng: np.random.Generator) -> np.ndarray:
    """Seat the antennas on a ring in random order, and flag all baselines but those to `neighbours` on each side."""
    count = int(antenna2.max()) + 1
    seat = rng.permutation(count)
    apart = np.abs(seat[antenna1] - seat[antenna2])
    return np.minimum(apart, count - apart) > neighbours
