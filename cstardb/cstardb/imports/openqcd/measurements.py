"""Reads all the measurements of a run, judges whether they are of its theory, and finds their configurations."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from cstardb.ensembles.comparison import Quark, agree
from cstardb.ensembles.registration import Mention
from cstardb.ensembles.selection import format_numbers
from cstardb.errors import CstardbError
from cstardb.imports.openqcd.flow import Evidence, FlowFile, Labels, read_flow
from cstardb.imports.openqcd.log import BOUNDARY, LATTICE, PROGRAM, UNTITLED, Log, program_of
from cstardb.imports.openqcd.ms1 import FactorFile, FactorType, read_factors, read_types
from cstardb.imports.openqcd.ms2 import Range, read_ranges
from cstardb.imports.openqcd.ms6 import CorrelatorFile, read_correlators
from cstardb.imports.openqcd.parameters import Parameters, Sections, real, whole
from cstardb.imports.openqcd.physics import TIME_BOUNDARY, QuarkReader, read_angles
from cstardb.imports.openqcd.records import BinaryFile
from cstardb.imports.openqcd.runs import DATA_FILES, Run
from cstardb.imports.openqcd.settings import ANISOTROPY, CORRELATORS, FACTORS, FLOW, SMEARING, other_settings
from cstardb.imports.openqcd.trajectories import Step, read_chain
from cstardb.options.imports import RunHints
from cstardb.physics import ANYTHING, QUARKS, EnsembleDefinition, Setting, listed
from cstardb.text.value_checks import POSITIVE
from cstardb_compute.schema.flow import Group

T = TypeVar("T")

_RESULTS = {"ms1": FACTORS, "ms2": QUARKS, "ms3": FLOW, "ms5": FLOW, "ms6": CORRELATORS}
_FLOW_GROUPS: dict[str, Group] = {"ms3": "su3", "ms5": "u1"}
_INTEGRATOR_ORDERS = {"EULER": 1, "Euler": 1, "RK2": 2, "2nd order RK": 2}


@dataclass(frozen=True)
class Measurement:
    """A data file, with what its program wrote and read beside it."""

    run: Run
    program: str
    path: Path
    inputs: list[Sections]
    logs: Sequence[Log] = ()
    pars: Sequence[Sections] = ()

    @property
    def is_openqxd(self) -> bool:
        return own.is_openqxd if (own := program_of(self.statements)) else bool(self.run.is_openqxd)

    @property
    def written(self) -> list[Sections]:
        return [*(log.header for log in self.logs), *self.pars]

    @property
    def statements(self) -> list[Sections]:
        return [*self.inputs, *self.written]

    def parameters(self, fallback: Parameters | None = None) -> Parameters:
        """The log says what ran, and the input may have been edited since.

        A log that lies further away than the input may be that of another measurement, so those two must agree.
        """
        if self.logs and all(
            _nearness(self.logs[0].header.path, self.path) >= _nearness(x.path, self.path)
            for x in self.inputs
        ):
            return Parameters(self.written, fallback, self.inputs, self.run.journal.warn)
        return Parameters(self.statements, fallback)

    @property
    def invqel(self) -> float | None:
        return self.parameters().get("U(1) action", "invqel", real(POSITIVE), None)

    def check_geometry(self, ensemble: EnsembleDefinition) -> None:
        """With another lattice or other boundaries, the program cannot have read the ensemble's fields."""
        p, lattice = self.parameters(), ensemble.lattice
        t, x, y, z = lattice.size
        size = p.several(PROGRAM, "lattice", whole(), 4) if p.entries(PROGRAM, "lattice") else None
        facts: list[tuple[str, object, object]] = [
            ("lattice", size, (t, x * lattice.copies, y, z)),
            ("time boundary", p.get(BOUNDARY, "type", TIME_BOUNDARY, None), lattice.time_boundary),
            ("cstar", p.get(BOUNDARY, "cstar", whole(), None), lattice.cstar),
        ]
        for group, own in ensemble.further.boundaries.items():
            found = read_angles(p, own, group if self.is_openqxd else "", lattice.cstar)
            for mark, first, second in (
                ("", found.angles, own.angles),
                ("'", found.final_angles, own.final_angles),
            ):
                facts.append((f"{group}phi{mark}", None if agree(first, second) else first, second))
        for what, stated, expected in facts:
            if stated not in (None, expected):
                raise p.refuse(f"its {what} is {stated}, but that of the ensemble is {expected}")

    def other_theory(self, ensemble: EnsembleDefinition) -> str | None:
        """Why it is not a measurement of this ensemble. None if it is."""
        result = _RESULTS[self.program]
        concerns = {ANYTHING, result} if result == FLOW else {ANYTHING, QUARKS, result}
        simulated = {x for x in ensemble.further.settings if x.changes in concerns}
        harmless = ensemble.further.harmless
        # The measurement programs of openQCD-FASTSUM ignore some of its sections, so only their logs can tell.
        inputs = [source.without(SMEARING).without(ANISOTROPY) for source in self.inputs]
        stated = other_settings([*inputs, *self.written], self.is_openqxd)
        used = {x for x in stated if x.changes in concerns and not x.is_among(harmless)}
        if added := used - simulated:
            return (
                f"it was measured with {listed(added)}, unlike the simulation; "
                "if that changes nothing, name the section or key with --harmless"
            )
        if result == FLOW:
            return None
        if lacking := [x for x in simulated - used if self._would_show(x)]:
            return (
                f"the simulation has {listed(lacking)}, and no log shows that in the measurement; "
                "if it changes nothing, name the section or key with --harmless"
            )
        if simulated - used:
            self.run.journal.warn(
                f"{self.path}: nothing shows that it was measured with {listed(simulated - used)}, as simulated"
            )
        return None if self.is_openqxd else self._other_clover(ensemble)

    def _would_show(self, setting: Setting) -> bool:
        """A section that the measurement lacks altogether may concern the simulation alone."""
        has_section = setting.section != UNTITLED and Parameters(self.statements).has(setting.section)
        return has_section or setting.section in (SMEARING, ANISOTROPY)

    def _other_clover(self, ensemble: EnsembleDefinition) -> str | None:
        p = self.parameters()
        if not p.get(LATTICE, "csw", real(), 0.0):
            return None
        # A program that prints csw without isw has only the ordinary clover term.
        written = Parameters(self.written)
        is_ordinary = written.entries(LATTICE, "csw") and not written.entries(LATTICE, "isw")
        own = 0 if is_ordinary else int(p.get(LATTICE, "isw", whole(), 0) != 0)
        if own == (simulated := int(bool(ensemble.further.isw))):
            return None
        return f"it was measured with isw {own}, but the ensemble has isw {simulated}, another clover term"


