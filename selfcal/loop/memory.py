"""Sharing out `--memory`, and averaging channels where the image cannot tell."""

from __future__ import annotations

import math

import numpy as np

from imaging import Grid
from selfcal.workspace.workspace import Workspace

DATA_SHARE = 0.4
"""Of the memory, for the visibilities. The two latest models' predictions take about half as much again."""
SUMS_SHARE = 0.35
BYTES_PER_CELL = 400
"""Two rounds' sums, and the working copies of the trials."""

SMEARING_TURNS = 0.025
"""The phase across an averaged channel, on the longest baseline at the image's edge. A source there loses 0.1%."""
FEWEST_CHANNELS = 4
"""The scatter between a window's channels measures the noise."""


def data_bytes(memory: float) -> float:
    return DATA_SHARE * memory


def cell_limit(memory: float) -> int:
    """Give the most cells of sums that decisions may rest on."""
    return int(SUMS_SHARE * memory / BYTES_PER_CELL)


def harmless_average(workspace: Workspace, grid: Grid, longest: float) -> int:
    """Count the channels that can be averaged without smearing the image; `longest` is in wavelengths."""
    counts = []
    for index in workspace.timeline.windows:
        frequency = workspace.metadata.windows[index].frequency
        if len(frequency) < 2 * FEWEST_CHANNELS:
            return 1
        turns = np.abs(np.diff(frequency)).max() / frequency.min() * longest * grid.width / 2
        counts.append(min(math.floor(SMEARING_TURNS / turns) if turns else 1, len(frequency) // FEWEST_CHANNELS))
    return max(1, min(counts))
