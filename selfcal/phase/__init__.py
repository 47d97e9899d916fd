"""Antenna phases from the coherence of each baseline, with a proof that they are the global optimum.

Arrays in, arrays out. Names load on first use, so that reading a verdict does not import the compiler.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
