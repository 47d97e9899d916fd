"""Imaging with few antennas: a positive sky and the gains, fitted together. Arrays in, arrays out; private."""
