"""Makes sure that all runs simulated the ensemble's theory, and stores what they add to its definition."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import msgspec
from msgspec import UNSET
from sqlalchemy.orm import Session

from cstardb.analysis.quark_roles import roles
from cstardb.edits.dependants import retract_wrong_jobs
from cstardb.edits.unknown_cf import carry_over
from cstardb.ensembles.comparison import Quark, Side, obstacles_to_pooling
from cstardb.ensembles.definition import (
    add_parameters,
    definition_of,
    ensemble_named,
    new_rational,
    replica_named,
    replica_names,
    store_ensemble,
)
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.imports.openqcd.physics import Physics
from cstardb.imports.store import Store
from cstardb.physics import (
    EnsembleDefinition,
    FlavourDefinition,
    Further,
    RationalDefinition,
    listed,
)
from cstardb.storage import models
from cstardb.storage.changes import Slot
from cstardb.storage.editing import rational_columns
from cstardb.text.value_checks import FLAVOUR_NAME


def find_simulated(session: Session, name: str) -> models.Ensemble | None:
    ensemble = ensemble_named(session, name)
    if ensemble and ensemble.parent:
        raise CstardbError(
            f"{name} is a target; import the run into {ensemble.parent.name}, whose data it shares"
        )
    return ensemble


def stated_by(
    name: str,
    runs: Sequence[Physics],
    known: EnsembleDefinition | None,
    flavours: Sequence[str],
    harmless: Collection[str],
) -> Side:
    """What the runs simulated. The flavours have the catalogue's names and order, if it has the ensemble."""
    first = runs[0]
    definition = first.definition(name, _names(first, flavours))
    if known:
        given, definition = definition, _arranged(first, known)
        is_renamed = sorted(map(_identity, given.flavours)) != sorted(map(_identity, definition.flavours))
        if flavours and is_renamed and len(flavours) == len(known.flavours):
            raise CstardbError(
                f"the flavours of {name} are {_listed(known.flavours)}; --flavours cannot rename them, "
                "but `cstardb flavour rename` can"
            )
    definition = replace(definition, further=replace(definition.further, harmless=frozenset(harmless)))
    side = Side(f"the run {first.gauge.name}", definition, {first.gauge.name})
    for other in runs[1:]:
        _require_same(
            side, Side(f"the run {other.gauge.name}", _arranged(other, definition), {other.gauge.name})
        )
    return side._replace(replicas={run.gauge.name for run in runs})


def require_fit(session: Session, ensemble: models.Ensemble, runs: Side) -> bool:
    """Says whether the runs are all the replicas of the ensemble."""
    stored = set(replica_names(session, ensemble.simulation_id))
    # A replica may have been renamed since.
    names = {x.name if (x := replica_named(session, ensemble.simulation_id, n)) else n for n in runs.replicas}
    _require_same(
        Side(f"the ensemble {ensemble.name}", definition_of(ensemble), stored), runs._replace(replicas=names)
    )
    return stored <= names


def _require_same(first: Side, second: Side) -> None:
    for obstacle in obstacles_to_pooling(first, second):
        raise CstardbError(
            f"{obstacle}. Only runs of one theory are pooled: --replica chooses them, and --harmless names a "
            "section or key that changes nothing. If all replicas have a setting, import them together"
        )


