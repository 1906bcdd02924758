"""Colour matrices inside a kernel, one in each lane. Fields hold them as (…, row, column, re/im)."""

from collections.abc import Sequence

from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.memory import Reals
from cstardb_compute.simd.values import Complex, Index, Matrix, Vector, matrix_product, sum_of_products


def consecutive(emit: Emitter, group: Index, size: int) -> list[Index]:
    return [(group * emit.width + lane) * size for lane in range(emit.width)]


def gather(array: Reals, starts: Sequence[Index], colours: int, transposed: Index | int = 0) -> Matrix:
    def entry(i: int, j: int) -> Complex:
        offset = transposed * (2 * (j - i) * (colours - 1)) + 2 * (i * colours + j)
        return array.gather_complex([start + offset for start in starts])

    return [[entry(i, j) for j in range(colours)] for i in range(colours)]


def scatter(array: Reals, starts: Sequence[Index], matrix: Matrix) -> None:
    for position, entry in enumerate(x for row in matrix for x in row):
        array.scatter_complex([start + 2 * position for start in starts], entry)


def keep(scratch: Reals, matrix: Matrix) -> None:
    for position, entry in enumerate(x for row in matrix for x in row):
        scratch.set_complex(position, entry)


def kept(scratch: Reals, colours: int) -> Matrix:
    return [[scratch.complex(i * colours + j) for j in range(colours)] for i in range(colours)]


def conjugated(matrix: Matrix, signs: Vector) -> Matrix:
    """In the lanes where `signs` is −1."""
    return [[Complex(x.re, x.im * signs) for x in row] for row in matrix]


def adjoint(matrix: Matrix) -> Matrix:
    return [[x.conj() for x in column] for column in zip(*matrix, strict=True)]


def in_algebra(emit: Emitter, matrix: Matrix) -> Matrix:
    """The anti-hermitian part, without its trace for SU(3)."""
    half, zero, colours = emit.constant(0.5), emit.constant(0), range(len(matrix))
    part = [[(matrix[i][j] - matrix[j][i].conj()) * half for j in colours] for i in colours]
    diagonal = [matrix[i][i].im for i in colours]
    mean = sum(diagonal[1:], diagonal[0]) * emit.constant(1 / 3) if len(matrix) == 3 else zero
    for i in colours:
        part[i][i] = Complex(zero, diagonal[i] - mean)
    return part


def real_product(a: Matrix, b: Matrix) -> Vector:
    """Re tr(a†·b)."""
    return sum_of_products([x.conj() for row in a for x in row], [x for row in b for x in row]).re


def exponential(emit: Emitter, x: Matrix, series: Reals, terms: Index) -> Matrix:
    """Of an element of the algebra, by Horner's scheme. `series` holds the descending coefficients.

    For SU(3), X³ = t·X + d with t = tr(X²)/2 and d = tr(X³)/3, so the sum is p0 + p1·X + p2·X².
    """
    zero, p = emit.constant(0), emit.zeros(6)
    if len(x) == 1:
        with emit.loop(terms) as term:
            coefficient = series.gather([term] * emit.width)
            p.set_complex(0, Complex(coefficient, zero) + p.complex(0).rotated(1j) * x[0][0].im)
        return [[p.complex(0)]]
    square = matrix_product(x, x)
    t = (square[0][0].re + square[1][1].re + square[2][2].re) * emit.constant(1 / 2)
    d_over_i = real_product([[y.rotated(1j) for y in row] for row in square], x) * emit.constant(1 / 3)
    with emit.loop(terms) as term:
        p0, p1, p2 = (p.complex(n) for n in range(3))
        p.set_complex(0, Complex(series.gather([term] * emit.width), zero) + p2.rotated(1j) * d_over_i)
        p.set_complex(1, p0 + p2 * t)
        p.set_complex(2, p1)
    p0, p1, p2 = (p.complex(n) for n in range(3))
    result = [[sum_of_products((p1, p2), (x[i][j], square[i][j])) for j in range(3)] for i in range(3)]
    for i in range(3):
        result[i][i] += p0
    return result
