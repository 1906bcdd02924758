"""Kernels that fill the tables of `kernels`: links, clover terms and their inverses."""

from itertools import product

from cstardb_compute.dirac.kernels import LINK_REALS, SITE_MATRIX_REALS, UPPER_TRIANGLE
from cstardb_compute.dirac.spin import PAULI
from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.gauge.lane_matrices import adjoint, consecutive, gather, keep, kept
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Reals
from cstardb_compute.simd.values import Complex, Index, Vector

_HALF = SITE_MATRIX_REALS // 2


@kernel()
def fill_links(emit: Emitter, out: Reals, su3: Reals, factors: Reals, blocks: Index, step: Index) -> None:
    """The links of one step, from a matrix and a complex factor for each site."""
    with emit.loop(blocks) as block:
        factor = factors.gather_complex(consecutive(emit, block, 2))
        link = gather(su3, consecutive(emit, block, LINK_REALS), 3)
        keep(out + (block * STEPS + step) * LINK_REALS, [[x * factor for x in row] for row in link])


@kernel()
def fill_clover(
    emit: Emitter, out: Reals, su3: Reals, su3_weight: Vector, u1: Reals, u1_weight: Vector, blocks: Index
) -> None:
    """i·Σ_k σk (±E_k − B_k) for the upper and the lower spins. The tensor is Σ weight·(Q − Q†), for the
    leaves Q of both groups, which are given as [plane][site]."""
    tensor, signs = emit.stored(6 * LINK_REALS), emit.scratch(2)
    signs[0], signs[1] = emit.constant(1), emit.constant(-1)
    with emit.loop(blocks) as block:
        with emit.loop(6) as plane:
            leaves = gather(su3, consecutive(emit, plane * blocks + block, LINK_REALS), 3)
            phase = u1.gather_complex(consecutive(emit, plane * blocks + block, 2))
            x = [[(leaves[a][b] - adjoint(leaves)[a][b]) * su3_weight for b in range(3)] for a in range(3)]
            for a in range(3):
                x[a][a] += (phase - phase.conj()) * u1_weight
            keep(tensor + plane * LINK_REALS, x)
        with emit.loop(2) as chirality:
            matrix = out + (block * 2 + chirality) * _HALF
            for i in range(6):
                matrix[i] = _clover_entry(tensor, signs[chirality], i, i).re
            for place, (i, j) in enumerate(UPPER_TRIANGLE, start=3):
                matrix.set_complex(place, _clover_entry(tensor, signs[chirality], i, j))


def _clover_entry(tensor: Reals, sign: Vector, i: int, j: int) -> Complex:
    (s, a), (t, b) = divmod(i, 3), divmod(j, 3)
    first, *rest = (
        (tensor.complex(9 * k + 3 * a + b) * sign - tensor.complex(9 * (k + 3) + 3 * a + b)).rotated(
            1j * sigma[s, t]
        )
        for k, sigma in enumerate(PAULI)
        if sigma[s, t]
    )
    return sum(rest, first)


@kernel()
def invert_site_matrices(
    emit: Emitter, out: Reals, pivots: Reals, matrices: Reals, shift: Vector, count: Index
) -> None:
    """out = −(matrix + shift)⁻¹ for `count` 6×6 matrices, by sweeping each pivot in turn. None is chosen,
    so this is stable only where all come out positive. Their product is the determinant."""
    full, row, zero = emit.stored(72), emit.stored(12), emit.constant(0)
    with emit.loop(count) as number:
        packed = matrices + number * _HALF
        for i in range(6):
            full.set_complex(7 * i, Complex(packed[i] + shift, zero))
        for place, (i, j) in enumerate(UPPER_TRIANGLE, start=3):
            full.set_complex(6 * i + j, packed.complex(place))
            full.set_complex(6 * j + i, packed.complex(place).conj())
        with emit.loop(6) as k:
            pivots[number * 6 + k] = pivot = full[k * 14]
            inverse = emit.constant(1) / pivot
            # With −1 in the pivot's place and its row and column cleared, one update serves all entries.
            full[k * 14] = emit.constant(-1)
            for j, part in product(range(6), range(2)):
                row[2 * j + part] = full[k * 12 + (2 * j + part)]
            for j, part in product(range(6), range(2)):
                full[k * 12 + (2 * j + part)] = full[k * 2 + (12 * j + part)] = zero
            with emit.loop(6) as line:
                factor, entries = -(row + line * 2).complex(0).conj() * inverse, full + line * 12
                for j in range(6):
                    entries.set_complex(j, entries.complex(j).plus_product(factor, row.complex(j)))
        result, swept = out + number * _HALF, kept(full, 6)
        for i in range(6):
            result[i] = swept[i][i].re
        for place, (i, j) in enumerate(UPPER_TRIANGLE, start=3):
            result.set_complex(place, swept[i][j])
