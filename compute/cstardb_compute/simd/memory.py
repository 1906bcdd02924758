"""Arrays inside a kernel. Nothing checks their bounds: the code that calls a kernel checks the sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

from cstardb_compute.arrays import CACHE_LINE
from cstardb_compute.simd.values import INT32, INT64, Complex, Index, Vector, integer


@dataclass(frozen=True)
class Indices:
    """An array of 32-bit integers."""

    builder: Any
    pointer: Any

    def __getitem__(self, position: Index | int) -> Index:
        return Index(self.builder, self.builder.sext(self.builder.load(self._address(position)), INT64))

    def __setitem__(self, position: Index | int, value: Index | int) -> None:
        self.builder.store(self.builder.trunc(integer(value), INT32), self._address(position))

    def _address(self, position: Index | int) -> Any:
        return self.builder.gep(self.pointer, [integer(position)], inbounds=True)


@dataclass(frozen=True)
class Reals:
    """An array of real numbers. Positions count whole vectors, except in gathers and scatters."""

    builder: Any
    pointer: Any
    vector_type: Any

    def __add__(self, vectors: Index | int) -> Reals:
        return replace(self, pointer=self._address(vectors * int(self.vector_type.count)))

    def __getitem__(self, position: Index | int) -> Vector:
        return Vector(self.builder, self.builder.load(self._vector_address(position), align=4))

    def __setitem__(self, position: Index | int, vector: Vector) -> None:
        self.builder.store(vector.value, self._vector_address(position), align=4)

    def complex(self, position: int) -> Complex:
        """The complex number whose parts are vectors 2·position and 2·position + 1."""
        return Complex(self[2 * position], self[2 * position + 1])

    def set_complex(self, position: int, number: Complex) -> None:
        self[2 * position] = number.re
        self[2 * position + 1] = number.im

    def cache_lines(self, vectors: int) -> list[Reals]:
        """A place in each cache line of the first vectors."""
        size = 8 if self.vector_type.element == ir.DoubleType() else 4
        elements = range(0, vectors * int(self.vector_type.count), CACHE_LINE // size)
        return [replace(self, pointer=self._address(element)) for element in elements]

    def prefetch(self) -> None:
        """Start to load this cache line."""
        address = ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [address, INT32, INT32, INT32])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [address], signature)
        read, nearest_cache, data = INT32(0), INT32(3), INT32(1)
        self.builder.call(function, [self.builder.bitcast(self.pointer, address), read, nearest_cache, data])

    def gather(self, elements: Sequence[Index | int]) -> Vector:
        """One element for each lane."""
        vector = ir.Constant(self.vector_type, ir.Undefined)
        for lane, element in enumerate(elements):
            vector = self.builder.insert_element(
                vector, self.builder.load(self._address(element)), INT32(lane)
            )
        return Vector(self.builder, vector)

    def gather_complex(self, elements: Sequence[Index]) -> Complex:
        """For each lane, an element and the one after it."""
        pairs = [Vector(self.builder, self.builder.load(self._pair_address(e), align=4)) for e in elements]
        width = len(pairs)
        if width == 1:
            return Complex(*(pairs[0].shuffle(pairs[0], [part]) for part in range(2)))
        # In this order no shuffle crosses a 128-bit boundary, which would be slow.
        even, odd = _joined(pairs[0::2]), _joined(pairs[1::2])
        lanes = [lane // 2 * 2 + lane % 2 * width for lane in range(width)]
        return Complex(*(even.shuffle(odd, [lane + part for lane in lanes]) for part in range(2)))

    def scatter_complex(self, elements: Sequence[Index], number: Complex) -> None:
        for lane, element in enumerate(elements):
            pair = number.re.shuffle(number.im, [lane, lane + len(elements)])
            self.builder.store(pair.value, self._pair_address(element), align=4)

    def _pair_address(self, element: Index) -> Any:
        pair_type = ir.VectorType(self.vector_type.element, 2)
        return self.builder.bitcast(self._address(element), pair_type.as_pointer())

    def _address(self, element: Index | int) -> Any:
        return self.builder.gep(self.pointer, [integer(element)], inbounds=True)

    def _vector_address(self, position: Index | int) -> Any:
        return self.builder.bitcast((self + position).pointer, self.vector_type.as_pointer())


def _joined(parts: Sequence[Vector]) -> Vector:
    if len(parts) == 1:
        return parts[0]
    first, second = _joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])
    return first.shuffle(second, range(2 * first.width))


class OtherReals(Reals):
    """An array in the other precision than the kernel's."""


@dataclass(frozen=True)
class Pointers:
    """A small table of places in arrays of real numbers."""

    builder: Any
    pointer: Any
    vector_type: Any

    def __getitem__(self, position: Index | int) -> Reals:
        return Reals(self.builder, self.builder.load(self._address(position)), self.vector_type)

    def __setitem__(self, position: Index | int, place: Reals) -> None:
        self.builder.store(place.pointer, self._address(position))

    def _address(self, position: Index | int) -> Any:
        return self.builder.gep(self.pointer, [integer(position)], inbounds=True)
