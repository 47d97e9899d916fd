"""Antennas and baselines that have failed for a time range, and the level above which a sample is wild."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from selfcal.quality.noise import SIGNIFICANT, Noise
from selfcal.quality.statistics import LOG_SCATTER, Statistics, log_mean
from selfcal.quality.table import Table, join, ratio

WILD = 20.0  # times the mean power: Gaussian noise, or the fringes of many sources, pass it once in 5e8 samples
PLAUSIBLE = 4.0  # times the power of the strongest baselines: the sky could give any baseline less than this
FAILED = 10.0  # an antenna's or baseline's variance has changed by this factor; weather does much less
SILENT = 0.25  # an antenna that shows less than this share of the model's amplitude sees no source...
HEALTHY = 0.7  # ...if three quarters of the others show over this share, so that the model is good
FEWEST_ANTENNAS = 5  # with fewer, the others cannot outvote one
REMOTE = 1.5  # an antenna whose baselines are this much longer than any healthy one's may resolve the source
STEADY = 0.8  # of the power of a bad baseline's residuals is in their mean over a time range...
FEWEST_RANGES = 3  # ...in at least this many of those
NEIGHBOURS = 4  # a baseline is compared with this many shorter ones, and as many longer ones


@dataclass(frozen=True, eq=False)
class Faults:
    """Arrays over the cells of the statistics.

    Attributes
    ----------
    dead : Table
        The group, time range and antenna of each failure.
    on_dead, on_bad : (cell,) bool
        Whether the cell is of such an antenna, or else of a bad baseline.
    level : (cell,)
        A sample is wild if its power is over this, and its power times its weight over `WILD` times the noise.
    noise : (cell,)
        The cell's variance over its group's, at least 1.
    brightening : Table
        By group and integration: the `factor` on `level` while the source itself is brighter.
    """

    dead: Table
    on_dead: np.ndarray
    on_bad: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    brightening: Table

    def suspects(self, statistics: Statistics, noise: Noise) -> np.ndarray:
        """Mark the cells that may hold wild samples."""
        cells, quietest = statistics.cells, np.zeros(len(noise.continuum))
        for group in noise.channels:
            quietest[group] = np.nan_to_num(noise.of_channels(group).min())
        return (cells["peak"] > self.level) & (cells["peak_power"] > 2 * WILD * quietest[cells["group"]] * self.noise)


def find_faults(statistics: Statistics, noise: Noise) -> Faults:
    cells, antennas = statistics.cells, noise.antennas
    low, high = (_place(antennas, cells, cells[end], statistics) for end in ("low", "high"))
    # A failure shows against the other antennas and against its own other times, with the weights and without them.
    changes = [
        antennas[name] - antennas.quantile(antennas[name], 0.5, "group", "antenna") for name in ("excess", "raw")
    ]
    changes, bar = [*changes, antennas["excess"]], np.log(FAILED) + 2 * antennas["error"]
    # Signal can raise every difference, but a dead antenna's data are noise through and through.
    louder = (np.min(changes, axis=0) > bar) & (antennas["signal"] < 1)
    dead = louder | (np.max(changes, axis=0) < -bar) & noise.confirmed[antennas["group"]]
    crowd = antennas.index("group", "range")
    crowded = np.bincount(crowd)[crowd] >= FEWEST_ANTENNAS
    if statistics.antennas is not None:
        length, weight = (np.bincount(np.r_[low, high], np.tile(cells[name], 2)) for name in ("length", "weight"))
        dead |= _silent(statistics, noise, length / weight)
    dead &= crowded
    on_dead = dead[low] | dead[high]
    expected = antennas["excess"][low] + antennas["excess"][high] + antennas["common"][low]
    bad = _noisy_baselines(cells, noise, expected)
    if statistics.antennas is not None:
        bad |= _discordant_baselines(cells, noise, np.exp(np.maximum(expected, 0)))
    level = np.exp(cells["log"] / cells["count"] + np.euler_gamma + LOG_SCATTER / np.sqrt(cells["count"]))
    if statistics.antennas is None:  # with no model to say otherwise, a baseline may see what others do
        level = np.maximum(level, PLAUSIBLE / WILD * cells.quantile(level, 0.95, "group", "range"))
    extra = np.exp(np.maximum(expected, 0))
    return Faults(
        antennas.where(dead), on_dead, bad & crowded[low] & ~on_dead, WILD * level, extra, _flares(statistics)
    )


def _place(antennas: Table, table: Table, antenna: np.ndarray, statistics: Statistics) -> np.ndarray:
    """Find each entry's antenna in a table by group, time range and antenna."""

    def code(each: Table, antenna: np.ndarray) -> np.ndarray:
        return (each["group"] * len(statistics.bins.start) + each["range"]) * statistics.bins.antennas + antenna

    return np.searchsorted(code(antennas, antennas["antenna"]), code(table, antenna))


