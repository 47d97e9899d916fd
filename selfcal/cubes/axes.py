"""The spectral axis of each cube: which windows it holds, and on what grid of frequencies."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from selfcal import units
from selfcal.cubes.doppler import CONVERTIBLE, doppler_factor
from selfcal.cubes.options import CubeOptions
from selfcal.errors import DataError, UsageError
from selfcal.visibilities import SPEED_OF_LIGHT, Field, Rows
from selfcal.workspace.selection import Filter, Selection
from selfcal.workspace.workspace import Workspace

WIDEST_GAP = 8  # channels between the windows of one cube
SAME_SPACING = 0.05
_MINUTE = 60.0
_EARTH_RADII = (6.3e6, 6.4e6)


@dataclass(frozen=True, eq=False)
class Band:
    """The chosen `channels` of one window, in Hz of its own frame, and its Doppler `factor` at some `time`s."""

    window: int
    channels: np.ndarray
    frequency: np.ndarray
    width: np.ndarray
    spacing: float
    time: np.ndarray
    factor: np.ndarray
    rows: int

    @property
    def edges(self) -> tuple[float, float]:
        """In the window's own frame."""
        return float(self.frequency.min() - self.spacing / 2), float(self.frequency.max() + self.spacing / 2)

    @property
    def low(self) -> float:
        return self.edges[0] * float(self.factor.min())

    @property
    def high(self) -> float:
        return self.edges[1] * float(self.factor.max())


@dataclass(frozen=True, eq=False)
class Axis:
    """`count` planes of `step` Hz upwards from the edge `start`, in a frame that is named as in a Measurement Set."""

    name: str
    bands: tuple[Band, ...]
    start: float
    step: float
    count: int
    frame: str
    rest: float | None

    @property
    def files(self) -> tuple[str, str]:
        return f"{self.name}.fits", f"{self.name}.pbcor.fits"

    @property
    def frequency(self) -> np.ndarray:
        return self.start + self.step * (np.arange(self.count) + 0.5)

    @property
    def velocity(self) -> np.ndarray | None:
        """In km/s, by the radio convention."""
        return None if self.rest is None else SPEED_OF_LIGHT / 1e3 * (1 - self.frequency / self.rest)

    @property
    def velocity_step(self) -> float:
        return SPEED_OF_LIGHT / 1e3 * self.step / (self.rest or float(self.frequency.mean()))

    @property
    def plane_samples(self) -> int:
        """Bound the samples of one plane."""
        return max(
            sum(
                other.rows * (math.ceil(self.step / other.spacing) + 1)
                for other in self.bands
                if other.low - self.step <= band.low <= other.high + self.step
            )
            for band in self.bands
        )


def plan_axes(workspace: Workspace, field: Field, options: CubeOptions) -> list[Axis]:
    """Lay out the cubes of one field. No visibility is read."""
    chosen, windows = _chosen_channels(workspace, options), workspace.metadata.windows
    timeline = workspace.timeline
    position = workspace.metadata.antenna_positions[np.union1d(timeline.antenna1, timeline.antenna2)]
    radius = np.linalg.norm(position, axis=1)
    on_earth = position[(_EARTH_RADII[0] < radius) & (radius < _EARTH_RADII[1])]
    frame = _frame({windows[each].frame for each in chosen}, options.cube_frame, field, located=len(on_earth) > 0)
    centre, bands = on_earth.mean(axis=0) if len(on_earth) else np.zeros(3), []
    for index, (time, rows) in _window_times(workspace).items():
        if index in chosen:
            window, channels = windows[index], chosen[index]
            steps = np.abs(np.diff(window.frequency))
            spacing = float(np.median(steps)) if len(steps) else float(window.width[0])
            if not spacing > 0:
                raise DataError(f"The channels of window {index} have no width. Leave it out with --cube-channels.")
            width = np.where(window.width > 0, np.minimum(window.width, spacing), spacing)[channels]
            factor = doppler_factor(time, field, centre, window.frame, frame)
            bands.append(Band(index, channels, window.frequency[channels], width, spacing, time, factor, rows))
    groups = _grouped(bands)
    names = ["cube"] if len(groups) == 1 else [f"cube-{number + 1}" for number in range(len(groups))]
    return [_axis(name, group, frame, options) for name, group in zip(names, groups, strict=True)]


