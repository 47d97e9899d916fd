"""Closure phases of any order through time, on loops that stay the same for the data and for a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from selfcal import units
from selfcal._notebook import html_table
from selfcal._paths import PathLike
from selfcal._words import counted
from selfcal.errors import DataError, UsageError
from selfcal.gains.estimate import thermal_noise
from selfcal.gains.options import SolveOptions
from selfcal.gains.sums import Sums, join
from selfcal.gains.timeline import Timeline
from selfcal.io.arrays import Data, listed_data, named_data
from selfcal.options.commands import CLOSURES
from selfcal.options.data import Reading, Replacing, Selection
from selfcal.options.declaring import pick, takes
from selfcal.options.solving import Closures
from selfcal.phase.trees import heaviest_tree
from selfcal.sky.components import point
from selfcal.sky.predictor import Predictor
from selfcal.tasks.models.naming import with_model
from selfcal.tasks.models.prediction import sky_for
from selfcal.visibilities import Chunk
from selfcal.workspace.coherence import gather, lay_out
from selfcal.workspace.selection import lookup
from selfcal.workspace.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CELLS = 2**23
"""Of intervals, windows, hands and baselines. Their sums take 400 MB."""


@dataclass(frozen=True, eq=False, repr=False)
class ClosureTracks:
    """Closure phases against time.

    Attributes
    ----------
    time : (time,) float
        The middle of each interval, in MJD seconds.
    loops : list of tuple of str
        The antennas about each loop. For (A, B, C) the closure phase is that of ``V_AB V_BC V_CA``.
    data, error, model : (time, loop) float
        Radians, and NaN where a baseline of the loop has no data. `model` is None if none was given.
    """

    time: np.ndarray
    loops: list[tuple[str, ...]]
    data: np.ndarray
    error: np.ndarray
    model: np.ndarray | None

    def plot(self, ax: Axes | None = None, *, loops: Sequence[int] | None = None) -> Any:
        """Draw the first twelve loops, or those at some indices, each on axes of its own."""
        from selfcal.report.plots import plot_closures

        return plot_closures(self, ax, loops=loops)

    def misfit(self) -> np.ndarray:
        """Give each loop's rms difference from the model, or else from zero, in units of its errors."""
        difference = np.angle(np.exp(1j * (self.data - (0 if self.model is None else self.model))))
        return np.sqrt(np.ma.masked_invalid((difference / self.error) ** 2).mean(axis=0).filled(np.nan))

    def summary(self) -> dict[str, Any]:
        """Give everything as plain values, with the angles in degrees."""
        angles = {f"{name}_deg": getattr(self, name) for name in ("data", "error", "model")}
        degrees = {name: None if each is None else np.degrees(each) for name, each in angles.items()}
        return {"time": self.time, "loops": self.loops, **degrees, "misfit": self.misfit()}

    def __repr__(self) -> str:
        return f"<Closure phases: {counted(len(self.loops), 'loop')} at {counted(len(self.time), 'time')}>"

    def _repr_html_(self) -> str:
        misfits = zip(self.loops, self.misfit().tolist(), strict=True)
        return html_table(f"{repr(self)[1:-1]}, and their misfits", {"-".join(loop): each for loop, each in misfits})


