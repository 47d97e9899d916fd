"""Figures of minima and of gains, on matplotlib axes. Names load on first use, and matplotlib with them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