def _chosen_channels(workspace: Workspace, options: CubeOptions) -> dict[int, np.ndarray]:
    text = units.as_text(options.cube_channels)
    try:
        asked = Filter(Selection(spw=text), workspace.metadata, 0.0).channels
    except (UsageError, DataError) as error:
        raise type(error)(str(error).replace("--spw", "--cube-channels")) from None
    masks = {window: asked[window] & workspace.filter.channels[window] for window in workspace.timeline.windows}
    if not (chosen := {window: np.flatnonzero(mask) for window, mask in masks.items() if mask.any()}):
        raise DataError(f"--cube-channels {text} selects no channel of {workspace.name}. See `selfcal inspect`.")
    return chosen


def _frame(own: set[str], asked: str, field: Field, *, located: bool) -> str:
    wanted = "LSRK" if asked == "auto" else asked.upper()
    if own == {wanted}:
        return wanted
    if not own <= set(CONVERTIBLE):
        obstacle = f"the data are in the {min(own - set(CONVERTIBLE))} frame"
    elif field.moving or field.frame not in ("J2000", "ICRS", "FK5"):
        obstacle = f"field {field.name} has no fixed J2000 or ICRS direction"
    elif "TOPO" in own and not located:
        obstacle = "the data give no antenna positions on the Earth"
    elif wanted == "TOPO":
        obstacle = "the data have left that frame"
    else:
        return wanted
    if asked == "auto" and len(own) == 1:
        return min(own)
    remedy = "Leave out --cube-frame" if asked != "auto" else "Select windows of one frame with --cube-channels"
    raise DataError(f"The cube cannot be put in the {wanted} frame, since {obstacle}. {remedy}.")


def _window_times(workspace: Workspace) -> dict[int, tuple[np.ndarray, int]]:
    """Give for each window the whole minutes on either side of its rows, and the number of those rows."""
    found: dict[int, tuple[np.ndarray, int]] = {}
    for part, setups in zip(workspace.partitions, workspace.map_rows(_minutes), strict=True):
        for setup, minutes, rows in setups:
            window = int(part.source.windows[part.source.metadata.setups[setup].window])
            known, count = found.get(window, (minutes, 0))
            found[window] = np.union1d(known, minutes), count + rows
    return {window: (np.union1d(each, each + 1) * _MINUTE, rows) for window, (each, rows) in found.items()}


def _minutes(blocks: Iterable[Rows]) -> list[tuple[int, np.ndarray, int]]:
    return [(rows.setup, np.unique(rows.time // _MINUTE), len(rows)) for rows in blocks if len(rows)]


def _grouped(bands: list[Band]) -> list[list[Band]]:
    groups: list[list[Band]] = []
    for band in sorted(bands, key=lambda each: each.low):
        for group in groups:
            near = band.low - max(each.high for each in group) <= WIDEST_GAP * band.spacing
            if near and math.isclose(band.spacing, group[0].spacing, rel_tol=SAME_SPACING):
                group.append(band)
                break
        else:
            groups.append([band])
    return groups


def _axis(name: str, bands: list[Band], frame: str, options: CubeOptions) -> Axis:
    """Continue the channels that were observed first, as they were at the start, over all the others."""
    first = min(bands, key=lambda each: each.time[0])
    channel, edge = first.spacing * float(first.factor[0]), first.edges[0] * float(first.factor[0])
    start = edge + channel * round((min(each.low for each in bands) - edge) / channel)
    channels = max(round((max(each.high for each in bands) - start) / channel), 1)
    if options.cube_bin > channels:
        raise UsageError(
            f"--cube-bin {options.cube_bin} is more than the {channels} channels of {name}.fits. "
            "Give fewer, or other --cube-channels."
        )
    middle = start + channel * channels / 2
    rest = min(options.rest_frequencies, key=lambda each: abs(each - middle), default=None)
    return Axis(name, tuple(bands), start, channel * options.cube_bin, -(-channels // options.cube_bin), frame, rest)
