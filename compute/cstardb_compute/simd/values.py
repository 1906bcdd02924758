"""Values inside a kernel. Arithmetic on them emits one LLVM instruction for each operation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

INT32 = ir.IntType(32)
INT64 = ir.IntType(64)

# Multiply-add pairs may fuse. Nothing may be reordered, so rounding stays predictable.
_FUSE = ("contract",)


@dataclass(frozen=True)
class Index:
    """A 64-bit integer known only at run time."""

    builder: Any
    value: Any

    def _apply(self, instruction: Any, other: Index | int) -> Index:
        return Index(self.builder, instruction(self.value, integer(other)))

    def __add__(self, other: Index | int) -> Index:
        return self._apply(self.builder.add, other)

    def __sub__(self, other: Index | int) -> Index:
        return self._apply(self.builder.sub, other)

    def __mul__(self, other: Index | int) -> Index:
        return self._apply(self.builder.mul, other)

    def __floordiv__(self, other: Index | int) -> Index:
        return self._apply(self.builder.udiv, other)

    def __and__(self, other: Index | int) -> Index:
        return self._apply(self.builder.and_, other)

    def __xor__(self, other: Index | int) -> Index:
        return self._apply(self.builder.xor, other)

    def at_most(self, other: Index | int) -> Index:
        smaller = self.builder.icmp_signed("<", self.value, integer(other))
        return Index(self.builder, self.builder.select(smaller, self.value, integer(other)))


def integer(index: Index | int) -> Any:
    return index.value if isinstance(index, Index) else ir.Constant(INT64, index)


@dataclass(frozen=True)
class Vector:
    """One real number in each lane."""

    builder: Any
    value: Any

    @property
    def width(self) -> int:
        return int(self.value.type.count)

    def _apply(self, instruction: Any, other: Vector) -> Vector:
        return Vector(self.builder, instruction(self.value, other.value, flags=_FUSE))

    def __add__(self, other: Vector) -> Vector:
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: Vector) -> Vector:
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: Vector) -> Vector:
        return self._apply(self.builder.fmul, other)

    def __truediv__(self, other: Vector) -> Vector:
        return self._apply(self.builder.fdiv, other)

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FUSE))

    def converted(self, real_type: Any) -> Vector:
        convert = self.builder.fpext if real_type == ir.DoubleType() else self.builder.fptrunc
        return Vector(self.builder, convert(self.value, ir.VectorType(real_type, self.width)))

    def in_double(self) -> Vector:
        return self.converted(ir.DoubleType())

    def shuffle(self, other: Vector, lanes: Sequence[int]) -> Vector:
        """Pick lanes from this vector and `other`, whose lanes are numbered from `width`."""
        mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))


@dataclass(frozen=True)
class Complex:
    """One complex number in each lane."""

    re: Vector
    im: Vector

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __neg__(self) -> Complex:
        return Complex(-self.re, -self.im)

    def __mul__(self, other: Complex | Vector) -> Complex:
        if isinstance(other, Vector):
            return Complex(self.re * other, self.im * other)
        return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def conj(self) -> Complex:
        return Complex(self.re, -self.im)

    def rotated(self, unit: complex) -> Complex:
        """Times ±1 or ±i, which folds into the next addition."""
        if unit.imag:
            return Complex(-self.im, self.re).rotated(unit.imag)
        return self if unit.real > 0 else -self

    def plus_product(self, a: Complex, b: Complex) -> Complex:
        """self + a·b, as four fused multiply-adds."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)


Matrix = list[list[Complex]]


def sum_of_products(left: Sequence[Complex], right: Sequence[Complex]) -> Complex:
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total = total.plus_product(a, b)
    return total


def matrix_product(a: Matrix, b: Matrix) -> Matrix:
    return [[sum_of_products(row, column) for column in zip(*b, strict=True)] for row in a]
