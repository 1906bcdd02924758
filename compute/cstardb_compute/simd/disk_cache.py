"""Makes numba's cache safe against damaged files and full disks. Either costs a compilation, and nothing else."""

import hashlib
import pickle
from contextlib import suppress
from functools import partial
from typing import Any

from numba.core import serialize
from numba.core.runtime import rtsys


def cache_on_disk(dispatcher: Any) -> None:
    """For a function with one signature, which is not compiled yet."""
    # There may be no writable folder. Should numba rename these attributes, its plain cache stays in use.
    with suppress(RuntimeError, OSError, AttributeError):
        dispatcher.enable_caching()
        cache = dispatcher._cache
        cache._cache_file = _CheckedFiles(cache._cache_file)
        cache.load_overload = partial(_load, cache._load_overload)


def _load(load: Any, signature: object, context: object) -> object:
    """numba would first import all that it can compile, which is a fifth of the time that a rank takes to start."""
    rtsys.initialize(context)
    return load(signature, context)


class _CheckedFiles:
    """Adds a checksum to the machine code. Without it, a block of zeros in a file would be loaded and run."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: object) -> object:
        with suppress(Exception):  # Unpickling a damaged file may raise anything.
            checksum, code = self._files.load(key)
            if hashlib.sha256(code).digest() == checksum:
                return pickle.loads(code)
        return None

    def save(self, key: object, compiled: object) -> None:
        code = serialize.dumps(compiled)
        with suppress(OSError):
            self._files.flush()  # numba would read the old index first, which may be the damaged file.
            self._files.save(key, (hashlib.sha256(code).digest(), code))
