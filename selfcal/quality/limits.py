"""Naming what holds a result above the noise, the gravest first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from imaging.grid import format_angle
from selfcal._words import listed
from selfcal.quality.faults import Faults
from selfcal.quality.lines import channel_text, find_lines
from selfcal.quality.noise import Noise
from selfcal.quality.patterns import GainErrors
from selfcal.quality.sky import Peak, SkyErrors
from selfcal.quality.statistics import Statistics
from selfcal.quality.weights import reweigh
from selfcal.synthesis import Image, fields
from selfcal.workspace.workspace import Workspace

MAIN_SHARE = 0.2  # of the image's excess variance: a fault of the data that adds this much comes first
NOTABLE = 0.1  # of the thermal variance: one that adds less is not worth naming
SKY_FIRST = (
    4.0  # gains, with their many parameters, take up part of any error of the sky, so the sky counts this much more
)
RUNNER_UP = 0.3  # a further cause is named if it explains this share of what the first does
MOST_CAUSES = 3
SOURCES = 5  # whose spectra and gains are examined
OUTLYING = 2  # and these beyond the image
SOURCE_SIGMA = 10.0
SOURCE_BEAMS = 5.0  # the least distance between two of them


@dataclass(frozen=True)
class Limit:
    """`cause` is a few fixed words. `evidence` and `remedy` are whole sentences."""

    cause: str
    evidence: str
    remedy: str

    def __str__(self) -> str:
        return f"Limited by {self.cause}. {self.evidence} {self.remedy}"


Advice = Callable[[Limit], Limit | None]


@dataclass(frozen=True)
class Candidate:
    """`variance` is what it adds to the image, over the thermal one, and `removed` the chi-square that it explains."""

    limit: Limit
    variance: float = 0.0
    removed: float = 0.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a diagnosis rests on. `sky` is None where the image is not that of one field."""

    statistics: Statistics
    noise: Noise
    faults: Faults
    image: Image
    sky: SkyErrors | None
    workspace: Workspace


def diagnose(evidence: Evidence, noise_ratio: float, advise: Advice) -> list[Limit]:
    """Rank the causes: faults of the data that add much noise, then errors of the sky and gains, then lesser faults."""
    found = [*of_data(evidence.statistics, evidence.noise, evidence.faults, evidence.workspace), *_of_model(evidence)]
    found = [replace(each, limit=limit) for each in found if (limit := advise(each.limit))]
    main = max(MAIN_SHARE * (noise_ratio**2 - 1), NOTABLE)
    ranked = sorted(found, key=lambda each: -each.removed)
    ordered = [
        *(each for each in found if each.variance > min(main, 1.0)),
        *(each for each in ranked if each.removed > RUNNER_UP * ranked[0].removed),
        *(each for each in found if each.variance > NOTABLE),
    ]
    return list(dict.fromkeys(each.limit for each in ordered))[:MOST_CAUSES]


def bright_places(image: Image, count: int, beams: float = SOURCE_BEAMS) -> list[tuple[float, float]]:
    """List the east and north offsets, in radians, of the brightest peaks that are some `beams` apart."""
    (east, north), restored = image.grid.directions(), image.restored
    y, x = np.nonzero(restored > SOURCE_SIGMA * image.rms)
    values, east, north = restored[y, x], east[0, x], north[y, 0]
    places: list[tuple[float, float]] = []
    while len(places) < count and values.any():
        best = values.argmax()
        places.append((float(east[best]), float(north[best])))
        values = values * (np.hypot(east - east[best], north - north[best]) > beams * image.beam.major)
    return places


def of_data(statistics: Statistics, noise: Noise, faults: Faults, workspace: Workspace) -> Iterator[Candidate]:
    """Yield the faults of the data themselves."""
    cells, lines, labels = statistics.cells, find_lines(statistics), workspace.metadata.antenna_labels
    variance = noise.continuum[cells["group"]]
    thermal = 2 * cells["count"] * variance
    excess = np.maximum(cells["power"] - thermal, 0)
    remedy = "Flag them, or let selfcal do so with --autoflag all."

    def flaggable(cause: str, text: str, power: np.ndarray) -> Candidate:
        removed = SKY_FIRST * float((power / variance).sum())
        return Candidate(Limit(cause, text, remedy), float(power.sum() / thermal.sum()), removed)

    wild = faults.suspects(statistics, noise) & ~faults.on_dead & ~faults.on_bad
    noisiest = np.zeros(len(noise.continuum))
    for group in noise.channels:
        noisiest[group] = np.inf if group in lines.channels else noise.channels[group].max()
    wild &= cells["peak"] > faults.level * noisiest[cells["group"]]
    found = []
    if wild.any():
        worst = np.sqrt((cells["peak_power"] / variance)[wild].max() / 2)
        text = f"At least {wild.sum()} samples are wild, by up to {worst:.3g} times the noise, as from interference."
        found.append(flaggable("outliers", text, cells["peak_power"] * wild))
    if faults.on_dead.any():
        names = listed(labels[antenna] for antenna in np.unique(faults.dead["antenna"]))
        text = f"For some of the time there is only noise on the baselines of {names}."
        found.append(flaggable("dead antennas", text, excess * faults.on_dead))
    if faults.on_bad.any():
        pairs = np.unique(np.c_[cells["low"], cells["high"]][faults.on_bad], axis=0)
        names = listed(f"{labels[low]}&{labels[high]}" for low, high in pairs)
        found.append(flaggable("bad baselines", f"The residuals of {names} dwarf the others'.", excess * faults.on_bad))
    weights = reweigh(statistics, noise, ~faults.on_dead & ~faults.on_bad)
    text = f"The weights do not follow the noise: {weights.culprits(workspace)}."
    remedy = "Let selfcal measure the weights with --reweight, or leave those data out."
    found.append(Candidate(Limit("weights", text, remedy), weights.cost**2 - 1))
    yield from sorted(found, key=lambda each: -each.variance)
    if lines.channels:
        windows = statistics.bins.windows
        where = channel_text({group % windows: mask for group, mask in lines.channels.items()}, workspace.average)
        text = f"Channels {where} depart from the continuum, as a spectral line or steady interference does."
        removed = sum(power / noise.continuum[group] for group, power in lines.power.items())
        limit = Limit("spectral lines", text, f"Leave them out of the continuum with --lines '{where}'.")
        yield Candidate(limit, removed=SKY_FIRST * removed)


