"""Find which data of an epoch are biased, from its residuals (Lannes & Gratton 2008)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from selfcal.ambiguity.network.recursive import Update
from selfcal.errors import UsageError
from selfcal.lattice.results import Floats

#: Two explanations are rivals if their residual sums differ by less than this share of the threshold squared.
RIVAL_MARGIN = 0.5
#: A bias that leaves less than this share of itself in the residuals cannot be seen.
VISIBLE = 1e-6


@dataclass(frozen=True, kw_only=True)
class QualityControl:
    """When to look for outliers and cycle slips.

    Attributes
    ----------
    threshold : float
        An epoch passes if no whitened residual exceeds this. The default lets a sound datum fail less than once
        in a million; 3.29 would be once in a thousand.
    kappa : float
        Only data whose residual is at least this share of the largest are suspected: 0 tries all, 1 the largest.
    """

    threshold: float = 5.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        if not (self.threshold > 0 and 0 <= self.kappa <= 1):
            raise UsageError("quality control needs a positive threshold and a kappa from 0 to 1")


DEFAULT_QUALITY = QualityControl()


@dataclass(frozen=True)
class Identification:
    """The outcome of `identify`.

    Attributes
    ----------
    flagged : tuple of int
        The biased data, in the order found.
    biases : tuple of float
        Their biases, in the units of the data.
    peaks : tuple of float
        The largest whitened residual on entry, and after each datum was flagged.
    doubtful : tuple of int
        The flagged data for which another would explain the residuals about as well, and those others.
    conclusive : bool
        False if no redundancy was left to confirm the result.
    """

    flagged: tuple[int, ...] = ()
    biases: tuple[float, ...] = ()
    peaks: tuple[float, ...] = ()
    doubtful: tuple[int, ...] = ()
    conclusive: bool = True


def identify(update: Update, response: Floats, redundancy: int, control: QualityControl) -> Identification:
    """Flag data one by one, each time the one whose bias explains most of the residual w, until w passes.

    Parameters
    ----------
    update : Update
        The epoch, solved as if nothing were wrong.
    response : (rows, data) float
        The change of the whitened rows per unit of each datum. Row j belongs to datum j; any further rows are
        not tested.
    redundancy : int
        What the epoch added to the redundancy.
    control : QualityControl
    """
    entry = residuals = update.residuals()
    count = response.shape[1]
    peaks = [float(np.abs(residuals[:count]).max(initial=0))]
    if peaks[0] <= control.threshold:
        return Identification(peaks=tuple(peaks))

    # Gram-Schmidt on the signatures: `free` holds what the flagged directions leave of each.
    free = signatures = update.signatures(response)
    floor = VISIBLE * np.linalg.norm(response, axis=0)
    lengths = np.linalg.norm(free, axis=0)
    suspect = lengths > floor
    flagged: list[int] = []
    directions, couplings = [], []
    while peaks[-1] > control.threshold and len(flagged) < redundancy and suspect.any():
        size = np.abs(residuals[:count]) * suspect
        candidates = np.flatnonzero(suspect & (size >= control.kappa * size.max()))
        worst = int(candidates[np.argmax(np.abs(residuals @ free[:, candidates]) / lengths[candidates])])
        direction = free[:, worst] / lengths[worst]
        flagged.append(worst)
        couplings.append(direction @ free)
        directions.append(direction)
        residuals = residuals - (direction @ residuals) * direction
        free = free - np.outer(direction, couplings[-1])
        lengths = np.linalg.norm(free, axis=0)
        suspect = lengths > floor
        peaks.append(float(np.abs(np.delete(residuals[:count], flagged)).max(initial=0)))
    if not flagged:
        return Identification(peaks=tuple(peaks), conclusive=False)

    # The dual of a flagged signature is the direction that it explains and the other flagged ones cannot.
    duals = solve_triangular(np.array(couplings)[:, flagged], np.array(directions))
    doubtful: set[int] = set()
    for datum, dual in zip(flagged, duals, strict=True):
        own = dual / np.linalg.norm(dual)
        gamma, share = own @ entry, own @ signatures
        # With this datum unflagged, each signature regains its share of that direction, and so do the residuals.
        regained = np.hypot(lengths, share)
        others = np.setdiff1d(np.flatnonzero(regained > floor), flagged)
        explained = ((residuals @ free + gamma * share)[others] / regained[others]) ** 2
        rivals = others[explained > max(gamma**2, control.threshold**2) - RIVAL_MARGIN * control.threshold**2]
        doubtful.update([datum, *rivals.tolist()] if rivals.size else [])
    conclusive = peaks[-1] <= control.threshold and len(flagged) < redundancy
    biases = tuple((duals @ entry).tolist())
    return Identification(tuple(flagged), biases, tuple(peaks), tuple(sorted(doubtful)), conclusive)
