"""Integer ambiguities of GNSS receivers: the closure calibration of a network, and the single baseline."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
