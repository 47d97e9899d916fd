"""Solving one target's leakages, and finding out whether its data are in the sky's frame."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from selfcal import feeds
from selfcal._words import listed
from selfcal.errors import DataError
from selfcal.gains.correction import Calibration
from selfcal.io.ms import MeasurementSet
from selfcal.polarisation.averages import Averages, Cells, average
from selfcal.polarisation.equations import GroupFit
from selfcal.polarisation.fit import DECISIVE, LeakageFit
from selfcal.polarisation.sky import SkyParts, as_image_model
from selfcal.sky.predictor import PolarisedSky
from selfcal.visibilities import SPEED_OF_LIGHT, SkyModel
from selfcal.workspace.workspace import Workspace

LITTLE_ROTATION = math.radians(30)
MOST_CELLS, MOST_SAMPLES = 10**7, 150_000  # samples times parts of the sky, and samples
MOST_ANTENNAS = 256
BYTES_PER_CELL = 40
TRIAL_STEPS, STEPS = 2, 5


@dataclass(frozen=True, eq=False)
class Solved:
    """A fit of leakages. `turns` tells that the data were in the feeds' frame, for a `reason`; `is_sure` if known."""

    fit: LeakageFit
    kind: str
    cells: Cells
    groups: dict[int, GroupFit]
    parts: SkyParts | None
    angles: feeds.FeedAngles
    turns: bool
    reason: str
    is_sure: bool

    @property
    def solved_antennas(self) -> np.ndarray:
        return np.unique(np.concatenate([np.r_[each.data.antenna1, each.data.antenna2] for each in self.fit.groups]))

    @property
    def rotation(self) -> float:
        """The radians by which a typical feed turns on the sky."""
        angles = np.unwrap(self.angles(self.cells.time, self.cells.field), axis=0)
        return float(np.median(np.ptp(angles[:, self.solved_antennas], axis=0)))


def feed_kind(workspace: Workspace) -> str:
    """Say whether the feeds are circular or linear, or refuse data that lack a correlation."""
    metadata, windows = workspace.metadata, workspace.timeline.windows
    setups = [setup for setup in metadata.setups if setup.window in windows]
    if lacking := [setup for setup in setups if not feeds.kind_of(setup.correlations)]:
        raise DataError(
            f"Window {lacking[0].window} of {workspace.name} has only {', '.join(lacking[0].correlations)}, and "
            "polarisation needs both cross hands too. Select other windows, or keep to Stokes I."
        )
    if len(kinds := {feeds.kind_of(setup.correlations) for setup in setups}) > 1:
        raise DataError("Some windows have circular feeds and some linear ones. Select one kind with --spw.")
    if len(metadata.antenna_names) > MOST_ANTENNAS:
        raise DataError(f"Leakages are solved for at most {MOST_ANTENNAS} antennas. Split the array.")
    feeds.FeedAngles.of(metadata)
    return kinds.pop()


def solve_leakages(
    workspace: Workspace,
    sky: SkyModel | None,
    calibration: Callable[[bool], Calibration],
    turns: bool | None,
    memory: float = np.inf,
) -> Solved:
    """Fit leakages against a model of Stokes I, or a polarised one. None is the model column.

    `calibration` gives what corrects the data, and turns them to the sky's frame if told that their feeds turn.
    `turns` says whether they do, if that is known.
    """
    kind, angles, reason = feed_kind(workspace), feeds.FeedAngles.of(workspace.metadata), "as asked"
    if turns is None and (_was_turned(workspace) or not angles.turns.any()):
        turns, reason = False, "selfcal has turned them" if angles.turns.any() else "the mounts do not turn"
    ways, parts = [True, False] if turns is None else [turns], _parts(workspace, sky)
    most = min(MOST_CELLS, memory / BYTES_PER_CELL) / (len(parts) if parts else 1)
    cells = Cells.of(workspace, int(min(most, MOST_SAMPLES)))
    data = average(workspace, cells, [calibration(way) for way in ways], sky)
    if not len(data):
        raise DataError(f"No sample of {workspace.name} has all four correlations. Check the flags.")
    turn = feeds.turning(angles(cells.time, cells.field), kind)
    with threadpool_limits(1, "blas"):
        groups = {group: data[data.group == group] for group in np.unique(data.group).tolist()}
        bases = {group: _basis(own, parts, cells) for group, own in groups.items()}
        fits = [
            {
                group: GroupFit(own, own.vis[:, place], *bases[group], turn, kind, in_sky_frame=not way)
                for group, own in groups.items()
            }
            for place, way in enumerate(ways)
        ]
        trials = [LeakageFit(list(each.values()), kind) for each in fits]
        costs = [[each.step() for _ in range(TRIAL_STEPS)][-1] for each in trials]
        best, is_sure = int(np.argmin(costs)), turns is not None or np.ptp(costs) > DECISIVE
        if turns is None:
            usual = isinstance(workspace.dataset(workspace.sources[0].path), MeasurementSet)
            best = best if is_sure else ways.index(usual)
            reason = f"the data are likelier so, by a chi-square of {np.ptp(costs):.3g}"
            reason = reason if is_sure else "the data cannot tell, and that is usual for their format"
        for _ in range(STEPS - TRIAL_STEPS):
            trials[best].step()
    return Solved(trials[best], kind, cells, fits[best], parts, angles, ways[best], reason, bool(is_sure))


