"""One pass over the data, or over their residuals, into the sums that screening and the verdict rest on.

Noise is measured from differences of neighbours, as a variance of one real component times the weight, which is 1 if
the weights are true. A squared difference is exponentially distributed, so the mean of its logarithm gives that
variance, and a few wild samples hardly move it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from selfcal._heap import release
from selfcal.quality.bins import Bins
from selfcal.quality.kernels import COMPLEX_SUMS, REAL_SUMS, sum_rows
from selfcal.quality.samples import NO_MODEL, Samples, power
from selfcal.quality.table import Table, join, merge, ratio
from selfcal.visibilities import SPEED_OF_LIGHT

CELL = ("group", "range", "low", "high")
DIFFERENCES = ("hands", "times", "channels", "alternate", "amplitudes")
"""Between the hands, between integrations, across channels with the signs + - - + and with + - + -, and between the
data's amplitudes in successive integrations."""
LOG_SCATTER = np.pi / np.sqrt(6)  # of the logarithm of an exponential variate
_WORTH_MERGING = 2**17  # cells


@dataclass(frozen=True, eq=False)
class Statistics:
    """Of the residuals r, with weights w and the model m. x is a channel's offset from its window's middle, in Hz.

    Attributes
    ----------
    cells : Table
        By `CELL`. Over its samples: `count`, `weight`, `log` of ``|r|^2``, `power` ``w |r|^2``, `model` ``w |m|^2``,
        `peak` ``|r|^2``, `peak_power`, `sum` ``w r``, `model_sum` ``w m``, and `length`, w times the uv distance in
        wavelengths. Over its rows: for each of `DIFFERENCES` the sum of logarithms, and its `_count`.
    moments : Table
        By group and integration: `rows`, each row's mean logarithm as `level` and `level_squared`, and the differences.
    antennas : Table, optional
        By group, integration and antenna, if there is a model: `lean` ``w r conj(m)`` and `model`, both also times x,
        the latter times x squared, and `given_model`, with the weights before calibration.
    places : Table, optional
        By group and time range: `lean` and `model` times the products of (1, u, v), in wavelengths; `weight`; and
        `amplified`, the square of the weight before calibration over that after it.
    spectra : dict of Table
        For each group, by integration, with a column for each channel: sums over a subset of the samples.
    weights, frequencies : dict of (channel,)
        For each group.
    given_weight, lost_weight : float
        As in `Samples`.
    """

    bins: Bins
    cells: Table
    moments: Table
    antennas: Table | None
    places: Table | None
    spectra: dict[int, Table]
    weights: dict[int, np.ndarray]
    frequencies: dict[int, np.ndarray]
    given_weight: float
    lost_weight: float


def log_mean(table: Table, name: str) -> np.ndarray:
    """Give the logarithm of the variance that a column of differences shows, NaN where it has none."""
    return ratio(table[name], table[f"{name}_count"], np.nan) + np.euler_gamma


@dataclass(frozen=True, eq=False)
class RowSums:
    """What `Statistics` needs of one chunk. `spectra` are those of the subset, and `weights` are by channel."""

    group: int
    frequency: np.ndarray
    rows: Table
    spectra: Table | None
    weights: np.ndarray
    given_weight: float
    lost_weight: float

    @classmethod
    def of(cls, samples: Samples, bins: Bins) -> RowSums:
        chunk, labels, spectra = samples.chunk, bins.labels(samples.chunk), None
        table = Table(labels, _row_sums(samples))
        used, weights = table["weight"] > 0, np.einsum("hrc->c", samples.weight).astype(np.float64)
        if len(chunk.frequency) > 1 and (chosen := used & bins.in_spectra(labels)).any():
            spectra = _subset(samples, Table(labels, {}).where(chosen), chosen)
        rows, given = table if used.all() else table.where(used), float(samples.given_weight.sum(dtype=np.float64))
        return cls(bins.group(chunk), chunk.frequency, rows, spectra, weights, given, samples.lost_weight)


