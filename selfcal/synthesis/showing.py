"""What an image offers a script or a notebook, whether it was just made or read from its files."""

from __future__ import annotations

import base64
import io
from typing import TYPE_CHECKING, Any

import numpy as np

import imaging
from imaging.fits import world_cards
from imaging.grid import format_angle
from selfcal._notebook import html_table
from selfcal.errors import UsageError

if TYPE_CHECKING:
    from astropy.units import UnitBase
    from astropy.wcs import WCS
    from matplotlib.axes import Axes

_PLANES = {"restored": "Jy/beam", "residual": "Jy/beam", "error": "Jy/beam", "pbcor": "Jy/beam", "psf": ""}


class ShownImage:
    """Coordinates, a unit and a figure for a class with these attributes."""

    if TYPE_CHECKING:
        beam: imaging.Beam
        observation: imaging.Observation

        @property
        def grid(self) -> imaging.Grid: ...

        @property
        def peak(self) -> float: ...

        @property
        def rms(self) -> float: ...

    @property
    def wcs(self) -> WCS:
        """The right ascension and declination of the pixels, as in the FITS files."""
        from astropy.io import fits
        from astropy.wcs import WCS

        wcs = WCS(fits.Header(world_cards(self.grid, self.observation)), fix=False).celestial
        wcs.array_shape = self.grid.shape
        return wcs

    @property
    def unit(self) -> UnitBase:
        """That of `restored`, `residual` and `error`: Jy/beam."""
        from astropy import units

        return units.Jy / units.beam

    def plot(self, ax: Axes | None = None, *, show: str = "restored") -> Axes:
        """Draw "restored", "residual", "error", "pbcor" or "psf", on some matplotlib axes or on a new figure's."""
        from selfcal.report.plots import plot_image

        if show not in _PLANES or (plane := getattr(self, show)) is None:
            held = ", ".join(name for name in _PLANES if getattr(self, name) is not None)
            raise UsageError(f"The image has no {show} to show. Choose from {held}.")
        return plot_image(self, ax, plane=None if show == "restored" else np.asarray(plane), unit=_PLANES[show])

    def __repr__(self) -> str:
        size = f"{self.grid.size} pixels of {format_angle(self.grid.pixel)}"
        return f"<Image: {size}, peak {self.peak:.4g}, rms {self.rms:.3g} Jy/beam>"

    def _repr_html_(self) -> str:
        figure: Any = self.plot().figure
        figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
        table = html_table(repr(self)[1:-1], {"field": self.observation.target, "beam": self.beam})
        return (
            f'{table}<img alt="The image" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
        )
