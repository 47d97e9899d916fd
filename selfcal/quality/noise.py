"""The noise that the differences show, and the weights that would suit it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from selfcal.quality.statistics import DIFFERENCES, LOG_SCATTER, Statistics, log_mean
from selfcal.quality.table import Table, join, ratio

SIGNIFICANT = 5.0  # sigma: among thousands of channels or antennas, chance gives 4
UNEQUAL = 1.5  # weights that are wrong by less than this factor cost under 2% in noise
AGREEING = 2.0  # two variances this close show that neither is mostly signal
LAST_RESORT = 1.3  # channels measure the noise only if they show this much less, since unseen smoothing lowers theirs
CORRELATED = 0.15  # channels are smoothed if their finest pattern has this much less variance than the next
STEADY = 3.0  # noise has at most 2.3 times the variance of the amplitudes; anything more is phase that wanders
ROUNDING = 1e-11  # of the power of the data: anything less is the rounding of single precision, and no noise
FEWEST_DIFFERENCES = 8  # fewer measure a variance no better than to a factor of 1.6


@dataclass(frozen=True, eq=False)
class Noise:
    """Variances of one real component times the weight. Arrays by group are NaN where nothing measures them.

    Attributes
    ----------
    continuum : (group,)
        That of a mean over channels, which is above that of a sample if the channels are smoothed.
    confirmed : (group,) bool
        Whether it is surely free of signal: the channels agree with it, or hands and times with each other.
    channels : dict of (channel,)
        For each group: each channel's variance over that of the typical one, and 1 unless it is significantly higher.
    antennas : Table
        By group, time range and antenna: `excess`, the logarithm of the variance over that of the other antennas, its
        `error`, and `raw`, the same without the weights; `common`, that of the other antennas over the group's; and
        `signal`, the power of the rest of the data over that of this noise. They are 0 where they are not measured.
    """

    continuum: np.ndarray
    confirmed: np.ndarray
    channels: dict[int, np.ndarray]
    antennas: Table
    weights: dict[int, np.ndarray]

    def of_channels(self, group: int) -> np.ndarray:
        """Give the variance of each channel."""
        relative = self.channels[group]
        return self.continuum[group] * relative / np.average(relative, weights=self.weights[group] + 1e-300)

    @property
    def thermal(self) -> float:
        """The rms of a naturally weighted image if every set, window and channel had its right weight."""
        total = sum(float(ratio(self.weights[group], self.of_channels(group)).sum()) for group in self.weights)
        return total**-0.5 if total > 0 else np.nan


def estimate(statistics: Statistics) -> Noise:
    """Take for each group the least of the variances, since signal can only raise them."""
    groups = statistics.moments.by("group")
    hands, times, channels, alternate, amplitudes = (
        np.where(groups[f"{name}_count"] >= FEWEST_DIFFERENCES, log_mean(groups, name), np.nan) for name in DIFFERENCES
    )
    # Smoothing takes from the finest pattern and adds to the mean. This is exact for Hanning's, and close for others.
    error = LOG_SCATTER * np.sqrt(ratio(2, groups["alternate_count"]))
    deficit = np.nan_to_num(1 - np.exp(alternate - channels))
    deficit = np.where(deficit > np.maximum(CORRELATED, 3 * error), deficit, 0)
    smoothing = np.log(1 + deficit + 2 * deficit**4)
    least = np.fmin(hands, times)
    least = np.where(least < channels + smoothing + np.log(LAST_RESORT), least, np.fmin(least, channels + smoothing))
    wandering = amplitudes + np.log(STEADY) < least - SIGNIFICANT * LOG_SCATTER * np.sqrt(ratio(2, groups["rows"]))
    least = np.where(wandering, amplitudes, least)

    size = max(statistics.weights) + 1
    continuum, confirmed, smoothed = np.full(size, np.nan), np.zeros(size, bool), np.zeros(size)
    continuum[groups["group"]], smoothed[groups["group"]] = np.exp(least), smoothing
    agreeing = (channels < least + np.log(AGREEING)) | (np.abs(hands - times) < np.log(AGREEING))
    cells = statistics.cells.by("group")
    rounding = np.exp(least) < ROUNDING * (cells["power"] + cells["model"]) / cells["count"]
    confirmed[groups["group"]] = agreeing & ~wandering & ~rounding
    if np.isfinite(least).any():
        continuum[np.isnan(continuum)] = np.exp(np.nanmedian(least))
    relative = {
        group: _of_channels(statistics.spectra.get(group), len(weights), continuum[group])
        for group, weights in statistics.weights.items()
    }
    antennas = _of_antennas(statistics.cells, continuum, confirmed, smoothed)
    return Noise(continuum, confirmed, relative, antennas, statistics.weights)


def _of_channels(spectra: Table | None, count: int, continuum: float) -> np.ndarray:
    """A channel is noisier only if hands and times both say so. Quiet ones are left: they have lost signal as well."""
    if spectra is None:
        return np.ones(count)
    numbers = np.stack([spectra[f"{name}_count"].sum(axis=0) for name in ("hands", "times")])
    sums = np.stack([spectra[name].sum(axis=0) for name in ("hands", "times")])
    levels = ratio(sums, numbers, np.nan) + np.euler_gamma
    level, doubt = np.fmin.reduce(levels), SIGNIFICANT * LOG_SCATTER * np.sqrt(ratio(1, numbers))
    if np.isnan(level).all() or not (typical := np.nanquantile(level, 0.4)) < np.log(AGREEING * continuum):
        return np.ones(count)
    surely = np.fmin.reduce(levels - np.maximum(np.log(UNEQUAL), doubt)) > typical
    return np.exp(np.where(surely, level - typical, 0))


def _of_antennas(cells: Table, continuum: np.ndarray, confirmed: np.ndarray, smoothing: np.ndarray) -> Table:
    names = ("hands", "times", "channels")
    wanted = ["power", "count", "weight", *(name + end for name in names for end in ("", "_count"))]
    sums = cells.having(**{name: cells[name] for name in wanted})
    table = join([sums.keyed(antenna=cells[end]) for end in ("low", "high")]).by("group", "range", "antenna")
    group = table["group"]
    counts = np.stack([table[f"{name}_count"] for name in names])
    levels = np.stack([log_mean(table, name) + smoothing[group] * (name == "channels") for name in names])
    errors = LOG_SCATTER / np.sqrt(np.maximum(counts, 1))
    levels[counts < FEWEST_DIFFERENCES] = np.nan
    levels[:, ~confirmed[group] & (np.isfinite(levels).sum(axis=0) < 2)] = np.nan
    best = np.argmin(np.nan_to_num(levels + errors, nan=np.inf), axis=0), np.arange(len(table))
    level = levels[best] - np.log(continuum[group])
    typical = table.quantile(level, 0.5, "group", "range")
    common = typical - table.quantile(level, 0.5, "group")
    signal = table["power"] / table["count"] / (2 * np.exp(levels[best])) - 1
    crowd = table.index("group", "range")
    others = np.maximum(np.bincount(crowd)[crowd] - 1, 2)  # each has one baseline to a noisy antenna
    columns = {
        "excess": (level - typical) * others / (others - 1),
        "common": common,
        "signal": signal,
        "error": errors[best],
    }
    raw = level - np.log(table["weight"] / table["count"])
    columns["raw"] = raw - table.quantile(raw, 0.5, "group", "range")
    return table.having(**{name: np.nan_to_num(values) for name, values in columns.items()})
