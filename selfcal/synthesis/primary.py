"""Which primary beam each baseline has, and its image over a band."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np

from imaging import Grid
from selfcal import units
from selfcal.errors import UsageError
from selfcal.io.fits_beam import read_beam
from selfcal.options.beams import Beams
from selfcal.sky import beams, telescopes
from selfcal.sky.beams import Pattern, PrimaryBeam
from selfcal.visibilities import Rows
from selfcal.workspace.workspace import Workspace

NODE_SPACING = 0.1  # in ln(frequency): linear interpolation over this is good to 1e-3 of the beam's peak
NARROW = 0.003  # and over this the beam changes by less
SAMPLES_PER_RADIUS = 32  # at half power: linear interpolation between them is good to 2e-4
SAME_DISH = 0.02  # diameters closer than this are rounding, or the same design


@dataclass(frozen=True, kw_only=True)
class BeamOptions(Beams):
    """The options, checked. A FITS beam is read at once, so that a bad one is refused before any work."""

    def __post_init__(self) -> None:
        if not (isinstance(self.pb_limit, Real) and 0 < self.pb_limit < 1):
            raise UsageError(f"--pb-limit {self.pb_limit} is not usable. Give a share of the peak, such as 0.2.")
        if self.mosaic not in (None, True, False):
            raise UsageError(f"mosaic={self.mosaic!r} is not usable. Give True, False or None.")
        _ = self.given

    @property
    def kind(self) -> str:
        """One of auto, none, airy and file."""
        if isinstance(self.primary_beam, os.PathLike):
            return "file"
        word = str("auto" if self.primary_beam is None else self.primary_beam).strip().lower()
        return word if word in ("auto", "none") else "airy" if word.partition(":")[0] == "airy" else "file"

    @cached_property
    def given(self) -> Pattern | None:
        """The pattern of every dish, if the user names one."""
        value = self.primary_beam
        if self.kind == "airy" and ":" in value:
            if not (diameter := units.quantity(value.partition(":")[2], "length", "The size in --primary-beam")) > 0:
                raise UsageError(f"The size in --primary-beam {value} is not positive. Write it like airy:12m.")
            return beams.Airy(diameter, name=f"an Airy pattern for an aperture of {diameter:g} m")
        if self.kind != "file":
            return None
        if not isinstance(value, str | os.PathLike) or not os.path.isfile(value):
            raise UsageError(f"--primary-beam {value} is not a file. Give auto, none, airy, airy:12m or a FITS image.")
        return read_beam(value)


@dataclass(frozen=True, eq=False)
class Dishes:
    """The distinct patterns of an array, and the index among them of each antenna's. None is known if there are none.

    Attributes
    ----------
    name : str
        The models in words, or why there is none.
    guessed : bool
        Whether some pattern is neither the observatory's nor the user's.
    """

    patterns: tuple[Pattern, ...]
    of_antenna: np.ndarray
    name: str
    guessed: bool = False

    def __bool__(self) -> bool:
        return bool(self.patterns)

    def pairs(self, rows: Rows) -> np.ndarray:
        """Number each row's pair of patterns."""
        if len(self.patterns) == 1:
            return np.zeros(len(rows), np.int64)
        first, second = self.of_antenna[rows.antenna1], self.of_antenna[rows.antenna2]
        return np.minimum(first, second) * len(self.patterns) + np.maximum(first, second)

    def beam(self, pair: int) -> PrimaryBeam:
        return PrimaryBeam(*(self.patterns[index] for index in divmod(pair, len(self.patterns))))


