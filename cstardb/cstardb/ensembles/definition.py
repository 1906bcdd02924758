"""Ensembles in the catalogue: found by name with their replicas, stored from a definition, and read back as one."""

import json
from collections.abc import Sequence

import msgspec
from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.comparison import differences_from_file
from cstardb.ensembles.file import EnsembleFile
from cstardb.ensembles.rationals import best_approximation, largest_error
from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.physics import EnsembleDefinition, FlavourDefinition, RationalDefinition, Rows
from cstardb.storage.activities import record_activity
from cstardb.storage.models import (
    Change,
    Ensemble,
    EnsembleActivity,
    Flavour,
    Rational,
    Replica,
    Simulation,
    SimulationParameter,
    WeightTerm,
)
from cstardb.storage.models.ensembles import find_operator
from cstardb_compute.schema.physics import Lattice, RationalFunction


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


def replicas_of(simulation_id: int) -> Select[Replica]:
    return select(Replica).where(Replica.simulation_id == simulation_id, ~Replica.removed)


def replica_names(session: Session, simulation_id: int) -> list[str]:
    return sorted((x.name for x in session.scalars(replicas_of(simulation_id))), key=natural_order)


def replica_named(session: Session, simulation_id: int, name: str) -> Replica | None:
    """Or the one that had this name last: its files keep their names, and must not become a second replica."""
    own = replicas_of(simulation_id)
    renamed = own.join(Change).where(
        Change.attribute == "name", Change.old_value == json.dumps(name, ensure_ascii=False)
    )
    return session.scalar(own.filter_by(name=name)) or session.scalar(
        renamed.order_by(Change.id.desc()).limit(1)
    )


def find_replica(session: Session, simulation_id: int, name: str, activity_id: int) -> Replica:
    """It is added if it is new."""
    if (replica := replica_named(session, simulation_id, name)) is None:
        session.add(replica := Replica(simulation_id=simulation_id, name=name, activity_id=activity_id))
        session.flush()
    return replica


def add_ensemble_file(session: Session, file: EnsembleFile) -> Ensemble:
    """The same definition again changes nothing."""
    definition, path, sha256 = file
    if existing := ensemble_named(session, definition.name):
        if existing.parent:
            raise CstardbError(f"{path}: {definition.name!r} is already the name of a target")
        for difference in differences_from_file(definition_of(existing), definition):
            raise CstardbError(
                f"{path}: ensemble {definition.name!r} exists with other parameters: {difference}. "
                "`cstardb ensemble show --toml` prints the catalogue's, and `cstardb ensemble amend` corrects them"
            )
        return existing
    activity = record_activity(
        session, "ensemble add", {"name": definition.name}, inputs={str(path.resolve()): sha256}
    )
    return store_ensemble(session, definition, activity.id)


def store_ensemble(session: Session, definition: EnsembleDefinition, activity_id: int) -> Ensemble:
    flavours = [
        _new_flavour(session, flavour, position, definition.terms.get(flavour.name, ()))
        for position, flavour in enumerate(definition.flavours)
    ]
    simulation = Simulation(**simulation_columns(definition))
    add_parameters(simulation, definition.further.rows, activity_id)
    ensemble = Ensemble(
        name=definition.name, simulation=simulation, flavours=flavours, activity_id=activity_id
    )
    add_new(session, ensemble)
    return ensemble


def add_new(session: Session, ensemble: Ensemble) -> None:
    session.add(ensemble)
    session.flush()
    session.add(EnsembleActivity(ensemble_id=ensemble.id, activity_id=ensemble.activity_id))


def add_parameters(simulation: Simulation, rows: Rows, activity_id: int) -> None:
    simulation.parameters += [
        SimulationParameter(name=name, numbers=list(numbers), activity_id=activity_id)
        for name, numbers in rows.items()
    ]


