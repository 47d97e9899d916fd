"""Tables whose gains come with a delay or a TEC: their value at each channel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from selfcal.errors import UsageError
from selfcal.gains.interpolation import Samples
from selfcal.gains.slopes.basis import whole_phase
from selfcal.gains.table import Gains, Quality, Solutions


def slope_phase(slopes: Mapping[str, np.ndarray], frequency: np.ndarray, pivot: float) -> np.ndarray:
    """Give the radians of (time, frequency or 1, antenna, hand) delays and TECs. A `pivot` of 0 is none."""
    units = {name: whole_phase(name, frequency) - (whole_phase(name, pivot) if pivot else 0) for name in slopes}
    return np.asarray(sum(values * units[name][:, None, None] for name, values in slopes.items()))


def at_channels(values: Samples, bins: np.ndarray, frequency: np.ndarray, pivot: float) -> Samples:
    """Give samples at each of some frequencies. `bins` is the solution that serves each, or one for all."""
    turn = np.exp(1j * slope_phase({name: each[:, bins] for name, each in values.slopes.items()}, frequency, pivot))
    return Samples(
        (values.gain[:, bins] * turn).astype(np.complex64),
        np.broadcast_to(values.group[:, bins], turn.shape).copy(),
        {},
    )


def by_channel(gains: Gains) -> Gains:
    """Give a gain for every channel in place of the slopes."""
    parts = []
    for part in gains.solutions:
        window = gains.metadata.windows[part.window]
        if part.slopes and gains.metadata.path and gains.metadata.path.suffix.lower() == ".h5":
            raise UsageError(
                "An H5parm of clocks or TECs knows no channels, which a CASA table needs. Write it as .h5."
            )
        parts.append(_expanded(part, window.frequency, window.width) if part.slopes else part)
    return replace(gains, solutions=tuple(parts))


def _expanded(part: Solutions, frequency: np.ndarray, width: np.ndarray) -> Solutions:
    def repeated(holder: object, dimensions: int) -> dict[str, np.ndarray]:
        own = {name: each for name, each in vars(holder).items() if np.ndim(each) == dimensions}
        return {name: np.repeat(each, len(frequency), axis=1) for name, each in own.items()}

    turned = np.where(part.flag, 1, part.gain * np.exp(1j * slope_phase(part.slopes, frequency, part.pivot)))
    plain = replace(part, delay=None, tec=None, rate=None, delay_error=None, pivot=0.0)
    arrays = repeated(plain, 4) | {"gain": turned.astype(np.complex64), "frequency": frequency, "width": width}
    return replace(plain, quality=part.quality and Quality(**repeated(part.quality, 3)), **arrays)  # type: ignore[arg-type]
