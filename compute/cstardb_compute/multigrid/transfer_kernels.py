"""Kernels between the sites of one parity and the pieces of the aggregates.

The basis is [block][chirality][vector][6][lane], packed.
Coefficients are [piece][copy][re, im][chirality][vector][lane].
The kernels use the vectors from `first` up to `last`, and the first `sides` of the copies.
"""

from collections.abc import Iterator

from cstardb_compute.dirac.layout import HALF_SPINOR_REALS, SPINOR_REALS
from cstardb_compute.dirac.space_kernels import charge_conjugate
from cstardb_compute.schema.footprint import VECTORS
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Reals
from cstardb_compute.simd.packed import unpacked
from cstardb_compute.simd.values import Complex, Index, sum_of_products

ROWS = 2 * VECTORS


@kernel()
def add_overlaps(
    emit: Emitter,
    coefficients: Reals,
    field: Reals,
    basis: Reals,
    blocks: Indices,
    starts: Indices,
    pieces: Index,
    first: Index,
    last: Index,
    sides: Index,
    copies: Index,
) -> None:
    """Adds (b, field) for each vector b of the basis. The second copy gets (b, J·field)."""
    half = emit.scratch(HALF_SPINOR_REALS)
    for side, spinor, vectors, ahead, sums in _halves(
        emit, coefficients, field, basis, blocks, starts, pieces, sides, copies
    ):
        for fixed_side in range(2):
            with emit.when(side, equals=fixed_side):
                values = [spinor.complex(i) for i in range(6)]
                for i, value in enumerate(charge_conjugate(values) if fixed_side else values):
                    half.set_complex(i, value)
        with emit.loop(last, start=first) as k:
            for line in (ahead + k * 6).cache_lines(6):
                line.prefetch()
            vector = [unpacked(vectors[k * 6 + i]).conj() for i in range(6)]
            overlap = sum_of_products(vector, [half.complex(i) for i in range(6)])
            sums[k] += overlap.re
            sums[k + ROWS] += overlap.im


@kernel()
def add_combinations(
    emit: Emitter,
    coefficients: Reals,
    field: Reals,
    basis: Reals,
    blocks: Indices,
    starts: Indices,
    pieces: Index,
    first: Index,
    last: Index,
    sides: Index,
    copies: Index,
) -> None:
    """The adjoint: adds Σ c·b to the first copy of the field, and J⁻¹·Σ c·b to the second."""
    half = emit.scratch(HALF_SPINOR_REALS)
    for side, spinor, vectors, ahead, factors in _halves(
        emit, coefficients, field, basis, blocks, starts, pieces, sides, copies
    ):
        for part in range(HALF_SPINOR_REALS):
            half[part] = emit.constant(0)
        with emit.loop(last, start=first) as k:
            for line in (ahead + k * 6).cache_lines(6):
                line.prefetch()
            factor = Complex(factors[k], factors[k + ROWS])
            for i in range(6):
                half.set_complex(i, half.complex(i).plus_product(factor, unpacked(vectors[k * 6 + i])))
        for fixed_side in range(2):
            with emit.when(side, equals=fixed_side):
                values = [half.complex(i) for i in range(6)]
                for i, value in enumerate(charge_conjugate(values) if fixed_side else values):
                    spinor.set_complex(i, spinor.complex(i) + (-value if fixed_side else value))


def _halves(
    emit: Emitter,
    coefficients: Reals,
    field: Reals,
    basis: Reals,
    blocks: Indices,
    starts: Indices,
    pieces: Index,
    sides: Index,
    copies: Index,
) -> Iterator[tuple[Index, Reals, Reals, Reals, Reals]]:
    """Emit the loops over half spinors, and give for each: copy, values, basis, next basis, coefficients."""
    with (
        emit.loop(pieces) as piece,
        emit.loop(starts[piece + 1], start=starts[piece]) as place,
        emit.loop(2) as chirality,
        emit.loop(sides) as side,
    ):
        block, following = blocks[place], blocks[(place + chirality).at_most(starts[pieces] - 1)]
        yield (
            side,
            field + (block * copies + side) * SPINOR_REALS + chirality * HALF_SPINOR_REALS,
            basis + (block * 2 + chirality) * (6 * VECTORS),
            basis + (following * 2 + (chirality ^ 1)) * (6 * VECTORS),
            coefficients + (piece * sides + side) * (2 * ROWS) + chirality * VECTORS,
        )
