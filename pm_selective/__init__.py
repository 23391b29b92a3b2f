"""Selective inference for PyMC.

The public interface is the list in ``__init__.pyi``; every other module is private. Names load
on first use, so a script or a worker that only needs tables never pays for importing PyMC.
"""

import lazy_loader

__version__ = "0.2.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    member = _load(name)
    from pm_selective._keywords import public

    globals()[name] = member = public(member)
    return member
