"""Stores the definition of an ensemble, and finds it again."""

from collections.abc import Mapping
from pathlib import Path

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.file import (
    EnsembleDefinition,
    FlavourDefinition,
    Hints,
    read_ensemble_file,
)
from cstardb.ensembles.rationals import new_rational, rational_of
from cstardb.ensembles.theory.comparison import differences_from_file
from cstardb.errors import CstardbError
from cstardb.storage.activities import record_activity
from cstardb.storage.models import (
    DiracOperator,
    Ensemble,
    EnsembleActivity,
    Flavour,
    Simulation,
    SimulationParameter,
    WeightTerm,
)
from cstardb_compute.schema.physics import DiracParameters


def all_ensembles(session: Session, **columns: object) -> list[Ensemble]:
    """With the targets, and the oldest first. Those that were removed are left out."""
    return list(
        session.scalars(select(Ensemble).filter_by(**columns).where(~Ensemble.removed).order_by(Ensemble.id))
    )


def ensemble_named(session: Session, name: str) -> Ensemble | None:
    return next(iter(all_ensembles(session, name=name)), None)


def family_of(session: Session, ensemble: Ensemble) -> list[Ensemble]:
    """The simulated ensemble and its targets."""
    return all_ensembles(session, simulation_id=ensemble.simulation_id)


def find_ensemble(session: Session, name: str) -> Ensemble:
    """An ensemble or a target."""
    ensemble = ensemble_named(session, name)
    if ensemble is None:
        known = ", ".join(sorted(x.name for x in all_ensembles(session)))
        others = f"the catalogue has {known}. " if known else ""
        raise CstardbError(
            f"there is no ensemble {name!r}; {others}`cstardb import run` or `cstardb ensemble add` adds one"
        )
    return ensemble


def add_ensemble_file(session: Session, path: Path, hints: Hints) -> EnsembleDefinition:
    """The same definition again changes nothing."""
    definition, sha256 = read_ensemble_file(path, hints)
    if existing := ensemble_named(session, definition.name):
        if existing.parent:
            raise CstardbError(f"{path}: {definition.name!r} is already the name of a target")
        for difference in differences_from_file(definition_of(existing), definition):
            raise CstardbError(
                f"{path}: ensemble {definition.name!r} exists with other parameters: {difference}. "
                "`cstardb ensemble show --toml` prints the catalogue's, and `cstardb ensemble amend` corrects them"
            )
        return definition
    activity = record_activity(
        session, "ensemble add", {"name": definition.name}, inputs={str(path.resolve()): sha256}
    )
    store_ensemble(session, definition, activity.id)
    return definition


def store_ensemble(session: Session, definition: EnsembleDefinition, activity_id: int) -> Ensemble:
    flavours = [
        _new_flavour(session, flavour, position) for position, flavour in enumerate(definition.flavours)
    ]
    for flavour in flavours:
        others = (x for x in definition.terms.get(flavour.name, ()) if x != "rat" or not flavour.rational)
        flavour.terms += [WeightTerm(name=name, inherited=name != "rat") for name in others]
    simulation = Simulation(**simulation_columns(definition))
    add_parameters(simulation, definition.further, activity_id)
    ensemble = Ensemble(
        name=definition.name, simulation=simulation, flavours=flavours, activity_id=activity_id
    )
    add_new(session, ensemble)
    return ensemble


def add_new(session: Session, ensemble: Ensemble) -> None:
    session.add(ensemble)
    session.flush()
    session.add(EnsembleActivity(ensemble_id=ensemble.id, activity_id=ensemble.activity_id))


def add_parameters(
    simulation: Simulation, further: Mapping[str, tuple[float, ...]], activity_id: int
) -> None:
    simulation.parameters += [
        SimulationParameter(name=name, numbers=list(numbers), activity_id=activity_id)
        for name, numbers in further.items()
    ]


def definition_of(ensemble: Ensemble) -> EnsembleDefinition:
    flavours = tuple(
        FlavourDefinition(
            f.name, f.multiplicity, f.kappa, f.operator.parameters, rational_of(f) if f.rational else None
        )
        for f in ensemble.flavours
    )
    simulation = ensemble.simulation
    terms = {f.name: tuple(term.name for term in f.terms) for f in ensemble.flavours}
    return EnsembleDefinition(
        ensemble.name,
        simulation.lattice,
        simulation.su3,
        simulation.u1,
        flavours,
        simulation.further,
        terms=terms,
    )


def operator_columns(parameters: DiracParameters) -> dict[str, float | None]:
    cf = None if parameters.cF is msgspec.UNSET else parameters.cF
    columns = {"qhat": parameters.qhat, "csw_su3": parameters.csw_su3, "csw_u1": parameters.csw_u1, "cf": cf}
    return columns | {f"theta_{k}": theta for k, theta in enumerate(parameters.theta, 1)}


def find_operator(session: Session, parameters: DiracParameters) -> DiracOperator:
    """The one row with these parameters, which is added if it is new."""
    columns = operator_columns(parameters)
    operator = session.scalar(select(DiracOperator).filter_by(**columns))
    if operator is None:
        operator = DiracOperator(**columns)
        session.add(operator)
        session.flush()
    return operator


def simulation_columns(definition: EnsembleDefinition) -> dict[str, object]:
    lattice = definition.lattice
    columns: dict[str, object] = {f"size_{mu}": extent for mu, extent in enumerate(lattice.size)}
    for group, action in (("su3", definition.su3), ("u1", definition.u1)):
        if action:
            columns |= {f"{group}_{key}": value for key, value in msgspec.structs.asdict(action).items()}
    return columns | {"cstar": lattice.cstar, "time_boundary": lattice.time_boundary}


def _new_flavour(session: Session, definition: FlavourDefinition, position: int) -> Flavour:
    flavour = Flavour(
        name=definition.name,
        position=position,
        multiplicity=definition.multiplicity,
        operator=find_operator(session, definition.dirac),
        kappa=definition.kappa,
    )
    if definition.rational:
        flavour.rational = new_rational(definition.rational)
        flavour.terms = [WeightTerm(name="rat", inherited=False)]
    return flavour
