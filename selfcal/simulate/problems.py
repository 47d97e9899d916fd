"""Named problems, as keywords for `measurement_set`: ``measurement_set(out, **PROBLEMS["loop"])``."""

from typing import Any

from selfcal.simulate.sources import Source

_FOUR_FLUXES = (
    Source(1.0),
    Source(0.3, "113arcsec", "-71arcsec"),
    Source(0.05, "-187arcsec", "149arcsec"),
    Source(0.01, "251arcsec", "223arcsec"),
)
_FOUR_EQUALS = (
    Source(1.0),
    Source(0.8, "5.2beam", "3.1beam"),
    Source(0.6, "-4.3beam", "6.4beam"),
    Source(0.5, "2.6beam", "-7.5beam"),
)
# One solution per integration and hand, against a point: what is tested is the solver and nothing else.
_SOLVER = {
    "integrations": 200,
    "channels": 1,
    "phases": "uniform",
    "common_phases": False,
    "sources": (Source(1.0),),
    "model": "point",
}
_LARGE = {
    "layout": "core",
    "antennas": 64,
    "integrations": 120,
    "integration_time": "8s",
    "channels": 128,
    "correlations": 4,
    "sources": _FOUR_FLUXES,
    "noise": 1.0,
    "phases": "uniform",
    "common_phases": False,
    "model": "sky",
}

PROBLEMS: dict[str, dict[str, Any]] = {
    "demo": {},
    "loop": {"antennas": 27, "integrations": 240, "channels": 8, "sources": _FOUR_FLUXES, "noise": 0.1},
    "large": _LARGE,
    "large-gentle": {**_LARGE, "phases": "gentle"},
    "large-long": {**_LARGE, "integrations": 1200},
    "dense": {**_SOLVER, "antennas": 27, "noise": 0.2},
    "faint": {**_SOLVER, "antennas": 27, "noise": 1.0},
    "ring27": {**_SOLVER, "antennas": 27, "noise": 0.2, "ring": 3},
    "ring64": {**_SOLVER, "antennas": 64, "noise": 0.2, "ring": 3},
    "wrong8": {**_SOLVER, "antennas": 8, "noise": 0.1, "sources": _FOUR_EQUALS},
    "wrong27": {**_SOLVER, "antennas": 27, "noise": 0.1, "sources": _FOUR_EQUALS},
}
