"""The verdict on a result: how far its residuals are above the thermal noise, and why."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

import imaging
from imaging.jit.threads import in_order, unshared
from selfcal.quality import doubts, sky
from selfcal.quality.bins import Bins
from selfcal.quality.faults import Faults, find_faults
from selfcal.quality.limits import Advice, Evidence, Limit, bright_places, diagnose
from selfcal.quality.noise import SIGNIFICANT, Noise, estimate
from selfcal.quality.profiles import Profiles, averaged_power, profiles
from selfcal.quality.samples import Correction, Samples, of_residuals
from selfcal.quality.screening import gather_statistics
from selfcal.quality.statistics import RowSums, Statistics, combine, measure
from selfcal.quality.table import Table, join, ratio
from selfcal.sky.directions import local_axes
from selfcal.sky.predictor import Predictor
from selfcal.synthesis import Image, fields
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

QUALITIES = ("noise-limited", "limited", "failed")
RIVALS = "rival images"

SURELY_AT_NOISE = 1.1  # the model of an extended source can hide 85% of the errors' power, and 2 must never pass
AT_NOISE = 1.25  # up to this the excess may be chance or faint sources, if no cause is found for it
AVERAGES_AT_NOISE = 1.5  # the same for residuals averaged over time ranges, which show errors anywhere in the sky
EXPECTED_AT_NOISE = 1.15  # what a fit expects is one draw of its errors, whose power can be off severalfold
FAR_ABOVE = 2.0  # a result has failed if it is this far above the noise...
UNEXPLAINED = 0.15  # ...and the residuals hold this share of the model's power, which is 40% of its amplitude
SELF_EVIDENT = 30.0  # unless no gains shaped its image, and its peak is this many times its rms, as no speckle is
FEWEST_SOUND = 0.2  # of the cells: where fewer are free of bad samples, the model is judged on all
WINDOW_PIXELS = 256  # errors are worst about the brightest source, so the image is judged there
_PRECISION = 1e-7  # of the peak: data without noise are judged against the rounding of single precision
_BATCH_SAMPLES = 2**21


@dataclass(frozen=True, eq=False)
class Assessment:
    """The verdict.

    Attributes
    ----------
    thermal_rms : float
        The noise that the image could reach with its weighting, in Jy/beam. NaN if no two samples are neighbours.
    noise_ratio : float
        The rms of the image's errors over that: of its residuals, or what the fit expects if that is more.
    quality : str
        One of `QUALITIES`.
    is_above_noise : bool
        Whether the residuals are, as an image or along the baselines.
    """

    thermal_rms: float
    noise_ratio: float
    quality: str
    limits: tuple[Limit, ...] = ()
    profiles: Profiles | None = None
    is_above_noise: bool = False

    def limited_by(self, limit: Limit, *, quality: str = "limited", first: bool = False) -> Assessment:
        """Add a limit, in place of any with its cause, and lower the quality to this one if it is better."""
        others = tuple(each for each in self.limits if each.cause != limit.cause)
        worst = max(self.quality, quality, key=QUALITIES.index)
        return replace(self, quality=worst, limits=(limit, *others) if first else (*others, limit))

    def cleared_of(self, cause: str) -> Assessment:
        """Withdraw a limit that other evidence has ruled out."""
        limits = tuple(each for each in self.limits if each.cause != cause)
        clear = self.quality == "limited" and not limits and self.noise_ratio <= AT_NOISE
        return replace(self, limits=limits, quality=QUALITIES[0] if clear else self.quality)

    def summary(self) -> dict[str, Any]:
        figures = {"quality": self.quality, "thermal_rms": self.thermal_rms, "noise_ratio": self.noise_ratio}
        return figures | {"limits": [asdict(limit) for limit in self.limits], "verdict": str(self)}

    def __str__(self) -> str:
        times = f"{self.noise_ratio:.{2 if self.noise_ratio < 10 else 0}f}"
        level = f"The errors are {times} times the thermal noise"
        figures = f" {level} of {self.thermal_rms:.3g} Jy/beam." if math.isfinite(self.noise_ratio) else ""
        if self.quality == "failed":
            rivals = any(limit.cause == RIVALS for limit in self.limits)
            why = "different images explain the data equally well" if rivals else "the model does not explain the data"
            return f"Failed: {why}, so do not believe the image.{figures}"
        causes = " and ".join(limit.cause for limit in self.limits[:2])
        return (f"Limited by {causes}." if causes else f"{self.quality.capitalize()}.") + figures


UNASSESSED = Assessment(math.nan, math.nan, "limited")


def overall(summaries: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Give the verdict on several targets from their summaries: that of the worst, with the limits of all."""
    worst = max(summaries, key=lambda each: (QUALITIES.index(each["quality"]), np.nan_to_num(each["noise_ratio"])))
    counts = Counter(each["quality"] for each in summaries)
    tally = ", ".join(f"{counts[name]} {name}" for name in QUALITIES if counts[name])
    return {name: worst[name] for name in ("quality", "thermal_rms", "noise_ratio")} | {
        "limits": [limit | {"field": each["field"]} for each in summaries for limit in each["limits"]],
        "verdict": f"Of {len(summaries)} targets: {tally}. The worst is {worst['field']}. {worst['verdict']}",
    }


