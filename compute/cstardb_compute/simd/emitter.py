"""Control flow, constants and scratch memory inside a kernel.

A Python `for` unrolls at compile time; `with emit.loop(n) as i` runs in the compiled code.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from cstardb_compute.simd.host import Simd
from cstardb_compute.simd.memory import Indices, Pointers, Reals
from cstardb_compute.simd.values import INT32, INT64, Index, Vector, integer


class Emitter:
    def __init__(self, builder: Any, simd: Simd) -> None:
        self.builder = builder
        self.width = simd.width
        self.real_type = ir.DoubleType() if simd.precision == "float64" else ir.FloatType()
        self.vector_type = ir.VectorType(self.real_type, simd.width)

    @contextmanager
    def loop(self, stop: Index | int, start: Index | int = 0) -> Iterator[Index]:
        with cgutils.for_range(self.builder, integer(stop), start=integer(start), intp=INT64) as loop:
            yield Index(self.builder, loop.index)

    @contextmanager
    def when(self, index: Index, equals: int) -> Iterator[None]:
        with self.builder.if_then(self.builder.icmp_signed("==", index.value, integer(equals))):
            yield

    @contextmanager
    def when_negative(self, index: Index) -> Iterator[None]:
        with self.builder.if_then(self.builder.icmp_signed("<", index.value, integer(0)), likely=False):
            yield

    def fence(self) -> None:
        """No load or store moves across this. Left alone, LLVM hoists loads until the registers overflow."""
        self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)

    def in_double(self) -> "Emitter":
        """For sums, which need double precision whatever their terms have."""
        return Emitter(self.builder, Simd("float64", self.width))

    def constant(self, number: float) -> Vector:
        return Vector(self.builder, ir.Constant(self.vector_type, [float(number)] * self.width))

    def broadcast(self, double: Any) -> Vector:
        scalar = double if double.type == self.real_type else self.builder.fptrunc(double, self.real_type)
        first = Vector(self.builder, self.builder.insert_element(self.constant(0).value, scalar, INT32(0)))
        return first.shuffle(first, [0] * self.width)

    def from_integers(self, lanes: Sequence[Index]) -> Vector:
        vector = self.constant(0).value
        for lane, index in enumerate(lanes):
            vector = self.builder.insert_element(
                vector, self.builder.sitofp(index.value, self.real_type), INT32(lane)
            )
        return Vector(self.builder, vector)

    def sum_of_lanes(self, vector: Vector) -> Any:
        total = ir.DoubleType()(0)
        for lane in range(self.width):
            element = self.builder.extract_element(vector.value, INT32(lane))
            total = self.builder.fadd(total, self.builder.fpext(element, ir.DoubleType()))
        return total

    def scratch(self, vectors: int) -> Reals:
        return Reals(self.builder, self._stack(self.real_type, vectors * self.width), self.vector_type)

    def stored(self, vectors: int) -> Reals:
        """Scratch that stays in memory. Plain scratch goes to registers, and LLVM then chooses what to spill."""
        scratch = self.scratch(vectors)
        signature = ir.FunctionType(ir.VoidType(), [scratch.pointer.type])
        self.builder.asm(signature, "", "r,~{memory}", [scratch.pointer], side_effect=True)
        return scratch

    def zeros(self, vectors: int) -> Reals:
        scratch = self.scratch(vectors)
        for position in range(vectors):
            scratch[position] = self.constant(0)
        return scratch

    def scratch_indices(self, count: int) -> Indices:
        return Indices(self.builder, self._stack(INT32, count))

    def scratch_pointers(self, count: int) -> Pointers:
        return Pointers(self.builder, self._stack(self.real_type.as_pointer(), count), self.vector_type)

    def _stack(self, element_type: Any, count: int) -> Any:
        # In the entry block, LLVM can keep it in registers, and loops do not grow the stack.
        with self.builder.goto_entry_block():
            memory = self.builder.alloca(ir.ArrayType(element_type, count))
            memory.align = 64
            return self.builder.bitcast(memory, element_type.as_pointer())
