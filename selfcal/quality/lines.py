"""Channels whose signal departs from the continuum for most of the time: lines, or steady interference.

The spectrum is the mean power over baselines less the noise, so it needs no calibration and finds a line anywhere in
the field. Its median over time ignores bursts.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from imaging.noise import SIGMA_PER_MAD
from selfcal.quality.noise import SIGNIFICANT
from selfcal.quality.statistics import Statistics
from selfcal.quality.table import Table, ratio

FEWEST_CHANNELS = 8  # to tell a line from a slope. Narrower windows are searched together.
RIPPLE = 0.2  # of the continuum's power: what errors of 10% in the bandpass can make
STEPS = 1.0  # the same between windows, whose amplitudes are calibrated apart, and in residuals
MODEL_RIPPLE = 0.003  # of the model's power: a line in the residuals has over 5% of the continuum's amplitude
WING = 2.5  # sigma: a line goes on for as long as its channels depart by this much...
MARGIN = 0.25  # ...and for this share of its width on each side, where its wings are under the noise
CONTINUUM_SHARE = 0.55  # of the channels, which the first fit follows
MOST_LINES = 0.7  # a window with more than this share in lines has no continuum to tell them from


@dataclass(eq=False)
class Lines:
    """For each group with any, a mask of its channels, and the sum of their weights times their departure in power.

    `flux` is that sum over all groups, but of the departure in amplitude. `brightest` has the highest of the terms of
    `power`, with its group and channel.
    """

    channels: dict[int, np.ndarray] = field(default_factory=dict)
    power: dict[int, float] = field(default_factory=dict)
    flux: float = 0.0
    brightest: tuple[float, int, int] = (0.0, -1, -1)


def find_lines(statistics: Statistics) -> Lines:
    """Search each group's spectrum."""
    searches: dict[tuple[int, int], list[int]] = defaultdict(list)
    for group in sorted(statistics.spectra):
        alone = len(statistics.frequencies[group]) >= FEWEST_CHANNELS
        searches[group // statistics.bins.windows, group if alone else -1].append(group)
    found, sums = Lines(), statistics.cells.by("group")
    for groups in searches.values():
        frequency = np.concatenate([statistics.frequencies[group] for group in groups])
        spectrum = np.concatenate([_spectrum(statistics.spectra[group]) for group in groups], axis=1)
        own = np.isin(sums["group"], groups)
        model = float(ratio(sums["model"][own].sum(), sums["weight"][own].sum()))
        order, excess = np.argsort(frequency), np.full(len(frequency), np.nan)
        tolerance = RIPPLE if len(groups) == 1 and not model else STEPS
        excess[order] = _departures(frequency[order], spectrum[:, order], tolerance, MODEL_RIPPLE * model)
        ends = np.cumsum([len(statistics.frequencies[group]) for group in groups])
        for group, part in zip(groups, np.split(excess, ends[:-1]), strict=True):
            weights, inside = statistics.weights[group], np.isfinite(part)
            if 0 < np.count_nonzero(inside & (weights > 0)) <= MOST_LINES * np.count_nonzero(weights):
                found.channels[group], found.power[group] = inside, float(np.nansum(np.abs(part) * weights))
                power = np.nan_to_num(part) * weights
                found.brightest = max(found.brightest, (float(power.max()), group, int(power.argmax())))
                found.flux += float(np.nansum(np.sqrt(np.abs(part)) * weights))
    return found


def channel_text(masks: dict[int, np.ndarray], average: int = 1) -> str:
    """Write the marked channels of some windows in CASA's syntax. Each stands for `average` channels of the file."""
    texts = []
    for window, mask in sorted(masks.items()):
        runs = (f"{a}~{b - 1}" if b > a + 1 else str(a) for a, b in _runs(mask) * average)
        texts.append(f"{window}:{';'.join(runs)}")
    return ",".join(texts)


def _runs(mask: np.ndarray) -> np.ndarray:
    """Give the start and stop of each run of marks."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _spectrum(spectra: Table) -> np.ndarray:
    """Give each channel's power of signal, its standard error, and the part of that which is due to noise.

    They are NaN where there are too few data.
    """
    count, weight = spectra["count"], spectra["weight"]
    total = ratio(spectra["power"], weight, np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # channels without data
        noises = [2 * ratio(spectra[f"{name}_sum"], spectra[f"{name}_count"], np.nan) for name in ("hands", "times")]
        typical = np.stack([np.nanmedian(noise, axis=0) for noise in noises])
        noise = np.where(np.nan_to_num(typical[0], nan=np.inf) > 1.3 * typical[1], noises[1], noises[0])
        noise = np.nan_to_num(np.where(np.isfinite(noise), noise, np.fmin(*typical))) * ratio(count, weight)
        signal = total - noise
        signal -= np.nanmedian(signal - np.nanmedian(signal, axis=0), axis=1, keepdims=True)
        middle, times = np.nanmedian(signal, axis=0), np.isfinite(signal).sum(axis=0)
        scatter = SIGMA_PER_MAD * np.nanmedian(np.abs(signal - middle), axis=0)
        least = np.nanmedian(np.fmin(noise, total), axis=0) / np.sqrt(ratio(count.sum(axis=0), times, np.nan))
    of_median = np.sqrt(np.pi / 2 / np.maximum(times, 1))
    thin = count.sum(axis=0) < 0.5 * np.quantile(count.sum(axis=0), 0.75)  # its few baselines see another flux
    return np.where(thin, np.nan, [middle, np.fmax(scatter, least) * of_median, least * of_median])


def _departures(frequency: np.ndarray, spectrum: np.ndarray, share: float, least: float) -> np.ndarray:
    """Give the signal less the continuum in the channels of lines, and NaN in the others."""
    signal, error, of_noise = spectrum
    known, result = np.isfinite(signal + error), np.full(len(signal), np.nan)
    if known.sum() < FEWEST_CHANNELS or not np.ptp(frequency[known]):
        return result
    continuum, scatter = _continuum(frequency[known], signal[known], error[known])
    excess, sigma, bar = np.zeros((3, len(signal)))
    excess[known], sigma[known] = signal[known] - continuum, np.hypot(scatter, np.median(error[known]))
    bar[known] = np.maximum(share * np.abs(continuum), least)
    # A line's own scatter in time is no error: it is the sky's, seen by baselines that turn.
    core = np.abs(excess) > np.maximum.reduce([bar, SIGNIFICANT * sigma, SIGNIFICANT * np.nan_to_num(of_noise)])
    wide = np.abs(excess) > np.maximum(bar / 2, WING * sigma)
    first, last = np.flatnonzero(known)[[0, -1]]
    for start, stop in _runs(wide):
        emission, at_edge = excess[start:stop].sum() > 0, start == first or stop == last + 1
        # A band's edge rolls off, and it is where phase slopes leave their residuals.
        if core[start:stop].any() and (emission and not at_edge if least else emission or not at_edge):
            room = max(MOST_LINES * known.sum() - (stop - start), 0) // 2
            margin = int(min(np.ceil(MARGIN * (stop - start)), room))
            inside = slice(max(start - margin, 0), stop + margin)
            result[inside] = excess[inside]
    return result


def _continuum(frequency: np.ndarray, signal: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit a smooth curve by least trimmed squares. Give it, and the scatter about it that the errors do not explain."""
    x = np.log(frequency / frequency.min()) / np.log(frequency.max() / frequency.min())
    if floor := _under_a_wide_line(x, signal, float(np.median(error))):
        return floor
    positive = (signal > SIGNIFICANT * np.median(error)).all()
    values = np.log(signal) if positive else signal
    count, slope = int(np.ceil(CONTINUUM_SHARE * len(x))), np.median(np.diff(values) / np.maximum(np.diff(x), 1e-9))
    fits = []
    for fit in (np.full(len(x), np.quantile(values, 0.3)), slope * x + np.median(values - slope * x)):
        for degree in (1, 1, 1 + positive, 1 + positive):
            near = np.argsort(np.abs(values - fit))[:count]
            fit = _polynomial(x, values, near, degree)
        fits.append((np.sort(np.abs(values - fit))[count - 1], fit))
    curve = min(fits, key=lambda each: each[0])[1]
    for _ in range(3):
        curve = np.exp(curve) if positive else curve
        scatter = SIGMA_PER_MAD * float(np.median(np.abs(signal - curve)))
        bar = np.maximum(3 * max(scatter, float(np.median(error))), RIPPLE / 2 * np.abs(curve))
        curve = _polynomial(x, values, np.abs(signal - curve) <= bar, 2 + (len(x) >= 4 * FEWEST_CHANNELS))
    return np.exp(curve) if positive else curve, float(np.sqrt(max(scatter**2 - np.median(error) ** 2, 0)))


def _under_a_wide_line(x: np.ndarray, signal: np.ndarray, error: float) -> tuple[np.ndarray, float] | None:
    """Give the continuum and its scatter, if it shows only as a straight floor on both sides of most of the channels.

    The edges of a band that rolls off are no straight floor.
    """
    floor, count = np.full(len(x), np.quantile(signal, (1 - MOST_LINES) / 2)), int(np.ceil((1 - MOST_LINES) * len(x)))
    for _ in range(3):
        floor = _polynomial(x, signal, np.argsort(np.abs(signal - floor))[:count], 1)
    on = np.abs(signal - floor) <= np.maximum(3 * error, RIPPLE / 4 * np.abs(floor))
    above = signal - floor > np.maximum(SIGNIFICANT * error, 2 * RIPPLE * np.abs(floor))
    if above.mean() > 1 - CONTINUUM_SHARE and on.sum() >= max(count, FEWEST_CHANNELS) and on[[0, 1, -2, -1]].all():
        return floor, float(np.sqrt(max(np.var((signal - floor)[on]) - error**2, 0)))
    return None


def _polynomial(x: np.ndarray, values: np.ndarray, used: np.ndarray, degree: int) -> np.ndarray:
    powers = np.vander(2 * x - 1, degree + 1)
    return powers @ np.linalg.lstsq(powers[used], values[used], rcond=None)[0]
