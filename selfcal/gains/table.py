"""The Gains type: antenna gains on a grid of times and frequencies, with what is known of their quality."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from selfcal._notebook import html_table
from selfcal._words import counted
from selfcal.phase.verdict import Verdict
from selfcal.visibilities import Metadata

if TYPE_CHECKING:
    from selfcal.gains.stored import StoredSums

ANY_WINDOW = -1


@dataclass(frozen=True, eq=False)
class Quality:
    """What the phase solver found for each solution. Every array is (time, frequency, hand).

    `verdict` holds `Verdict` numbers as int8 and `certified` is bool. The others are float64, NaN where unknown;
    `cost` and `rival_cost` are mean squared residuals in radians squared.
    """

    verdict: np.ndarray
    certified: np.ndarray
    cost: np.ndarray
    gap: np.ndarray
    margin: np.ndarray
    rival_cost: np.ndarray


@dataclass(frozen=True, eq=False)
class Solutions:
    """The gains of one spectral window, by rising time.

    Attributes
    ----------
    window : int
        Index into the metadata's windows, or `ANY_WINDOW` for solutions that serve every window by frequency.
    time : (time,) float64
        MJD seconds, the centroid of the data used.
    field, scan, observation : (time,) int32
        -1 where unknown.
    frequency, width : (frequency,) float64
        Centre and width of each solution in Hz, in the window's channel order.
    gain : (time, frequency, antenna, hand) complex64
        The corrupting gain, 1 where flagged. One hand serves both polarisations.
    flag, snr, error
        Shaped as `gain`: bool, float32, float32. `error` is the standard error of the gain.
    reference : (time,) int32
        The reference antenna, -1 if none.
    group : int16, shaped as `gain`, optional
        Present if an array fell into disconnected groups. Gains of different groups calibrate no baseline.
    quality : Quality, optional
        Absent from other programs' tables.
    span : (time, 2) float64, optional
        First and last time of the data in each solution interval. Absent from other programs' tables.
    delay, tec : float64, shaped as `gain`, optional
        In seconds and TECU. At frequency f they turn the gain by ``2 pi delay f - 8.448e9 tec / f``, less that phase
        at `pivot`.
    pivot : float
        In Hz; 0 if nothing is taken off, as in other programs' H5parms.
    delay_error, rate : float64, shaped as `gain`, optional
        The standard error of the delay, and its fitted rate in seconds per second. The gains already include the rate.
    leakage : complex64, shaped as `gain`, optional
        d1 and d2, as in CASA. The antenna's Jones matrix is then ``diag(gain) [[1, d1], [d2, 1]]``.
    """

    window: int
    time: np.ndarray
    field: np.ndarray
    scan: np.ndarray
    observation: np.ndarray
    frequency: np.ndarray
    width: np.ndarray
    gain: np.ndarray
    flag: np.ndarray
    snr: np.ndarray
    error: np.ndarray
    reference: np.ndarray
    group: np.ndarray | None = None
    quality: Quality | None = None
    span: np.ndarray | None = None
    delay: np.ndarray | None = None
    tec: np.ndarray | None = None
    pivot: float = 0.0
    delay_error: np.ndarray | None = None
    rate: np.ndarray | None = None
    leakage: np.ndarray | None = None

    @property
    def slopes(self) -> dict[str, np.ndarray]:
        """Whichever of the delay and the TEC there are."""
        return {name: values for name, values in (("delay", self.delay), ("tec", self.tec)) if values is not None}


@dataclass(frozen=True, eq=False)
class Gains:
    """Antenna gains g, with ``V_ij = g_i conj(g_j) M_ij``: applying them divides the data.

    Attributes
    ----------
    metadata : Metadata
        Antennas, fields and windows of the data that were solved. `path` is that file, or the table read.
    solutions : tuple of Solutions
        One for each window that has any. A solve combined over windows is repeated for each.
    by_name : bool
        Whether antennas must match the data's by name, as an H5parm's do, and not by index.
    settings : dict
        How they were solved, as plain JSON values.
    hands_by_place : bool
        Whether the first hand is whichever came first in the data that were solved, as in CASA's tables, and is
        not known to be R or X.
    stored : StoredSums, optional
        What `selfcal.minima` and `choose` need of the data.
    """

    metadata: Metadata
    solutions: tuple[Solutions, ...]
    by_name: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    hands_by_place: bool = False
    stored: StoredSums | None = None

    def __repr__(self) -> str:
        antennas, windows = len(self.metadata.antenna_names), len(self.solutions)
        return f"<Gains: {self.kind}, {counted(antennas, 'antenna')}, {counted(windows, 'window')}>"

    def _repr_html_(self) -> str:
        return html_table(repr(self)[1:-1], self.summary())

    def choose(self, interval: int, minimum: int, *, hand: str | None = None) -> Gains:
        """Give these gains with another minimum in one interval, refined, and with its own cost, SNR and verdict.

        Both count from 0, as `selfcal.minima` lists them: minimum 0 is the best. The interval's other windows and hands
        take the minimum that leaves the same residuals, unless a `hand` is named. Amplitudes stay as they are.
        """
        from selfcal.gains.choosing import choose

        return choose(self, interval, minimum, hand)

    @property
    def kind(self) -> str:
        """CASA's name: K for delays alone, B for gains by channel, else G for two hands and T for one.

        Leakages alone are D, and full Jones matrices J.
        """
        if any(part.leakage is not None for part in self.solutions):
            return "D" if all((part.gain == 1).all() for part in self.solutions) else "J"
        if all(list(part.slopes) == ["delay"] and (part.gain == 1).all() for part in self.solutions):
            return "K"
        if any(len(part.frequency) > 1 for part in self.solutions):
            return "B"
        return "G" if any(part.gain.shape[3] == 2 for part in self.solutions) else "T"

    def summary(self) -> dict[str, Any]:
        """Count the solutions (one per interval, window and hand), their verdicts and the flagged antenna gains.

        `flagged_fraction` leaves out the antennas that have no solution anywhere and no data.
        """
        verdicts = np.concatenate([_verdicts(part).ravel() for part in self.solutions])
        present = np.ones(len(self.metadata.antenna_names), dtype=bool)
        present[self.settings.get("antennas_without_data", [])] = False
        flags = np.concatenate([part.flag[:, :, present].ravel() for part in self.solutions])
        return {
            "solutions": len(verdicts),
            "certified": sum(int(part.quality.certified.sum()) for part in self.solutions if part.quality),
            **{each.label: int((verdicts == each).sum()) for each in Verdict if each != Verdict.CLEAR},
            "flagged_fraction": float(flags.mean()),
        }


def _verdicts(part: Solutions) -> np.ndarray:
    return part.quality.verdict if part.quality else np.full(part.gain[:, :, 0].shape, Verdict.NONE)


def hands_exchanged(part: Solutions) -> Solutions:
    """Reverse the order of the hands."""

    def exchanged(holder: Any, dimensions: int) -> dict[str, Any]:
        return {name: each[..., ::-1].copy() for name, each in vars(holder).items() if np.ndim(each) == dimensions}

    quality = part.quality and replace(part.quality, **exchanged(part.quality, 3))
    return replace(part, quality=quality, **exchanged(part, 4))
