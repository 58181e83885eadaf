"""Controlled islanding of power grids with differentiable QAOA.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that importing
the package is instant.
"""

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version("pace-pl")
    return _public(name)