def measurements_of(run: Run, program: str) -> list[Measurement]:
    """A run may have been measured several times, each in a folder with its own input and log."""
    if not (paths := run.files.outputs.get(DATA_FILES[program])):
        return []
    inputs, logs, pars = run.inputs_of(program), run.logs_of(f"{program}.log"), run.pars_of(f"{program}.par")
    found = []
    for path in paths:
        headers = _nearest([log.header for log in logs], path)
        own_logs = [log for log in logs if log.header in headers]
        found.append(Measurement(run, program, path, _nearest(inputs, path), own_logs, _nearest(pars, path)))
    return found


def _nearest(sources: Sequence[Sections], path: Path) -> list[Sections]:
    depths = [_nearness(source.path, path) for source in sources]
    return [source for source, depth in zip(sources, depths, strict=True) if depth == max(depths)]


def _nearness(first: Path, second: Path) -> int:
    return len(Path(os.path.commonpath([first, second])).parts)


class LabelledFlow(NamedTuple):
    file: FlowFile
    labels: Labels
    numbers: list[int | None]
    """The configuration of each record, if it was saved."""
    order: int
    """Of the integrator."""


class Factors(NamedTuple):
    file: FactorFile
    types: list[FactorType | None] | str
    """Or the text of `--factors`."""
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
    history: Mapping[int, Step] = field(default_factory=dict)
    last_safe_trajectory: int | None = None
    factors: list[Factors] = field(default_factory=list)
    ranges: list[tuple[Quark, Range]] = field(default_factory=list)
    flows: list[LabelledFlow] = field(default_factory=list)
    correlators: list[CorrelatorFile] = field(default_factory=list)
    strangers: list[Stranger] = field(default_factory=list)


