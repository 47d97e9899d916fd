"""Fits of a few simple shapes to visibilities, with the gains marginalised by `selfcal.sparse.joint`."""