def assess(workspace: Workspace, image: Image, advise: Advice, expected: float | None = None) -> Assessment:
    """Judge an image by the residuals of its calibration and model. It takes one pass over the data.

    `advise` gives a limit the remedy that suits the user's options, or rules its cause out. A fit that knows its errors
    gives the `expected` noise ratio, which its residuals cannot show.
    """
    bins, places = Bins(workspace), bright_places(image, 1)
    windows = _windows(workspace, bins, image, places[0] if places else (0.0, 0.0))
    subsets: list[Table] = []
    images: dict[int, np.ndarray] = {}
    arguments = bins, image._calibration, Predictor(image.model, workspace.metadata.fields), windows

    def parts() -> Iterator[Statistics | None]:
        for part, sums, picked in workspace.map(_examine, *arguments, workspace.task_threads, label="Assessing"):
            subsets.extend(picked)
            images.update({field: images.get(field, 0) + values for field, values in sums.items()})
            yield part

    if (statistics := combine(parts())) is None or not math.isfinite((noise := estimate(statistics)).thermal):
        return _unmeasured(statistics, image)

    lost = math.sqrt(1 + statistics.lost_weight / statistics.given_weight)
    thermal, imaged = _compare(statistics, noise, image, images)
    verdict = Assessment(
        thermal / lost, max(imaged, expected or 0) * lost, QUALITIES[0], (), profiles(statistics, noise)
    )
    averages, faults = math.sqrt(averaged_power(statistics.cells, noise).mean()), find_faults(statistics, noise)
    unexplained = _unexplained(statistics, noise, faults)
    log.debug("Residuals over noise: %.3f imaged, %.3f averaged; %.3g unexplained.", imaged, averages, unexplained)
    failed = unexplained > UNEXPLAINED and (imaged > FAR_ABOVE or averages > AVERAGES_AT_NOISE)
    brightest = max(image.peak, image.model.sources.peaks(image.beam).max(initial=0))  # it may be beyond the image
    failed &= not (image._calibration is None and brightest > SELF_EVIDENT * image.rms)
    above = failed or averages > AVERAGES_AT_NOISE or imaged * (lost if lost <= doubts.LOST else 1) > AT_NOISE
    if above or imaged > SURELY_AT_NOISE:
        limits = diagnose(_evidence(workspace, statistics, noise, faults, image, subsets), imaged, advise)
        if limits := limits or [_NO_MODEL if failed else _UNKNOWN] * above:
            verdict = replace(verdict, quality="failed" if failed else "limited", limits=tuple(limits))
            verdict = replace(verdict, is_above_noise=True)
    for limit, factor in doubts.of_flags_and_weights(statistics, workspace.screen, lost):
        if limit.cause not in (each.cause for each in verdict.limits):
            verdict = verdict.limited_by(advise(limit) or limit, first=factor > imaged)
    if expected is None:
        of_model = doubts.of_model(statistics, image, thermal, imaged)
    else:
        of_model = doubts.of_fit(expected) if expected > max(EXPECTED_AT_NOISE, imaged) else None
    return reduce(
        Assessment.limited_by, filter(None, (doubts.of_lines(statistics, workspace.screen), of_model)), verdict
    )


