"""Array types, and allocation for vector loads."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

RealArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
IndexArray = NDArray[np.int32]

CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> RealArray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def as_reals(array: ComplexArray) -> RealArray:
    """The memory of a contiguous complex array, as a flat run of real and imaginary parts."""
    if not array.flags.c_contiguous:
        raise ValueError("kernels need contiguous arrays")
    return array.reshape(-1).view(np.float64)


def dagger(matrices: ComplexArray) -> ComplexArray:
    return matrices.conj().swapaxes(-1, -2)
