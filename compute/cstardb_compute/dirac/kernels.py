"""The kernels of the Dirac operator. They write sites of one parity.

Links are [block][step][3][3][re, im][lane] with the factor −½ in them, and already daggered for the
backward steps. Site matrices are [block][chirality][36][lane]: the diagonal of a hermitian 6×6 matrix,
then its upper triangle. Both are stored for the quark; the antiquark's follow by conjugation.

The hopping kernels share their first arguments, which `SpinorHalo` supplies: `fields` half fields of `blocks`
blocks in `other`, their halos, the stencil, and the `count` blocks to work on, in `chosen`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

from cstardb_compute.dirac.layout import HALF_SPINOR_REALS, SPINOR_REALS
from cstardb_compute.dirac.spin import GAMMA, only_entry
from cstardb_compute.dirac.stencil import HOP_ENTRIES, INNER, OUTER, SHUFFLE, UNUSUAL, UNUSUAL_COUNT
from cstardb_compute.gauge.geometry import STEPS, backward, forward, reverse
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Pointers, Reals
from cstardb_compute.simd.values import Complex, Index, Vector

LINK_REALS = 18
SITE_MATRIX_REALS = 72
UPPER_TRIANGLE = tuple(combinations(range(6), 2))

# With several fields, the links of this many blocks are reused from the cache before moving on.
_TILE = 16


@kernel(sums=1)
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
    twist: Vector,
    upper_factor: Vector,
    lower_factor: Vector,
    is_update: Index,
    keep: Vector,
    copies: Index,
) -> list[Vector]:
    """out = (matrices + diagonal + i·twist·γ5)·same + hop(other), with a factor for each chirality.

    An update adds keep·out, and gives the new ‖out‖².
    """
    hop = _Hop(emit, other, halo, stencil, blocks, halo_spinors, links, copies)
    factors, twists, squared = emit.scratch(2), emit.scratch(2), emit.in_double().zeros(1)
    factors[0], factors[1], twists[0], twists[1] = upper_factor, lower_factor, twist, -twist
    for block, copy, field in each_spinor(emit, chosen, count, fields, copies):
        hopped = hop(block, copy, field, out, same)
        here = ((field * blocks + block) * copies + copy) * SPINOR_REALS
        for chirality, matrix, fixed_copy in _each_site_matrix(emit, matrices, block, copy):
            half = chirality * HALF_SPINOR_REALS
            shift, target = Complex(diagonal, twists[chirality]), out + here + half
            local = _times_site_matrix(emit, matrix, same + here + half, fixed_copy, shift)
            values = [(x + (hopped + half).complex(i)) * factors[chirality] for i, x in enumerate(local)]
            with emit.when(is_update, equals=1):
                updated = [x + target.complex(i) * keep for i, x in enumerate(values)]
                for i, x in enumerate(updated):
                    target.set_complex(i, x)
                first, *rest = (x.re * x.re + x.im * x.im for x in updated)
                squared[0] += sum(rest, first).in_double()
            with emit.when(is_update, equals=0):
                for i, x in enumerate(values):
                    target.set_complex(i, x)
    return [squared[0]]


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
    copies: Index,
) -> None:
    """out = matrices·hop(other)."""
    hop = _Hop(emit, other, halo, stencil, blocks, halo_spinors, links, copies)
    for block, copy, field in each_spinor(emit, chosen, count, fields, copies):
        hopped = hop(block, copy, field, out)
        here = ((field * blocks + block) * copies + copy) * SPINOR_REALS
        _multiply_locally(emit, out + here, hopped, matrices, block, copy)


@kernel()
def hop_along(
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
    links: Reals,
    steps: Indices,
    copies: Index,
) -> None:
    """The terms of hop(other) apart, for one field and the quark alone. `out` is [step][block][copy].

    A block gets the steps whose bit is set in `steps`.
    """
    with emit.loop(count) as place:
        block, half = chosen[place], emit.stored(HALF_SPINOR_REALS)
        sources = neighbouring_spinors(emit, other, halo, stencil, block * copies)
        for step in range(STEPS):
            with emit.when(steps[block] & 1 << step, equals=1 << step):
                term = out + (blocks * step + block) * copies * SPINOR_REALS
                _project(half, sources[step], step)
                _times_link(emit, half, links + (block * STEPS + step) * LINK_REALS, 0, [])
                for upper, c in product(range(2), range(3)):
                    lower, unit = _spin_partner(step, upper)
                    term.set_complex(3 * upper + c, half.complex(3 * upper + c))
                    term.set_complex(3 * lower + c, half.complex(3 * upper + c).rotated(unit.conjugate()))


@kernel()
def local_only(emit: Emitter, out: Reals, same: Reals, matrices: Reals, blocks: Index, copies: Index) -> None:
    """out = matrices·same."""
    with emit.loop(blocks) as block, emit.loop(copies) as copy:
        here = (block * copies + copy) * SPINOR_REALS
        _multiply_locally(emit, out + here, same + here, matrices, block, copy)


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
                _project(packed, psi, reverse(step))


def each_spinor(
    emit: Emitter, chosen: Indices, count: Index, fields: Index, copies: Index | int
) -> Iterator[tuple[Index, Index, Index]]:
    """Emit the loops over fields, blocks and copies, and give (block, copy, field) inside them."""
    with (
        emit.loop((count + (_TILE - 1)) // _TILE) as tile,
        emit.loop(fields) as field,
        emit.loop(count.at_most((tile + 1) * _TILE), start=tile * _TILE) as place,
        emit.loop(copies) as copy,
    ):
        yield chosen[place], copy, field


def neighbouring_spinors(
    emit: Emitter, field: Reals, halo: Reals, stencil: Indices, position: Index
) -> Pointers:
    """The eight neighbouring spinors. Those from the halo, or whose lanes must move, go to scratch memory."""
    sources, scratch = emit.scratch_pointers(STEPS), emit.scratch(STEPS * SPINOR_REALS)
    entries = position * HOP_ENTRIES
    for usual in range(STEPS):
        sources[usual] = field + stencil[entries + OUTER + usual] * SPINOR_REALS
    with emit.loop(stencil[entries + UNUSUAL_COUNT]) as turn:
        step = stencil[entries + UNUSUAL + turn]
        entry, moved = entries + step, scratch + step * SPINOR_REALS
        place, shuffle = stencil[entry + OUTER], stencil[entry + SHUFFLE]
        with emit.when_negative(place):
            # With zeros for the lower spins, projecting once more changes nothing.
            projected = halo + (place ^ -1) * HALF_SPINOR_REALS
            sources[step] = moved
            for part in range(SPINOR_REALS):
                moved[part] = projected[part] if part < HALF_SPINOR_REALS else emit.constant(0)
        with emit.when(shuffle.at_most(1), equals=1):
            inner, outer = field + stencil[entry + INNER] * SPINOR_REALS, sources[step]
            sources[step] = moved
            for code in range(2 * (emit.width.bit_length() - 1)):
                bit, is_backward = divmod(code, 2)
                leaves = [(lane >> bit & 1) != is_backward for lane in range(emit.width)]
                lanes = [(lane ^ (1 << bit)) + emit.width * leaves[lane] for lane in range(emit.width)]
                with emit.when(shuffle, equals=code + 1):
                    for part in range(SPINOR_REALS):
                        moved[part] = inner[part].shuffle(outer[part], lanes)
    return sources


@dataclass(frozen=True)
class _Hop:
    """Σ (1 ∓ γμ)·link·ψ(x ± μ). The projector has rank two, so the link multiplies only two spins.

    Projecting, multiplying and adding up are separate passes. So the multiplication is one short loop,
    and the whole kernel fits the processor's cache of decoded instructions.
    """

    emit: Emitter
    other: Reals
    halo: Reals
    stencil: Indices
    blocks: Index
    halo_spinors: Index
    links: Reals
    copies: Index

    def __call__(self, block: Index, copy: Index, field: Index, *spinors: Reals) -> Reals:
        """Meanwhile it prefetches what comes next, also from `spinors`.

        The prefetches are spread over the kernel. A burst would fill the processor's queue of loads, and stall it.
        """
        emit, position = self.emit, block * self.copies + copy
        start, last = field * self.blocks * self.copies, self.blocks * self.copies - 1
        other, halves = self.other + start * SPINOR_REALS, emit.stored(STEPS * HALF_SPINOR_REALS)
        halo = self.halo + field * self.halo_spinors * HALF_SPINOR_REALS
        sources = neighbouring_spinors(emit, other, halo, self.stencil, position)
        for step in range(STEPS):
            _project(halves + step * HALF_SPINOR_REALS, sources[step], step)
            emit.fence()
        for fixed_copy in _known(emit, copy):
            with emit.loop(STEPS) as turn:
                link = self.links + (block * STEPS + turn) * LINK_REALS
                ahead = [] if fixed_copy else (link + STEPS * LINK_REALS).cache_lines(LINK_REALS)
                neighbour = self.stencil[(position + 1).at_most(last) * HOP_ENTRIES + INNER + turn]
                ahead += (other + neighbour * SPINOR_REALS).cache_lines(SPINOR_REALS)
                _times_link(emit, halves + turn * HALF_SPINOR_REALS, link, fixed_copy, ahead)
        later = [spinor + (start + position + 2) * SPINOR_REALS for spinor in spinors]
        return _added_up(emit, halves, [line for x in later for line in x.cache_lines(SPINOR_REALS)])


def _prefetch(lines: list[Reals], turn: int = 0, turns: int = 1) -> None:
    for line in lines[turn * len(lines) // turns : (turn + 1) * len(lines) // turns]:
        line.prefetch()


def _known(emit: Emitter, copy: Index) -> Iterator[int]:
    """Emit a branch for the quark and one for the antiquark."""
    for value in range(2):
        with emit.when(copy, equals=value):
            yield value


def _project(half: Reals, psi: Reals, step: int) -> None:
    for i, value in enumerate([*projection(psi, step, 0), *projection(psi, step, 1)]):
        half.set_complex(i, value)


def _times_link(emit: Emitter, half: Reals, link: Reals, copy: int, ahead: list[Reals]) -> None:
    """In place. Twelve sums advance together, which hides the latency of the multiply-adds."""
    totals: dict[int, Complex] = {}
    for turn, (j, part) in enumerate(product(range(3), range(2))):
        _prefetch(ahead, turn, 6)
        factors = [half[2 * (3 * spin + j) + part] for spin in range(2)]
        for c in range(3):
            entry = link.complex(3 * c + j)
            entry = (entry.conj() if copy else entry).rotated(1j**part)
            for spin, factor in enumerate(factors):
                totals[3 * spin + c] = totals[3 * spin + c] + entry * factor if turn else entry * factor
        emit.fence()
    for i, total in totals.items():
        half.set_complex(i, total)


def _added_up(emit: Emitter, halves: Reals, ahead: list[Reals]) -> Reals:
    """The sum of the eight spinors whose upper spins are `halves`."""
    total = emit.stored(SPINOR_REALS)
    for c in range(3):
        _prefetch(ahead, c, 3)
        terms: list[list[Complex]] = [[], [], [], []]
        for mu, upper in product(range(4), range(2)):
            front, back = (halves.complex(6 * step + 3 * upper + c) for step in (forward(mu), backward(mu)))
            lower, unit = _spin_partner(forward(mu), upper)
            terms[upper].append(front + back)
            terms[lower].append((front - back).rotated(unit.conjugate()))
        for spin, (first, *rest) in enumerate(terms):
            total.set_complex(3 * spin + c, sum(rest, first))
        emit.fence()
    return total


def projection(psi: Reals, step: int, upper: int) -> list[Complex]:
    """One of the upper spins of (1 ∓ γμ)·ψ."""
    lower, unit = _spin_partner(step, upper)
    return [psi.complex(3 * upper + c) + psi.complex(3 * lower + c).rotated(unit) for c in range(3)]


def _spin_partner(step: int, upper: int) -> tuple[int, complex]:
    mu, is_backward = divmod(step, 2)
    return only_entry(GAMMA[mu] if is_backward else -GAMMA[mu], upper)


def _multiply_locally(
    emit: Emitter, out: Reals, psi: Reals, matrices: Reals, block: Index, copy: Index
) -> None:
    for chirality, matrix, fixed_copy in _each_site_matrix(emit, matrices, block, copy):
        half = chirality * HALF_SPINOR_REALS
        for i, value in enumerate(_times_site_matrix(emit, matrix, psi + half, fixed_copy)):
            (out + half).set_complex(i, value)


def _each_site_matrix(
    emit: Emitter, matrices: Reals, block: Index, copy: Index
) -> Iterator[tuple[Index, Reals, int]]:
    """Emit the loop over chiralities, and give each with its matrix and the copy."""
    for fixed_copy in _known(emit, copy):
        with emit.loop(2) as chirality:
            yield chirality, matrices + (block * 2 + chirality) * (SITE_MATRIX_REALS // 2), fixed_copy


def _times_site_matrix(
    emit: Emitter, matrix: Reals, half: Reals, copy: int, shift: Complex | None = None
) -> list[Complex]:
    """Column by column, so that twelve sums advance together."""
    diagonal = [matrix[(i + 3) % 6 if copy else i] for i in range(6)]
    shifted = [x if shift is None else Complex(x + shift.re, shift.im) for x in diagonal]
    totals = [half.complex(i) * x for i, x in enumerate(shifted)]
    ahead = [] if copy else (matrix + SITE_MATRIX_REALS).cache_lines(SITE_MATRIX_REALS // 2)
    for j, part in product(range(6), range(2)):
        emit.fence()
        _prefetch(ahead, 2 * j + part, 12)
        factor = half[2 * j + part]
        for i in range(6):
            if i != j:
                totals[i] += _off_diagonal(matrix, i, j, copy).rotated(1j**part) * factor
    return totals


def _off_diagonal(matrix: Reals, i: int, j: int, copy: int) -> Complex:
    if copy:
        # The antiquark's matrix is σ2·M*·σ2.
        entry = _off_diagonal(matrix, (i + 3) % 6, (j + 3) % 6, copy=0).conj()
        return entry if i // 3 == j // 3 else -entry
    if i > j:
        return _off_diagonal(matrix, j, i, copy).conj()
    return matrix.complex(3 + UPPER_TRIANGLE.index((i, j)))
