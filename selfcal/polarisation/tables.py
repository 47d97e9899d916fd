"""From a fit of leakages to gain tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from selfcal import feeds
from selfcal.gains.intervals import nearest
from selfcal.gains.mixing import jones_of, with_jones
from selfcal.gains.table import Gains, Solutions
from selfcal.io.gain_extras import whole_band
from selfcal.polarisation.equations import GroupFit
from selfcal.polarisation.referencing import with_ratio
from selfcal.polarisation.solving import Solved

_ROUNDING = 1e-6


def both_tables(solved: Solved, gains: Gains, angle: float) -> tuple[Gains, Gains]:
    """Complete gains that have a row for each time stamp, and give the leakages that go with them.

    The two turn the sky's polarisation by a further `angle`, and make up for the error in CASA's parallactic angle.
    """
    diagonals, leakages, of_casa = [], [], feeds.FeedAngles.of(gains.metadata, as_casa=True)
    for part in gains.solutions:
        if (group := solved.groups.get(solved.cells.group[part.window])) is None:
            ratio, steady = np.zeros((1, 1, 1)), np.broadcast_to(np.eye(2), (part.gain.shape[2], 2, 2))
        else:
            slot = solved.cells.slot[nearest(solved.cells.timeline.time, part.time)]
            ratio = (group.steady[:, 2] + group.drift[slot] * (slot >= 0)[:, None])[:, None]
            steady = feeds.leaking(group.steady[:, :2])
        turn = angle + solved.turns * (solved.angles(part.time, part.field) - of_casa(part.time, part.field))
        own = _in_data_frame(solved, gains, part, feeds.product(steady, feeds.turning(turn, solved.kind)))
        part = with_ratio(part, ratio)
        diagonals.append(replace(part, gain=np.where(part.flag, np.complex64(1), part.gain * own.gain)))
        leakages.append(replace(own, gain=np.ones_like(own.gain)))
    turned = replace(gains, solutions=tuple(diagonals), settings=gains.settings | _parang(solved))
    return turned, Gains(gains.metadata, tuple(leakages), settings={"stepwise": True} | _parang(solved))


def leakages_alone(solved: Solved, stamps: Gains) -> Gains:
    """Give the leakages of data whose gains stay as they are. `stamps` is any table with a row for each."""
    parts = []
    for part in stamps.solutions:
        if group := solved.groups.get(solved.cells.group[part.window]):
            steady = feeds.leaking(group.steady[:, :2] * np.exp(2 * group.steady[:, 2:] * [1, -1]))
            parts.append(_in_data_frame(solved, stamps, part, steady[None]))
    return Gains(stamps.metadata, tuple(parts), settings={"stepwise": True, "gaintype": "D"} | _parang(solved))


def full_jones(gains: Gains, leakages: Gains) -> Gains:
    """Give the product of the two tables and of any turn of the feeds, for programs that take one matrix."""
    parts, angles = [], feeds.FeedAngles.of(gains.metadata, as_casa=True) if gains.settings.get("parang") else None
    for part, own in zip(gains.solutions, leakages.solutions, strict=True):
        jones = feeds.product(jones_of(part), jones_of(own)[nearest(own.time, part.time)])
        if angles:
            setup = next(each for each in gains.metadata.setups if each.window == part.window)
            turn = feeds.turning(angles(part.time, part.field), feeds.kind_of(setup.correlations))
            jones = feeds.product(jones, turn[:, None].astype(np.complex64))
        parts.append(replace(with_jones(part, jones, np.asarray(part.flag.any(axis=-1))), quality=None))
    return Gains(gains.metadata, tuple(parts), settings={"stepwise": True})


def summarised(solved: Solved, names: list[str], angle: float) -> dict[str, Any]:
    """Give each solved antenna's leakages, as ``[[re, im], [re, im]]``, with their errors."""
    values, errors = (
        np.array([function(solved, each) for each in solved.groups.values()]) for function in (_steady, _errors)
    )
    turned = feeds.leaking(values) @ feeds.turning(angle, solved.kind)
    values = turned[..., [0, 1], [1, 0]] / turned[..., [0, 1], [0, 1]]

    def named(of_antennas: np.ndarray) -> dict[str, Any]:
        plain = np.stack([of_antennas.real, of_antennas.imag], axis=-1) if np.iscomplexobj(of_antennas) else of_antennas
        return {names[antenna]: plain[antenna].tolist() for antenna in solved.solved_antennas}

    places = {
        window: list(solved.groups).index(group)
        for window, group in solved.cells.group.items()
        if group in solved.groups
    }
    by_window = {str(window): named(values[place]) for window, place in sorted(places.items())}
    return {
        "leakage": named(np.average(values, axis=0, weights=errors**-2.0)),
        "leakage_error": named(errors.min(axis=0)),
        "leakage_by_window": by_window if solved.fit.leakages.by_window else None,
    }


def _steady(_: Solved, group: GroupFit) -> np.ndarray:
    return group.steady[:, :2]


def _errors(solved: Solved, group: GroupFit) -> np.ndarray:
    """Of the complex leakages, (antenna, 2)."""
    variance = solved.fit.leakages.covariance[solved.fit.groups.index(group)].diagonal()
    return np.sqrt(np.maximum(variance.reshape(-1, 2, 2).sum(axis=2), 1e-30))


def _parang(solved: Solved) -> dict[str, bool]:
    return {"parang": True} if solved.turns else {}


def _in_data_frame(solved: Solved, stamps: Gains, part: Solutions, jones: np.ndarray) -> Solutions:
    """Give (time or 1, antenna) matrices as a table. In data that are in the sky's frame, they turn with the feeds."""
    by_stamp = len(jones) > 1 or (not solved.turns and solved.angles.turns.any())
    if not solved.turns:
        turn = feeds.turning(-solved.angles(part.time, part.field), solved.kind)
        jones = feeds.between(turn, jones, turn)
    rows = np.arange(len(part.time)) if by_stamp else np.array([len(part.time) // 2])
    jones = np.broadcast_to(jones, (len(part.time), *jones.shape[1:]))[rows, None]
    band = whole_band(stamps.metadata.windows[part.window])
    group, shape = solved.groups.get(solved.cells.group[part.window]), (*jones.shape[:3], 2)
    error = np.broadcast_to(_errors(solved, group) if group else 0.0, shape).astype(np.float32)
    time, field, scan, observation = (each[rows] for each in (part.time, part.field, part.scan, part.observation))
    assert part.span is not None
    span = part.span if len(rows) > 1 else np.array([[part.span.min(), part.span.max()]])
    snr = np.divide(1, error, out=np.zeros_like(error), where=error > 0)
    labels, reference = (time, field, scan, observation, band.frequency, band.width), np.full(len(rows), -1, np.int32)
    blank = Solutions(part.window, *labels, error, error, snr, error, reference, span=span)
    own = with_jones(blank, jones, np.zeros(shape[:3], bool))
    return replace(own, gain=np.ones_like(own.gain)) if np.abs(own.gain - 1).max() < _ROUNDING else own
