"""Reads all the measurements of a run, and finds the configurations that they belong to."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cstardb.ensembles.file import EnsembleDefinition
from cstardb.ensembles.selection import format_numbers
from cstardb.errors import CstardbError
from cstardb.imports.configurations import Mention
from cstardb.imports.openqcd.chain import read_chain
from cstardb.imports.openqcd.history import Step, read_history
from cstardb.imports.openqcd.measurements.factor_types import FactorType, read_types
from cstardb.imports.openqcd.measurements.flow import FlowFile, read_flow
from cstardb.imports.openqcd.measurements.flow_labels import Evidence, Labels
from cstardb.imports.openqcd.measurements.ms1 import FactorFile, read_factors
from cstardb.imports.openqcd.measurements.ms2 import Range, read_ranges
from cstardb.imports.openqcd.measurements.ms6 import CorrelatorFile, read_correlators
from cstardb.imports.openqcd.parameters import Parameters
from cstardb.imports.openqcd.physics import check_geometry, program_of
from cstardb.imports.openqcd.quarks import Quark, QuarkReader
from cstardb.imports.openqcd.records import BinaryFile
from cstardb.imports.openqcd.run import Measurement, Run
from cstardb_compute.schema.flow import Group


@dataclass(frozen=True)
class Hints:
    """What the user says where the files do not."""

    flow_labels: Labels | None = None
    spacing: tuple[int, int] | None = None
    factors: str | None = None
    version: tuple[int, int] | None = None


class LabelledFlow(NamedTuple):
    file: FlowFile
    labels: Labels
    numbers: list[int | None]
    """The configuration of each record, if it was saved."""


@dataclass
class RunData:
    name: str
    mentions: dict[int, Mention] = field(default_factory=dict)
    """Measurements on other configurations are not stored."""
    history: dict[int, Step] = field(default_factory=dict)
    last_safe_trajectory: int | None = None
    factors: list[tuple[FactorFile, list[FactorType] | None]] = field(default_factory=list)
    ranges: list[tuple[Quark, Range]] = field(default_factory=list)
    flows: list[LabelledFlow] = field(default_factory=list)
    correlators: list[CorrelatorFile] = field(default_factory=list)


class RunReader:
    def __init__(self, run: Run, ensemble: EnsembleDefinition, hints: Hints) -> None:
        self._run, self._ensemble, self._hints, self._journal = run, ensemble, hints, run.journal
        self._history = self._read_history()
        self.chain = read_chain(run.simulation, run.logs, max(self._history, default=0), hints.spacing)

    def read(self) -> RunData:
        data = RunData(self._run.name, history=self._history)
        data.factors = [self._factors(x) for x in self._measurements("ms1")]
        data.ranges = [pair for x in self._measurements("ms2") for pair in self._ranges(x)]
        data.flows = list(self._flows())
        data.correlators = [self._correlators(x) for x in self._measurements("ms6")]
        data.mentions = {number: self._mention(number) for number in self._numbers(data)}
        if self.chain.saved:
            # After a crash the run goes on from its last configuration, and what follows may come out otherwise.
            data.last_safe_trajectory = max(x.trajectory or 0 for x in data.mentions.values()) or None
        self._run.pass_over_the_rest()
        return data

    def _numbers(self, data: RunData) -> list[int]:
        measured = {n for file, _ in data.factors for n in file.numbers} | {x.number for _, x in data.ranges}
        measured |= {n for file in data.correlators for n in file.numbers}
        measured |= {
            n
            for x in data.flows
            if x.labels == "configuration" or not self.chain.saved
            for n in x.numbers
            if n
        }
        saved = {*self.chain.saved, *self._run.files.fields}
        if not self._run.logs:
            saved |= {number for trajectory in self._history if (number := self.chain.number_at(trajectory))}
        if ahead := {number for number in measured - saved if self.chain.is_ahead(number)}:
            self._journal.warn(
                f"by its log, {self._run.name} has not reached configurations {format_numbers(ahead)}; "
                "their measurements wait for a later import"
            )
        return sorted(saved | measured - ahead)

    def _mention(self, number: int) -> Mention:
        trajectory = self.chain.trajectory(number)
        if trajectory and trajectory >= 2**31:
            raise CstardbError(
                f"{self._run.name}: configuration {number} would belong to trajectory {trajectory}"
            )
        step = self._history.get(trajectory or 0)
        return Mention(trajectory, (step.plaquette_su3, step.plaquette_u1) if step else (None, None))

    def _read_history(self) -> dict[int, Step]:
        history: dict[int, Step] = {}
        for path in self._run.files.outputs.get("dat", ()):
            for trajectory, step in read_history(self._binary(path), self._ensemble.groups).items():
                if history.setdefault(trajectory, step) != step:
                    raise CstardbError(
                        f"{path}: trajectory {trajectory} differs from that in another history"
                    )
        return history

    def _measurements(self, program: str) -> list[Measurement]:
        found = self._run.measurements(program)
        for stated in (source for measurement in found for source in measurement.statements):
            check_geometry(stated, self._ensemble.lattice)
        return found

    def _quarks(self, measurement: Measurement, parameters: Parameters) -> QuarkReader:
        is_openqxd = (program_of(measurement.statements) or (self._run.is_openqxd,))[0]
        return QuarkReader(parameters, self._ensemble.lattice, self._ensemble.groups, bool(is_openqxd))

    def _factors(self, measurement: Measurement) -> tuple[FactorFile, list[FactorType] | None]:
        file, p = (
            read_factors(self._binary(measurement.path)),
            Parameters(measurement.statements, self._run.simulation),
        )
        if self._hints.factors:
            return file, None
        if not p.has("Reweighting factor 0"):
            raise CstardbError(
                f"{file.path}: no input or log of ms1 tells what its {len(file.logarithms)} factors are; "
                "add one, or name them as in --factors RWTM2_EO:l,RWRAT:s"
            )
        return file, read_types(self._quarks(measurement, p), file)

    def _ranges(self, measurement: Measurement) -> Iterator[tuple[Quark, Range]]:
        inputs = Parameters(measurement.inputs, self._run.simulation)
        for header, ranges in read_ranges(measurement.path, self._run.text(measurement.path)):
            reader = self._quarks(measurement, Parameters([header], inputs))
            quarks = {index: reader.quark(index, "Dirac operator") for index in {x.flavour for x in ranges}}
            yield from ((quarks[x.flavour], x) for x in ranges)

    def _flows(self) -> Iterator[LabelledFlow]:
        for path in self._run.files.outputs.get("ms.dat", ()):
            yield self._labelled(self._flow(path, "su3"), "trajectory")
        groups: dict[str, Group] = {"ms3": "su3", "ms5": "u1"}
        for program, group in groups.items():
            for measurement in self._measurements(program):
                flow = self._flow(measurement.path, group)
                if group == "u1" and self._has_doubled_plaquette(flow, measurement):
                    flow.e_plaquette[:] /= 2
                if flow.labels:
                    yield self._labelled(flow, self._labels(flow, measurement))

    def _flow(self, path: Path, group: Group) -> FlowFile:
        if not getattr(self._ensemble.groups, group):
            raise CstardbError(
                f"{path}: it is the flow of a group that a {self._ensemble.groups} ensemble lacks"
            )
        return read_flow(self._binary(path), group, self._ensemble.lattice)

    def _has_doubled_plaquette(self, flow: FlowFile, measurement: Measurement) -> bool:
        if version := self._version(measurement):
            return version < (1, 1)
        # The clover density never exceeds that of the plaquettes.
        if not flow.labels or (flow.e_plaquette.sum(axis=2) < 1.99 * flow.e_clover.sum(axis=2)).any():
            return False
        raise CstardbError(
            f"{flow.path}: openQ*D 1.0 and 1.1 normalise it differently, and no log tells the version; "
            "give --openqxd-version"
        )

    def _labels(self, flow: FlowFile, measurement: Measurement) -> Labels:
        run, u1 = self._run, self._ensemble.u1
        if run.is_openqxd is False and flow.group == "su3":
            return "configuration"
        evidence = Evidence(
            run.simulation, run.logs, self.chain, self._history, self._ensemble.lattice, u1.invqel if u1 else None,
            measurement.logs, bool(measurement.pars)
        )  # fmt: skip
        if labels := evidence.labels_of(flow) or self._hints.flow_labels:
            return labels
        raise CstardbError(
            f"{flow.path}: the run's records do not tell whether its numbers, {flow.labels[0]} to {flow.labels[-1]}, "
            "count trajectories or configurations; give --flow-labels trajectory or --flow-labels configuration"
        )

    def _labelled(self, flow: FlowFile, labels: Labels) -> LabelledFlow:
        if labels == "configuration":
            return LabelledFlow(flow, labels, list(flow.labels))
        if not (self.chain.spacing or self.chain.saved):
            self._journal.warn(
                f"{flow.path}: nothing tells which trajectories were saved, so the flow is kept as history only; "
                "--trajectories FIRST:STEP joins it to the configurations"
            )
        return LabelledFlow(flow, labels, [self.chain.number_at(label) for label in flow.labels])

    def _correlators(self, measurement: Measurement) -> CorrelatorFile:
        def read(is_version_1_0: bool) -> CorrelatorFile:
            ensemble = self._ensemble
            return read_correlators(
                self._binary(measurement.path), ensemble.lattice, ensemble.groups, is_version_1_0
            )

        if version := self._version(measurement):
            return read(version < (1, 1))
        # The headers differ so much that one is never valid as the other.
        try:
            return read(False)
        except CstardbError as refusal:
            try:
                return read(True)
            except CstardbError:
                raise refusal from None

    def _version(self, measurement: Measurement) -> tuple[int, int] | None:
        own = program_of(measurement.statements)
        return (
            (own and own[1]) or self._hints.version or (self._run.version if self._run.is_openqxd else None)
        )

    def _binary(self, path: Path) -> BinaryFile:
        return BinaryFile(path, self._journal)