def find_dishes(workspace: Workspace, options: BeamOptions, antennas: Iterable[int], frequency: float) -> Dishes:
    """Choose a pattern for each of some antennas, from the telescope and the diameter that its file states."""
    metadata = workspace.metadata
    of_antenna = np.zeros(len(metadata.antenna_names), np.int64)
    if options.kind == "none":
        return Dishes((), of_antenna, "--primary-beam is none")
    if options.given:
        return Dishes((options.given,), of_antenna, options.given.name)
    owners = {index: source.metadata.telescope for source in workspace.sources[::-1] for index in source.antennas}
    patterns: list[Pattern] = []
    sizes, guessed, time = [0.0], False, float(workspace.timeline.time.min())
    for antenna in antennas:
        diameter, telescope = float(np.nan_to_num(metadata.dish_diameters[antenna], posinf=0)), owners[antenna]
        size = next((each for each in sizes if math.isclose(each, diameter, rel_tol=SAME_DISH)), diameter)
        sizes.append(size)
        pattern = beams.airy(size) if options.kind == "airy" else telescopes.published(telescope, size, frequency, time)
        if pattern is None and options.kind == "auto":
            pattern, guessed = telescopes.estimated(telescope, size, frequency), True
        if pattern is None:
            label = metadata.antenna_labels[antenna]
            cause = "is no dish whose size tells its beam" if diameter > 0 else "has no diameter in the file"
            return Dishes((), 0 * of_antenna, f"antenna {label} of {telescope or 'this telescope'} {cause}")
        patterns += [] if pattern in patterns else [pattern]
        of_antenna[antenna] = patterns.index(pattern)
    name = " and ".join(pattern.name for pattern in patterns) + ", as a guess" * guessed
    return Dishes(tuple(patterns), of_antenna, name, guessed)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The share of a source's flux that an image shows.

    Attributes
    ----------
    response : (size, size) float
        The primary beam; of a mosaic, its sensitivity relative to the deepest pixel.
    trusted : (size, size) bool
        Where the beam of some pointing is over the limit.
    model : str
        Which beam it is, in words.
    fields, circles : (beam,) and (beam, 3)
        The field of each beam, and its offset east and north and its radius at half power, in radians.
    depth : float
        The share of all the data's weight that the deepest pixel has.
    slope : (size, size) float or 0
        The part of `response` that is linear in frequency over the reference, as far as the image's spectra hold it.
    """

    response: np.ndarray = field(repr=False)
    trusted: np.ndarray = field(repr=False)
    model: str
    fields: list[int] = field(repr=False)
    circles: np.ndarray = field(repr=False)
    depth: float = 1.0
    slope: np.ndarray | float = field(default=0.0, repr=False)


def frequency_nodes(frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a few frequencies, and the (node, channel) shares by which a beam is interpolated between them."""
    low, high = float(frequency.min()), float(frequency.max())
    if math.log(high / low) < NARROW:
        return np.array([(low + high) / 2]), np.ones((1, len(frequency)))
    nodes = np.geomspace(low, high, 1 + math.ceil(math.log(high / low) / NODE_SPACING))
    return nodes, np.stack([np.interp(frequency, nodes, unit) for unit in np.eye(len(nodes))])


@dataclass(frozen=True, eq=False)
class BeamImage:
    """A primary beam summed over a band with some weights. Being smooth, it is held on a coarse lattice."""

    size: int
    lattice: np.ndarray

    @classmethod
    def of(
        cls,
        beam: PrimaryBeam,
        grid: Grid,
        frequency: np.ndarray,
        weight: np.ndarray,
        offsets: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> BeamImage:
        """`offsets` takes directions on the grid to those from the pointing centre, if that is not the grid's."""
        nodes, shares = frequency_nodes(frequency)
        count = math.ceil(SAMPLES_PER_RADIUS * grid.width / beam.radius(0.5, nodes[-1]))
        place = (np.linspace(0, grid.size, min(max(count + count % 2, 8), grid.size) + 1) - grid.size // 2) * grid.pixel
        east, north = np.broadcast_arrays(-place[None, :], place[:, None])
        east, north = offsets(east, north) if offsets else (east, north)
        parts = (share * beam(east, north, node) for node, share in zip(nodes, shares @ weight, strict=True) if share)
        return cls(grid.size, np.asarray(sum(parts), np.float32))

    def pixels(self) -> np.ndarray:
        """Give (size, size) float32."""
        cell, share = np.divmod(np.arange(self.size) * (len(self.lattice) - 1) / self.size, 1)
        cell, share = cell.astype(int), share.astype(np.float32)
        rows = self.lattice[:, cell] * (1 - share) + self.lattice[:, cell + 1] * share
        return rows[cell] + np.diff(rows, axis=0)[cell] * share[:, None]


def taylor_weights(frequency: np.ndarray, weight: np.ndarray, reference: float, terms: int) -> np.ndarray:
    """Give each frequency's share in some Taylor terms that are fitted to a spectrum: (term, frequency)."""
    root = np.sqrt(weight / weight.sum())
    return np.linalg.pinv(root[:, None] * (frequency / reference - 1)[:, None] ** np.arange(terms)) * root