def warnings(solved: Solved, workspace: Workspace) -> list[str]:
    found, metadata, timeline = [], workspace.metadata, workspace.timeline
    if not solved.is_sure:
        frame, other = ("feeds'", "--no-parang") if solved.turns else ("sky's", "--parang")
        found.append(
            f"The data do not show whether the parallactic angle has been corrected, and were taken to be in the "
            f"{frame} frame. If they are not, every polarisation angle is wrong: give {other}."
        )
    if solved.rotation < LITTLE_ROTATION:
        found.append(
            f"The feeds turn by only {math.degrees(solved.rotation):.0f} degrees, so a leakage that they share is "
            "hard to tell from the source's polarisation. The errors include that."
        )
    present = np.union1d(timeline.antenna1, timeline.antenna2)
    if len(lacking := np.setdiff1d(present, solved.solved_antennas)):
        names = listed(metadata.antenna_labels[each] for each in lacking)
        found.append(f"No sample of {names} has all four correlations, so those leakages are unknown and left at zero.")
    odd = {metadata.mounts[each] for each in present if not solved.angles.turns[each]} - {"EQUATORIAL"}
    return found + [f"Mounts of the kind {listed(sorted(odd))} were taken not to turn on the sky."] * bool(odd)


def _was_turned(workspace: Workspace) -> bool:
    dataset, column = workspace.dataset(workspace.sources[0].path), workspace.sources[0].columns.data
    return isinstance(dataset, MeasurementSet) and any(each.get("parang") for each in dataset.columns.tables_in(column))


def _parts(workspace: Workspace, sky: SkyModel | None) -> SkyParts | None:
    """Only the model of one pointing can be taken apart. Any other is polarised alike all over."""
    metadata, timeline = workspace.metadata, workspace.timeline
    places = metadata.antenna_positions[np.union1d(timeline.antenna1, timeline.antenna2)]
    longest = np.linalg.norm(places[:, None] - places, axis=2).max() * workspace.frequencies.max() / SPEED_OF_LIGHT
    if not longest or len(fields := np.unique(timeline.field)) > 1:
        return None
    sky = sky.intensity if isinstance(sky, PolarisedSky) else sky
    if (model := as_image_model(sky, metadata.fields[fields[0]], workspace.frequencies.mean(), 1 / longest)) is None:
        return None
    parts = SkyParts.of(model, 1 / longest)
    return parts if len(parts) else None


def _basis(data: Averages, parts: SkyParts | None, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Give the parts' visibilities and correlation, and for each field one more: the rest of what the data show."""
    known = parts.visibilities(data) if parts else np.zeros((len(data), 0), np.complex64)
    fields, field = np.unique(cells.field[data.slot], return_inverse=True)
    rest = (_intensity(data) - known.sum(axis=1))[:, None] * (field[:, None] == np.arange(len(fields)))
    correlation = linalg.block_diag(*[parts.correlation] if parts else [], np.eye(len(fields)))
    return np.hstack([known, rest.astype(np.complex64)]), correlation


def _intensity(data: Averages) -> np.ndarray:
    """Give the model's Stokes I, drawn towards the data's on the baselines where it misses by more than the noise."""
    vis = data.vis[:, 0]
    missed = (vis[:, 0, 0] + vis[:, 1, 1]) / 2 - data.model[:, 0]
    baseline = np.unique(data.antenna1 * (data.antenna2.max() + 1) + data.antenna2, return_inverse=True)[1]
    power = np.bincount(baseline, data.weight * np.abs(missed) ** 2) / np.bincount(baseline)
    noise = np.quantile(data.weight * np.abs(missed) ** 2, 0.2) / -np.log(0.8)
    return data.model[:, 0] + missed * np.clip(1 - 3 * noise / np.maximum(power, 1e-300), 0, 1)[baseline]
