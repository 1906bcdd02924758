"""The kernels of the Dirac operator. They write sites of one parity.

Links are [block][step][3][3][re, im][lane] with the factor −½ in them, and already daggered for the
backward steps. Site matrices are [block][chirality][36][lane]: the diagonal of a hermitian 6×6 matrix,
then its upper triangle. Both are stored for the quark; the antiquark's follow by conjugation.

The hopping kernels share their first arguments, which `SpinorHalo` supplies: `fields` half fields of `blocks`
blocks in `other`, their halos, the stencil, and the `count` blocks to work on, in `chosen`.
"""

from collections.abc import Iterator
from itertools import combinations

from cstardb_compute.dirac.layout import HALF_SPINOR_REALS, SPINOR_REALS
from cstardb_compute.dirac.spin import GAMMA, only_entry
from cstardb_compute.gauge.geometry import STEPS, reverse
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Pointers, Reals
from cstardb_compute.simd.values import Complex, Index, Vector, sum_of_products

LINK_REALS = 18
SITE_MATRIX_REALS = 72
UPPER_TRIANGLE = tuple(combinations(range(6), 2))

# With several fields, the links of this many blocks are reused from the cache before moving on.
_TILE = 16


@kernel()
def local_plus_hop(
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
    matrices: Reals,
    links: Reals,
    diagonal: Vector,
    lower_sign: Vector,
    *,
    copies: int,
) -> None:
    """out = (matrices + diagonal)·same + hop(other), with the lower two spins times `lower_sign`."""
    for block, copy, field in each_spinor(emit, chosen, count, fields, copies):
        position, start = block * copies + copy, field * blocks * (copies * SPINOR_REALS)
        own_halo = halo + field * halo_spinors * HALF_SPINOR_REALS
        sources = neighbouring_spinors(emit, other + start, own_halo, stencil, position)
        hopped = _hop(emit, sources, links + block * (STEPS * LINK_REALS), copy)
        here = start + position * SPINOR_REALS
        local = _times_site_matrix(matrices + block * SITE_MATRIX_REALS, same + here, copy, diagonal)
        for i, value in enumerate(local):
            total = value + hopped.complex(i)
            (out + here).set_complex(i, total if i < 6 else total * lower_sign)


@kernel()
def local_times_hop(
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
    matrices: Reals,
    links: Reals,
    *,
    copies: int,
) -> None:
    """out = matrices·hop(other)."""
    for block, copy, field in each_spinor(emit, chosen, count, fields, copies):
        position, start = block * copies + copy, field * blocks * (copies * SPINOR_REALS)
        own_halo = halo + field * halo_spinors * HALF_SPINOR_REALS
        sources = neighbouring_spinors(emit, other + start, own_halo, stencil, position)
        hopped = _hop(emit, sources, links + block * (STEPS * LINK_REALS), copy)
        for i, value in enumerate(_times_site_matrix(matrices + block * SITE_MATRIX_REALS, hopped, copy)):
            (out + start + position * SPINOR_REALS).set_complex(i, value)


@kernel()
def local_only(
    emit: Emitter, out: Reals, same: Reals, matrices: Reals, blocks: Index, *, copies: int
) -> None:
    """out = matrices·same."""
    with emit.loop(blocks) as block:
        for copy in range(copies):
            here = (block * copies + copy) * SPINOR_REALS
            for i, value in enumerate(
                _times_site_matrix(matrices + block * SITE_MATRIX_REALS, same + here, copy)
            ):
                (out + here).set_complex(i, value)


@kernel()
def project_faces(
    emit: Emitter,
    out: Reals,
    source: Reals,
    sent: Indices,
    face_starts: Indices,
    spinors: Index,
    fields: Index,
) -> None:
    """The two spin components that the neighbouring rank needs of each spinor in `sent`."""
    with emit.loop(fields) as field:
        for step in range(STEPS):
            with emit.loop(face_starts[step + 1], start=face_starts[step]) as place:
                psi = source + (field * spinors + sent[place]) * SPINOR_REALS
                packed = out + (field * face_starts[STEPS] + place) * HALF_SPINOR_REALS
                for upper in range(2):
                    for c, value in enumerate(projection(psi, reverse(step), upper)):
                        packed.set_complex(3 * upper + c, value)


