"""What the kinds that measure on configurations have in common."""

import shlex
from collections import defaultdict
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, Selection
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Keep, Subject
from cstardb.physics import boundaries_of, how_to_check, listed
from cstardb.storage.models import Ensemble, Flavour
from cstardb.text.value_checks import COUNT
from cstardb_compute.schema.physics import DiracParameters, Quarks

KnownFields = Callable[[Session, Ensemble, Flavour], Container[int]]


@dataclass
class JobOptions:
    selection: Selection
    max_iterations: int
    again: bool

    def __post_init__(self) -> None:
        self.max_iterations = COUNT.check("the iteration limit", self.max_iterations)
        self.again = bool(self.again)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"max_iterations": self.max_iterations, "again": self.again} | self.selection.parameters

    def missing_quarks(
        self, session: Session, ensemble: Ensemble, known: KnownFields
    ) -> dict[Selected, tuple[Quarks, ...]]:
        """For results that follow from the gauge field alone. Of equal fields, only the first is listed."""
        require_supported_operator(ensemble)
        finished = {f: () if self.again else known(session, ensemble, f) for f in ensemble.flavours}
        missing, seen = {}, set()
        for configuration in self.selection.apply(session, ensemble):
            kappas: dict[DiracParameters, set[float]] = defaultdict(set)
            for flavour, fields in finished.items():
                if configuration.field_id not in fields and configuration.field_id not in seen:
                    kappas[flavour.operator.parameters].add(flavour.kappa)
            if kappas:
                missing[configuration] = tuple(
                    Quarks(d, tuple(sorted(k, reverse=True))) for d, k in kappas.items()
                )
            seen.add(configuration.field_id)
        return missing


def with_selection(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a kind's options, in which one `selection` stands for `configs` and `replicas`."""
    others = dict(parameters)
    return {"selection": Selection.of(others.pop("configs"), others.pop("replicas")), **others}


def kept_quarks(record: str, quarks: tuple[Quarks, ...], subject: Subject, keep: Keep) -> tuple[Quarks, ...]:
    """For results that follow from the gauge field alone: each operator and κ is a piece."""
    groups = (
        Quarks(q.dirac, tuple(k for k in q.kappas if keep((record, subject.field_id, q.dirac, k), 0)))
        for q in quarks
    )
    return tuple(group for group in groups if group.kappas)


def require_supported_operator(ensemble: Ensemble) -> None:
    simulation, faults = ensemble.simulation, _not_implemented(ensemble, "sign")
    if not simulation.lattice.quark_times:
        faults.append("has no time slice between its boundaries, and so no quarks")
    _refuse(ensemble, faults)
    unknown = [flavour.name for flavour in ensemble.flavours if flavour.operator.cf is None]
    if unknown and simulation.time_boundary == "open":
        name = shlex.quote(ensemble.simulated.name)
        raise CstardbError(
            f"{ensemble.name} has open time boundaries, and the coefficient cF of {', '.join(unknown)} is not known. "
            f"Import its run, or add cF to each [[flavour]] of `cstardb ensemble show {name} --toml` and give that "
            "file to `cstardb ensemble amend`"
        )


def require_implemented_physics(ensemble: Ensemble, job: str) -> None:
    _refuse(ensemble, _not_implemented(ensemble, job))


def _not_implemented(ensemble: Ensemble, job: str) -> list[str]:
    faults, boundaries = [], boundaries_of(job)
    if (boundary := ensemble.simulation.time_boundary) not in boundaries:
        faults.append(f"has {boundary} time boundaries, and this job needs {' or '.join(boundaries)} ones")
    if settings := ensemble.simulation.further.in_the_way(job):
        faults.append(f"was simulated with {listed(settings)}, which this job does not implement")
    if ensemble.simulation.further.is_unchecked:
        faults.append(f"takes no job yet: {how_to_check(ensemble.simulated.name)}")
    return faults


def _refuse(ensemble: Ensemble, faults: list[str]) -> None:
    if faults:
        raise CstardbError(f"{ensemble.name} {'; it also '.join(faults)}")
