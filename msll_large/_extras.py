"""Imports of optional dependencies, with the command that installs a missing one."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the extra named `extra` provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which comes with the '{extra}' extra. "
            f'In your clone of msll_large, run: pip install ".[{extra}]"'
        ) from error