@takes(*CLOSURES)
def closures(data: Data, *, out: PathLike | None = None, **options: Any) -> ClosureTracks:
    """Follow the closure phases of some data, and of a model, through time. No antenna's gain can change them.

    Visibilities are averaged over each interval and window, and the closure phases over the windows and hands.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
    out : path, optional
        A picture: PNG, PDF or SVG.
    loop : optional
        Besides text, a list of tuples of names or indices.
    """
    asked, overwrite = pick(Closures, options), pick(Replacing, options).overwrite
    data, given = with_model(listed_data(data), "point" if asked.model is None else asked.model)
    solving = SolveOptions(solint=asked.solint)
    if out is not None:
        from selfcal.report.files import check_picture

        check_picture(out, overwrite=overwrite, inputs=list(named_data(data)))
    reading = vars(pick(Reading, options))
    with Workspace(data, pick(Selection, options), model_column=given.sky is None, **reading) as workspace:
        sky = sky_for(given, workspace, replace(solving, gaintype="T"), asked.primary_beam)
        layout, timeline, names = (
            lay_out(workspace, solving.term).layout,
            workspace.timeline,
            workspace.metadata.antenna_labels,
        )
        if len(layout.intervals) * len(layout.bands) * layout.hands * len(timeline.antenna1) > MOST_CELLS:
            raise DataError("There are too many baselines and intervals. Select fewer, or lengthen --solint.")
        loops = _given_loops(asked.loop, names)
        seen = join(list(gather(workspace, layout, point(1.0), label="Averaging")))
        predicted = partial(_predicted, Predictor(sky, workspace.metadata.fields))
        of_model = None if asked.model is None else join(list(gather(workspace, layout, point(1.0), predicted)))
    loops = loops or _independent_loops(seen, timeline)
    edges = [_edges(loop, timeline, names) for loop in loops]
    variance = _phase_variance(seen)
    weight = np.stack([1 / variance[..., baselines].sum(axis=-1) for baselines, _ in edges], axis=-1)
    total = weight.sum(axis=(1, 2))

    def around(sums: Sums) -> np.ndarray:
        phases = np.stack([np.angle(sums.coherence[..., baselines]) @ signs for baselines, signs in edges], axis=-1)
        return np.where(total > 0, np.angle((weight * np.exp(1j * phases)).sum(axis=(1, 2))), np.nan)

    time, error = layout.intervals.span[seen.intervals].mean(axis=1), np.where(total > 0, total, np.nan) ** -0.5
    named = [tuple(names[antenna] for antenna in loop) for loop in loops]
    tracks = ClosureTracks(time, named, around(seen), error, around(of_model) if of_model else None)
    if out is not None:
        from selfcal.report.files import save

        save([tracks.plot().figure], out, overwrite=overwrite)
    return tracks


def _predicted(predictor: Predictor, chunk: Chunk) -> Chunk:
    """Put a model in the place of the usable data."""
    model = np.broadcast_to(predictor.predict(chunk), chunk.data.shape)
    return replace(chunk, data=np.where(model == 0, np.complex64(1e-30), model), flag=~chunk.usable())


def _given_loops(given: Any, names: Sequence[str]) -> list[list[int]]:
    loops = []
    for each in [] if given is None else [given] if isinstance(given, str | tuple) else given:
        words = units.as_text(each).split(",")
        loop = [antenna for word in words for antenna in lookup(word.strip(), names, "antenna")]
        if not 3 <= len(set(loop)) == len(loop) == len(words):
            raise UsageError(f"--loop {','.join(words)} is no loop. Name three or more antennas, each once.")
        loops.append(loop)
    return loops


def _independent_loops(sums: Sums, timeline: Timeline) -> list[list[int]]:
    """Close each other baseline through the tree of the strongest. The loops with most signal come first."""
    weights = np.abs(sums.coherence).sum(axis=(0, 1, 2))
    tree = heaviest_tree(timeline.antenna1, timeline.antenna2, weights, timeline.antennas)
    if not (loops := tree.loops()):
        raise DataError("No baselines with data close a loop. Select at least three antennas that observe together.")
    return [loops[index] for index in np.argsort(-weights[tree.closure_edges], kind="stable")]


def _edges(loop: list[int], timeline: Timeline, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the baselines about a loop, and whether each is passed from its lower antenna, as a sign."""
    tail, head = np.array(loop), np.roll(loop, -1)
    codes = timeline.antenna1 * timeline.antennas + timeline.antenna2
    wanted = np.minimum(tail, head) * timeline.antennas + np.maximum(tail, head)
    if (absent := ~np.isin(wanted, codes)).any():
        pair = f"{names[tail[absent][0]]}&{names[head[absent][0]]}"
        raise DataError(f"The selected data have no baseline {pair}. Give a --loop that goes round it.")
    return np.searchsorted(codes, wanted), np.sign(head - tail)


def _phase_variance(sums: Sums) -> np.ndarray:
    """Give that of each cell. The weights count as they are if no scatter tells the noise."""
    scatter = thermal_noise(sums)
    noise = float(np.median(scatter[scatter > 0])) if (scatter > 0).any() else 1.0
    signal = np.abs(sums.coherence) ** 2
    return noise * np.divide(sums.model_power, signal, out=np.full(signal.shape, np.inf), where=signal > 0)
