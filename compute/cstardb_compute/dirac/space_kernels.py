"""Kernels for linear algebra on quark fields. The real ones ignore the layout and use the full width."""

from cstardb_compute.dirac.layout import HALF_SPINOR_REALS, SPINOR_REALS
from cstardb_compute.dirac.spin import CHARGE_CONJUGATION, GAMMA5, only_entry
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Reals
from cstardb_compute.simd.values import Complex, Index, Vector, sum_of_products

# Independent partial sums hide the latency of the additions. Every field is a multiple of this long.
CHAINS = 4


@kernel(sums=1)
def real_dot(emit: Emitter, x: Reals, y: Reals, vectors: Index) -> list[Vector]:
    sums = emit.in_double().zeros(CHAINS)
    with emit.loop(vectors // CHAINS) as group:
        for chain in range(CHAINS):
            i = group * CHAINS + chain
            sums[chain] += x[i].in_double() * y[i].in_double()
    return [_total(sums)]


@kernel(sums=1)
def real_update(
    emit: Emitter,
    y: Reals,
    a: Vector,
    b: Vector,
    x: Reals,
    c: Vector,
    z: Reals,
    vectors: Index,
    *,
    terms: int,
) -> list[Vector]:
    """y ← the first `terms` terms of a·y + b·x + c·z. Gives the new ‖y‖²."""
    sums = emit.in_double().zeros(CHAINS)
    with emit.loop(vectors // CHAINS) as group:
        for chain in range(CHAINS):
            i = group * CHAINS + chain
            value = a * y[i]
            for factor, field in ((b, x), (c, z))[: terms - 1]:
                value += factor * field[i]
            y[i] = value
            sums[chain] += value.in_double() * value.in_double()
    return [_total(sums)]


@kernel()
def times_gamma5(emit: Emitter, out: Reals, x: Reals, spinors: Index) -> None:
    with emit.loop(spinors) as spinor:
        for part in range(SPINOR_REALS):
            i = spinor * SPINOR_REALS + part
            out[i] = x[i] if part < HALF_SPINOR_REALS else -x[i]


@kernel()
def advance_shifted_systems(
    emit: Emitter,
    solutions: Reals,
    directions: Reals,
    residual: Reals,
    factors: Reals,
    systems: Index,
    vectors: Index,
) -> None:
    """x += a·p, then p ← b·p + c·residual, for each of the fields in a row. `factors` is [system][a, b, c]."""
    with emit.loop(systems) as system:
        a, b, c = (factors.gather([system * 3 + k] * emit.width) for k in range(3))
        x, p = solutions + system * vectors, directions + system * vectors
        with emit.loop(vectors) as i:
            direction = p[i]
            x[i] += a * direction
            p[i] = b * direction + c * residual[i]


@kernel(sums=4)
def pair_dot(emit: Emitter, x: Reals, y: Reals, blocks: Index, *, copies: int) -> list[Vector]:
    """(x, y) and (Jx, y), as real and imaginary parts. The second is 0 without C*."""
    sums = emit.zeros(4)
    with emit.loop(blocks) as block:
        start = block * (copies * SPINOR_REALS)
        right = [(y + start).complex(i) for i in range(12 * copies)]
        for k, left in enumerate(_with_partner(x + start, copies)):
            sums.set_complex(k, sums.complex(k) + sum_of_products([value.conj() for value in left], right))
    return [sums[k] for k in range(4)]


@kernel()
def pair_update(
    emit: Emitter,
    y: Reals,
    a_re: Vector,
    a_im: Vector,
    b_re: Vector,
    b_im: Vector,
    x: Reals,
    blocks: Index,
    *,
    copies: int,
) -> None:
    """y += a·x + b·Jx."""
    with emit.loop(blocks) as block:
        start = block * (copies * SPINOR_REALS)
        spinors = _with_partner(x + start, copies)
        for i in range(12 * copies):
            value = (y + start).complex(i)
            for factor, spinor in zip((Complex(a_re, a_im), Complex(b_re, b_im)), spinors, strict=False):
                value = value.plus_product(factor, spinor[i])
            (y + start).set_complex(i, value)


def _with_partner(site: Reals, copies: int) -> list[list[Complex]]:
    """The components of x at one block and, under C*, those of Jx = CTγ5·x*."""
    spinor = [site.complex(i) for i in range(12 * copies)]
    if copies == 1:
        return [spinor]
    return [spinor, [*charge_conjugate(spinor[12:]), *charge_conjugate(spinor[:12])]]


def charge_conjugate(spinor: list[Complex]) -> list[Complex]:
    """Cγ5·spinor*, of four spins or of the upper two."""
    entries = [only_entry(CHARGE_CONJUGATION @ GAMMA5, spin) for spin in range(len(spinor) // 3)]
    return [spinor[3 * spin + colour].conj().rotated(unit) for spin, unit in entries for colour in range(3)]


def _total(sums: Reals) -> Vector:
    return sum((sums[chain] for chain in range(1, CHAINS)), sums[0])
