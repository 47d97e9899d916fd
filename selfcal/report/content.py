"""What the report page shows. All text is plain, and is escaped when the page is written."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from selfcal.gains.table import Gains


@dataclass(frozen=True, eq=False)
class Image:
    """A restored image.

    Attributes
    ----------
    pixels : (y, x) float
        As in FITS: north is up and x rises to the west. The phase centre is at ``(ny // 2, nx // 2)``.
    pixel : float
        The side of a pixel, in radians.
    peak, rms : float
        In the report's `unit`; `rms` is that of the residual.
    beam : (major, minor, position angle), optional
        Full widths at half maximum, and the angle from north through east, in radians.
    error : (y, x) float, optional
        One standard deviation of each pixel.
    """

    pixels: np.ndarray
    pixel: float
    peak: float
    rms: float
    beam: tuple[float, float, float] | None = None
    error: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Vectors:
    """Linear polarisation, laid out as an `Image`: its intensity, the typical error of that, and degrees or NaN."""

    intensity: np.ndarray
    error: float
    angle: np.ndarray


@dataclass(frozen=True, eq=False)
class Cube:
    """A `spectrum` and each plane's `rms` along an axis with a `label`, and the zeroth moment of `summed` planes."""

    name: str
    place: np.ndarray
    label: str
    spectrum: np.ndarray
    rms: np.ndarray
    moment: Image
    summed: int


@dataclass(frozen=True, eq=False)
class Pointings:
    """A mosaic's sensitivity, laid out as an `Image`, and each beam's field and (east, north, radius) in radians."""

    response: np.ndarray
    pixel: float
    fields: Sequence[int]
    circles: np.ndarray


@dataclass(frozen=True)
class Round:
    """One round of the loop, with the peak and rms of its image; NaN if it made none."""

    solint: str
    mode: str
    accepted: bool
    reason: str
    peak: float
    rms: float


@dataclass(frozen=True)
class Choice:
    """A setting, such as ``Choice("Pixel", "0.4 arcsec", "a third of the finest fringe")``."""

    name: str
    value: str
    reason: str


@dataclass(frozen=True, eq=False)
class Interval:
    """One solution to show the minima of.

    Attributes
    ----------
    label : str
        Its time, window and hand.
    antenna1, antenna2 : (baselines,) int
        Indices into the report's `antenna_names`.
    coherence : (baselines,) complex
        0 where a baseline is absent.
    noise_variance : float, optional
        As the solver was given it.
    """

    label: str
    antenna1: np.ndarray
    antenna2: np.ndarray
    coherence: np.ndarray
    noise_variance: float | None = None


@dataclass(frozen=True, eq=False)
class Closures:
    """For `plot_closures`: MJD seconds, the names around each loop, and (time, loop) radians, NaN where it is open."""

    time: np.ndarray
    loops: Sequence[tuple[str, ...]]
    data: np.ndarray
    error: np.ndarray
    model: np.ndarray


@dataclass(frozen=True, eq=False)
class Picture:
    """A model on a square of `half` radians each way, north up and east to the left."""

    title: str
    pixels: np.ndarray
    half: float


@dataclass(frozen=True, eq=False)
class JointFit:
    """What a joint fit of sky and gains shows.

    Attributes
    ----------
    uv, data, model : (visibility, 2), (visibility,), (visibility,)
        Wavelengths, and the calibrated and predicted averages in Jy.
    starts : sequence of (name, errors, correlation)
        The chosen one first, and the others compared with it.
    pictures : sequence of Picture
        The chosen model, and any different ones that fit as well.
    error : float
        How far the image may be wrong, in Jy/beam.
    """

    uv: np.ndarray
    data: np.ndarray
    model: np.ndarray
    closures: Closures
    starts: Sequence[tuple[str, float, float]]
    pictures: Sequence[Picture]
    error: float


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each is (2, point): wavelengths, seconds, Hz or an antenna's index, and the residuals' rms over the noise."""

    distance: np.ndarray
    time: np.ndarray
    frequency: np.ndarray
    antenna: np.ndarray


@dataclass(frozen=True, eq=False)
class Content:
    """Everything on the page, in its order. A section with nothing to show is left out.

    Attributes
    ----------
    title : str
        The source or the file.
    outcome : str
        One sentence.
    before, after : Image
        `after` may be `before` itself, if no round helped.
    unit : str
        Of the images.
    warnings : sequence of str
        Shown under the outcome.
    gains, solved : Gains, optional
        The final table, and for the plot of margins one with a row for each solution, if the first repeats them.
    flagged : sequence of (cause, fraction)
        Shares of the data, from 0 to 1, such as ``("Flagged in the file", 0.05)``.
    flagged_by_antenna : (antennas,) float, optional
        The share of each antenna's data lost to this calibration, NaN for an antenna with none.
    intervals : sequence of Interval
        The least safe first; two or three are enough.
    antenna_names : sequence of str
        By default those of `gains`.
    quality, verdict : str
        "noise-limited", "limited" or "failed", and the sentence that heads the page.
    limits : sequence of (cause, evidence, remedy)
    gain_errors : (phase, amplitude), optional
        The typical standard error of a gain, in radians and as a share.
    peeled : sequence of (text, Gains)
        Each peeled source in words, and its gains relative to those of the field.
    """

    title: str
    outcome: str
    before: Image
    after: Image
    unit: str = "Jy/beam"
    warnings: Sequence[str] = ()
    rounds: Sequence[Round] = ()
    choices: Sequence[Choice] = ()
    gains: Gains | None = None
    solved: Gains | None = None
    flagged: Sequence[tuple[str, float]] = ()
    flagged_by_antenna: np.ndarray | None = None
    intervals: Sequence[Interval] = ()
    antenna_names: Sequence[str] = ()
    joint_fit: JointFit | None = None
    quality: str = ""
    verdict: str = ""
    limits: Sequence[tuple[str, str, str]] = ()
    residuals: Residuals | None = None
    pointings: Pointings | None = None
    gain_errors: tuple[float, float] | None = None
    peeled: Sequence[tuple[str, Gains]] = ()
    vectors: Vectors | None = None
    cubes: Sequence[Cube] = ()
