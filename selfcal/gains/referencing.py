"""Choosing the antenna whose phase is zero."""

from collections.abc import Sequence

import numpy as np


def rank_antennas(flag: np.ndarray, snr: np.ndarray, preferred: Sequence[int] = ()) -> np.ndarray:
    """Order the antennas, the last axis: the user's first, then by most solutions, then by signal."""
    antennas = flag.shape[-1]
    good = ~flag.reshape(-1, antennas)
    signal = (np.log1p(snr.reshape(-1, antennas).astype(float)) * good).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
    automatic = np.lexsort((-signal.round(2), -good.sum(axis=0)))  # rounded, so that rounding errors cannot choose
    return np.array(list(dict.fromkeys([*preferred, *automatic.tolist()])))


def reference(gain: np.ndarray, flag: np.ndarray, group: np.ndarray, ranking: np.ndarray) -> tuple[np.ndarray, ...]:
    """Turn one band's and hand's gains, (time, antenna), so that the first antenna of `ranking` has zero phase.

    While that antenna has no solution, the next by rank stands in and keeps the phase it last had, so that no phase
    jumps. Each disconnected group has its own reference.

    Returns
    -------
    gain : (time, antenna)
    group : (time, antenna)
        0 for the group with the best antenna; for the others, 1 + the index of their reference.
    reference : (time,)
        The reference of group 0, or -1.
    """
    good, primary = ~flag, ranking[0]
    simple = good[:, primary] & ((group == group[:, primary, None]) | flag).all(axis=1)
    gain = np.where(simple[:, None], gain * np.exp(-1j * np.angle(gain[:, primary, None])), gain)
    gain[simple, primary] = np.abs(gain[simple, primary])
    labels = np.zeros(gain.shape, dtype=np.int16)
    used = np.where(simple, primary, -1).astype(np.int32)
    last = np.full(gain.shape[1], np.nan)
    for time in range(len(gain)) if not simple.all() else ():
        waiting = good[time] & ~simple[time]
        while waiting.any():
            best = ranking[waiting[ranking]][0]
            members = waiting & (group[time] == group[time, best])
            known = ranking[(members & ~np.isnan(last))[ranking]]
            chosen = known[0] if best != primary and len(known) else best
            held = 0.0 if chosen == primary else np.nan_to_num(last[chosen])
            gain[time, members] *= np.exp(1j * (held - np.angle(gain[time, chosen])))
            if used[time] < 0:
                used[time] = chosen
            else:
                labels[time, members] = chosen + 1
            waiting &= ~members
        last = np.where(good[time], np.angle(gain[time]), last)
    return gain, labels, used