def _of_model(evidence: Evidence) -> Iterator[Candidate]:
    statistics, image, sky = evidence.statistics, evidence.image, evidence.sky
    spectral, own = 0.0, Peak()
    if sky is not None:
        yield from _of_missing_flux(evidence, sky)
        if places := bright_places(image, SOURCES) + _outlying_places(image):
            spectral, own = sky.of_sources(places, _blank_place(places, image.grid.width))
    if statistics.antennas is None or not (errors := GainErrors(statistics, evidence.noise)).model:
        return

    def candidate(cause: str, text: str, remedy: str, removed: float) -> Candidate:
        return Candidate(Limit(cause, text, remedy), removed=removed)

    spectral = max(spectral, errors.spectrum())
    text = "The residuals at the sources change with frequency, so the model lacks their spectra."
    yield candidate(
        "spectra", text, "Allow more spectral --terms, or image the bands apart with --spw.", SKY_FIRST * spectral
    )
    removed, scale, shift = errors.sets()
    text = f"The observations still differ by {scale:.1%} in flux and {format_angle(shift)} in position."
    yield candidate("sets that disagree", text, "Run each alone.", SKY_FIRST * removed)
    removed = errors.pointings()
    text = (
        f"The pointings differ in flux by {np.sqrt(removed / errors.model):.1%} rms, beyond what their beams explain."
    )
    remedy = "Check --primary-beam, or image them apart with --no-mosaic."
    yield candidate("pointings that disagree", text, remedy, removed)
    removed = errors.variability()
    text = f"The flux changes in time on all baselines alike, by {np.sqrt(removed / errors.model):.1%} rms."
    yield candidate("variability", text, "Image shorter times apart with --timerange.", removed)
    phases, delays, amplitudes = errors.phases(), errors.delays(), errors.amplitudes()
    text = f"The antennas' phases slope across frequency, by {np.degrees(errors.size(delays)):.2g} degrees rms."
    yield candidate("delays", text, "", delays)  # the remedy for an error of the gains depends on the options
    text = f"The antennas' phases are still in error, by {np.degrees(errors.size(phases)):.2g} degrees rms."
    yield candidate("phases", text, "", phases)
    text = f"The antennas' amplitudes are still in error, by {errors.size(amplitudes):.1%} rms."
    yield candidate("amplitudes", text, "", amplitudes)
    text = f"The source {_place(own)} needs gains other than those of the rest of the field."
    remedy = "Allow more with --peel and --rounds, or use a program for direction-dependent calibration."
    yield candidate("direction-dependent errors", text, remedy, own.removed - phases - amplitudes)


def _of_missing_flux(evidence: Evidence, sky: SkyErrors) -> Iterator[Candidate]:
    width, beam = evidence.image.grid.width, evidence.image.beam
    primary = fields.primary_beam(evidence.workspace, evidence.image.observation.frequency) or 0.0
    if (peak := sky.beyond(width, primary)).removed:
        text = f"A source of {peak.flux:.2g} Jy lies outside the image, {_place(peak)}."
        needed = 2.2 * max(abs(peak.east), abs(peak.north)) / evidence.image.grid.pixel
        limit = Limit("sources beyond the field", text, f"Give a --size of {64 * int(needed // 64 + 1)}.")
        yield Candidate(limit, removed=SKY_FIRST * peak.removed)
    if (peak := sky.extended(width, np.sqrt(beam.major * beam.minor))).removed:
        text = f"The model lacks {peak.flux:.2g} Jy that is spread over about {format_angle(peak.width)}."
        remedy = "Give a larger --size, or leave out short baselines with --uvrange."
        yield Candidate(Limit("extended flux", text, remedy), removed=SKY_FIRST * peak.removed)


def _outlying_places(image: Image) -> list[tuple[float, float]]:
    """List the brightest of the model's sources beyond the image, where beams differ most between antennas."""
    sources = image.model.sources[~image.model.sources.inside(image.grid)]
    return [(float(east), float(north)) for east, north in sources.position[np.argsort(-sources.flux[:, 0])[:OUTLYING]]]


def _blank_place(places: list[tuple[float, float]], width: float) -> tuple[float, float]:
    """Choose, on a ring inside the image, the place that is farthest from the sources."""
    ring = 0.35 * width * np.exp(2j * np.pi * np.arange(12) / 12)
    best = ring[np.abs(ring[:, None] - np.array(places) @ [1, 1j]).min(axis=1).argmax()]
    return float(best.real), float(best.imag)


def _place(peak: Peak) -> str:
    east, north = "east" if peak.east >= 0 else "west", "north" if peak.north >= 0 else "south"
    return f"{format_angle(abs(peak.east))} {east} and {format_angle(abs(peak.north))} {north} of the centre"
