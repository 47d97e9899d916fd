"""How much of the residuals each kind of error would explain, as a chi-square above that of chance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from selfcal.quality.noise import SIGNIFICANT, Noise
from selfcal.quality.statistics import Statistics
from selfcal.quality.table import Table, ratio


@dataclass(frozen=True)
class Fit:
    """The chi-square that some `parameters` remove. Noise alone lets each remove 1."""

    removed: float = 0.0
    parameters: int = 0

    def __add__(self, other: Fit) -> Fit:
        return Fit(self.removed + other.removed, self.parameters + other.parameters)

    def __sub__(self, other: Fit) -> Fit:
        return Fit(self.removed - other.removed, self.parameters - other.parameters)

    @property
    def excess(self) -> float:
        """What is removed beyond chance, and 0 unless that is significant."""
        chance = SIGNIFICANT * np.sqrt(2 * abs(self.parameters)) + SIGNIFICANT**2 + 0.1 * abs(self.parameters)
        return self.removed - self.parameters if self.removed - self.parameters > chance else 0.0


def constants(table: Table, *keys: str, phase: bool) -> Fit:
    """Fit a phase, or else an amplitude, for each value of the keys, from columns `lean` and `model`."""
    lean = table["lean"].imag if phase else table["lean"].real
    sums = table.having(lean=lean, model=table["model"]).by(*keys)
    return Fit(float(ratio(sums["lean"] ** 2, sums["model"]).sum()), int(np.count_nonzero(sums["model"] > 0)))


def slopes(table: Table, *keys: str, phase: bool) -> Fit:
    """Fit slopes across each window as well as `constants`, which are counted in. The keys must part the windows."""
    sums = table.by(*keys)
    middle = ratio(sums["model_x"], sums["model"])
    lean, spread = sums["lean_x"] - middle * sums["lean"], sums["model_xx"] - middle * sums["model_x"]
    spread = np.where(spread > 1e-3 * sums["model_xx"], spread, 0)
    removed = ratio((lean.imag if phase else lean.real) ** 2, spread).sum()
    return constants(sums, *keys, phase=phase) + Fit(float(removed), int(np.count_nonzero(spread > 0)))


class GainErrors:
    """What gains of each kind would still remove. Each antenna is fitted alone, as if the others were right."""

    def __init__(self, statistics: Statistics, noise: Noise) -> None:
        assert statistics.antennas is not None
        sums, bins = statistics.antennas, statistics.bins
        self._statistics, self._noise = statistics, noise
        table = sums.having(**{name: each / noise.continuum[sums["group"]] for name, each in sums.columns.items()})
        table = table.keyed(observation=bins.observation[sums["range"]], field=bins.field[sums["range"]])
        self._fine = table.keyed(window=sums["group"] % bins.windows)
        self._coarse = self._fine.by("group", "range", "antenna")
        self._times = (self._fine, "integration"), (self._coarse, "range")
        self.model = float(self._coarse["model"].sum()) / 2

    def size(self, removed: float) -> float:
        """Give the rms error of an antenna's gain that removes this much."""
        return float(np.sqrt(ratio(removed, 2 * self.model)))

    def phases(self) -> float:
        return max(constants(table, time, "antenna", phase=True).excess for table, time in self._times)

    def delays(self) -> float:
        """Phases that differ across the band."""
        return max(
            (
                slopes(table, time, "antenna", "window", phase=True) - constants(table, time, "antenna", phase=True)
            ).excess
            for table, time in self._times
        )

    def amplitudes(self) -> float:
        """Those that are not common to all antennas."""
        choices = (self._fine, ("integration",)), (self._coarse, ("range",)), (self._coarse, ("range", "group"))
        return max(
            (constants(table, *keys, "antenna", phase=False) - constants(table, *keys, phase=False)).excess
            for table, keys in choices
        )

    def variability(self) -> float:
        """A change in time, within a pointing, that is common to all antennas."""
        return self._common(("integration", "field"), ("observation", "field"))

    def pointings(self) -> float:
        """A flux scale for each pointing of a mosaic."""
        return self._common(("observation", "field"), ("observation",))

    def _common(self, fine: tuple[str, ...], coarse: tuple[str, ...]) -> float:
        """Fit an amplitude for each value of some keys, beyond one for fewer. Each baseline is in the sums twice."""
        changes = constants(self._fine, *fine, phase=False) - constants(self._fine, *coarse, phase=False)
        return Fit(changes.removed / 2, changes.parameters).excess

    def spectrum(self) -> float:
        """A change in frequency that is common to all antennas."""
        table = self._coarse
        changes = slopes(table, "observation", "window", phase=False) - constants(table, "observation", phase=False)
        return Fit(changes.removed / 2, changes.parameters).excess

    def sets(self) -> tuple[float, float, float]:
        """Fit a flux scale and a position to each observation. Give what they remove, and the largest differences."""
        sums, noise = self._statistics.places, self._noise
        assert sums is not None
        table = sums.having(**{name: each / noise.continuum[sums["group"]] for name, each in sums.columns.items()})
        table = table.keyed(observation=self._statistics.bins.observation[sums["range"]])
        (apart, scale, shift), (together, *_) = _align(table.by("observation")), _align(table.by())
        model = table.by("observation")["model"]
        seen = model >= 0.05 * model.max()  # one that has only the empty pointings of a mosaic measures neither
        return (apart - together).excess, float(np.ptp(scale[seen])), float(np.hypot(*np.ptp(shift[seen], axis=0)))


def _align(sums: Table) -> tuple[Fit, np.ndarray, np.ndarray]:
    normal = np.stack([sums["uu"], sums["uv"], sums["uv"], sums["vv"]], axis=1).reshape(-1, 2, 2)
    lean = np.stack([sums["u"], sums["v"]], axis=1)
    shift, scale = np.einsum("sij,sj->si", np.linalg.pinv(normal), lean), ratio(sums["flux"], sums["model"])
    return Fit(float((shift * lean).sum() + scale @ sums["flux"]), 3 * len(sums)), scale, shift / (2 * np.pi)
