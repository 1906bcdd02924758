"""`<run>.ms.dat`, `.ms3.dat` and `.ms5.dat`: sums over each time slice along the gradient flow."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cstardb.imports import limits
from cstardb.imports.openqcd.records import BinaryFile
from cstardb_compute.schema.flow import Densities, Group, flow_time
from cstardb_compute.schema.physics import Lattice

_ARRAYS = {"su3": 3, "u1": 8}
_STEPS = (1e-8, 10)


@dataclass(frozen=True)
class FlowFile:
    """The tables are [record][flow time][slice]. Densities are per site, as a flow job gives them."""

    path: Path
    group: Group
    step: float
    every: int
    labels: list[int]
    """Numbers of trajectories or of configurations: the file does not say which."""
    e_plaquette: NDArray[np.float64]
    e_clover: NDArray[np.float64]
    charge: NDArray[np.float64] | None

    @cached_property
    def times(self) -> list[float]:
        return [flow_time(self.step, self.every * n) for n in range(self.e_clover.shape[1])]

    def points(self, record: int) -> list[tuple[float, float, float | None]]:
        """At each time: the clover and plaquette densities over all slices, and the charge."""
        clover, plaquette = (
            table[record].mean(axis=1).tolist() for table in (self.e_clover, self.e_plaquette)
        )
        charge = [None] * len(clover) if self.charge is None else self.charge[record].sum(axis=1).tolist()
        return list(zip(clover, plaquette, charge, strict=True))

    def scaled(self, factor: float) -> "FlowFile":
        return replace(self, e_plaquette=factor * self.e_plaquette, e_clover=factor * self.e_clover)

    def slices(self, record: int, time: int) -> Densities:
        charge = None if self.charge is None else self.charge[record, time].tolist()
        return Densities(
            self.e_plaquette[record, time].tolist(), self.e_clover[record, time].tolist(), charge
        )


def invqel_of(pairs: Iterable[tuple[float, float]], lattice: Lattice, expected: float) -> float | None:
    """The invqel that a U(1) flow was measured with, if all its records tell the same.

    Each pair is a field's plaquette P and its plaquette density at flow time 0, which is 6·invqel²·(1 − P).
    """
    slices, found = lattice.size[0], set[float | None]()
    for plaquette, density in pairs:
        unit = 6 * (1 - plaquette) * (slices - (lattice.time_boundary == "open")) / slices
        invqel = math.sqrt(density / unit) if unit > 0 and density > 0 else math.nan
        # People type few digits, and a number that fits by chance has many.
        found.add(
            next((x for x in (expected, round(invqel, 3)) if math.isclose(x, invqel, rel_tol=1e-8)), None)
        )
    return found.pop() if len(found) == 1 else None


def read_flow(file: BinaryFile, group: Group, lattice: Lattice) -> FlowFile:
    every, intervals, slices, step = file.header("3id")
    file.count("dn", every, limits.FLOW_TIMES)
    file.count("nn", intervals, limits.FLOW_TIMES, least=0)
    if file.count("tmax", slices, limits.TIME_SLICES) != lattice.size[0]:
        raise file.refuse(f"it has {slices} time slices, and the lattice has {lattice.size[0]}")
    if not _STEPS[0] <= step <= _STEPS[1]:
        raise file.refuse(f"the header gives eps = {step}, which is no step of a flow")
    records = file.records([("sums", "<f8", (_ARRAYS[group], intervals + 1, slices))], "number")
    sums, sites = records["sums"], lattice.volume // slices
    return FlowFile(
        file.path,
        group,
        step,
        every,
        records["label"].tolist(),
        e_plaquette=sums[:, 0] / sites,
        e_clover=sums[:, 1] / sites,
        charge=sums[:, 2].copy() if group == "su3" else None,
    )