def definition_of(ensemble: Ensemble) -> EnsembleDefinition:
    flavours = tuple(
        FlavourDefinition(
            f.name,
            f.multiplicity,
            f.kappa,
            f.operator.parameters,
            f.rational.definition if f.rational else None,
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


def rational_of(flavour: Flavour) -> RationalDefinition:
    return _required_rational(flavour).definition


def function_of(flavour: Flavour) -> RationalFunction:
    return _required_rational(flavour).function


def _required_rational(flavour: Flavour) -> Rational:
    if flavour.rational is None:
        cause = (
            "it was simulated with twisted-mass actions, and cstardb can change the κ only of flavours "
            "that were simulated with a rational approximation"
            if any(term.name == "RWTM" for term in flavour.terms)
            else "if it was simulated with one, add that to the ensemble's file and run `cstardb ensemble amend`"
        )
        raise CstardbError(f"flavour {flavour.name} has no `rational`: {cause}")
    return flavour.rational


def independent_copies(flavour: Flavour, lattice: Lattice) -> int:
    """One copy with the power −α is 4α quarks under C*, and 2α without."""
    power = rational_of(flavour).power
    copies = flavour.multiplicity / (-2 * lattice.copies * power)
    if copies.denominator != 1:
        raise CstardbError(
            f"flavour {flavour.name} has multiplicity {flavour.multiplicity} and the power {power}, which makes "
            f"{copies} copies with cstar = {lattice.cstar}; that must be a whole number"
        )
    return int(copies)


def unknown_weights(ensemble: Ensemble) -> str | None:
    """What to tell the user if a QCDml document has called for a reweighting, and not said for which flavours."""
    if not (further := ensemble.simulation.further).needs_reweighting:
        return None
    flavours = ensemble.simulated.flavours
    cause = (
        "the ensemble needs reweighting, but its QCDml document has no parameters for it that cstardb can use"
    )
    remedy = (
        "Bring in the weights with `cstardb import table` or the factors with `cstardb import run`, or give "
        "`cstardb ensemble amend` a `rational` for each flavour that had one"
    )
    if not any(flavour.terms for flavour in flavours):
        return f"{cause}. {remedy}"
    # An imported run lists the twisted masses of each flavour, and so shows which flavours need no factor.
    if bare := [x.name for x in flavours if not x.terms and not further.sea(x.position).is_stated]:
        return (
            f"{cause}, and the simulation may have had a twisted mass or an approximation for {', '.join(bare)}. "
            f"{remedy}, and `twisted_masses = []` for each that had neither"
        )
    return None


def new_rational(definition: RationalDefinition) -> Rational:
    if given := definition.given:
        amplitude, nu, mu, delta = *given, largest_error(definition, given)
    else:
        amplitude, nu, mu, delta = best_approximation(definition.power, definition.degree, *definition.range)
    return Rational(
        power_numerator=definition.power.numerator,
        power_denominator=definition.power.denominator,
        degree=definition.degree,
        range_min=definition.range[0],
        range_max=definition.range[1],
        is_given=given is not None,
        coefficients={"A": amplitude, "nu": list(nu), "mu": list(mu)},
        delta=delta,
    )


def simulation_columns(definition: EnsembleDefinition) -> dict[str, object]:
    lattice = definition.lattice
    columns: dict[str, object] = {f"size_{mu}": extent for mu, extent in enumerate(lattice.size)}
    for group, action in (("su3", definition.su3), ("u1", definition.u1)):
        if action:
            columns |= {f"{group}_{key}": value for key, value in msgspec.structs.asdict(action).items()}
    return columns | {"cstar": lattice.cstar, "time_boundary": lattice.time_boundary}


def _new_flavour(
    session: Session, definition: FlavourDefinition, position: int, terms: Sequence[str]
) -> Flavour:
    names = dict.fromkeys(["rat", *terms] if definition.rational else terms)
    return Flavour(
        name=definition.name,
        position=position,
        multiplicity=definition.multiplicity,
        operator=find_operator(session, definition.dirac),
        kappa=definition.kappa,
        rational=new_rational(definition.rational) if definition.rational else None,
        terms=[WeightTerm(name=name, inherited=name != "rat") for name in names],
    )
