"""Arrays inside a kernel. Nothing checks their bounds: the code that calls a kernel checks the sizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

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
    """An array of real numbers. Positions count whole vectors, except in `gather` and `scatter`."""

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

    def gather(self, elements: Sequence[Index | int]) -> Vector:
        """One element for each lane."""
        vector = ir.Constant(self.vector_type, ir.Undefined)
        for lane, element in enumerate(elements):
            vector = self.builder.insert_element(
                vector, self.builder.load(self._address(element)), INT32(lane)
            )
        return Vector(self.builder, vector)

    def scatter(self, elements: Sequence[Index | int], vector: Vector) -> None:
        for lane, element in enumerate(elements):
            self.builder.store(
                self.builder.extract_element(vector.value, INT32(lane)), self._address(element)
            )

    def _address(self, element: Index | int) -> Any:
        return self.builder.gep(self.pointer, [integer(element)], inbounds=True)

    def _vector_address(self, position: Index | int) -> Any:
        return self.builder.bitcast((self + position).pointer, self.vector_type.as_pointer())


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
