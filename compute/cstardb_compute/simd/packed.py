"""Complex numbers in 32 bits, for large tables that need few digits. Both parts lie between −1 and 1.

A word is the integer 2¹⁶·re + im, with the parts in units of 2⁻¹⁵. It is kept in an array of single precision.
Read as a whole it gives re to half a unit, and shifted it gives im.
"""

import numpy as np
from llvmlite import ir

from cstardb_compute.arrays import RealArray
from cstardb_compute.simd.values import INT32, Complex, Vector

UNIT = 2.0**-31
"""The factor that `unpacked` leaves out, so that a kernel can apply it once."""


def pack(re: RealArray, im: RealArray) -> RealArray:
    high, low = (np.rint(np.clip(x * 2**15, 1 - 2**15, 2**15 - 1)).astype(np.int32) for x in (re, im))
    high <<= 16
    high += low
    return high.view(np.float32)


def unpacked(words: Vector) -> Complex:
    builder, integers = words.builder, ir.VectorType(INT32, words.width)
    whole = builder.bitcast(words.value, integers)
    shifted = builder.shl(whole, ir.Constant(integers, [16] * words.width))
    return Complex(*(Vector(builder, builder.sitofp(x, words.value.type)) for x in (whole, shifted)))