def noise_and_errors(workspace: Workspace, image: Image) -> tuple[float, float]:
    """Give an image's thermal noise, and the rms of its residuals, averaged along each baseline, over their noise."""
    statistics = gather_statistics(workspace, image._calibration, Predictor(image.model, workspace.metadata.fields))
    if statistics is None or not math.isfinite((noise := estimate(statistics)).thermal):
        return 0.0, 1.0
    return noise.thermal * image.noise_factor, math.sqrt(averaged_power(statistics.cells, noise).mean())


_NO_MODEL = Limit(
    "phases",
    "The data hold a signal that the model does not explain, so the phases have not been made coherent.",
    "Give a start with --model.",
)
_UNKNOWN = Limit(
    "unexplained residuals",
    "The residuals are above the noise, but no gain predicts them, and they follow no channel or direction.",
    "Look at residual.fits for faint sources, and at the report for bad data.",
)


@dataclass(frozen=True)
class _Window:
    """A small image about a place in one field, given in direction cosines."""

    grid: imaging.Grid
    east: float
    north: float

    def centred(self, vis: np.ndarray, uvw: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Move the phase centre of some visibilities to this place."""
        if not (self.east or self.north):
            return vis
        depth = math.sqrt(max(1 - self.east**2 - self.north**2, 0)) - 1
        return vis * sky.unwind(np.outer(uvw @ [self.east, self.north, depth], frequency / SPEED_OF_LIGHT))


def _windows(workspace: Workspace, bins: Bins, image: Image, place: tuple[float, float]) -> dict[int, _Window]:
    """Lay out an image for each field: fine enough for the longest baselines, unless most are very much shorter."""
    lengths = bins.lengths[bins.lengths > 0]
    coarser = max(1.0, 0.2 * lengths.max() / np.median(lengths)) if len(lengths) else 1.0
    pixel = max(1.2 * min(image.grid.pixel, image.beam.minor / 3) * coarser, image.beam.minor / 6)
    grid, found = imaging.Grid(WINDOW_PIXELS, min(pixel, 1 / WINDOW_PIXELS)), {}
    for index in fields.selected_fields(workspace):
        field, centre = workspace.metadata.fields[index], image.model.field
        offset = local_axes(centre.ra, centre.dec, field)[2, :2] + place
        near = field == centre or np.abs(offset).max() < grid.width / 2
        found[index] = _Window(grid, *(offset if near else (0.0, 0.0)))
    return found


def _examine(
    chunks: Iterable[Chunk],
    bins: Bins,
    correction: Correction | None,
    predictor: Predictor,
    windows: dict[int, _Window],
    threads: int,
) -> tuple[Statistics | None, dict[int, np.ndarray], list[Table]]:
    """Give the statistics, each field's naturally weighted image with its weight appended, and the subset."""
    images: dict[int, np.ndarray] = {}
    subsets: list[Table] = []
    held: dict[tuple[int, bytes], list[tuple[np.ndarray, ...]]] = {}

    def grid(key: tuple[int, bytes]) -> np.ndarray:
        uvw, values, weight = map(np.concatenate, zip(*held.pop(key), strict=True))
        settings: dict[str, Any] = {"accuracy": 1e-2, "w_tolerance": math.inf, "threads": unshared(threads)}
        grid, frequency = windows[key[0]].grid, np.frombuffer(key[1])
        picture = imaging.grid_visibilities(grid, np.nan_to_num(uvw), frequency, values, weight, **settings)
        return np.append(picture, weight.sum(dtype=np.float64))

    def grid_held() -> None:
        keys = list(held)
        for (field, _), picture in zip(keys, in_order(grid, keys, threads), strict=True):
            images[field] = images.get(field, 0) + picture

    def reduced(samples: Samples) -> tuple[RowSums, Table, dict[int, Any]]:
        rows, (sums, weight), blocks = samples.chunk.rows, samples.stokes(), {}
        for field in set(np.unique(rows.field).tolist()) & set(windows):
            own = rows.field == field
            moved = windows[field].centred(sums[own], rows.uvw[own], samples.chunk.frequency)
            blocks[field] = rows.uvw[own], np.nan_to_num(ratio(moved, weight[own]), posinf=0, neginf=0), weight[own]
        return RowSums.of(samples, bins), sky.subset(samples, bins), blocks

    def passing() -> Iterator[RowSums]:
        count = 0
        for sums, subset, blocks in of_residuals(reduced, chunks, correction, predictor, threads):
            subsets.append(subset)
            for field, block in blocks.items():
                held.setdefault((field, np.asarray(sums.frequency, np.float64).tobytes()), []).append(block)
                count += block[1].size
            if count > _BATCH_SAMPLES:
                count = 0
                grid_held()
            yield sums

    statistics = measure(passing(), bins)
    grid_held()
    return statistics, images, subsets


def _compare(statistics: Statistics, noise: Noise, image: Image, images: dict[int, np.ndarray]) -> tuple[float, float]:
    """Give the thermal noise of the image, and the residuals over the noise. A mosaic's is its deepest pixel's."""
    sums = np.array([values for values in images.values() if values[-1] > 0])
    shares = sums[:, -1] / sums[:, -1].sum()
    natural = np.maximum(noise.thermal / np.sqrt(shares), _PRECISION * abs(image.peak))
    noise_ratio = math.sqrt(shares @ (np.mean((sums[:, :-1] / sums[:, -1:]) ** 2, axis=1) / natural**2))
    depth = image._sensitivity.depth if image._sensitivity else shares.max()
    thermal = float(natural.min() * math.sqrt(shares.max() / depth) * image.noise_factor)
    return thermal, max(noise_ratio, image.rms / thermal)


def _unexplained(statistics: Statistics, noise: Noise, faults: Faults) -> float:
    """Give the power of the residuals above the noise over the model's, in the data that are not plainly bad.

    It is that of single samples, or of averages if that is more.
    """
    sound = ~faults.suspects(statistics, noise) & ~faults.on_dead
    cells = statistics.cells.where(sound) if sound.mean() > FEWEST_SOUND else statistics.cells
    variance, averages = 2 * noise.continuum[cells["group"]], averaged_power(cells, noise)
    doubt = 1.1 + SIGNIFICANT / math.sqrt(len(cells))
    single = (cells["power"] / variance).sum() - doubt * cells["count"].sum(), (cells["model"] / variance).sum()
    averaged = averages.sum() - doubt * len(cells), averaged_power(cells, noise, "model_sum").sum()
    return max(float(ratio(excess, model, math.inf)) if excess > 0 else 0.0 for excess, model in (single, averaged))


def _evidence(
    workspace: Workspace, statistics: Statistics, noise: Noise, faults: Faults, image: Image, subsets: list[Table]
) -> Evidence:
    samples, errors, cells = join(subsets), None, statistics.cells
    if len(samples) and not np.ptp(samples["field"]):
        total = float((cells["weight"] / noise.continuum[cells["group"]]).sum())
        errors = sky.SkyErrors(samples, noise, statistics.bins, total, workspace.threads)
    return Evidence(statistics, noise, faults, image, errors, workspace)


def _unmeasured(statistics: Statistics | None, image: Image) -> Assessment:
    text = "Too few samples have a neighbour in time, frequency or polarisation to measure the noise by."
    limit = Limit("unknown noise", text, "Give data that are less averaged.")
    return Assessment(math.nan, math.nan, "limited" if statistics and image.model.flux > 0 else "failed", (limit,))
