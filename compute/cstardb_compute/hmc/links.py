"""The variables of the molecular dynamics. U(1) links are 1×1 matrices, so one code serves both groups."""

from typing import Literal, Protocol

import numpy as np

from cstardb_compute.arrays import ComplexArray
from cstardb_compute.gauge.field import GaugeField, as_matrices
from cstardb_compute.parallel.part import Part

Group = Literal["su3", "u1"]
Links = dict[Group, ComplexArray]
"""A matrix on each physical link, for each group that is present. Momenta and forces are such too."""


class Action(Protocol):
    def value(self, links: Links) -> float: ...

    def force(self, links: Links) -> Links:
        """F in the Lie algebra such that the value changes by Σ Re tr(F†X) under U → (1 + X)·U."""
        ...


def links_of(field: GaugeField) -> Links:
    """A copy."""
    links: Links = {}
    if field.su3 is not None:
        links["su3"] = field.su3.copy()
    if field.u1 is not None:
        links["u1"] = as_matrices(field.u1)
    return links


def field_of(part: Part, links: Links) -> GaugeField:
    """It shares the SU(3) links."""
    angles = np.angle(links["u1"][..., 0, 0]) if "u1" in links else None
    return GaugeField(part.lattice, links.get("su3"), angles, part.team)
