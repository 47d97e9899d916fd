"""Antenna phases from the coherence of each baseline, with a proof that they are the global optimum.

Arrays in, arrays out. Names load on first use, so that reading a verdict does not import the compiler.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from selfcal.phase.verdict import Verdict

if TYPE_CHECKING:
    from selfcal.phase.averaging import average_closures
    from selfcal.phase.closures import ClosurePhases, closure_phases
    from selfcal.phase.minima import Minima, Minimum, find_minima
    from selfcal.phase.solver import PhaseSolution, solve_phases

__all__ = [
    "ClosurePhases",
    "Minima",
    "Minimum",
    "PhaseSolution",
    "Verdict",
    "average_closures",
    "closure_phases",
    "find_minima",
    "solve_phases",
]

_HOMES = {
    "average_closures": "averaging",
    "ClosurePhases": "closures",
    "closure_phases": "closures",
    "Minima": "minima",
    "Minimum": "minima",
    "find_minima": "minima",
    "PhaseSolution": "solver",
    "solve_phases": "solver",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
