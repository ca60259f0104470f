"""Predict and remove polarization leakage in IXPE data.

The public names are listed in ``__init__.pyi``, where editors and type checkers see them. Each
loads on first use, so importing jaxleak imports neither JAX, astropy nor matplotlib.
"""

import ast
from importlib import import_module
from pathlib import Path

__version__ = "0.3.0"

_HOME = {
    alias.name: str(node.module)
    for node in ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")).body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxleak' has no attribute {name!r}")
    return getattr(import_module(_HOME[name]), name)


def __dir__() -> list[str]:
    return __all__
