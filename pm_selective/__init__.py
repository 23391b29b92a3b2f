"""Selective inference for PyMC.

The public interface is the list in ``__init__.pyi``; every other module is private. Names load
on first use, so a script or a worker that only needs tables never pays for importing PyMC.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
