"""The coarse Dirac equation (X + Y)·u = f, where X acts within a site and Y hops to its neighbours.

Like the fine one it is solved on the even sites, here with the operator 1 − X⁻¹·Y·X⁻¹·Y.
"""

import numpy as np

from cstardb_compute.arrays import RealArray, aligned_zeros
from cstardb_compute.dirac.layout import EVEN, ODD
from cstardb_compute.gauge.geometry import STEPS
from cstardb_compute.multigrid.aggregates import Aggregates
from cstardb_compute.multigrid.coarse_kernels import relax
from cstardb_compute.multigrid.galerkin import CoarseMatrices
from cstardb_compute.multigrid.transfer_kernels import ROWS
from cstardb_compute.parallel.team import Faces
from cstardb_compute.simd.host import widest
from cstardb_compute.simd.packed import pack
from cstardb_compute.solvers.gmres import Gmres

_MOST_ITERATIONS = 100
_KEPT = 24


class CoarseSolver:
    def __init__(self, aggregates: Aggregates, matrices: CoarseMatrices, mass: float, twist: float) -> None:
        """For P†·D·P + i·twist·γ5."""
        self._sites, self._halo = aggregates.by_parity, _Halo(aggregates)
        self._field, copies = self._halo.field, aggregates.layout.copies
        self._even = self._field[self._sites[EVEN]].reshape(-1)
        self._tables = (
            matrices.links.reshape(-1),
            self._halo.neighbours,
            *_inverses(matrices, mass, twist, copies),
        )
        self._kernel = relax.compiled(widest("float32"), copies=copies)
        self._gmres = Gmres(aggregates.layout.part.team, self._even.size, _MOST_ITERATIONS, memory=_KEPT)
        self.iterations = 0

    def solve(self, source: RealArray, tolerance: float) -> RealArray:
        """As near as the iterations allow. The result is valid until the next call."""
        self._even[:] = 0
        self._relax(ODD, source, 1.0)
        self._relax(EVEN, source, 1.0)
        solution = np.empty_like(self._even)
        self.iterations += self._gmres.solve(solution, self._on_even_sites, self._even, tolerance).iterations
        self._even[:] = solution
        self._relax(ODD, source, 1.0)
        return self._field[: len(source)]

    def _on_even_sites(self, out: RealArray, x: RealArray) -> None:
        self._even[:] = x
        self._relax(ODD, self._field, 0.0)
        self._relax(EVEN, self._field, 0.0)
        np.subtract(x, self._even, out=out)

    def _relax(self, parity: int, source: RealArray, factor: float) -> None:
        self._halo.exchange(1 - parity)
        sites = self._sites[parity]
        self._kernel(
            self._field.reshape(-1), source.reshape(-1), factor, *self._tables, sites.start, sites.stop
        )


def _inverses(
    matrices: CoarseMatrices, mass: float, twist: float, copies: int
) -> tuple[RealArray, RealArray]:
    """X⁻¹ as [site][copy][column][row], packed, and the scale of each."""
    chirality = np.repeat(np.array([1, -1], np.float32), ROWS // 2)
    shift = np.diag(mass + 1j * twist * chirality).astype(np.complex64)
    inverse = np.linalg.inv(matrices.local + shift)
    # J turns the twist around, and so does γ5·X†·γ5.
    both = np.stack(
        [inverse.swapaxes(1, 2), inverse.conj() * np.outer(chirality, chirality)][:copies], axis=1
    )
    scales = np.abs(both).max(axis=(2, 3), keepdims=True) * 1.001
    packed = aligned_zeros((both.size,), np.float32)
    packed[:] = pack(both.real / scales, both.imag / scales).reshape(-1)
    return packed, scales.reshape(-1)


class _Halo:
    """A coarse field, followed by the faces of the neighbouring ranks. Each parity travels on its own."""

    def __init__(self, aggregates: Aggregates) -> None:
        part, site_at = aggregates.layout.part, aggregates.site_at
        self._team, end = part.team, aggregates.count
        neighbours, edges = np.empty((end, STEPS), np.int32), {}
        for step in range(STEPS):
            mu, is_backward = divmod(step, 2)
            neighbours[site_at, step] = np.roll(site_at, 1 if is_backward else -1, axis=mu)
            edges[step] = site_at.take(0 if is_backward else -1, axis=mu).reshape(-1)
        split = [step for step in range(STEPS) if step // 2 in part.team.directions]
        size = end + sum(edges[step].size for step in split)
        self.field = aligned_zeros((size, part.lattice.copies, 2, ROWS), np.float32)
        self._messages = []
        for parity in (EVEN, ODD):
            sent, incoming = [], []
            for step in split:
                has_parity = (edges[step] >= aggregates.by_parity[ODD].start) == (parity == ODD)
                sent.append(edges[step][has_parity])
                readers = edges[step][~has_parity]
                neighbours[readers, step] = end + np.arange(readers.size)
                incoming.append(self.field[end : (end := end + readers.size)])
            outgoing = [self.field[sites] for sites in sent]
            faces = [
                Faces(mu, outgoing[2 * i : 2 * i + 2], incoming[2 * i : 2 * i + 2])
                for i, mu in enumerate(part.team.directions)
            ]
            self._messages.append((list(zip(sent, outgoing, strict=True)), faces))
        neighbours *= 2
        for step, edge in edges.items():
            neighbours[edge, step] += part.ends_in_mirror(step)
        self.neighbours = neighbours.reshape(-1)

    def exchange(self, parity: int) -> None:
        packing, faces = self._messages[parity]
        for sites, outgoing in packing:
            self.field.take(sites, 0, outgoing, "clip")
        if faces:
            self._team.swap(faces)
