"""Self-calibration of radio-interferometer data, with proofs that the phases are the global optimum.

Names load on first use, so importing the package costs nothing and needs neither casacore nor matplotlib.
"""

import sys

import lazy_loader

from selfcal._home import start_astropy
from selfcal._shadowing import check_imaging

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if sys.argv[:1] != ["-m"]:  # `python -m selfcal` goes on to take the working folder off the path
    check_imaging()


def __getattr__(name: str) -> object:
    if name in __all__:
        start_astropy()
    return _load(name)
