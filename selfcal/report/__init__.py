"""Figures of minima and gains."""
