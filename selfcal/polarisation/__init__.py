"""Leakages and the Stokes parameters Q, U and V. Read `task.py` first, and then `fit.py`."""
