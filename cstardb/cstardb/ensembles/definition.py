"""Stores the definition of an ensemble, and finds it again."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.file import (
    EnsembleDefinition,
    FlavourDefinition,
    read_ensemble_file,
)
from cstardb.ensembles.rationals import new_rational, rational_of
from cstardb.errors import CstardbError
from cstardb.storage.activities import record_activity
from cstardb.storage.models import (
    DiracOperator,
    Ensemble,
    Flavour,
    Simulation,
    SimulationParameter,
    WeightTerm,
)
from cstardb_compute.schema.physics import DiracParameters


def find_ensemble(session: Session, name: str) -> Ensemble:
    """An ensemble or a target."""
    ensemble = session.scalar(select(Ensemble).filter_by(name=name))
    if ensemble is None:
        known = ", ".join(session.scalars(select(Ensemble.name).order_by(Ensemble.name)))
        others = f"the catalogue has {known}. " if known else ""
        raise CstardbError(
            f"there is no ensemble {name!r}; {others}`cstardb import run` or `cstardb ensemble add` adds one"
        )
    return ensemble


def add_ensemble_file(session: Session, path: Path) -> str:
    """Gives the name. The same definition again changes nothing."""
    definition, sha256 = read_ensemble_file(path)
    if existing := session.scalar(select(Ensemble).filter_by(name=definition.name)):
        if existing.parent:
            raise CstardbError(f"{path}: {definition.name!r} is already the name of a target")
        for difference in _differences(definition_of(existing), definition, "the definition"):
            raise CstardbError(
                f"{path}: ensemble {definition.name!r} exists with other parameters: {difference}"
            )
        return definition.name
    activity = record_activity(
        session, "ensemble add", {"name": definition.name}, inputs={str(path.resolve()): sha256}
    )
    store_ensemble(session, definition, activity.id)
    return definition.name


def store_ensemble(session: Session, definition: EnsembleDefinition, activity_id: int) -> Ensemble:
    flavours = [
        _new_flavour(session, flavour, position) for position, flavour in enumerate(definition.flavours)
    ]
    simulation = _new_simulation(definition)
    add_parameters(simulation, definition.further, activity_id)
    ensemble = Ensemble(
        name=definition.name, simulation=simulation, flavours=flavours, activity_id=activity_id
    )
    session.add(ensemble)
    session.flush()
    return ensemble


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
    return EnsembleDefinition(
        ensemble.name, simulation.lattice, simulation.su3, simulation.u1, flavours, simulation.further
    )


def find_operator(session: Session, parameters: DiracParameters) -> DiracOperator:
    """The one row with these parameters, which is added if it is new."""
    columns = {"qhat": parameters.qhat, "csw_su3": parameters.csw_su3, "csw_u1": parameters.csw_u1}
    columns |= {f"theta_{k}": theta for k, theta in enumerate(parameters.theta, 1)}
    operator = session.scalar(select(DiracOperator).filter_by(**columns))
    if operator is None:
        operator = DiracOperator(**columns)
        session.add(operator)
        session.flush()
    return operator


def _new_simulation(definition: EnsembleDefinition) -> Simulation:
    lattice = definition.lattice
    columns = {f"size_{mu}": extent for mu, extent in enumerate(lattice.size)}
    for group, action in (("su3", definition.su3), ("u1", definition.u1)):
        if action:
            columns |= {f"{group}_{key}": value for key, value in msgspec.structs.asdict(action).items()}
    return Simulation(cstar=lattice.cstar, time_boundary=lattice.time_boundary, **columns)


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


def _differences(stored: object, given: object, what: str, owner: str = "") -> Iterator[str]:
    if stored == given:
        return
    if type(stored) is type(given) and (is_dataclass(stored) or isinstance(stored, msgspec.Struct)):
        for name in [f.name for f in fields(stored)] if is_dataclass(stored) else stored.__struct_fields__:
            yield from _differences(getattr(stored, name), getattr(given, name), name, owner)
    elif isinstance(stored, dict) and isinstance(given, dict):
        # An import adds parameters that the file cannot state.
        for name in stored.keys() & given.keys():
            yield from _differences(stored[name], given[name], name)
    elif what == "flavours" and isinstance(stored, tuple) and isinstance(given, tuple):
        yield from _differences([f.name for f in stored], [f.name for f in given], "the list of flavours")
        for old, new in zip(stored, given, strict=False):
            yield from _differences(old, new, what, f" of flavour {old.name}")
    else:
        yield f"{what}{owner} is {stored} in the catalogue and {given} in the file"