def _silent(statistics: Statistics, noise: Noise, length: np.ndarray) -> np.ndarray:
    """Mark the antennas whose data, before calibration, do not hold the model at any phase."""
    assert statistics.antennas is not None
    sums, antennas = statistics.antennas, noise.antennas
    place = _place(antennas, sums, sums["antenna"], statistics)
    variance = noise.continuum[sums["group"]] * np.exp(np.maximum(antennas["excess"] + antennas["common"], 0))[place]
    shown = ratio(np.abs(sums["lean"] + sums["model"]) ** 2, sums["model"] * variance) - 2
    seen, due, count = (
        np.bincount(place, values, len(antennas)) for values in (shown, sums["given_model"] / variance, None)
    )
    # Phases fitted to noise line it up with the model, in each hand apart.
    measured = np.where(due * SILENT**2 > 2 * count + 2 * SIGNIFICANT * np.sqrt(count), ratio(seen, due), np.nan)
    # The faintest antenna has no vote, and the others are not blamed for their baselines to it.
    faintest, crowd = measured == antennas.quantile(measured, 0.0, "group", "range"), antennas.index("group", "range")
    lost = ratio(np.bincount(crowd, due * faintest)[crowd], np.bincount(crowd, due)[crowd] - due)
    of_others = np.where(faintest, np.nan, ratio(measured, 1 - lost))
    healthy = antennas.quantile(of_others, 0.25, "group", "range") > HEALTHY**2
    reach = antennas.quantile(np.where(of_others > HEALTHY**2, length, np.nan), 1.0, "group", "range")
    incoherent = _signal_share(
        statistics, noise, variance=np.bincount(place, variance, len(antennas)) / np.maximum(count, 1)
    )
    return healthy & (measured < SILENT**2) & (length < REMOTE * reach) & (incoherent < HEALTHY**2)


def _signal_share(statistics: Statistics, noise: Noise, variance: np.ndarray) -> np.ndarray:
    """Give the power of each antenna's signal over the model's, less its error. A large delay leaves it whole."""
    cells, antennas, sums = statistics.cells, noise.antennas, statistics.antennas
    assert sums is not None
    ends = np.concatenate([_place(antennas, cells, cells[end], statistics) for end in ("low", "high")])
    power, count = (np.bincount(ends, np.tile(cells[name], 2), len(antennas)) for name in ("power", "count"))
    place = _place(antennas, sums, sums["antenna"], statistics)
    cross, due = (
        np.bincount(place, values, len(antennas))
        for values in (2 * sums["lean"].real + sums["model"], sums["given_model"])
    )
    return ratio(power + cross - 2 * variance * count * (1 + 3 * antennas["error"]), due)


def _noisy_baselines(cells: Table, noise: Noise, expected: np.ndarray) -> np.ndarray:
    """Mark the cells that are far noisier than their two antennas explain, by every difference that is free of sky."""
    kinds = ("hands", "times", "channels")
    errors = [SIGNIFICANT / 2 * LOG_SCATTER * np.sqrt(ratio(1, cells[f"{name}_count"])) for name in kinds]
    level = np.fmin.reduce([log_mean(cells, name) - error for name, error in zip(kinds, errors, strict=True)])
    excess = level - np.log(noise.continuum[cells["group"]]) - np.maximum(expected, 0)
    total = np.log(np.maximum(cells["power"] / cells["count"] / 2 / noise.continuum[cells["group"]], 1e-30))
    mostly_noise = level - np.log(noise.continuum[cells["group"]]) > total - np.log(FAILED)
    return noise.confirmed[cells["group"]] & (excess > np.log(FAILED)) & mostly_noise


def _discordant_baselines(cells: Table, noise: Noise, extra: np.ndarray) -> np.ndarray:
    """Mark the cells whose residuals dwarf those of their antennas' other baselines, and of baselines as long.

    Sky that the model lacks can do that too: on the shortest baselines, which are spared, and on any for a while, with
    fringes. So the residuals must be steady within the cell, and there for most of the baseline's time ranges.
    """
    thermal = 2 * noise.continuum[cells["group"]] * extra * cells["count"] / cells["weight"]
    excess = np.exp(cells["log"] / cells["count"] + np.euler_gamma) - thermal
    chance = thermal * np.expm1(SIGNIFICANT * LOG_SCATTER / np.sqrt(cells["count"]))
    bar = np.maximum.reduce([thermal, chance, SILENT**2 * cells["model"] / cells["weight"]])
    mean, whole = np.abs(cells["sum"] / cells["weight"]) ** 2, cells["power"] / cells["weight"] - thermal
    steady = (excess > bar) & (mean > STEADY * whole)
    if not steady.any():
        return steady
    ends = join([cells.having().keyed(antenna=cells[end]) for end in ("low", "high")])
    of_antennas = ends.quantile(np.tile(excess, 2), 0.75, "group", "range", "antenna").reshape(2, -1).max(axis=0)
    crowd = cells.index("group", "range")
    order = np.lexsort((cells["length"] / cells["weight"], crowd))
    rank = np.empty(len(cells), np.int64)
    rank[order] = np.arange(len(cells))
    suspects = np.flatnonzero(steady & (excess > 2 * FAILED * of_antennas) & (rank >= NEIGHBOURS))
    steps = np.r_[-NEIGHBOURS:0, 1 : NEIGHBOURS + 1]
    near = order[np.minimum(rank[suspects, None] + steps, len(cells) - 1)]
    inside = crowd[near] == crowd[suspects, None]
    others = np.where(inside & (near != suspects[:, None]), excess[near], 0)
    bad = np.zeros(len(cells), bool)
    bad[suspects] = inside[:, 0] & (excess[suspects] > 2 * FAILED * np.sort(others, axis=1)[:, -2])
    baseline = cells.index("group", "low", "high")
    return bad & (np.bincount(baseline, bad) >= np.maximum(np.bincount(baseline) / 2, FEWEST_RANGES))[baseline]


def _flares(statistics: Statistics) -> Table:
    """Find the integrations in which all baselines are brighter alike, and no noisier: the source has brightened."""
    table = statistics.moments
    level = table["level"] / table["rows"]
    spread = table["level_squared"] / table["rows"] - level**2
    noise = np.fmin(log_mean(table, "hands"), log_mean(table, "channels"))
    rise = level - table.quantile(level, 0.25, "group", "range")
    noisier = noise - table.quantile(noise, 0.25, "group", "range") > rise / 2
    alike = spread < table.quantile(spread, 0.5, "group", "range") + 0.5
    return table.having(factor=np.where((rise > 0) & alike & ~noisier, np.exp(rise), 1.0))