def measure(chunks: Iterable[RowSums], bins: Bins) -> Statistics | None:
    """Sum one partition; None if nothing in it is usable."""
    rows: list[Table] = []
    subsets: dict[int, list[Table]] = defaultdict(list)
    weights: dict[int, np.ndarray] = {}
    frequencies, given, lost = {}, 0.0, 0.0
    for each in chunks:
        given, lost = given + each.given_weight, lost + each.lost_weight
        rows.append(each.rows)
        weights[each.group], frequencies[each.group] = weights.get(each.group, 0) + each.weights, each.frequency
        if each.spectra is not None:
            subsets[each.group].append(each.spectra)
    if not rows or not len(table := join(rows)):
        return None
    rows.clear()
    table = _with_time_differences(table)
    spectra = {group: _spectra(join(parts)) for group, parts in subsets.items()}
    differences = [name + end for name in DIFFERENCES for end in ("", "_count")]
    of_cells = ["count", "weight", "log", "power", "model", "peak", "peak_power", "sum", "model_sum", "length"]
    cells = table.having(**{name: table[name] for name in (*of_cells, *differences)}).by(*CELL)
    level = table["log"] / table["count"]
    moments = table.having(
        rows=np.ones(len(table)), level=level, level_squared=level**2, **{name: table[name] for name in differences}
    ).by("group", "integration")
    antennas, places = (_of_antennas(table), _of_places(table)) if "lean" in table.columns else (None, None)
    return Statistics(bins, cells, moments, antennas, places, spectra, weights, frequencies, given, lost)


def combine(found: Iterable[Statistics | None]) -> Statistics | None:
    """Add the sums of the partitions as they come, so that they never take much more memory than their total."""
    parts: list[Statistics] = []
    for part in filter(None, found):
        parts.append(part)
        if len(parts) > 1:
            release()  # the tables of a partition's rows leave holes among those that are kept
        if sum(len(each.cells) for each in parts[1:]) > max(len(parts[0].cells), _WORTH_MERGING):
            parts = list(filter(None, [_merged(parts)]))
    return _merged(parts)


def _merged(parts: Sequence[Statistics]) -> Statistics | None:
    if len(parts) < 2:
        return parts[0] if parts else None

    def merged(tables: Iterable[Table | None], *keys: str) -> Table | None:
        return merge(present, *keys) if (present := [table for table in tables if table is not None]) else None

    frequencies = {group: values for part in parts for group, values in part.frequencies.items()}
    spectra = {group: merged((part.spectra.get(group) for part in parts), "integration") for group in frequencies}
    return Statistics(
        parts[0].bins,
        merge([part.cells for part in parts], *CELL),
        merge([part.moments for part in parts], "group", "integration"),
        merged((part.antennas for part in parts), "group", "integration", "antenna"),
        merged((part.places for part in parts), "group", "range"),
        {group: table for group, table in spectra.items() if table is not None},
        {group: np.sum([each.weights[group] for each in parts if group in each.weights], 0) for group in frequencies},
        frequencies,
        sum(part.given_weight for part in parts),
        sum(part.lost_weight for part in parts),
    )


def _row_sums(samples: Samples) -> dict[str, np.ndarray]:
    frequency, rows, model = samples.chunk.frequency, samples.chunk.rows, samples.model
    real, sums = np.empty((len(REAL_SUMS), len(rows))), np.empty((len(COMPLEX_SUMS), len(rows)), complex)
    offset = np.asarray(frequency - frequency.mean(), np.float64)
    sum_rows(samples.residual, samples.weight, NO_MODEL if model is None else model, offset, real, sums)
    swapped, uv = rows.antenna1 > rows.antenna2, rows.uvw[:, :2] * (frequency.mean() / SPEED_OF_LIGHT)
    sums[:, swapped], uv[swapped] = sums[:, swapped].conj(), -uv[swapped]
    columns = dict(zip((*REAL_SUMS, *COMPLEX_SUMS), (*real, *sums), strict=True))
    total, weight = columns["sum"], columns["weight"]
    for name, part, possible in (
        ("hands", "first", ~samples.twins),
        ("channels", "channels", True),
        ("alternate", "alternate", len(frequency) >= 4),
    ):
        own, own_weight = columns.pop(f"{part}_sum"), columns.pop(f"{part}_weight")
        both = possible & (np.minimum(own_weight, weight - own_weight) > 1e-6 * weight)
        columns |= _logarithms(name, both * _difference(own, own_weight, total - own, weight - own_weight))
    columns["length"] = weight * np.hypot(*uv.T)
    if model is None:
        return {name: values for name, values in columns.items() if not name.startswith(("lean", "model_x"))}
    return columns | {"uv": uv, "given_weight": samples.given_weight}


