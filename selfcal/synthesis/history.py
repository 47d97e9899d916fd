"""The call that made an image, for its FITS header."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from selfcal import units
from selfcal._version import __version__


def history(function: str, data: Iterable[Any], options: Mapping[str, Any]) -> tuple[str, ...]:
    """Give the version, and the call with the options that were given. Files are named without their folders."""
    given = (f"{name}={_shown(value)}" for name, value in options.items() if value is not None)
    return f"selfcal {__version__}", f"selfcal.{function}({', '.join([*map(_shown, data), *given])})"


def _shown(value: Any) -> str:
    if isinstance(value, str | Path):
        return repr(Path(value).name if "/" in str(value) else str(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, int | float):
        return repr(value)
    return repr(units.as_text(value)) if hasattr(value, "unit") and not np.ndim(value) else f"<{type(value).__name__}>"