class RunReader:
    def __init__(self, run: Run, ensemble: EnsembleDefinition, hints: RunHints) -> None:
        self._run, self._ensemble, self._hints, self._journal = run, ensemble, hints, run.journal
        self._chain, self._strangers = read_chain(run, ensemble.groups, hints.spacing), list[Stranger]()

    def read(self) -> RunData:
        self._run.drop_unfinished_field(self._ensemble)
        data = RunData(self._run.name, history=self._chain.history, strangers=self._strangers)
        data.factors = list(self._factors())
        data.ranges = [pair for x in measurements_of(self._run, "ms2") for pair in self.ranges(x)]
        data.flows = list(self._flows())
        data.correlators = list(self._correlator_files())
        data.mentions = {number: self._mention(number) for number in self._numbers(data)}
        if self._chain.saved:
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
            if x.labels == "configuration" or not self._chain.saved
            for n in x.numbers
            if n is not None
        }
        saved = {*self._chain.saved, *self._run.files.fields}
        if not self._run.logs:
            saved |= {
                number for trajectory in self._chain.history if (number := self._chain.number_at(trajectory))
            }
        if ahead := {number for number in measured - saved if self._chain.is_ahead(number)}:
            self._journal.warn(
                f"by its log, {self._run.name} has not reached configurations {format_numbers(ahead)}; "
                "their measurements wait for a later import"
            )
        if 0 in saved | measured and self._chain.saved:
            self._journal.warn(
                f"{self._run.name} has a configuration 0, which its simulation did not write; if that is the "
                "starting field, leave it out of averages with `cstardb ensemble cut`"
            )
        return sorted(saved | measured - ahead)

    def _mention(self, number: int) -> Mention:
        trajectory = self._chain.trajectory(number)
        if trajectory and trajectory >= 2**31:
            raise CstardbError(
                f"{self._run.name}: configuration {number} would belong to trajectory {trajectory}"
            )
        step = self._chain.history.get(trajectory or 0)
        return Mention(trajectory, (step.plaquette_su3, step.plaquette_u1) if step else (None, None))

    def _read(self, measurement: Measurement, read: Callable[[BinaryFile], T]) -> T | None:
        if (found := self._run.binary(measurement.path, read)) is not None:
            measurement.check_geometry(self._ensemble)
        return found

    def _belongs(self, measurement: Measurement) -> bool:
        """A measurement in another theory is left out, and the rest of the run is still good."""
        journal, path = self._journal, measurement.path
        if cause := measurement.other_theory(self._ensemble):
            if measurement.logs:
                self._strangers.append(
                    Stranger(measurement.program, path, journal.checksums.get(str(path)), cause)
                )
            journal.warn(f"{path} is not stored: {cause}")
            journal.pass_over(path, "it was measured in another theory")
        return cause is None

    def _quarks(self, measurement: Measurement, fallback: Parameters | None) -> QuarkReader:
        parameters, ensemble = measurement.parameters(fallback), self._ensemble
        return QuarkReader(parameters, ensemble.lattice, ensemble.groups, measurement.is_openqxd)

    def _factors(self) -> Iterator[Factors]:
        for measurement in measurements_of(self._run, "ms1"):
            if not ((file := self._read(measurement, read_factors)) and self._belongs(measurement)):
                continue
            reader = self._quarks(measurement, self._run.simulation)
            if not (self._hints.factors or reader.parameters.has("Reweighting factor 0")):
                raise CstardbError(
                    f"{file.path}: no input or log of ms1 tells what its {len(file.logarithms)} factors are; "
                    "add one, or name them as in --factors RWTM2_EO:l,RWRAT:s"
                )
            yield Factors(file, self._hints.factors or read_types(reader, file), self.version(measurement))

    def ranges(self, appended: Measurement) -> Iterator[tuple[Quark, Range]]:
        is_openqxd = appended.is_openqxd
        # With a single quark, ms2 has a section of its own for it.
        title = "Flavour 0" if is_openqxd else LATTICE

        def respelled(source: Sections) -> Sections:
            return source if source.entries.get("Flavour 0") else source.renamed("Dirac operator", title)

        # An input may serve ms4 as well, which alone reads a twisted mass there.
        inputs = [respelled(source.without("Dirac operator", "mu")) for source in appended.inputs]
        for header, ranges in read_ranges(appended.path, self._run.text(appended.path)):
            log = replace(appended.logs[0], header=respelled(header))
            part = replace(appended, inputs=inputs, logs=[log])
            part.check_geometry(self._ensemble)
            if self._belongs(part):
                reader = self._quarks(part, self._run.simulation if is_openqxd else None)
                quarks = {index: reader.quark(index) for index in {x.flavour for x in ranges}}
                yield from ((quarks[x.flavour], x) for x in ranges)

    def _flows(self) -> Iterator[LabelledFlow]:
        """Those of ms3 and ms5 come first, since openQCD's ms3 takes shorter steps than its simulation."""
        run, lattice = self._run, self._ensemble.lattice
        for program, group in _FLOW_GROUPS.items():
            if not getattr(self._ensemble.groups, group):
                # Extensions of openQCD have an ms5 of their own.
                run.pass_over(program, f"a {self._ensemble.groups} ensemble has no flow of this name")
                continue
            for measurement in measurements_of(run, program):
                if flow := self._read(measurement, partial(read_flow, group, lattice)):
                    yield from self._of_either_program(flow, measurement)
        for path in run.files.outputs.get("ms.dat", ()) if self._ensemble.su3 else ():
            if flow := run.binary(path, partial(read_flow, "su3", lattice)):
                yield from self._labelled(
                    flow, "trajectory", Measurement(run, "ms3", path, run.simulation.sources)
                )

    def _of_either_program(self, flow: FlowFile, measurement: Measurement) -> Iterator[LabelledFlow]:
        """The simulation may have written the file, or a measurement."""
        run, u1 = self._run, self._ensemble.u1 if flow.group == "u1" else None
        if u1:
            flow = flow.as_in_version_1_1(self.version(measurement))
        is_measured = bool(measurement.logs or measurement.pars)
        evidence = Evidence(run, self._chain, self._ensemble, measurement.logs, is_measured)
        if (labels := self._labels(flow, evidence)) == "trajectory":
            measurement = Measurement(run, measurement.program, flow.path, run.simulation.sources)
        if u1:
            # E_U1 goes with the square of invqel, and ms5 reads its own. Its input may have been edited since.
            invqel = evidence.invqel_in(flow, labels) or measurement.invqel or u1.invqel
            flow = flow.scaled((u1.invqel / invqel) ** 2)
        return self._labelled(flow, labels, measurement)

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
        if not self._belongs(measurement):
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
        if not (self._chain.spacing or self._chain.saved):
            self._journal.warn(
                f"{flow.path}: nothing tells which trajectories were saved, so the flow is kept as history only; "
                "--trajectories FIRST:STEP joins it to the configurations"
            )
        yield LabelledFlow(flow, labels, [self._chain.number_at(label) for label in flow.labels], order)

    def _correlator_files(self) -> Iterator[CorrelatorFile]:
        for measurement in measurements_of(self._run, "ms6"):
            try:
                layout = self._ensemble.lattice, self._ensemble.groups, self.version(measurement)
                file = self._read(measurement, partial(read_correlators, *layout))
            except CstardbError as error:
                if measurement.is_openqxd or self._run.is_openqxd is None:
                    raise
                self._journal.pass_over(measurement.path, "it is not from the ms6 of openQ*D")
                self._journal.warn(f"{error}; it is passed over, as the file of an extension of openQCD")
                continue
            if file and self._belongs(measurement):
                yield file

    def version(self, measurement: Measurement) -> tuple[int, int] | None:
        """That of openQ*D."""
        own, of_run = program_of(measurement.statements), self._run.version if self._run.is_openqxd else None
        return (own and own.version) or self._hints.version or of_run