def _difference(one: np.ndarray, one_weight: np.ndarray, other: np.ndarray, other_weight: np.ndarray) -> np.ndarray:
    """Give the variance that two weighted sums show between them, and 0 where either is missing."""
    step = power(ratio(one, one_weight) - ratio(other, other_weight))
    with np.errstate(over="ignore"):
        return np.minimum(step * one_weight * ratio(other_weight, one_weight + other_weight) / 2, np.float32(1e36))


def _logarithms(name: str, variance: np.ndarray) -> dict[str, np.ndarray]:
    known = variance > 0
    return {name: np.log(np.where(known, variance, 1)), f"{name}_count": known}


def _successors(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Pair each row with that of the next integration in its cell."""
    cell = table.index(*CELL)
    order = np.lexsort((table["integration"], cell))
    follows = (np.diff(cell[order]) == 0) & (np.diff(table["integration"][order]) > 0)
    return order[:-1][follows], order[1:][follows]


def _with_time_differences(table: Table) -> Table:
    (this, later), weight, columns = _successors(table), table["weight"], dict(table.columns)
    # An amplitude has one degree of freedom and not two, which lowers the mean logarithm by that of 4.
    for name, sums, factor in (("times", table["sum"], 1), ("amplitudes", abs(table["sum"] + table["model_sum"]), 4)):
        variance = np.zeros(len(table))
        variance[this] = factor * _difference(sums[this], weight[this], sums[later], weight[later])
        columns |= _logarithms(name, variance)
    return table.having(**columns)


def _subset(samples: Samples, labels: Table, chosen: np.ndarray) -> Table:
    """Keep whole spectra, as (row, hand, channel), with a second hand of no weight if there is none of its own."""
    rows = samples.chunk.rows
    residual, weight = (np.moveaxis(values[[0, -1]][:, chosen], 0, 1) for values in (samples.residual, samples.weight))
    weight[samples.twins[chosen] | (len(samples.weight) == 1), 1] = 0
    swapped = (rows.antenna1 > rows.antenna2)[chosen]
    residual[swapped] = residual[swapped].conj()
    return labels.having(residual=residual, weight=weight)


@np.errstate(over="ignore", invalid="ignore")
def _spectra(subset: Table) -> Table:
    weight, (this, later) = subset["weight"], _successors(subset)
    sums = subset["residual"] * weight
    variances = {"hands": _difference(sums[:, 0], weight[:, 0], sums[:, 1], weight[:, 1])}
    stokes, stokes_weight = sums[:, 0] + sums[:, 1], weight[:, 0] + weight[:, 1]
    variances["times"] = np.zeros_like(stokes_weight)
    variances["times"][this] = _difference(stokes[this], stokes_weight[this], stokes[later], stokes_weight[later])
    strength = power(subset["residual"]) * weight
    columns = {
        "count": (weight[:, 0] > 0).astype(np.uint8) + (weight[:, 1] > 0),
        "weight": stokes_weight,
        "power": strength[:, 0] + strength[:, 1],
    }
    for name, variance in variances.items():
        columns |= {f"{name}_sum": variance, **_logarithms(name, variance)}
    return subset.having(**columns).by("integration")


def _of_antennas(rows: Table) -> Table:
    columns = {name: rows[name] for name in ("lean", "lean_x", "model", "model_x", "model_xx")}
    columns["given_model"] = rows["model"] * rows["given_weight"] / rows["weight"]
    ends = (
        rows.having(**columns).keyed(antenna=rows["low"]),
        rows.having(**{name: values.conj() for name, values in columns.items()}).keyed(antenna=rows["high"]),
    )
    return join([end.by("group", "integration", "antenna") for end in ends]).by("group", "integration", "antenna")


def _of_places(rows: Table) -> Table:
    lean, model, (u, v) = rows["lean"], rows["model"], rows["uv"].T
    moments = {"uu": model * u * u, "uv": model * u * v, "vv": model * v * v}
    moments |= {"weight": rows["weight"], "amplified": rows["given_weight"] ** 2 / rows["weight"]}
    return rows.having(flux=lean.real, model=model, u=lean.imag * u, v=lean.imag * v, **moments).by("group", "range")
