"""What the kinds that measure on configurations have in common."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

from sqlalchemy import Row, Select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, Selection
from cstardb.errors import CstardbError
from cstardb.jobs.kind import Keep, Kind, Request, Subject
from cstardb.options.jobs import KINDS, Launch, Measurement, Retry, Solving
from cstardb.physics import boundaries_of, how_to_check, listed
from cstardb.storage.models import Ensemble, Flavour, Job
from cstardb_compute.schema.physics import DiracParameters, Quarks

Options = TypeVar("Options", bound=Measurement)

_OF_THE_LAUNCH = {"name", "seed", "solver", *(field.name for field in fields(Launch))}


class MeasurementKind(Kind[Request], Generic[Options, Request]):
    """Its options are all that it needs, and are stored as the job's parameters."""

    is_optional: ClassVar[bool] = True
    """Whether `run missing` waits until the user has begun it."""

    def __init__(self, options: Options) -> None:
        self.options, self.selection = options, Selection.of(options.configs, options.replicas)
        self.seed, self.solver = options.seed, options.solver if isinstance(options, Solving) else "auto"
        own = {name: value for name, value in vars(options).items() if name not in _OF_THE_LAUNCH}
        self.parameters = own | self.selection.parameters

    @classmethod
    def asked(cls, session: Session, ensemble: Ensemble, options: Options, work_root: Path) -> Self:
        return cls(options)

    @classmethod
    def retried(cls, session: Session, job: Job, options: Retry) -> Self:
        return cls.of_job(job)

    @classmethod
    def of_job(cls, job: Job) -> Self:
        declared: Callable[..., Any] = KINDS[cls.name]
        return cls(declared(name="", **job.activity.parameters))

    def pieces_to_compute(self, session: Session, ensemble: Ensemble) -> dict[Selected, frozenset[str]]:
        """On the chosen configurations. This is the plan of a kind whose options do not change its results."""
        chosen = self.selection.apply(session, ensemble)
        if self.options.again:
            return dict.fromkeys(chosen, self.needs.wanted(session, ensemble))
        lacking = self.needs.lacking(session, ensemble)
        return {c: lacking[c.configuration_id] for c in chosen if c.configuration_id in lacking}

    @staticmethod
    def settings_of_results(ensemble: Ensemble) -> Select[*tuple[Any, ...]] | None:
        """For `run missing`: the `id` of each current result, and the columns that tell how it was computed."""
        return None

    @staticmethod
    def options_of(settings: Row[Any], asked: Mapping[str, Any]) -> dict[str, Any]:
        """Those that give a result like this one. `asked` has the options of the job that made it, if one did."""
        return {name: value for name, value in settings._asdict().items() if name != "id"}


def by_field(lacking: Mapping[Selected, Iterable[Flavour]]) -> dict[Selected, tuple[Quarks, ...]]:
    """For results that follow from the gauge field alone. Of equal fields, only the first is listed."""
    found, seen = {}, set()
    for configuration, flavours in lacking.items():
        kappas: dict[DiracParameters, set[float]] = defaultdict(set)
        for flavour in flavours:
            kappas[flavour.operator.parameters].add(flavour.kappa)
        if kappas and configuration.field_id not in seen:
            found[configuration] = tuple(Quarks(d, tuple(sorted(k, reverse=True))) for d, k in kappas.items())
        seen.add(configuration.field_id)
    return found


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
