"""Fitting a resolved sky and the gains together. Read `fit.py` first."""
