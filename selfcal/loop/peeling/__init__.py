"""Peeling: gains of its own for a bright source off axis, with which it is taken out of the data."""
