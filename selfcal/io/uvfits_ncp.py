"""Baselines labelled ``---NCP``, brought to the usual axes, whose w points at the phase centre.

By definition their w points at the north pole. But programs for east-west arrays also put the label on the usual u and
v, with or without w, to ask for images in that projection. The antennas' positions tell which a file holds.
"""

import numpy as np

POLAR, USUAL, WITHOUT_W = "polar", "usual", "without w"

_TOLERANCE = 0.02
"""Share of the baselines' length by which they may miss the antennas. Precession over 70 years explains 0.007."""


def to_usual_axes(uvw: np.ndarray, declination: np.ndarray, axes: str) -> np.ndarray:
    """Convert (row, 3) baselines that are stored on `axes`."""
    (u, v, w), sine, cosine = uvw.T, np.sin(declination), np.cos(declination)
    if axes == POLAR:
        v, w = v * sine + w * cosine, w * sine - v * cosine
    elif axes == WITHOUT_W:  # an east-west baseline has no part along the Earth's axis
        w = np.divide(-v * cosine, sine, out=np.zeros_like(v), where=sine != 0)
    return np.column_stack([u, v, w])


def stored_axes(uvw: np.ndarray, declination: np.ndarray, baseline: np.ndarray) -> str | None:
    """Find the axes on which `uvw` has the length and the polar part of the ITRF `baseline`. None if there are none."""
    expected = np.column_stack([np.linalg.norm(baseline, axis=1), np.abs(baseline[:, 2])])
    misfits = {}
    for axes in (POLAR, USUAL, WITHOUT_W):
        usual = np.nan_to_num(to_usual_axes(uvw, declination, axes))
        polar = usual[:, 1] * np.cos(declination) + usual[:, 2] * np.sin(declination)
        misfits[axes] = np.linalg.norm(np.column_stack([np.linalg.norm(usual, axis=1), np.abs(polar)]) - expected)
    best = min(misfits, key=misfits.__getitem__)
    return best if misfits[best] < _TOLERANCE * np.linalg.norm(expected[:, 0]) else None
