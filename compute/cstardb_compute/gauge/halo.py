"""Surrounds a part's links with those of its neighbours, corners included.

The result is a small lattice of its own, on which paths are taken as on any other. Those that start in
the part and stray at most `depth` sites from it never meet its boundaries in the split directions.
"""

from typing import NamedTuple

import numpy as np

from cstardb_compute.arrays import ComplexArray, IndexArray
from cstardb_compute.gauge.geometry import forward
from cstardb_compute.parallel.part import Part
from cstardb_compute.parallel.team import Faces
from cstardb_compute.schema.physics import Lattice


class Surrounded(NamedTuple):
    """The arguments of a `PathSum`."""

    lattice: Lattice
    links: ComplexArray
    sites: IndexArray
    """Where the sites of the part are."""


class GaugeHalo:
    """Serves any complex field that a C* boundary conjugates. Plaquettes need the depth 1, rectangles 2."""

    def __init__(self, part: Part, depth: int) -> None:
        if depth > min(part.size):
            raise ValueError("a halo must not reach beyond the nearest neighbour")
        self._part, self._depth = part, depth
        margins = [depth * (mu in part.team.directions) for mu in range(4)]
        n0, n1, n2, n3 = (n + 2 * margin for n, margin in zip(part.size, margins, strict=True))
        self._lattice = Lattice((n0, n1, n2, n3), part.lattice.cstar)
        self._inside = tuple(slice(margin, margin + n) for n, margin in zip(part.size, margins, strict=True))
        numbers = np.arange(self._lattice.volume, dtype=np.int32).reshape(self._lattice.size)
        self._sites = numbers[self._inside].reshape(-1)
        self._buffers: dict[tuple[int, ...], tuple[ComplexArray, list[Faces]]] = {}

    def around(self, links: ComplexArray) -> Surrounded:
        """Valid until the links change, or until the next call with links of this shape."""
        part, depth = self._part, self._depth
        if not part.team.directions:
            return Surrounded(self._lattice, links, self._sites)
        if links.shape not in self._buffers:
            self._buffers[links.shape] = self._allocate(links.shape[1:])
        padded, all_faces = self._buffers[links.shape]
        padded[self._inside] = links.reshape(*part.size, *links.shape[1:])
        # One direction after the other, so that the later faces carry the corners.
        for faces in all_faces:
            layers = self._layers(padded, faces.mu)
            faces.outgoing[0][...] = layers[-2 * depth : -depth]
            faces.outgoing[1][...] = layers[depth : 2 * depth]
            part.team.swap([faces])
            for side, margin in enumerate((layers[-depth:], layers[:depth])):
                if part.ends_in_mirror(forward(faces.mu) + side):
                    np.conjugate(faces.incoming[side], out=margin)
                else:
                    margin[...] = faces.incoming[side]
        return Surrounded(self._lattice, padded.reshape(-1, *links.shape[1:]), self._sites)

    def _allocate(self, site_shape: tuple[int, ...]) -> tuple[ComplexArray, list[Faces]]:
        padded, all_faces = np.zeros((*self._lattice.size, *site_shape), np.complex128), []
        for mu in self._part.team.directions:
            shape = (2, self._depth, *self._layers(padded, mu).shape[1:])
            all_faces.append(Faces(mu, np.zeros(shape, np.complex128), np.zeros(shape, np.complex128)))
        return padded, all_faces

    def _layers(self, padded: ComplexArray, mu: int) -> ComplexArray:
        """A view with μ first, and without the margins of the later directions, which are not yet filled."""
        return np.moveaxis(padded[(slice(None),) * (mu + 1) + self._inside[mu + 1 :]], mu, 0)
