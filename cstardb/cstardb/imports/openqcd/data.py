"""Reads all the measurements of a run, and finds the configurations that they belong to."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from cstardb.ensembles.comparison import agree
from cstardb.ensembles.selection import format_numbers
from cstardb.errors import CstardbError
from cstardb.imports.configurations import Mention
from cstardb.imports.openqcd.chain import read_chain
from cstardb.imports.openqcd.history import Step, read_history
from cstardb.imports.openqcd.measurements.factor_types import FactorType, read_types
from cstardb.imports.openqcd.measurements.flow import FlowFile, read_flow
from cstardb.imports.openqcd.measurements.flow_labels import Evidence, Labels
from cstardb.imports.openqcd.measurements.measurement import Measurement
from cstardb.imports.openqcd.measurements.ms1 import FactorFile, read_factors
from cstardb.imports.openqcd.measurements.ms2 import Range, read_ranges
from cstardb.imports.openqcd.measurements.ms6 import CorrelatorFile, read_correlators
from cstardb.imports.openqcd.parameters import Parameters, Sections, real
from cstardb.imports.openqcd.programs import program_of
from cstardb.imports.openqcd.quarks import Quark, QuarkReader
from cstardb.imports.openqcd.records import BinaryFile, UnfinishedFileError
from cstardb.imports.openqcd.run import Run
from cstardb.imports.openqcd.vocabulary import CORRELATORS, FACTORS, FLOW
from cstardb.physics import QUARKS, EnsembleDefinition
from cstardb.text.value_checks import POSITIVE
from cstardb_compute.schema.flow import Group

T = TypeVar("T")

_RESULTS = {"ms1": FACTORS, "ms2": QUARKS, "ms3": FLOW, "ms5": FLOW, "ms6": CORRELATORS}
_INTEGRATOR_ORDERS = {"EULER": 1, "Euler": 1, "RK2": 2, "2nd order RK": 2}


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
    order: int
    """Of the integrator."""


class Factors(NamedTuple):
    file: FactorFile
    types: list[FactorType | None] | None
    """None if the user names them."""
    version: tuple[int, int] | None
    """That of openQ*D."""


class Stranger(NamedTuple):
    """A measurement whose log shows another theory than the ensemble's."""

    program: str
    path: Path
    sha256: str | None
    cause: str


@dataclass
class RunData:
    name: str
    mentions: dict[int, Mention] = field(default_factory=dict)
    """Measurements on other configurations are not stored."""
    history: dict[int, Step] = field(default_factory=dict)
    last_safe_trajectory: int | None = None
    factors: list[Factors] = field(default_factory=list)
    ranges: list[tuple[Quark, Range]] = field(default_factory=list)
    flows: list[LabelledFlow] = field(default_factory=list)
    correlators: list[CorrelatorFile] = field(default_factory=list)
    strangers: list[Stranger] = field(default_factory=list)


