"""The demonstration: simulate an observation with a known sky, run the loop, and compare."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import imaging
from selfcal._files import PathLike
from selfcal.errors import UsageError
from selfcal.loop.folder import STATE, write_json
from selfcal.loop.task import Result, run
from selfcal.simulate import PROBLEMS, Truth, measurement_set
from selfcal.synthesis import Image

DATA_NAME = "demo.ms"
APERTURE = 2.0
"""A source's flux is summed out to this many times its width or the beam's, whichever is the larger."""

_ARCSECOND = math.pi / 648_000


def demo(out: PathLike = "selfcal-demo", *, seed: int = 0, overwrite: bool = False) -> Result:
    """Simulate five sources seen through a wandering atmosphere, and self-calibrate them with no option set.

    `out` gets demo.ms and what `run` writes. The result's summary gains `truth`: the `thermal_noise` of the image, its
    `rms`, the `phase_error_deg` of the gains, and `sources`, each with its true and its measured flux.
    """
    folder = Path(out)
    note = folder / STATE / "demo.json"
    if not (overwrite or note.exists() or not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))):
        raise UsageError(f"{out} exists and is not an earlier demo's. Choose another --out, or pass --overwrite.")
    write_json(note, {"format_version": 1})
    truth = measurement_set(folder / DATA_NAME, **PROBLEMS["demo"], seed=seed, overwrite=True)
    result = run(folder / DATA_NAME, folder, overwrite=True)
    assert result.image
    (part,) = result.gains.solutions
    facts = {
        "thermal_noise": truth.image_noise * result.image.noise_factor,
        "rms": result.image.rms,
        "phase_error_deg": math.degrees(truth.phase_error(part.gain[:, 0])),
        "sources": compare_sources(result.image, truth),
    }
    return replace(result, summary=result.summary | {"truth": facts})


def compare_sources(image: Image, truth: Truth) -> list[dict[str, Any]]:
    """Measure each true source that lies in the image: its flux in the model, plus what the residual still holds."""
    grid, found = image.grid, []
    for source in truth.sources:
        if max(abs(source.east), abs(source.north)) < grid.width / 2:
            inside = grid.disc(APERTURE * max(source.major, image.beam.major), east=source.east, north=source.north)
            own = imaging.restore(grid, image.model.pixels * inside, image.beam)
            east, north = np.broadcast_arrays(*grid.directions())
            left = image.residual.flat[np.argmin(np.hypot(east - source.east, north - source.north))]
            weight = np.maximum(own, 0) ** 2
            offset = [
                np.sum(weight * axis) / max(weight.sum(), 1e-30) - true
                for axis, true in ((east, source.east), (north, source.north))
            ]
            found.append(
                {
                    "east_arcsec": source.east / _ARCSECOND,
                    "north_arcsec": source.north / _ARCSECOND,
                    "true_flux": source.flux,
                    "flux": float(image.model.pixels[inside].sum() + left),
                    "offset_beams": math.hypot(*offset) / image.beam.major if weight.any() else math.nan,
                }
            )
    return found
