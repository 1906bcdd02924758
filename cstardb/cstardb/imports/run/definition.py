"""Makes sure that all runs simulated the ensemble's theory, and stores what they add to its definition."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
from msgspec import UNSET
from sqlalchemy.orm import Session

from cstardb.analysis.quark_roles import roles
from cstardb.edits.attributes import apply_steps
from cstardb.edits.unknown_cf import carry_over
from cstardb.ensembles.definition import add_parameters, definition_of, ensemble_named, store_ensemble
from cstardb.ensembles.file import FLAVOUR_NAME, EnsembleDefinition, FlavourDefinition
from cstardb.ensembles.rationals import new_rational, rational_columns
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.parameters import agree
from cstardb.imports.openqcd.physics import Physics
from cstardb.imports.openqcd.quarks import Quark
from cstardb.imports.openqcd.sea import SeaDetails
from cstardb.imports.store import Store
from cstardb.storage import models
from cstardb.storage.changes import Slot, Step


def find_simulated(session: Session, name: str) -> models.Ensemble | None:
    ensemble = ensemble_named(session, name)
    if ensemble and ensemble.parent:
        raise CstardbError(
            f"{name} is a target; import the run into {ensemble.parent.name}, whose data it shares"
        )
    return ensemble


def common_definition(
    name: str,
    runs: Sequence[Physics],
    known: EnsembleDefinition | None,
    flavours: Sequence[str],
    journal: Journal,
) -> EnsembleDefinition:
    """With the names and the order of the catalogue's flavours, if it has the ensemble."""
    first = runs[0]
    definition = first.definition(name, _names(first, flavours))
    if known:
        definition = _arranged(first, known)
        require_same(known, f"the ensemble {name}", definition, f"the run {first.gauge.name}")
        if flavours and sorted(
            zip(flavours, map(_identity, first.definition(name, flavours).flavours), strict=True)
        ) != sorted((f.name, _identity(f)) for f in definition.flavours):
            raise CstardbError(
                f"the flavours of {name} are {_listed(known.flavours)}; --flavours cannot rename them, "
                "but `cstardb flavour rename` can"
            )
    for other in runs[1:]:
        require_same(
            definition,
            f"the run {first.gauge.name}",
            _arranged(other, definition),
            f"the run {other.gauge.name}",
        )
    for flavour in () if known else definition.flavours:
        if flavour.rational and not flavour.rational.given and flavour.rational.power != -0.5:
            journal.warn(
                f"no input file has the coefficients of the rational approximation of {flavour.name}, "
                "so jobs take the optimal ones, which may differ slightly from those simulated"
            )
    return definition


def require_same(
    first: EnsembleDefinition, first_name: str, second: EnsembleDefinition, second_name: str
) -> None:
    ours, theirs = _facts(first), _facts(second)
    for what, value in ours.items():
        if what in theirs and not agree(value, theirs[what]):
            raise CstardbError(
                f"{what} is {_shown(value)} in {first_name}, but {_shown(theirs[what])} in {second_name}, so they "
                "are not one ensemble; --replica chooses the runs that belong to it"
            )


def store_definition(store: Store, definition: EnsembleDefinition, names_are_given: bool) -> models.Ensemble:
    """A term of the weight exists from the start, so that a factor that was never measured is missed."""
    ensemble = find_simulated(store.session, definition.name)
    store.count("ensembles", ensemble is None, 1)
    if ensemble is None:
        ensemble = store_ensemble(store.session, definition, store.activity_id)
        if ensemble.flavours and not names_are_given:
            served = ", ".join(
                f"{flavour.name} as {quark}" for quark, flavour in roles(ensemble.flavours).items()
            )
            store.journal.warn(
                f"the flavours are not named, so mesons take {served}; "
                "--flavours names them on the first import, and `cstardb flavour rename` later"
            )
    require_same(definition_of(ensemble), f"the ensemble {ensemble.name}", definition, "the run")
    known = ensemble.simulation.further
    if new := {name: numbers for name, numbers in definition.further.items() if name not in known}:
        add_parameters(ensemble.simulation, new, store.activity_id)
        store.count("parameters", len(new), len(new))
    for flavour, stated in zip(ensemble.flavours, definition.flavours, strict=True):
        details = SeaDetails.of(definition.further, flavour.position)
        if flavour.operator.cf is None and stated.dirac.cF is not UNSET:
            _fill_in_cf(store, flavour, stated.dirac.cF)
        if stated.rational and flavour.rational is None:
            flavour.rational = new_rational(stated.rational)
            store.log(Step(Slot("flavour", flavour.id, "rational"), None, rational_columns(flavour.rational)))
        needed = {
            "RWTM": details.twists,
            "RWRTM": details.twisted_rational,
            "rat": details.twisted_rational or stated.rational,
        }
        for name in filter(needed.get, needed):
            term_of(store, flavour, name)
    return ensemble


