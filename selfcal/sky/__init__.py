"""Skies whose visibilities can be predicted. Each follows `selfcal.visibilities.SkyModel`; none touches a file."""
