"""What the jobs that apply the Dirac operator have in common."""

from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.models import Ensemble, Flavour
from cstardb.rules import COUNT
from cstardb.selection import Selected, Selection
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


def require_supported_operator(ensemble: Ensemble) -> None:
    faults = []
    if (boundary := ensemble.simulation.time_boundary) != "periodic":
        faults.append(f"has {boundary} time boundaries, and this job needs periodic ones")
    if ensemble.simulation.has_exponential_clover:
        faults.append("was simulated with an exponential clover term, and this job has only the ordinary one")
    if faults:
        raise CstardbError(f"{ensemble.name} {'; it also '.join(faults)}")


def require_periodic_time(ensemble: Ensemble) -> None:
    if (boundary := ensemble.simulation.time_boundary) != "periodic":
        raise CstardbError(
            f"{ensemble.name} has {boundary} time boundaries, and this job needs periodic ones"
        )
