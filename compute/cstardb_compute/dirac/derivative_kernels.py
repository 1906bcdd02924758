"""Outer products of quark fields, of which the derivative of Re (y, γ5·D·x) consists.

The antiquark sees the conjugate field, so its products are conjugated and added to the quark's.
"""

from cstardb_compute.dirac.kernels import (
    LINK_REALS,
    SITE_MATRIX_REALS,
    UPPER_TRIANGLE,
    each_spinor,
    neighbouring_spinors,
    projection,
)
from cstardb_compute.dirac.layout import HALF_SPINOR_REALS, SPINOR_REALS
from cstardb_compute.gauge.geometry import STEPS, backward, forward
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Reals
from cstardb_compute.simd.values import Complex, Index, sum_of_products


@kernel()
def add_hop_products(
    emit: Emitter,
    other: Reals,
    halo: Reals,
    stencil: Indices,
    blocks: Index,
    halo_spinors: Index,
    fields: Index,
    chosen: Indices,
    count: Index,
    out: Reals,
    same: Reals,
    links: Reals,
    copies: Index,
) -> None:
    """out[block][μ] += Σ_fields tr_spin [γ5·(1 − γμ)·link·other(x + μ)·same(x)†]."""
    for block, _, field in each_spinor(emit, chosen, count, fields, copies=1):
        with emit.loop(copies) as copy:
            position, start = block * copies + copy, field * blocks * copies * SPINOR_REALS
            own_halo = halo + field * halo_spinors * HALF_SPINOR_REALS
            sources = neighbouring_spinors(emit, other + start, own_halo, stencil, position)
            here, conjugation = (
                same + start + position * SPINOR_REALS,
                emit.from_integers([copy * -2 + 1] * emit.width),
            )
            halves = emit.scratch(4 * 2 * HALF_SPINOR_REALS)
            for mu in range(4):
                for side, (psi, step) in enumerate(
                    ((sources[forward(mu)], forward(mu)), (here, backward(mu)))
                ):
                    for i, x in enumerate([*projection(psi, step, 0), *projection(psi, step, 1)]):
                        halves.set_complex(12 * mu + 6 * side + i, Complex(x.re, x.im * conjugation))
            with emit.loop(4) as direction:
                _add_link_times_outer_product(
                    out + (block * 4 + direction) * LINK_REALS,
                    links + (block * STEPS + direction * 2) * LINK_REALS,
                    halves + direction * (2 * HALF_SPINOR_REALS),
                )


def _add_link_times_outer_product(out: Reals, link: Reals, halves: Reals) -> None:
    """`halves` holds the two spins that the link moves, and then the two that they meet."""
    for a in range(3):
        row = [link.complex(3 * a + c) for c in range(3)]
        moved = [sum_of_products(row, [halves.complex(3 * spin + c) for c in range(3)]) for spin in range(2)]
        for b in range(3):
            total = out.complex(3 * a + b)
            for spin in range(2):
                total = total.plus_product(moved[spin], halves.complex(6 + 3 * spin + b).conj())
            out.set_complex(3 * a + b, total)


@kernel()
def add_site_products(
    emit: Emitter, out: Reals, xs: Reals, ys: Reals, blocks: Index, fields: Index, *, copies: int
) -> None:
    """out += Σ_fields γ5·(x·y† + y·x†)/2 within each chirality, packed like the clover term."""
    with emit.loop(blocks) as block, emit.loop(fields) as field, emit.loop(2) as chirality:
        matrix = out + block * SITE_MATRIX_REALS + chirality * 36
        sign = emit.from_integers([chirality * -2 + 1] * emit.width)
        half_sign = sign * emit.constant(0.5)
        for copy in range(copies):
            start = ((field * blocks + block) * copies + copy) * SPINOR_REALS + chirality * 12
            x, y = _as_the_quark_sees_it(xs + start, copy), _as_the_quark_sees_it(ys + start, copy)
            for i in range(6):
                matrix[i] += sign * (x[i].re * y[i].re + x[i].im * y[i].im)
            for place, (i, j) in enumerate(UPPER_TRIANGLE, start=3):
                both = (x[i] * y[j].conj()).plus_product(y[i], x[j].conj())
                matrix.set_complex(place, matrix.complex(place) + both * half_sign)


def _as_the_quark_sees_it(half: Reals, copy: int) -> list[Complex]:
    """The antiquark's matrix is σ2·M*·σ2, so M meets (σ2·ψ)*. A common phase drops out."""
    psi = [half.complex(i) for i in range(6)]
    return [*(x.conj() for x in psi[3:]), *(-x.conj() for x in psi[:3])] if copy else psi