def store_definition(
    store: Store, definition: EnsembleDefinition, runs: Side | None, names_are_given: bool
) -> models.Ensemble:
    """A term of the weight exists from the start, so that a factor that was never measured is missed."""
    ensemble = find_simulated(store.session, definition.name)
    store.count("ensembles", ensemble is None, 1)
    if ensemble is None:
        ensemble = store_ensemble(store.session, definition, store.activity_id)
        _warn_of_flavours(store.journal, ensemble, names_are_given)
    elif runs and require_fit(store.session, ensemble, runs) and ensemble.simulation.further.is_unchecked:
        marks = (Slot("ensemble", ensemble.id, "parameter", x) for x in Further(is_unchecked=True).rows)
        store.change(dict.fromkeys(marks))
    known, rows = ensemble.simulation.further_rows, replace(definition.further, is_unchecked=False).rows
    if new := {name: numbers for name, numbers in rows.items() if name not in known}:
        add_parameters(ensemble.simulation, new, store.activity_id)
        store.count("parameters", len(new), len(new))
        store.journal.warnings += retract_wrong_jobs(store.session, ensemble, store.activity_id)
    for flavour, stated in zip(ensemble.flavours, definition.flavours, strict=True):
        if flavour.operator.cf is None and stated.dirac.cF is not UNSET:
            _fill_in_cf(store, flavour, stated.dirac.cF)
        if stated.rational and flavour.rational is None:
            fill_in_rational(store, flavour, stated.rational)
        terms = definition.further.sea(flavour.position).terms
        for name in (*terms, "rat") if stated.rational else terms:
            term_of(store, flavour, name)
    _warn_of_settings(store.journal, ensemble)
    return ensemble


def _warn_of_flavours(journal: Journal, ensemble: models.Ensemble, names_are_given: bool) -> None:
    for flavour in ensemble.flavours:
        if (rational := flavour.rational) and not rational.is_given and rational.power_denominator > 2:
            journal.warn(
                f"no input file has the coefficients of the rational approximation of {flavour.name}, "
                "so jobs take the optimal ones, which may differ slightly from those simulated"
            )
    if ensemble.flavours and not names_are_given:
        served = ", ".join(
            f"{flavour.name} as {quark}" for quark, flavour in roles(ensemble.flavours).items()
        )
        journal.warn(
            f"the flavours are not named, so mesons take {served}; "
            "--flavours names them on the first import, and `cstardb flavour rename` later"
        )


def _warn_of_settings(journal: Journal, ensemble: models.Ensemble) -> None:
    further = ensemble.simulation.further
    if settings := further.settings:
        stopped = "every job but `run flow`" if further.in_the_way("sign") else "`run generate`"
        journal.warn(
            f"{ensemble.name} was simulated with {listed(settings)}, which cstardb does not implement, so "
            f"{'every job' if further.in_the_way('flow') else stopped} refuses it; "
            "if a section or key changes nothing, import again and name it with --harmless"
        )


def fill_in_rational(store: Store, flavour: models.Flavour, rational: RationalDefinition) -> None:
    store.change({Slot("flavour", flavour.id, "rational"): rational_columns(new_rational(rational))})


def _fill_in_cf(store: Store, flavour: models.Flavour, cF: float) -> None:
    old = msgspec.to_builtins(flavour.operator.parameters)
    store.change({Slot("flavour", flavour.id, "operator"): old | {"cF": cF}})
    carry_over(store.session, flavour.id, store.activity_id)


def term_of(store: Store, flavour: models.Flavour, name: str) -> models.WeightTerm:
    if name not in (term.name for term in flavour.terms):
        store.change({Slot("flavour", flavour.id, "term", name): True})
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
        quark = Quark.as_used(like.lattice, like.groups, flavour.kappa, flavour.dirac)
        order.append(
            next((x for x in rest if x.multiplicity == flavour.multiplicity and x.quark.matches(quark)), None)
        )
        if order[-1]:
            rest.remove(order[-1])
    arranged = replace(physics, sea=tuple(sea or rest.pop(0) for sea in order))
    return arranged.definition(like.name, [flavour.name for flavour in like.flavours])


def _identity(flavour: FlavourDefinition) -> tuple[str, float, int, int]:
    return flavour.name, flavour.kappa, flavour.dirac.qhat, flavour.multiplicity


def _listed(flavours: Sequence[FlavourDefinition]) -> str:
    return ", ".join(f"{flavour.name} (kappa {flavour.kappa})" for flavour in flavours)
