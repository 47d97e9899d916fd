"""Position one receiver against another nearby, with reduced differences (Lannes & Gratton 2008).

For satellite j, the single differences (user less reference receiver, approximate range removed, metres) are

    phase = g_j . x + wavelength v_j + clock        code = g_j . x + clock'

with x the correction to the user's position and g_j the unit vector from the satellite to the user. x and the
clocks, which differ between observables, are new at each epoch. v_j is the integer double-difference ambiguity
against the first satellite. Each band is thus a graph of two vertices with one parallel edge per satellite.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from selfcal.ambiguity.network.estimate import Estimate
from selfcal.ambiguity.network.fixing import DEFAULT_VALIDATION, Attempt, Validation, fix
from selfcal.ambiguity.network.inputs import checked_patience, flags, labels, observed, positive_values
from selfcal.ambiguity.network.quality import DEFAULT_QUALITY, Identification, QualityControl, identify
from selfcal.ambiguity.network.recursive import RecursiveQR, Update
from selfcal.ambiguity.network.tracking import DEFAULT_PATIENCE, EpochGraph, Tracker
from selfcal.ambiguity.network.weights import reduce_differences
from selfcal.errors import DataError
from selfcal.graph.tree import Indices, Mask
from selfcal.lattice.checks import real_array
from selfcal.lattice.results import Floats

POSITION = ("position x", "position y", "position z")
OBSERVABLES = ("phase", "code")
#: A whitened residual beyond this means that the state is worthless, rather than that a few data are.
RESTART_RESIDUAL = 1000.0
#: A phase bias is a cycle slip if it is this close to a nonzero whole number of cycles, and known at least as well.
SLIP_TOLERANCE = 0.2
#: A phase that is an outlier, and no slip, at so many epochs in a row gets a new ambiguity.
STRIKES = 2


class Signal(NamedTuple):
    """A spell of unbroken lock on one band of one satellite, which began at the epoch `since`."""

    satellite: Hashable
    band: int
    since: int


class _Datum(NamedTuple):
    observable: str
    satellite: Hashable
    band: int

    def __str__(self) -> str:
        return f"the bias of the {self.observable} of satellite {self.satellite} on band {self.band}"


@dataclass(frozen=True)
class Outlier:
    """A datum that quality control found biased.

    Attributes
    ----------
    observable : str
        "phase" or "code".
    satellite : str or int
    band : int
    bias, sigma : float
        The estimated bias and its standard deviation, in metres.
    slip : int
        The cycles that are taken off this signal's later phases; 0 if the bias is no cycle slip.
    """

    observable: str
    satellite: Hashable
    band: int
    bias: float
    sigma: float
    slip: int


@dataclass(frozen=True, eq=False)
class BaselineEpoch:
    """The result of one epoch.

    Attributes
    ----------
    epoch : int
        Counted from 0.
    position : Estimate
        x in metres, on the axes of the directions.
    ambiguities : (satellites, bands) float
        In cycles, NaN where there is no phase. Slips that were repaired are not part of them.
    fixed : (satellites, bands) bool
        Whether the ambiguity is an integer: the datum, or validated and held.
    outliers : tuple of Outlier
        In the order found.
    peaks : tuple of float
        The largest whitened residual at first, and after each outlier was found. Empty without quality control.
    renewed : tuple of Signal
        The signals to which quality control gave a new ambiguity, since it could not repair them.
    restarted : bool
        Whether quality control discarded all earlier epochs.
    attempts : tuple of Attempt
        The searches made at this epoch.
    """

    epoch: int
    position: Estimate
    ambiguities: Floats
    fixed: Mask
    outliers: tuple[Outlier, ...]
    peaks: tuple[float, ...]
    renewed: tuple[Signal, ...]
    restarted: bool
    attempts: tuple[Attempt, ...]


class BaselineSolver:
    """Estimate a short baseline and fix its ambiguities as the epochs arrive.

    Parameters
    ----------
    wavelengths : (bands,) float
        In metres.
    phase_sigma, code_sigma : float or (bands,) float
        The standard deviations of one receiver's measurements, in metres.
    validation, quality, patience
        As for `NetworkCalibrator`, except that quality control estimates each outlier and repairs cycle slips.
    """

    def __init__(
        self,
        wavelengths: ArrayLike,
        *,
        phase_sigma: ArrayLike = 0.003,
        code_sigma: ArrayLike = 0.55,
        validation: Validation | None = DEFAULT_VALIDATION,
        quality: QualityControl | None = DEFAULT_QUALITY,
        patience: int | None = DEFAULT_PATIENCE,
    ) -> None:
        bands = real_array(wavelengths, "wavelengths").size
        self._wavelengths = positive_values(wavelengths, "wavelengths", bands)
        self._sigmas = np.array(
            [positive_values(phase_sigma, "phase_sigma", bands), positive_values(code_sigma, "code_sigma", bands)]
        )
        self._validation, self._quality, self._patience = validation, quality, checked_patience(patience)
        self._tracker, self._epochs = Tracker(), 0
        self._slips: dict[tuple, int] = {}
        # For how many epochs in a row each phase has been an outlier that was no slip.
        self._strikes: dict[tuple, int] = {}

    @property
    def state(self) -> RecursiveQR:
        """The float ambiguities, by `Signal`, with R and the residual sum."""
        return self._tracker.state

    def update(
        self,
        satellites: ArrayLike,
        directions: ArrayLike,
        phases: ArrayLike,
        codes: ArrayLike,
        *,
        variance_factors: ArrayLike = 2.0,
        lost_lock: ArrayLike | None = None,
    ) -> BaselineEpoch:
        """Take the single differences of the next epoch.

        Parameters
        ----------
        satellites : (satellites,) str or int
        directions : (satellites, 3) float
            Unit vectors from each satellite to the user.
        phases, codes : (satellites, bands) float
            In metres; NaN where missing. With one band, vectors will do.
        variance_factors : float or (satellites,) float
            The variance of a single difference in units of sigma squared: the sum of both receivers' factors.
        lost_lock : (satellites, bands) bool, optional
            True where the ambiguity is new. So is that of a phase which the last epoch did not have.

        Raises
        ------
        DataError
            If the position is not determined. As after any error, the solver is then as it was before the call.
        """
        rows = self._rows(satellites, directions, phases, codes, variance_factors)
        if lost_lock is not None and np.ndim(lost_lock) == 1:
            lost_lock = np.asarray(lost_lock)[:, None]
        lost = flags(lost_lock, "lost_lock", *rows.shape)[rows.signals]
        repeated = {signal[:-1] for signal, count in self._strikes.items() if count >= STRIKES}
        renewed = np.array([signal[:-1] in repeated for signal in rows.graph.links], bool)

        # Each pass that does not satisfy renews more ambiguities, and once all are new no phase can be suspected.
        start, passes, restarted = self._tracker.prune(self._patience), [], False
        while True:
            tracker = start.follow(rows.graph, lost | renewed, rows.weights)
            update, found = self._screen(rows, tracker)
            passes.append(found)
            continuing = np.array([signal[-1] < self._epochs for signal in tracker.graph.links], bool)
            doubtful = continuing & np.isin(np.arange(continuing.size), found.doubtful)
            if continuing.any() and _hopeless(found, rows.wavelengths):
                start, renewed, restarted = Tracker(), renewed | continuing, True
            elif doubtful.any():
                renewed |= doubtful
            else:
                break
        if found.flagged:
            update = rows.solve(tracker, self._slips, found.flagged)
        held, attempts = fix(update, tracker.floats, self._validation)
        estimate, tracker = update.solve(held), tracker.accept(update, held)

        outliers = tuple(self._outlier(rows.names[i], estimate) for i in found.flagged)
        ambiguities, fixed = np.full(rows.shape, np.nan), np.zeros(rows.shape, bool)
        ambiguities[rows.signals], fixed[rows.signals] = tracker.ambiguities(estimate), tracker.fixed
        position = estimate.select(POSITION)
        anew: tuple = tuple(rows.graph.links[i] for i in np.flatnonzero(renewed))
        result = BaselineEpoch(
            self._epochs, position, ambiguities, fixed, outliers, passes[0].peaks, anew, restarted, attempts
        )
        self._remember(tracker, outliers)
        return result

    def _screen(self, rows: "_Rows", tracker: Tracker) -> tuple[Update, Identification]:
        update = rows.solve(tracker, self._slips, ())
        if self._quality is None:
            return update, Identification()
        return update, identify(
            update, rows.reduction, update.state.redundancy - tracker.state.redundancy, self._quality
        )

    def _outlier(self, datum: _Datum, estimate: Estimate) -> Outlier:
        bias, sigma, wavelength = estimate[datum], estimate.sigma(datum), self._wavelengths[datum.band]
        cycles = round(bias / wavelength)
        whole = max(abs(bias - cycles * wavelength), sigma) < SLIP_TOLERANCE * wavelength
        return Outlier(*datum, bias, sigma, cycles if whole and datum.observable == "phase" else 0)

    def _remember(self, tracker: Tracker, outliers: tuple[Outlier, ...]) -> None:
        signals = {signal[:-1]: signal for signal in tracker.graph.links}
        slips = {signals[found.satellite, found.band]: found.slip for found in outliers if found.observable == "phase"}
        self._slips = {signal: self._slips.get(signal, 0) + slips.get(signal, 0) for signal in signals.values()}
        self._strikes = {signal: self._strikes.get(signal, 0) + 1 for signal, slip in slips.items() if not slip}
        self._tracker, self._epochs = tracker, self._epochs + 1

    def _rows(
        self, satellites: ArrayLike, directions: ArrayLike, phases: ArrayLike, codes: ArrayLike, factors: ArrayLike
    ) -> "_Rows":
        names = labels(satellites, "satellites").tolist()
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise DataError(f"satellite {twice} is listed twice: give one row for each")
        directions = real_array(directions, "directions")
        if directions.shape != (len(names), 3):
            raise DataError(
                f"directions has shape {directions.shape}: give 3 components for each of {len(names)} satellites"
            )
        shape = (len(names), self._wavelengths.size)
        values = np.array([_table(phases, "phases", shape), _table(codes, "codes", shape)])
        factors = positive_values(factors, "variance_factors", len(names))

        present = ~np.isnan(values)
        kind, satellite, band = present.nonzero()
        variances, block = factors[satellite] * self._sigmas[kind, band] ** 2, kind * shape[1] + band
        reduction, geometry = np.zeros((kind.size, kind.size)), np.zeros((kind.size, 3))
        for index in (np.flatnonzero(block == number) for number in np.unique(block)):
            reduced = reduce_differences(
                np.hstack([directions[satellite[index]], np.eye(index.size)]), variances[index]
            )
            geometry[index], reduction[index[:, None], index] = reduced[:, :3], reduced[:, 3:]

        data = tuple(_Datum(OBSERVABLES[k], names[j], int(b)) for k, j, b in zip(kind, satellite, band, strict=True))
        is_phase = kind == 0
        bands, tail = np.unique(band[is_phase], return_inverse=True)
        signals = tuple(Signal(datum.satellite, datum.band, self._epochs) for datum in data[: tail.size])
        graph = EpochGraph((None, *bands.tolist()), signals, tail + 1, np.zeros_like(tail), 0)
        return _Rows(
            shape=shape,
            signals=(satellite[is_phase], band[is_phase]),
            graph=graph,
            weights=1 / variances[is_phase],
            wavelengths=self._wavelengths[band[is_phase]],
            names=data,
            values=values[present],
            reduction=reduction,
            geometry=geometry,
            clocks=np.unique(block).size,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Rows:
    """The data present at an epoch, phases first, and the matrix that reduces each observable of each band."""

    shape: tuple[int, int]
    signals: tuple[Indices, Indices]
    graph: EpochGraph
    weights: Floats
    wavelengths: Floats
    names: tuple[_Datum, ...]
    values: Floats
    reduction: Floats
    geometry: Floats
    clocks: int

    def solve(self, tracker: Tracker, slips: Mapping[tuple, int], biased: tuple[int, ...]) -> Update:
        """Solve the epoch with known slips taken out, and an unknown bias on each of the `biased` data."""
        response = self.reduction[:, : self.wavelengths.size] * self.wavelengths
        repairs = np.array([slips.get(signal, 0) for signal in tracker.graph.links], float)
        local: dict[Hashable, Floats] = dict(zip(POSITION, self.geometry.T, strict=True))
        local |= {self.names[i]: self.reduction[:, i] for i in biased}
        data = self.reduction @ self.values - response @ repairs
        return tracker.observe(data, response, local, dependent_rows=self.clocks)


def _hopeless(found: Identification, wavelengths: Floats) -> bool:
    """Whether to give up the state. Several phases off by odd fractions are the mark of slips wrongly attributed."""
    biases = zip(found.flagged, found.biases, strict=True)
    cycles = np.array([bias / wavelengths[datum] for datum, bias in biases if datum < wavelengths.size])
    misattributed = cycles.size > 1 and np.abs(cycles - cycles.round()).max() >= SLIP_TOLERANCE
    return misattributed or not found.conclusive or max(found.peaks, default=0) > RESTART_RESIDUAL


def _table(values: ArrayLike, name: str, shape: tuple[int, int]) -> Floats:
    """A (satellites, bands) array in which NaN or a mask marks what is missing."""
    try:
        table: Floats = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of numbers, with NaN where one is missing") from None
    if (table[:, None] if table.ndim == 1 else table).shape != shape:
        raise DataError(f"{name} has shape {table.shape}, but there are {shape[0]} satellites and {shape[1]} bands")
    observed(table[~np.isnan(table)], name)
    return table.reshape(shape)