def _fill_in_cf(store: Store, flavour: models.Flavour, cF: float) -> None:
    old = msgspec.to_builtins(flavour.operator.parameters)
    apply_steps(
        store.session,
        store.activity_id,
        [Step(Slot("flavour", flavour.id, "operator"), old, old | {"cF": cF})],
    )
    carry_over(store.session, flavour.id, store.activity_id)


def term_of(store: Store, flavour: models.Flavour, name: str) -> models.WeightTerm:
    if name not in (term.name for term in flavour.terms):
        apply_steps(
            store.session, store.activity_id, [Step(Slot("flavour", flavour.id, "term", name), None, True)]
        )
    return next(term for term in flavour.terms if term.name == name)


def _names(physics: Physics, given: Sequence[str]) -> list[str]:
    default = [f"f{position}" for position in range(len(physics.sea))]
    if given and (len(given) != len(default) or len(set(given)) != len(given)):
        found = "; ".join(f"{sea.multiplicity} × {sea.quark}" for sea in physics.sea)
        raise CstardbError(
            f"--flavours must give {len(default)} different names, one for each flavour of {physics.gauge.name}: "
            f"{found or 'it has none'}"
        )
    return [FLAVOUR_NAME.check("a flavour's name", name) for name in given] or default


def _arranged(physics: Physics, like: EnsembleDefinition) -> EnsembleDefinition:
    """Runs and ensemble files need not list their quarks in the same order."""
    if len(physics.sea) != len(like.flavours):
        return physics.definition(like.name, _names(physics, ()))
    rest, order = list(physics.sea), []
    for flavour in like.flavours:
        quark = _quark(like, flavour)
        order.append(
            next((x for x in rest if x.multiplicity == flavour.multiplicity and x.quark.matches(quark)), None)
        )
        if order[-1]:
            rest.remove(order[-1])
    arranged = replace(physics, sea=tuple(sea or rest.pop(0) for sea in order))
    return arranged.definition(like.name, [flavour.name for flavour in like.flavours])


def _quark(definition: EnsembleDefinition, flavour: FlavourDefinition) -> Quark:
    return Quark.as_used(definition.lattice, definition.groups, flavour.kappa, flavour.dirac)


def _facts(definition: EnsembleDefinition) -> dict[str, object]:
    """What is left out is not known, and contradicts nothing."""
    lattice, su3, u1 = definition.lattice, definition.su3, definition.u1
    facts: dict[str, object] = {"the lattice size": lattice.size, "cstar": lattice.cstar}
    facts |= {"the time boundary": lattice.time_boundary, "the gauge group": str(definition.groups)}
    facts |= {"beta": su3.beta, "c0 of SU(3)": su3.c0} if su3 else {}
    facts |= {"alpha": u1.alpha, "invqel": u1.invqel, "c0 of U(1)": u1.c0} if u1 else {}
    facts["the number of flavours"] = len(definition.flavours)
    for position, flavour in enumerate(definition.flavours):
        d, details, rational = (
            _quark(definition, flavour).dirac,
            SeaDetails.of(definition.further, position),
            flavour.rational,
        )
        own = {"kappa": flavour.kappa, "the multiplicity": flavour.multiplicity, "qhat": d.qhat}
        own_too = {"csw of SU(3)": d.csw_su3, "csw of U(1)": d.csw_u1, "theta": d.theta}
        own |= {} if d.cF is UNSET else {"cF": d.cF}
        facts |= {f"{what} of flavour {flavour.name}": value for what, value in (own | own_too).items()}
        if not details.twisted_rational and (rational or details.is_imported):
            outline = (str(rational.power), rational.degree, *rational.range) if rational else ()
            facts[f"the rational approximation (power, degree, range) of flavour {flavour.name}"] = outline
    return facts | dict(definition.further)


def _identity(flavour: FlavourDefinition) -> tuple[float, ...]:
    return flavour.kappa, flavour.dirac.qhat, flavour.multiplicity


def _listed(flavours: Sequence[FlavourDefinition]) -> str:
    return ", ".join(f"{flavour.name} (kappa {flavour.kappa})" for flavour in flavours)


def _shown(value: object) -> str:
    return (" ".join(map(str, value)) or "none") if isinstance(value, tuple) else str(value)
