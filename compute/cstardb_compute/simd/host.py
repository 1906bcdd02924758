"""How wide the vectors of this machine are."""

import os
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numba.core.registry import cpu_target

from cstardb_compute.errors import ComputeError

Precision = Literal["float64", "float32"]

_FORCED_BITS = "CSTARDB_VECTOR_BITS"
_SITES_BEYOND_CACHE = 2**15


class Simd(NamedTuple):
    """A vector type: the precision and the number of lanes."""

    precision: Precision
    width: int


@cache
def compilation_target() -> tuple[str, str, str]:
    """The triple, CPU name and feature list that numba compiles for."""
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    return triple, cpu, features


def vector_bits() -> int:
    forced = os.environ.get(_FORCED_BITS)
    if forced:
        if forced not in ("64", "128", "256", "512"):
            raise ComputeError(f"{_FORCED_BITS} must be 64, 128, 256 or 512, not {forced!r}")
        return int(forced)
    return _host_bits()


@cache
def _host_bits() -> int:
    features = compilation_target()[2].split(",")
    if "+avx512f" in features:
        return 512
    return 256 if "+avx" in features else 128


def widest(precision: Precision = "float64") -> Simd:
    return Simd(precision, vector_bits() // (8 * np.dtype(precision).itemsize))


def for_hopping(precision: Precision, sites: int) -> Simd:
    """The widest vectors, unless the fields of a rank outgrow the cache. Then 256 bits are faster than 512."""
    simd = widest(precision)
    if vector_bits() == 512 and sites >= _SITES_BEYOND_CACHE and not os.environ.get(_FORCED_BITS):
        return Simd(precision, simd.width // 2)
    return simd
