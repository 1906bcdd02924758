"""The vector space of quark fields: all that solvers need to know about the lattice.

Under C*, J = CTγ5·(complex conjugation) commutes with Q and squares to −1, so v and Jv are an orthogonal
pair with one eigenvalue. The `pair_` methods treat such a pair as one vector. Fields hold the sites of
one rank; all sums are over the whole lattice, and equal on all ranks.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac import space_kernels
from cstardb_compute.dirac.layout import SPINOR_REALS, Layout
from cstardb_compute.noise import Noise
from cstardb_compute.simd.host import widest
from cstardb_compute.simd.kernel import Compiled

Operator = Callable[[RealArray, RealArray], None]
"""operator(out, x) overwrites `out`, which must not be `x`."""

OperatorUpdate = Callable[[RealArray, float, float, RealArray], float]
"""update(out, keep, factor, x) sets out ← keep·out + factor·operator·x in one pass, and gives the new ‖out‖²."""

Inverse = Callable[[RealArray, float], RealArray]
"""inverse(source, tolerance) gives a new field, whose true residual is at most tolerance·‖source‖."""


class ShiftedUpdate(Protocol):
    def __call__(
        self, out: RealArray, x: RealArray, keep: float | None = None, factor: float = 1.0, shift: float = 0.0
    ) -> None:
        """out ← keep·out + factor·(operator + shift)·x in one pass. With the defaults it is an `Operator`."""


class Space:
    def __init__(self, layout: Layout, even_only: bool = False) -> None:
        self.layout, self.team = layout, layout.part.team
        self.size = layout.half_size * (1 if even_only else 2)
        self.dimension = (
            self.size * self.team.size // layout.lattice.size[0] * len(layout.lattice.quark_times)
        )
        """Over the real numbers. `size` counts those that this rank holds, and the zeros on open boundaries."""
        self.paired = layout.copies == 2
        self.block_size = layout.copies * SPINOR_REALS * layout.simd.width
        """A slice of a field that is cut at multiples of this holds whole sites."""
        simd = widest(layout.simd.precision)
        self._vectors = self.size // simd.width
        self._dot = space_kernels.real_dot.compiled(simd)
        self._updates = [space_kernels.real_update.compiled(simd, terms=terms) for terms in (1, 2, 3)]

    def zeros(self) -> RealArray:
        return self.layout.zeros(self.size)

    def copy(self, x: RealArray) -> RealArray:
        duplicate = self.zeros()
        duplicate[:] = x
        return duplicate

    def gaussian(self, noise: Noise) -> RealArray:
        """Every real component has variance 1. The values do not depend on the layout or the split.

        It is zero on open boundaries. All start vectors and noise come from here, so no solver sees those sites.
        """
        layout, field = self.layout, self.zeros()
        by_site = layout.by_site(field)
        sites = layout.sites.reshape(-1, layout.simd.width)[: len(by_site)]
        slices = layout.part.global_sites().reshape(layout.part.size[0], -1)
        times, within_slice = np.divmod(sites, slices.shape[1])
        for time, global_sites in enumerate(slices):
            if layout.part.times[time] not in layout.lattice.quark_times:
                continue
            block, lane = np.nonzero(times == time)
            values = noise.normal(global_sites, layout.copies * SPINOR_REALS, within_slice[block, lane])
            by_site[block, lane] = values.reshape(-1, layout.copies, 12, 2)
        return field

    def dot(self, x: RealArray, y: RealArray) -> float:
        """Re (x, y)."""
        require_size(self.size, x, y)
        return self.team.sums(self._dot(x, y, self._vectors))[0]

    def norm(self, x: RealArray) -> float:
        return float(self.dot(x, x) ** 0.5)

    def update(self, y: RealArray, keep: float, *terms: tuple[float, RealArray]) -> None:
        """y ← keep·y + Σ factor·field for up to two terms, in one pass. No rank waits for another."""
        self._update(y, keep, terms)

    def update_and_square(self, y: RealArray, keep: float, *terms: tuple[float, RealArray]) -> float:
        """Like `update`, and gives the new ‖y‖²."""
        return self.team.sums(self._update(y, keep, terms))[0]

    def normalise(self, x: RealArray) -> None:
        self.update(x, 1 / self.norm(x))

    def gamma5(self, x: RealArray, out: RealArray | None = None) -> None:
        """out ← γ5·x, by default in place."""
        out = x if out is None else out
        require_size(self.size, x, out)
        self._gamma5(out, x, self.size // (SPINOR_REALS * self.layout.simd.width))

    def times_i(self, x: RealArray) -> None:
        """x ← i·x."""
        parts = x.reshape(-1, 2, self.layout.simd.width)
        parts[:, 0], parts[:, 1] = -parts[:, 1], parts[:, 0].copy()

    def chirality(self, x: RealArray) -> float:
        """(x, γ5·x), which for a unit eigenvector of Q is dλ/dm."""
        flipped = self.zeros()
        self.gamma5(x, out=flipped)
        return self.dot(x, flipped)

    def pair_dot(self, x: RealArray, y: RealArray) -> tuple[complex, complex]:
        """(x, y) and (Jx, y)."""
        require_size(self.size, x, y)
        parts = self.team.sums(self._pair_dot(x, y, self.size // self.block_size))
        return complex(*parts[:2]), complex(*parts[2:])

    def pair_update(self, y: RealArray, a: complex, b: complex, x: RealArray) -> None:
        """y += a·x + b·Jx, on whole fields or on slices of whole sites."""
        require_size(y.size, x)
        self._pair_update(y, a.real, a.imag, b.real, b.imag, x, y.size // self.block_size)

    def project_out(self, y: RealArray, vectors: Sequence[RealArray]) -> None:
        """Remove from y the orthonormal vectors and their partners."""
        for vector in vectors:
            direct, partner = self.pair_dot(vector, y)
            self.pair_update(y, -direct, -partner, vector)

    def _update(self, y: RealArray, keep: float, terms: Sequence[tuple[float, RealArray]]) -> Sequence[float]:
        (b, x), (c, z) = (*terms, (0.0, y), (0.0, y))[:2]
        require_size(self.size, y, x, z)
        return self._updates[len(terms)](y, float(keep), float(b), x, float(c), z, self._vectors)

    @cached_property
    def _gamma5(self) -> Compiled:
        return space_kernels.times_gamma5.compiled(self.layout.simd)

    @cached_property
    def _pair_dot(self) -> Compiled:
        return space_kernels.pair_dot.compiled(self.layout.simd, copies=self.layout.copies)

    @cached_property
    def _pair_update(self) -> Compiled:
        return space_kernels.pair_update.compiled(self.layout.simd, copies=self.layout.copies)


def times_gamma5(space: Space, inverse: Inverse) -> Inverse:
    """From D⁻¹ to Q⁻¹ = D⁻¹·γ5, and likewise on the even sites."""

    def solve(source: RealArray, tolerance: float) -> RealArray:
        flipped = space.zeros()
        space.gamma5(source, out=flipped)
        return inverse(flipped, tolerance)

    return solve


def require_size(size: int, *fields: RealArray) -> None:
    """Kernels do not check bounds."""
    for field in fields:
        if field.size != size:
            raise ValueError(f"a field has {field.size} components where {size} are needed")
