"""Finds the module for a kind of job, on either side of the job file."""

import importlib
import pkgutil
from types import ModuleType

from cstardb_compute.errors import ComputeError


def find_kind(package: ModuleType, name: str) -> ModuleType:
    """The name comes from a file or a catalogue, so it is imported only if the package lists it."""
    if name not in {module.name for module in pkgutil.iter_modules(package.__path__)}:
        raise ComputeError(f"this version of cstardb knows no job of kind {name!r}")
    return importlib.import_module(f"{package.__name__}.{name}")
