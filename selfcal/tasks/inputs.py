"""Sky models and gain tables, in the several ways in which users name them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from selfcal._files import PathLike
from selfcal.errors import UsageError
from selfcal.gains.table import Gains
from selfcal.io.gain_files import read_gains
from selfcal.units import quantity
from selfcal.visibilities import SkyModel

Tables = Gains | PathLike | Sequence[Gains | PathLike]


def sky_model(model: Any) -> SkyModel | None:
    """Read "point[:FLUX]", "gaussian:FWHM[,FLUX]", "disk:DIAMETER[,FLUX]", a file or an object. "column" is None."""
    if hasattr(model, "predict"):
        return model
    if not isinstance(model, str | os.PathLike):
        raise UsageError(f"Cannot use {model!r} as a model. Give column, point, a file, or an object with predict().")
    shape, _, rest = model.partition(":") if isinstance(model, str) else ("", "", "")
    shape, values = shape.lower(), [value for value in rest.split(",") if value.strip()]
    if shape in ("column", "model_data") and not values:
        return None
    if shape not in ("point", "gaussian", "disk"):
        from selfcal.io.sky_files import read_model

        return read_model(model)
    from selfcal.sky import components

    sizes = 0 if shape == "point" else 1
    if len(values) not in (sizes, sizes + 1):
        raise UsageError(f"Cannot read --model {model}. Write it like point:2Jy, gaussian:1mas or disk:50uas,0.6Jy.")
    flux = quantity(values[sizes], "flux", "The flux in --model") if len(values) > sizes else 1.0
    size = quantity(values[0], "angle", "The size in --model") if sizes else 1.0
    if not (flux > 0 and size > 0):
        raise UsageError(f"--model {model} is not positive. Give a size and a flux above zero.")
    if shape == "point":
        return components.point(flux)
    return components.gaussian(size, flux=flux) if shape == "gaussian" else components.Disk(size, flux)


def as_tables(tables: Tables | None) -> list[Gains | PathLike]:
    """Give none, one or several tables as a list."""
    return [] if tables is None else [tables] if isinstance(tables, Gains | str | os.PathLike) else list(tables)


def gain_tables(tables: Tables | None) -> list[Gains]:
    """Read whichever of one or several tables are given by path."""
    return [table if isinstance(table, Gains) else read_gains(table) for table in as_tables(tables)]
