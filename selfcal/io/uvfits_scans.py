"""Finding the scans of a UVFITS file, whose groups carry no scan number."""

import numpy as np

SCAN_GAP = 30.0
"""Without an index table, a scan ends at a pause longer than this many seconds and than `SCAN_GAP_STEPS` steps."""
SCAN_GAP_STEPS = 5.0
SWITCHED_SCAN = 600.0
"""Switching between bands or sources leaves pauses within a scan. Such a scan lasts at most this many seconds."""
SWITCHED_CONTRAST = 5.0
"""And the pauses around it are this many times as long as the whole of it."""


def revisits(time: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """Give the seconds after which baselines come again. Averaging may leave each with time stamps of its own."""
    order = np.lexsort([time, baseline])
    steps = np.diff(time[order])[np.diff(baseline[order]) == 0]
    return steps[steps > 0]


def scan_starts(time: np.ndarray, source: np.ndarray, indexed: np.ndarray, revisit: float) -> np.ndarray:
    """Find the scans among rising times: those of the index table, unless it is absent (0) or out of date."""
    steps, next_entry = np.diff(time), np.diff(indexed) != 0
    if indexed.all() and (np.diff(indexed) >= 0).all() and steps[next_entry].all():
        breaks = next_entry
    else:
        usual = np.quantile(steps[steps > 0], 0.5, method="lower") if steps.any() else 0.0
        breaks = _without_switching(time, steps > max(SCAN_GAP, SCAN_GAP_STEPS * max(usual, revisit)))
    return np.unique(time[np.r_[True, breaks | (np.diff(source) != 0)]])


def _without_switching(time: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Drop the breaks within each short group of stretches that stands far from all other data."""
    at = np.flatnonzero(breaks)
    starts, ends = time[np.r_[0, at + 1]], time[np.r_[at, len(time) - 1]]
    pauses = np.r_[np.inf, starts[1:] - ends[:-1], np.inf]
    kept = breaks.copy()
    for first, start in enumerate(starts.tolist()):
        for last in range(first + 1, int(np.searchsorted(ends, start + SWITCHED_SCAN, "right"))):
            if SWITCHED_CONTRAST * (ends[last] - start) <= min(pauses[first], pauses[last + 1]) < np.inf:
                kept[at[first:last]] = False
    return kept
