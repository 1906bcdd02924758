"""Runs a hopping kernel over a part of the lattice, while the spinors at its faces travel.

A hop needs only two spin components of its neighbour, so only those are sent. They arrive in the order
in which the stencil expects them, and the kernel reads them where they are.
"""

from cstardb_compute.arrays import RealArray
from cstardb_compute.dirac import kernels
from cstardb_compute.dirac.layout import HALF_SPINOR_REALS, Layout
from cstardb_compute.parallel.team import Faces
from cstardb_compute.simd.kernel import Compiled

# MPI moves a long message only while it is being called, so it is called after this many blocks.
_BLOCKS_PER_POLL = 512


class SpinorHalo:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._team = layout, layout.part.team
        self._buffers: dict[int, tuple[RealArray, RealArray, list[Faces]]] = {}

    def hop(self, kernel: Compiled, parity: int, other: RealArray, *arguments: RealArray | float) -> float:
        """Call a kernel of `kernels` for all sites of `parity`. `other` holds one or more half fields.

        Gives the kernel's sum over this rank's sites, if it has one.
        """
        layout, stencil = self._layout, self._layout.stencil
        fields = other.size // layout.half_size
        if fields not in self._buffers:
            self._buffers[fields] = self._allocate(fields)
        outgoing, incoming, faces = self._buffers[fields]
        common = (other, incoming, stencil.hops[parity], layout.blocks, stencil.halo_spinors, fields)
        interior = stencil.interior[parity]
        if not faces:
            return sum(kernel(*common, interior, len(interior), *arguments))
        pack = kernels.project_faces.compiled(layout.simd)
        spinors = layout.blocks * layout.copies
        pack(outgoing, other, stencil.sent[1 - parity], stencil.face_starts, spinors, fields)
        sums: list[float] = []
        with self._team.exchange(faces) as poll:
            for start in range(0, len(interior), _BLOCKS_PER_POLL):
                poll()
                blocks = interior[start : start + _BLOCKS_PER_POLL]
                sums += kernel(*common, blocks, len(blocks), *arguments)
        sums += kernel(*common, stencil.surface[parity], len(stencil.surface[parity]), *arguments)
        return sum(sums)

    def _allocate(self, fields: int) -> tuple[RealArray, RealArray, list[Faces]]:
        layout, starts = self._layout, self._layout.stencil.face_starts
        shape = (fields, layout.stencil.halo_spinors, HALF_SPINOR_REALS * layout.simd.width)
        outgoing, incoming = layout.zeros(*shape), layout.zeros(*shape)
        faces = [
            Faces(
                mu,
                *(x[field, starts[2 * mu] : starts[2 * mu + 2]].reshape(2, -1) for x in (outgoing, incoming)),
            )
            for field in range(fields)
            for mu in self._team.directions
        ]
        return outgoing.reshape(-1), incoming.reshape(-1), faces
