"""`<run>.ms.dat`, `.ms3.dat` and `.ms5.dat`: sums over each time slice along the gradient flow.

openQ*D gives a file the same name whether the simulation or a measurement wrote it. So its numbers may count
trajectories or configurations.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.openqcd.log import TRAJECTORIES, Log
from cstardb.imports.openqcd.parameters import real, whole
from cstardb.imports.openqcd.records import BinaryFile
from cstardb.imports.openqcd.runs import Run
from cstardb.imports.openqcd.trajectories import Chain
from cstardb.physics import EnsembleDefinition
from cstardb.text.value_checks import COUNT
from cstardb_compute.schema.flow import Densities, Group, flow_time
from cstardb_compute.schema.physics import Lattice

Labels = Literal["trajectory", "configuration"]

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

    def as_in_version_1_1(self, version: tuple[int, int] | None) -> "FlowFile":
        """openQ*D 1.0 writes twice the plaquette density of U(1)."""
        if version:
            return replace(self, e_plaquette=self.e_plaquette / 2) if version < (1, 1) else self
        # The clover density never exceeds that of the plaquettes.
        if (self.e_plaquette.sum(axis=2) < 1.99 * self.e_clover.sum(axis=2)).any():
            return self
        raise CstardbError(
            f"{self.path}: openQ*D 1.0 and 1.1 normalise it differently, and no log tells the version; "
            "give --openqxd-version"
        )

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


def read_flow(group: Group, lattice: Lattice, file: BinaryFile) -> FlowFile:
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


@dataclass(frozen=True)
class Evidence:
    """What the run's own records tell of the numbers in a flow file."""

    run: Run
    chain: Chain
    ensemble: EnsembleDefinition
    measurement_logs: Sequence[Log]
    is_measured: bool
    """Whether a measurement program has left a log or a parameter file beside it."""

    def labels_of(self, flow: FlowFile) -> Labels | None:
        """By the strongest evidence that decides. None if none does."""
        if 0 in flow.labels or all(self.chain.trajectory(label) == label for label in flow.labels):
            return "configuration"
        for test in (self._plaquettes, self._measurement_log, self._numbers, self._programs):
            by_trajectory, by_configuration = test(flow)
            if by_trajectory != by_configuration:
                return "trajectory" if by_trajectory else "configuration"
        return None

    def invqel_in(self, flow: FlowFile, labels: Labels) -> float | None:
        """That of a U(1) flow, as far as the history tells."""
        lattice, u1 = self.ensemble.lattice, self.ensemble.u1
        return invqel_of(self._at_time_0(flow, labels), lattice, u1.invqel) if u1 else None

    def _at_time_0(self, flow: FlowFile, labels: Labels) -> list[tuple[float, float]]:
        """The plaquette that the history has for the trajectory of a record, and the record's density."""
        trajectories = flow.labels if labels == "trajectory" else map(self.chain.trajectory, flow.labels)
        steps = (self.chain.history.get(trajectory or 0) for trajectory in trajectories)
        return [
            (plaquette, density)
            for step, density in zip(steps, flow.e_plaquette[:, 0].mean(axis=1).tolist(), strict=True)
            if step and (plaquette := getattr(step, f"plaquette_{flow.group}")) is not None
        ]

    def _plaquettes(self, flow: FlowFile) -> tuple[bool, bool]:
        """At flow time 0, a record holds the plaquette that the history has for its trajectory."""
        slices = self.ensemble.lattice.size[0]
        scale = 36 * (slices - (self.ensemble.lattice.time_boundary == "open")) / slices

        def agree(labels: Labels) -> bool:
            if len(pairs := self._at_time_0(flow, labels)) < 2:
                return False
            if flow.group == "u1":
                return self.invqel_in(flow, labels) is not None
            return all(math.isclose(x, 1 - density / scale, abs_tol=1e-10) for x, density in pairs)

        return agree("trajectory"), agree("configuration")

    def _measurement_log(self, flow: FlowFile) -> tuple[bool, bool]:
        return False, any(log.measured >= set(flow.labels) for log in self.measurement_logs)

    def _numbers(self, flow: FlowFile) -> tuple[bool, bool]:
        """A simulation measures at multiples of dtr_ms from nth on, and ms3 only on what has been saved."""
        every, labels = self.run.simulation.get(TRAJECTORIES, "dtr_ms", whole(COUNT), None), flow.labels
        lengths = [
            whole().convert(word) or 0
            for x in self.run.simulation.entries(TRAJECTORIES, "nth")
            for word in x.words
        ]
        fit_trajectories = labels[0] >= max(lengths, default=0) and not any(x % (every or 1) for x in labels)
        last = self.chain.trajectory(labels[-1])
        return fit_trajectories, not (
            last and self.chain.last_trajectory and last > self.chain.last_trajectory
        )

    def _programs(self, flow: FlowFile) -> tuple[bool, bool]:
        """Whether there is a trace of the simulation measuring this flow, and of a separate measurement."""
        step = self.run.simulation.get("Wilson flow", "eps", real(), None)
        is_online = any(log.has_online_flow for log in self.run.logs) and step in (None, flow.step)
        return is_online, self.is_measured
