"""Whether the records of a flow file are numbered by trajectory or by configuration.

openQ*D gives the file the same name whether the simulation or ms3 wrote it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from cstardb.imports.openqcd.chain import TRAJECTORIES, Chain
from cstardb.imports.openqcd.history import Step
from cstardb.imports.openqcd.log import Log
from cstardb.imports.openqcd.measurements.flow import FlowFile, invqel_of
from cstardb.imports.openqcd.parameters import Parameters, real, whole
from cstardb.text.value_checks import COUNT
from cstardb_compute.schema.physics import Lattice

Labels = Literal["trajectory", "configuration"]


@dataclass(frozen=True)
class Evidence:
    """What the run's own records hold."""

    simulation: Parameters
    logs: Sequence[Log]
    chain: Chain
    history: Mapping[int, Step]
    lattice: Lattice
    invqel: float | None
    measurement_logs: Sequence[Log]
    has_measurement_par: bool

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
        return self.invqel and invqel_of(self._at_time_0(flow, labels), self.lattice, self.invqel)

    def _at_time_0(self, flow: FlowFile, labels: Labels) -> list[tuple[float, float]]:
        """The plaquette that the history has for the trajectory of a record, and the record's density."""
        trajectories = flow.labels if labels == "trajectory" else map(self.chain.trajectory, flow.labels)
        steps = (self.history.get(trajectory or 0) for trajectory in trajectories)
        return [
            (plaquette, density)
            for step, density in zip(steps, flow.e_plaquette[:, 0].mean(axis=1).tolist(), strict=True)
            if step and (plaquette := getattr(step, f"plaquette_{flow.group}")) is not None
        ]

    def _plaquettes(self, flow: FlowFile) -> tuple[bool, bool]:
        """At flow time 0, a record holds the plaquette that the history has for its trajectory."""
        slices = self.lattice.size[0]
        scale = 36 * (slices - (self.lattice.time_boundary == "open")) / slices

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
        every, labels = self.simulation.get(TRAJECTORIES, "dtr_ms", whole(COUNT), None), flow.labels
        lengths = [
            whole().convert(word) or 0
            for x in self.simulation.entries(TRAJECTORIES, "nth")
            for word in x.words
        ]
        fit_trajectories = labels[0] >= max(lengths, default=0) and not any(x % (every or 1) for x in labels)
        last = self.chain.trajectory(labels[-1])
        return fit_trajectories, not (
            last and self.chain.last_trajectory and last > self.chain.last_trajectory
        )

    def _programs(self, flow: FlowFile) -> tuple[bool, bool]:
        """Whether there is a trace of the simulation measuring this flow, and of a separate measurement."""
        step = self.simulation.get("Wilson flow", "eps", real(), None)
        is_online = any(log.has_online_flow for log in self.logs) and step in (None, flow.step)
        return is_online, bool(self.measurement_logs) or self.has_measurement_par