def each_spinor(
    emit: Emitter, chosen: Indices, count: Index, fields: Index, copies: int
) -> Iterator[tuple[Index, int, Index]]:
    """Emit the loops over fields and blocks, and give (block, copy, field) inside them."""
    with (
        emit.loop((count + (_TILE - 1)) // _TILE) as tile,
        emit.loop(fields) as field,
        emit.loop(count.at_most((tile + 1) * _TILE), start=tile * _TILE) as place,
    ):
        block = chosen[place]
        for copy in range(copies):
            yield block, copy, field


def neighbouring_spinors(
    emit: Emitter, field: Reals, halo: Reals, stencil: Indices, position: Index
) -> Pointers:
    """The eight neighbouring spinors. Those from the halo, or whose lanes must move, go to scratch memory."""
    sources, scratch = emit.scratch_pointers(STEPS), emit.scratch(STEPS * SPINOR_REALS)
    with emit.loop(STEPS) as step:
        entry, moved = (position * STEPS + step) * 3, scratch + step * SPINOR_REALS
        place, shuffle = stencil[entry + 1], stencil[entry + 2]
        sources[step] = field + place * SPINOR_REALS
        with emit.when_negative(place):
            # With zeros for the lower spins, projecting once more changes nothing.
            projected = halo + (place ^ -1) * HALF_SPINOR_REALS
            sources[step] = moved
            for part in range(SPINOR_REALS):
                moved[part] = projected[part] if part < HALF_SPINOR_REALS else emit.constant(0)
        with emit.when(shuffle.at_most(1), equals=1):
            inner, outer = field + stencil[entry] * SPINOR_REALS, sources[step]
            sources[step] = moved
            for code in range(2 * (emit.width.bit_length() - 1)):
                bit, is_backward = divmod(code, 2)
                leaves = [(lane >> bit & 1) != is_backward for lane in range(emit.width)]
                lanes = [(lane ^ (1 << bit)) + emit.width * leaves[lane] for lane in range(emit.width)]
                with emit.when(shuffle, equals=code + 1):
                    for part in range(SPINOR_REALS):
                        moved[part] = inner[part].shuffle(outer[part], lanes)
    return sources


def _hop(emit: Emitter, sources: Pointers, links: Reals, copy: int) -> Reals:
    """Σ (1 ∓ γμ)·link·ψ(x ± μ). The projector has rank two, so the link multiplies only two spins."""
    total = emit.scratch(SPINOR_REALS)
    for step in range(STEPS):
        psi, link = sources[step], links + step * LINK_REALS
        for upper in range(2):
            (lower, unit), half = _spin_partner(step, upper), projection(psi, step, upper)
            for c in range(3):
                row = [link.complex(3 * c + j) for j in range(3)]
                moved = sum_of_products([x.conj() for x in row] if copy else row, half)
                for i, term in ((3 * upper + c, moved), (3 * lower + c, moved.rotated(unit.conjugate()))):
                    total.set_complex(i, total.complex(i) + term if step else term)
    return total


def projection(psi: Reals, step: int, upper: int) -> list[Complex]:
    """One of the upper spins of (1 ∓ γμ)·ψ."""
    lower, unit = _spin_partner(step, upper)
    return [psi.complex(3 * upper + c) + psi.complex(3 * lower + c).rotated(unit) for c in range(3)]


def _spin_partner(step: int, upper: int) -> tuple[int, complex]:
    mu, is_backward = divmod(step, 2)
    return only_entry(GAMMA[mu] if is_backward else -GAMMA[mu], upper)


def _times_site_matrix(
    matrices: Reals, psi: Reals, copy: int, shift: Vector | None = None
) -> Iterator[Complex]:
    for chirality in range(2):
        matrix = matrices + 36 * chirality
        half = [psi.complex(6 * chirality + i) for i in range(6)]
        for i in range(6):
            diagonal = matrix[(i + 3) % 6 if copy else i]
            total = half[i] * (diagonal if shift is None else diagonal + shift)
            for j in range(6):
                if j != i:
                    total = total.plus_product(_off_diagonal(matrix, i, j, copy), half[j])
            yield total


def _off_diagonal(matrix: Reals, i: int, j: int, copy: int) -> Complex:
    if copy:
        # The antiquark's matrix is σ2·M*·σ2.
        entry = _off_diagonal(matrix, (i + 3) % 6, (j + 3) % 6, copy=0).conj()
        return entry if i // 3 == j // 3 else -entry
    if i > j:
        return _off_diagonal(matrix, j, i, copy).conj()
    return matrix.complex(3 + UPPER_TRIANGLE.index((i, j)))
