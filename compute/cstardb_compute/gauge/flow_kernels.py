"""The kernels of the gradient flow, for either group. Each lane works on one site."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.gauge.lane_matrices import (
    adjoint,
    consecutive,
    exponential,
    gather,
    in_algebra,
    keep,
    kept,
    real_product,
    scatter,
)
from cstardb_compute.simd.emitter import Emitter
from cstardb_compute.simd.kernel import kernel
from cstardb_compute.simd.memory import Indices, Reals
from cstardb_compute.simd.values import Complex, Index, Matrix, Vector, matrix_product

_Factor = tuple[Reals, bool]
"""A matrix, and whether to take its adjoint."""


@kernel()
def flow_stage(
    emit: Emitter,
    out: Reals,
    links: Reals,
    neighbours: Indices,
    sites: Indices,
    site_count: Index,
    exponents: Reals,
    old: Vector,
    new: Vector,
    series: Reals,
    terms: Index,
    *,
    colours: int,
    on_boundary: bool,
) -> None:
    """Z ← old·Z − new·(the force of the plaquettes), and out = exp(Z)·U. Each Z takes colours² reals.

    On an open boundary, a spatial link has only one time-like plaquette, which counts twice.
    """
    size, around = 2 * colours**2, _Surroundings(emit, links, neighbours, colours)
    staples = emit.stored(size)
    with emit.loop(site_count // emit.width) as group:
        around.move_to([sites[group * emit.width + lane] * 2 for lane in range(emit.width)])
        with emit.loop(4) as mu:
            around.prefetch(sites[((group + 1) * emit.width).at_most(site_count - 1)] * 2, mu)
            around.sum_staples(staples, mu, on_boundary)
            force = in_algebra(emit, matrix_product(around.own(mu), kept(staples, colours)))
            exponent = _updated(emit, exponents + (group * 4 + mu) * colours**2, old, new, force)
            keep(staples, exponential(emit, exponent, series, terms))
            emit.fence()
            starts = [start + mu * size for start in consecutive(emit, group, 4 * size)]
            scatter(out, starts, matrix_product(kept(staples, colours), around.own(mu)))


@kernel(sums=2)
def tensor_products(
    emit: Emitter, electric: Reals, magnetic: Reals, sites: Index, *, colours: int
) -> list[Vector]:
    """Σ −tr(E² + B²) and Σ −tr(E·B), where E and B are the parts in the algebra of the two fields."""
    sums = emit.zeros(2)
    with emit.loop(sites // emit.width) as group:
        starts = consecutive(emit, group, 2 * colours**2)
        e, b = (in_algebra(emit, gather(field, starts, colours)) for field in (electric, magnetic))
        sums[0] += real_product(e, e) + real_product(b, b)
        sums[1] += real_product(e, b)
    return [sums[0], sums[1]]


class _Surroundings:
    """The links near the sites of a vector. A walker is 2·site, plus 1 in the mirror half."""

    def __init__(self, emit: Emitter, links: Reals, neighbours: Indices, colours: int) -> None:
        self._emit, self._links, self._neighbours, self._colours = emit, links, neighbours, colours
        self._size = size = 2 * colours**2
        self._walkers = emit.scratch_indices(4 * emit.width)
        """Those at x − μ."""
        self._behind, self._ahead = emit.stored(4 * size), emit.stored(16 * size)
        """U(x − μ, μ), and U(x + μ, ν) at 4μ + ν. The diagonal holds U(x, μ) instead."""
        self._first, self._second, self._product = (emit.stored(size) for _ in range(3))

    def move_to(self, walkers: Sequence[Index]) -> None:
        emit, size = self._emit, self._size
        with emit.loop(4) as mu:
            behind = self._moved(walkers, mu * 2 + 1)
            for lane, walker in enumerate(behind):
                self._walkers[mu * emit.width + lane] = walker
            self._load(self._behind + mu * size, behind, mu)
            self._load(self._ahead + mu * (5 * size), walkers, mu)
            ahead = self._moved(walkers, mu * 2)
            with emit.loop(4, start=1) as turn:
                self._load(self._ahead + (mu * 4 + (mu ^ turn)) * size, ahead, mu ^ turn)

    def prefetch(self, walker: Index, mu: Index) -> None:
        """A quarter of the links of the neighbours in time, which come from farthest away."""
        for step in (0, 1):
            site = self._neighbours[walker // 2 * STEPS + step] // 2
            first = site * (4 * self._size) // self._emit.width + mu * self._size
            for line in (self._links + first).cache_lines(self._size):
                line.prefetch()

    def own(self, mu: Index) -> Matrix:
        return kept(self._ahead + mu * (5 * self._size), self._colours)

    def sum_staples(self, total: Reals, mu: Index, on_boundary: bool) -> None:
        """The six ways back from x + μ to x."""
        emit, size = self._emit, self._size
        for part in range(size):
            total[part] = emit.constant(0)
        # The further turn is ν = 0 again.
        with emit.loop(mu.at_most(1) + 4 if on_boundary else 4, start=1) as turn:
            nu = (mu ^ turn) * (turn // 4 ^ 1) if on_boundary else mu ^ turn
            below = [self._walkers[nu * emit.width + lane] for lane in range(emit.width)]
            self._load(self._first, below, mu)
            self._load(self._second, self._moved(below, mu * 2), nu)
            ahead, own = self._ahead + (mu * 4 + nu) * size, self._ahead + nu * (5 * size)
            self._add_product(total, (ahead, False), (self._ahead + (nu * 4 + mu) * size, True), (own, True))
            self._add_product(
                total, (self._second, True), (self._first, True), (self._behind + nu * size, False)
            )

    def _add_product(self, total: Reals, first: _Factor, second: _Factor, third: _Factor) -> None:
        keep(self._product, self._first_rows(first, second))
        self._emit.fence()
        rows = self._first_rows((self._product, False), third)
        if self._colours == 3:
            a, b = rows
            rows.append([(a[j] * b[k]).plus_product(-a[k], b[j]).conj() for j, k in ((1, 2), (2, 0), (0, 1))])
        for position, entry in enumerate(x for row in rows for x in row):
            total.set_complex(position, total.complex(position) + entry)
        self._emit.fence()

    def _first_rows(self, *factors: _Factor) -> Matrix:
        """Of a product. Two determine an SU(3) matrix, and their twelve sums just fit the registers."""
        n, rows = self._colours, range(min(self._colours, 2))
        totals: dict[tuple[int, int], Complex] = {}
        for k, part in product(range(n), range(2)):
            left, right = (adjoint(kept(x, n)) if is_daggered else kept(x, n) for x, is_daggered in factors)
            for j, i in product(range(n), rows):
                term = right[k][j].rotated(1j) * left[i][k].im if part else right[k][j] * left[i][k].re
                totals[i, j] = totals[i, j] + term if (i, j) in totals else term
            self._emit.fence()
        return [[totals[i, j] for j in range(n)] for i in rows]

    def _moved(self, walkers: Sequence[Index], step: Index) -> list[Index]:
        return [self._neighbours[walker // 2 * STEPS + step] ^ (walker & 1) for walker in walkers]

    def _load(self, out: Reals, walkers: Sequence[Index], mu: Index) -> None:
        starts = [(walker // 2 * 4 + mu) * self._size for walker in walkers]
        signs = self._emit.from_integers([(walker & 1) * -2 + 1 for walker in walkers])
        for position in range(self._colours**2):
            entry = self._links.gather_complex([start + 2 * position for start in starts])
            out.set_complex(position, Complex(entry.re, entry.im * signs))
            self._emit.fence()


def _updated(emit: Emitter, packed: Reals, old: Vector, new: Vector, force: Matrix) -> Matrix:
    """`packed` holds the imaginary parts of the upper triangle in their places, and its real parts below."""
    n = len(force)
    result = [list(row) for row in force]
    for i, j in combinations_with_replacement(range(n), 2):
        packed[i * n + j] = im = old * packed[i * n + j] - new * force[i][j].im
        re = emit.constant(0)
        if i != j:
            packed[j * n + i] = re = old * packed[j * n + i] - new * force[i][j].re
        result[j][i], result[i][j] = Complex(-re, im), Complex(re, im)
    return result
