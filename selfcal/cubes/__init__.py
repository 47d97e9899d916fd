"""Spectral cubes: the channels of corrected data, less the continuum model, on one grid and with one beam."""
