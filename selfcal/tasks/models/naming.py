"""Sky models, in the several ways in which users name them."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from imaging.grid import Grid
from selfcal._paths import as_path, public
from selfcal.errors import UsageError
from selfcal.io.arrays import Data, Visibilities
from selfcal.units import quantity
from selfcal.visibilities import SkyModel

APPARENT, INTRINSIC = "apparent", "intrinsic"


@dataclass(frozen=True, eq=False)
class GivenModel:
    """What the user gave, before it has met any data.

    Attributes
    ----------
    sky : SkyModel or None
        None is the model column.
    path : Path, optional
    fluxes : str
        `APPARENT` or `INTRINSIC`, if the user said which they are.
    has_flux : bool
        False for a shape that was given no flux. It has 1 Jy, which must not become the flux of the data.
    """

    sky: SkyModel | None
    path: Path | None = None
    fluxes: str = ""
    has_flux: bool = True

    @property
    def name(self) -> str:
        """As a message starts with it."""
        return f"The model {public(self.path)}" if self.path else "The model"


def with_model(data: Data, model: Any) -> tuple[Data, GivenModel]:
    """Read a model. One that is an array of visibilities goes with the data, which must be in memory too."""
    if not isinstance(model, np.ndarray | Visibilities):
        return data, read_given(model)
    if not isinstance(data, Visibilities):
        raise UsageError("A model of visibilities goes only with one selfcal.Visibilities. See selfcal.read.")
    return replace(data, model=model), GivenModel(None)


def read_given(model: Any) -> GivenModel:
    """Read "column", "point[:FLUX]", "gaussian:FWHM[,FLUX]", "disk:DIAMETER[,FLUX]", a file or an object.

    A file's name may follow "apparent:" or "intrinsic:".
    """
    if hasattr(model := model_of(model), "predict"):
        return GivenModel(model)
    if not isinstance(model, str | os.PathLike):
        raise UsageError(
            f"Cannot use {type(model).__name__} as a model. Give column, point, a file, an image, or an object with "
            "predict()."
        )
    word, _, rest = model.partition(":") if isinstance(model, str) else ("", "", "")
    word, values = word.lower(), [value for value in rest.split(",") if value.strip()]
    if word in ("column", "model_data") and not values:
        return GivenModel(None)
    if word in ("point", "gaussian", "disk"):
        return _shape(word, values, f"--model {model}")
    from selfcal.io.sky_files import read_model

    fluxes = word if word in (APPARENT, INTRINSIC) and rest else ""
    path = as_path(rest if fluxes else model)
    return GivenModel(read_model(path), path, fluxes)


def model_of(result: Any) -> Any:
    """Give the model of an image, or of the image of a run. Anything else is given back."""
    image = getattr(result, "image", result)
    return image.model if isinstance(getattr(image, "grid", None), Grid) and hasattr(image, "model") else result


def _shape(shape: str, values: list[str], asked: str) -> GivenModel:
    from selfcal.sky import components

    sizes = 0 if shape == "point" else 1
    if len(values) not in (sizes, sizes + 1):
        raise UsageError(f"Cannot read {asked}. Write it like point:2Jy, gaussian:1mas or disk:50uas,0.6Jy.")
    has_flux = len(values) > sizes
    flux = quantity(values[sizes], "flux", "The flux in --model") if has_flux else 1.0
    size = quantity(values[0], "angle", "The size in --model") if sizes else 1.0
    if not (flux > 0 and size > 0):
        raise UsageError(f"{asked} is not positive. Give a size and a flux above zero.")
    if shape == "disk":
        return GivenModel(components.Disk(size, flux), has_flux=has_flux)
    sky = components.point(flux) if shape == "point" else components.gaussian(size, flux=flux)
    return GivenModel(sky, has_flux=has_flux)
