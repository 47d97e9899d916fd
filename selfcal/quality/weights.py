"""Factors that bring the weights into line with the measured noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from selfcal.quality.noise import SIGNIFICANT, UNEQUAL, Noise
from selfcal.quality.statistics import LOG_SCATTER, Statistics
from selfcal.quality.table import Table, ratio
from selfcal.workspace.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Reweighting:
    """What the weights should be multiplied by.

    Attributes
    ----------
    groups : (group,)
    channels : dict of (channel,)
        For each group, besides its own factor.
    antennas : (time range, antenna)
        A baseline takes the product of its two. None is above 1: an antenna that is too quiet may have failed.
    cost : float
        The noise of a naturally weighted image as it is, over what these factors would give.
    """

    groups: np.ndarray
    channels: dict[int, np.ndarray]
    antennas: np.ndarray
    cost: float

    def culprits(self, workspace: Workspace) -> str:
        """Say what is weighted wrongly, and how much noisier it is."""
        found, windows = [], len(workspace.metadata.windows)
        present = np.array(sorted(self.channels))
        if (spread := self.groups[present].max() / self.groups[present].min()) > 1:
            source, window = divmod(int(present[self.groups[present].argmin()]), windows)
            where = f"window {window}" + f" of set {source + 1}" * bool(present.max() >= windows)
            found.append(f"{where} is {spread**0.5:.2g} times noisier than the best")
        factors = np.concatenate(list(self.channels.values()))
        if (count := np.count_nonzero(factors < 1) * workspace.average) > 0:
            found.append(
                f"{count} channel{' is' if count == 1 else 's are'} up to {factors.min() ** -0.5:.2g} times noisier"
            )
        if (self.antennas < 1).any():
            worst = workspace.metadata.antenna_labels[int(self.antennas.mean(axis=0).argmin())]
            found.append(
                f"some antennas or times, {worst} most, are up to {self.antennas.min() ** -0.5:.2g} times noisier"
            )
        return "; ".join(found)


def reweigh(statistics: Statistics, noise: Noise, kept: np.ndarray) -> Reweighting:
    """Find the factors. `kept` marks the cells that are not to be flagged."""
    cells, channels = statistics.cells, {group: 1 / values for group, values in noise.channels.items()}
    measured = noise.antennas.where(noise.confirmed[noise.antennas["group"]])
    groups, antennas = _of_groups(statistics, noise), _of_antennas(statistics, measured)
    arithmetic, harmonic = np.ones((2, len(groups)))
    for each, weights in statistics.weights.items():
        variance = ratio(1, groups[each] * channels[each])
        arithmetic[each], harmonic[each] = (np.average(v, weights=weights + 1e-300) for v in (variance, 1 / variance))
    factor = antennas[cells["range"], cells["low"]] * antennas[cells["range"], cells["high"]]
    weight, group = cells["weight"] * kept, cells["group"]
    product = (weight * arithmetic[group] / factor).sum() * (weight * harmonic[group] * factor).sum()
    return Reweighting(groups, channels, antennas, float(np.sqrt(ratio(product, weight.sum() ** 2, 1.0))))


def _of_groups(statistics: Statistics, noise: Noise) -> np.ndarray:
    factors, table = np.ones(len(noise.continuum)), statistics.moments.by("group")
    table = table.where(noise.confirmed[table["group"]])
    if len(table) > 1:
        level = np.log([noise.of_channels(group).min() for group in table["group"]])
        order = np.argsort(level)
        excess = level - level[order[np.searchsorted(np.cumsum(table["rows"][order]), table["rows"].sum() / 2)]]
        bar = np.maximum(np.log(UNEQUAL), SIGNIFICANT * LOG_SCATTER / np.sqrt(table["rows"]))
        factors[table["group"]] = np.exp(np.where(np.abs(excess) > bar, -excess, 0))
    return factors


def _of_antennas(statistics: Statistics, measured: Table) -> np.ndarray:
    """Take what is significant of each antenna over all times, then of each time range, then of the two together."""
    precision = measured["error"] ** -2.0
    logarithms = np.zeros((len(statistics.bins.start), statistics.bins.antennas))

    def significant(values: np.ndarray, *keys: str) -> np.ndarray:
        table, index = measured.having(sum=values * precision, precision=precision).by(*keys), measured.index(*keys)
        mean = table["sum"] / table["precision"]
        bar = np.maximum(np.log(UNEQUAL), SIGNIFICANT * np.sqrt(2 / table["precision"]))
        return np.where(mean > bar, mean, 0)[index]

    always = significant(measured.quantile(measured["excess"], 0.5, "antenna"), "antenna")
    total = always + significant(measured["excess"] - always, "range", "antenna")
    logarithms[measured["range"], measured["antenna"]] = total + significant(measured["common"], "range") / 2
    return np.exp(-logarithms)
