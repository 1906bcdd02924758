"""Targets: an ensemble reweighted to other masses or other rational approximations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import (
    add_new,
    ensemble_named,
    independent_copies,
    new_rational,
    rational_of,
)
from cstardb.errors import CstardbError
from cstardb.physics import DEGREE, KAPPA, RANGE
from cstardb.storage.activities import record_activity
from cstardb.storage.models import Ensemble, Flavour, WeightTerm
from cstardb.text.value_checks import NAME


@dataclass(frozen=True)
class Changes:
    """Each by the name of a flavour."""

    kappa: Mapping[str, float]
    degree: Mapping[str, int]
    range: Mapping[str, Sequence[float]]

    @property
    def names(self) -> list[str]:
        return list({**self.kappa, **self.degree, **self.range})


def add_target(session: Session, base: Ensemble, name: str, changes: Changes) -> None:
    """`base` may itself be a target. The factors always lead from the simulated masses."""
    NAME.check("the name of a target", name)
    known = [flavour.name for flavour in base.flavours]
    if not changes.names:
        raise CstardbError("a target must change something: give --kappa, --degree or --range")
    if unknown := [flavour for flavour in changes.names if flavour not in known]:
        raise CstardbError(f"{base.name} has no flavour {unknown[0]!r}; it has {', '.join(known) or 'none'}")
    flavours = [_changed(session, base, f, changes) if f.name in changes.names else f for f in base.flavours]
    if existing := ensemble_named(session, name):
        if existing.parent is not base.simulated or existing.flavours != flavours:
            what = "a target with other parameters" if existing.parent else "an ensemble"
            raise CstardbError(f"{name!r} is already the name of {what}")
        return
    parameters = {"base": base.name, "kappa": {f.name: f.kappa for f in flavours if f.name in changes.names}}
    activity = record_activity(session, "target add", parameters)
    add_new(
        session,
        Ensemble(
            name=name,
            simulation=base.simulation,
            parent=base.simulated,
            flavours=flavours,
            activity_id=activity.id,
        ),
    )


def _changed(session: Session, base: Ensemble, flavour: Flavour, changes: Changes) -> Flavour:
    name, simulated = flavour.name, flavour.simulated or flavour
    independent_copies(flavour, base.simulation.lattice)
    kappa = KAPPA.check(f"kappa of {name}", changes.kappa.get(name, flavour.kappa))
    rational = rational_of(flavour)
    degree = DEGREE.check(f"the degree of {name}", changes.degree.get(name, rational.degree))
    low, high = RANGE.check(f"the range of {name}", changes.range.get(name, rational.range))
    if (degree, (low, high)) != (rational.degree, rational.range):
        rational = replace(rational, degree=degree, range=(low, high), given=None)
    # Targets share equal flavours, and with them the factors that have been computed.
    relatives = [simulated, *session.scalars(select(Flavour).filter_by(simulated_id=simulated.id))]
    alike = [relative for relative in relatives if rational_of(relative) == rational]
    if same := [relative for relative in alike if relative.kappa == kappa]:
        return same[0]
    variant = Flavour(
        simulated=simulated,
        name=name,
        position=flavour.position,
        multiplicity=flavour.multiplicity,
        operator=flavour.operator,
        kappa=kappa,
        rational=alike[0].rational if alike else new_rational(rational),
        terms=[WeightTerm(name=term, inherited=False) for term in ("eo", "mass", "rat")],
    )
    session.add(variant)
    return variant
