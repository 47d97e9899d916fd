"""Skies whose visibilities can be predicted. Each follows `selfcal.visibilities.SkyModel`; none touches a file."""

from selfcal.sky.components import Components, Disk, Spectra, gaussian, point

__all__ = ["Components", "Disk", "Spectra", "gaussian", "point"]
