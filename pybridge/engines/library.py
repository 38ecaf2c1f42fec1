"""Look a solver library up without importing it."""

from __future__ import annotations

import functools
import importlib.util
import sys


def is_installed(module: str) -> bool:
    return sys.modules[module] is not None if module in sys.modules else _is_on_path(module)


@functools.cache
def _is_on_path(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False
