"""A measurement's data file, and whether its log and input describe the ensemble's theory."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cstardb.ensembles.comparison import agree
from cstardb.imports.openqcd.log import PROGRAM, UNTITLED, Log
from cstardb.imports.openqcd.parameters import Parameters, Sections, real, whole
from cstardb.imports.openqcd.physics import BOUNDARY, TIME_BOUNDARY, read_angles
from cstardb.imports.openqcd.tree import nearness
from cstardb.imports.openqcd.unknown import ANISOTROPY, SMEARING, other_settings
from cstardb.imports.openqcd.vocabulary import FLOW
from cstardb.physics import ANYTHING, QUARKS, EnsembleDefinition, Setting, listed

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Measurement:
    """A data file, with what its program wrote and read beside it."""

    path: Path
    inputs: list[Sections]
    logs: list[Log]
    pars: list[Sections]

    @property
    def written(self) -> list[Sections]:
        return [*(log.header for log in self.logs), *self.pars]

    @property
    def statements(self) -> list[Sections]:
        return [*self.inputs, *self.written]

    def parameters(self, warn: Warn, fallback: Parameters | None = None) -> Parameters:
        """The log says what ran, and the input may have been edited since.

        A log that lies further away than the input may be that of another measurement, so those two must agree.
        """
        if self.logs and all(
            nearness(self.logs[0].header.path, self.path) >= nearness(x.path, self.path) for x in self.inputs
        ):
            return Parameters(self.written, fallback, self.inputs, warn)
        return Parameters(self.statements, fallback)

    def check_geometry(self, ensemble: EnsembleDefinition, is_openqxd: bool, warn: Warn) -> None:
        """With another lattice or other boundaries, the program cannot have read the ensemble's fields."""
        p, lattice = self.parameters(warn), ensemble.lattice
        t, x, y, z = lattice.size
        size = p.several(PROGRAM, "lattice", whole(), 4) if p.entries(PROGRAM, "lattice") else None
        facts: list[tuple[str, object, object]] = [
            ("lattice", size, (t, x * lattice.copies, y, z)),
            ("time boundary", p.get(BOUNDARY, "type", TIME_BOUNDARY, None), lattice.time_boundary),
            ("cstar", p.get(BOUNDARY, "cstar", whole(), None), lattice.cstar),
        ]
        for group, own in ensemble.further.boundaries.items():
            found = read_angles(p, own, group if is_openqxd else "", lattice.cstar)
            for mark, first, second in (
                ("", found.angles, own.angles),
                ("'", found.final_angles, own.final_angles),
            ):
                facts.append((f"{group}phi{mark}", None if agree(first, second) else first, second))
        for what, stated, expected in facts:
            if stated not in (None, expected):
                raise p.refuse(f"its {what} is {stated}, but that of the ensemble is {expected}")

    def other_theory(
        self, ensemble: EnsembleDefinition, result: str, is_openqxd: bool, warn: Warn
    ) -> str | None:
        """Why the `result`, as the vocabulary calls it, is not one of this ensemble. None if it is."""
        concerns = {ANYTHING, result} if result == FLOW else {ANYTHING, QUARKS, result}
        simulated = {x for x in ensemble.further.settings if x.changes in concerns}
        harmless = ensemble.further.harmless
        # The measurement programs of openQCD-FASTSUM ignore some of its sections, so only their logs can tell.
        inputs = [source.without(SMEARING).without(ANISOTROPY) for source in self.inputs]
        stated = other_settings([*inputs, *self.written], is_openqxd)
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
            warn(
                f"{self.path}: nothing shows that it was measured with {listed(simulated - used)}, as simulated"
            )
        return None if is_openqxd else self._other_clover(ensemble, warn)

    def _would_show(self, setting: Setting) -> bool:
        """A section that the measurement lacks altogether may concern the simulation alone."""
        has_section = setting.section != UNTITLED and Parameters(self.statements).has(setting.section)
        return has_section or setting.section in (SMEARING, ANISOTROPY)

    def _other_clover(self, ensemble: EnsembleDefinition, warn: Warn) -> str | None:
        p, section = self.parameters(warn), "Lattice parameters"
        if not p.get(section, "csw", real(), 0.0):
            return None
        # A program that prints csw without isw has only the ordinary clover term.
        written = Parameters(self.written)
        is_ordinary = written.entries(section, "csw") and not written.entries(section, "isw")
        own = 0 if is_ordinary else int(p.get(section, "isw", whole(), 0) != 0)
        if own == (simulated := int(bool(ensemble.further.isw))):
            return None
        return f"it was measured with isw {own}, but the ensemble has isw {simulated}, another clover term"