class RunReader:
    def __init__(self, run: Run, ensemble: EnsembleDefinition, hints: Hints) -> None:
        self._run, self._ensemble, self._hints, self._journal = run, ensemble, hints, run.journal
        self._history, self._strangers = self._read_history(), list[Stranger]()
        self.chain = read_chain(run.simulation, run.logs, max(self._history, default=0), hints.spacing)

    def read(self) -> RunData:
        data = RunData(self._run.name, history=self._history, strangers=self._strangers)
        data.factors = list(self._factors())
        data.ranges = [pair for x in self._run.measurements("ms2") for pair in self.ranges(x)]
        data.flows = list(self._flows())
        data.correlators = list(self._correlator_files())
        data.mentions = {number: self._mention(number) for number in self._numbers(data)}
        if self.chain.saved:
            # After a crash the run goes on from its last configuration, and what follows may come out otherwise.
            data.last_safe_trajectory = max(x.trajectory or 0 for x in data.mentions.values()) or None
        self._run.warn_of_oddities()
        self._run.pass_over_the_rest()
        return data

    def _numbers(self, data: RunData) -> list[int]:
        measured = {n for x in data.factors for n in x.file.numbers} | {x.number for _, x in data.ranges}
        measured |= {n for file in data.correlators for n in file.numbers}
        measured |= {
            n
            for x in data.flows
            if x.labels == "configuration" or not self.chain.saved
            for n in x.numbers
            if n is not None
        }
        saved = {*self.chain.saved, *self._run.files.fields}
        if not self._run.logs:
            saved |= {number for trajectory in self._history if (number := self.chain.number_at(trajectory))}
        if ahead := {number for number in measured - saved if self.chain.is_ahead(number)}:
            self._journal.warn(
                f"by its log, {self._run.name} has not reached configurations {format_numbers(ahead)}; "
                "their measurements wait for a later import"
            )
        if 0 in saved | measured and self.chain.saved:
            self._journal.warn(
                f"{self._run.name} has a configuration 0, which its simulation did not write; if that is the "
                "starting field, leave it out of averages with `cstardb ensemble cut`"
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
            steps = self._run.binary(path, lambda file: read_history(file, self._ensemble.groups))
            for trajectory, step in (steps or {}).items():
                if history.setdefault(trajectory, step) != step:
                    raise CstardbError(
                        f"{path}: trajectory {trajectory} differs from that in another history"
                    )
        return history

    def _is_openqxd(self, measurement: Measurement) -> bool:
        return bool((program_of(measurement.statements) or (self._run.is_openqxd,))[0])

    def _read(self, measurement: Measurement, read: Callable[[BinaryFile], T]) -> T | None:
        if (found := self._run.binary(measurement.path, read)) is not None:
            measurement.check_geometry(self._ensemble, self._is_openqxd(measurement), self._journal.warn)
        return found

    def other_theory(self, measurement: Measurement, program: str) -> str | None:
        """Why the measurement is not one of this ensemble. None if it is."""
        is_openqxd = self._is_openqxd(measurement)
        return measurement.other_theory(self._ensemble, _RESULTS[program], is_openqxd, self._journal.warn)

    def _belongs(self, measurement: Measurement, program: str) -> bool:
        """A measurement in another theory is left out, and the rest of the run is still good."""
        journal, path = self._journal, measurement.path
        if cause := self.other_theory(measurement, program):
            if measurement.logs:
                self._strangers.append(Stranger(program, path, journal.checksums.get(str(path)), cause))
            journal.warn(f"{path} is not stored: {cause}")
            journal.pass_over(path, "it was measured in another theory")
        return cause is None

    def _quarks(self, measurement: Measurement, fallback: Parameters | None) -> QuarkReader:
        parameters, ensemble = measurement.parameters(self._journal.warn, fallback), self._ensemble
        return QuarkReader(parameters, ensemble.lattice, ensemble.groups, self._is_openqxd(measurement))

    def _factors(self) -> Iterator[Factors]:
        for measurement in self._run.measurements("ms1"):
            if not ((file := self._read(measurement, read_factors)) and self._belongs(measurement, "ms1")):
                continue
            reader = self._quarks(measurement, self._run.simulation)
            if not (self._hints.factors or reader.parameters.has("Reweighting factor 0")):
                raise CstardbError(
                    f"{file.path}: no input or log of ms1 tells what its {len(file.logarithms)} factors are; "
                    "add one, or name them as in --factors RWTM2_EO:l,RWRAT:s"
                )
            yield Factors(
                file, None if self._hints.factors else read_types(reader, file), self.version(measurement)
            )

    def ranges(self, whole: Measurement) -> Iterator[tuple[Quark, Range]]:
        is_openqxd = self._is_openqxd(whole)
        # With a single quark, ms2 has a section of its own for it.
        title = "Flavour 0" if is_openqxd else "Lattice parameters"

        def respelled(source: Sections) -> Sections:
            return source if source.entries.get("Flavour 0") else source.renamed("Dirac operator", title)

        # An input may serve ms4 as well, which alone reads a twisted mass there.
        inputs = [respelled(source.without("Dirac operator", "mu")) for source in whole.inputs]
        for header, ranges in read_ranges(whole.path, self._run.text(whole.path)):
            log = replace(whole.logs[0], header=respelled(header))
            part = replace(whole, inputs=inputs, logs=[log])
            part.check_geometry(self._ensemble, is_openqxd, self._journal.warn)
            if self._belongs(part, "ms2"):
                reader = self._quarks(part, self._run.simulation if is_openqxd else None)
                quarks = {index: reader.quark(index) for index in {x.flavour for x in ranges}}
                yield from ((quarks[x.flavour], x) for x in ranges)

    def _flows(self) -> Iterator[LabelledFlow]:
        """Those of ms3 and ms5 come first, since openQCD's ms3 takes shorter steps than its simulation."""
        groups: dict[str, Group] = {"ms3": "su3", "ms5": "u1"}
        for program, group in groups.items():
            if not getattr(self._ensemble.groups, group):
                # Extensions of openQCD have an ms5 of their own.
                self._run.pass_over(program, f"a {self._ensemble.groups} ensemble has no flow of this name")
                continue
            for measurement in self._run.measurements(program):
                if flow := self._read(measurement, partial(self._flow, group)):
                    yield from self._of_either_program(flow, measurement)
        for path in self._run.files.outputs.get("ms.dat", ()) if self._ensemble.su3 else ():
            if flow := self._run.binary(path, partial(self._flow, "su3")):
                yield from self._labelled(flow, "trajectory", self._online(flow))

    def _flow(self, group: Group, file: BinaryFile) -> FlowFile:
        return read_flow(file, group, self._ensemble.lattice)

    def _online(self, flow: FlowFile) -> Measurement:
        return Measurement(flow.path, self._run.simulation.sources, [], [])

    def _of_either_program(self, flow: FlowFile, measurement: Measurement) -> Iterator[LabelledFlow]:
        """The simulation may have written the file, or a measurement."""
        run, u1 = self._run, self._ensemble.u1
        if flow.group == "u1" and self._has_doubled_plaquette(flow, measurement):
            flow.e_plaquette[:] /= 2
        evidence = Evidence(
            run.simulation, run.logs, self.chain, self._history, self._ensemble.lattice, u1.invqel if u1 else None,
            measurement.logs, bool(measurement.pars)
        )  # fmt: skip
        if (labels := self._labels(flow, evidence)) == "trajectory":
            measurement = self._online(flow)
        if u1 and flow.group == "u1":
            # E_U1 goes with the square of invqel, and ms5 reads its own. Its input may have been edited since.
            invqel = evidence.invqel_in(flow, labels) or self.stated_invqel(measurement) or u1.invqel
            flow = flow.scaled((u1.invqel / invqel) ** 2)
        return self._labelled(flow, labels, measurement)

    def stated_invqel(self, measurement: Measurement) -> float | None:
        return measurement.parameters(self._journal.warn).get("U(1) action", "invqel", real(POSITIVE), None)

    def _has_doubled_plaquette(self, flow: FlowFile, measurement: Measurement) -> bool:
        if version := self.version(measurement):
            return version < (1, 1)
        # The clover density never exceeds that of the plaquettes.
        if (flow.e_plaquette.sum(axis=2) < 1.99 * flow.e_clover.sum(axis=2)).any():
            return False
        raise CstardbError(
            f"{flow.path}: openQ*D 1.0 and 1.1 normalise it differently, and no log tells the version; "
            "give --openqxd-version"
        )

    def _labels(self, flow: FlowFile, evidence: Evidence) -> Labels:
        if self._run.is_openqxd is False and flow.group == "su3":
            return "configuration"
        if labels := evidence.labels_of(flow) or self._hints.flow_labels:
            return labels
        raise CstardbError(
            f"{flow.path}: the run's records do not tell whether its numbers, {flow.labels[0]} to {flow.labels[-1]}, "
            "count trajectories or configurations; give --flow-labels trajectory or --flow-labels configuration"
        )

    def _labelled(self, flow: FlowFile, labels: Labels, measurement: Measurement) -> Iterator[LabelledFlow]:
        if not self._belongs(measurement, "ms3" if flow.group == "su3" else "ms5"):
            return
        stated = Parameters(measurement.statements)
        integrators = (" ".join(entry.words) for entry in stated.entries("Wilson flow", "integrator"))
        order = min((_INTEGRATOR_ORDERS.get(name, 3) for name in integrators), default=3)
        for key, value in (("eps", flow.step), ("dnms", flow.every)):
            for words, place in stated.entries("Wilson flow", key):
                if words and not agree(real().convert(words[0]), float(value)):
                    self._journal.warn(
                        f"{key} is {words[0]} in {place}, but {value} in {flow.path}, which holds"
                    )
        if labels == "configuration":
            yield LabelledFlow(flow, labels, list(flow.labels), order)
            return
        if not (self.chain.spacing or self.chain.saved):
            self._journal.warn(
                f"{flow.path}: nothing tells which trajectories were saved, so the flow is kept as history only; "
                "--trajectories FIRST:STEP joins it to the configurations"
            )
        yield LabelledFlow(flow, labels, [self.chain.number_at(label) for label in flow.labels], order)

    def _correlator_files(self) -> Iterator[CorrelatorFile]:
        for measurement in self._run.measurements("ms6"):
            try:
                file = self._read(measurement, partial(self._correlators, measurement))
            except CstardbError as error:
                if self._is_openqxd(measurement) or self._run.is_openqxd is None:
                    raise
                self._journal.pass_over(measurement.path, "it is not from the ms6 of openQ*D")
                self._journal.warn(f"{error}; it is passed over, as the file of an extension of openQCD")
                continue
            if file and self._belongs(measurement, "ms6"):
                yield file

    def _correlators(self, measurement: Measurement, file: BinaryFile) -> CorrelatorFile:
        def read(is_version_1_0: bool) -> CorrelatorFile:
            file.position = 0
            return read_correlators(file, self._ensemble.lattice, self._ensemble.groups, is_version_1_0)

        if version := self.version(measurement):
            return read(version < (1, 1))
        # The headers differ so much that one is never valid as the other.
        try:
            return read(False)
        except CstardbError as refusal:
            try:
                return read(True)
            except UnfinishedFileError:
                raise
            except CstardbError:
                raise refusal from None

    def version(self, measurement: Measurement) -> tuple[int, int] | None:
        own = program_of(measurement.statements)
        return (
            (own and own[1]) or self._hints.version or (self._run.version if self._run.is_openqxd else None)
        )
