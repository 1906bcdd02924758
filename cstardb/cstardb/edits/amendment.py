"""`ensemble amend`: brings the parameters of an ensemble into line with a file."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import PHYSICS, family_ids, misfitting
from cstardb.edits.doubts import other_action
from cstardb.edits.edit import checked_reason, perform
from cstardb.edits.remarks import stated_in
from cstardb.edits.unknown_cf import fills_in_cf
from cstardb.ensembles.definition import (
    definition_of,
    ensemble_named,
    new_rational,
    rational_of,
    simulation_columns,
    unknown_weights,
)
from cstardb.ensembles.file import EnsembleFile
from cstardb.ensembles.selection import all_configurations
from cstardb.errors import CstardbError
from cstardb.physics import EnsembleDefinition, FlavourDefinition, Further
from cstardb.records.edits import Edit
from cstardb.storage import models
from cstardb.storage.changes import SIMULATION, Slot, Step, in_slot, logged
from cstardb.storage.editing import rational_columns, steps_to, with_variants
from cstardb.storage.models.views import current_imported_correlator, current_whole_weight

_START_AFRESH = "`cstardb ensemble remove` frees the name for a new ensemble"


def amend(session: Session, ensemble: models.Ensemble, file: EnsembleFile, reason: str) -> Edit:
    if ensemble.parent:
        raise CstardbError(
            f"{ensemble.name} is a target, which has no file; amend {ensemble.parent.name}, "
            "or remove the target and add it again"
        )
    given, path, sha256 = file
    _require_same_outline(session, ensemble, given, path)
    definition = given.completed_by(definition_of(ensemble))
    steps = steps_to(session, _values_in(session, ensemble, definition, path))
    if misfitting(session, steps):
        raise CstardbError(
            f"{path}: the configurations of {ensemble.name} were registered for another lattice, "
            f"so its size and boundaries cannot change; {_START_AFRESH}"
        )
    inputs = {str(path.resolve()): sha256}
    edit = perform(session, "ensemble amend", [ensemble.id], steps, checked_reason(reason), inputs=inputs)
    marks = Further(needs_reweighting=True).rows
    is_other_theory = any(
        x.slot.attribute in PHYSICS and x.slot.item not in marks and not fills_in_cf(x) for x in steps
    )
    consequences = _warnings(session, ensemble, steps) if is_other_theory else []
    doubts = _doubts_about_foreign(ensemble, given, path) if definition.is_foreign else ()
    return replace(edit, warnings=(*definition.warnings, *doubts, *consequences))


def _values_in(
    session: Session, ensemble: models.Ensemble, definition: EnsembleDefinition, path: Path
) -> dict[Slot, Any]:
    columns, stated = simulation_columns(definition), {x.name: x for x in definition.flavours}
    wanted: dict[Slot, Any] = {Slot("ensemble", ensemble.id, name): columns.get(name) for name in SIMULATION}
    wanted |= {Slot("ensemble", ensemble.id, "parameter", x): y for x, y in definition.further.rows.items()}
    for flavour in ensemble.flavours:
        wanted |= _of_flavour(session, flavour, stated[flavour.name], path)
        terms = definition.terms.get(flavour.name, ())
        wanted |= {Slot("flavour", flavour.id, "term", name): True for name in terms}
    return wanted | stated_in(definition, ensemble)


def _doubts_about_foreign(ensemble: models.Ensemble, given: EnsembleDefinition, path: Path) -> Iterator[str]:
    if given.name != ensemble.name:
        yield f"{path}: it names the ensemble {given.name!r}; check that this is {ensemble.name}"
    if given.further.needs_reweighting and (warning := unknown_weights(ensemble)):
        yield warning


def _require_same_outline(
    session: Session, ensemble: models.Ensemble, given: EnsembleDefinition, path: Path
) -> None:
    stored = definition_of(ensemble)
    order, given_order = ([flavour.name for flavour in x.flavours] for x in (stored, given))
    old, new = sorted(order), sorted(given_order)
    former_names = [x.step.old for x in logged(session, *in_slot(Slot("ensemble", ensemble.id, "name")))]
    # Another collaboration has its own name for the ensemble.
    is_named_otherwise = given.name != stored.name and not given.is_foreign
    if is_named_otherwise and (given.name not in former_names or ensemble_named(session, given.name)):
        cause = f"it describes {given.name!r}, not {stored.name!r}; `cstardb ensemble rename` changes a name"
    elif old != new:
        rename = "--flavours names them" if given.is_foreign else "`cstardb flavour rename` changes a name"
        way = rename if len(old) == len(new) else _START_AFRESH
        cause = f"it has the flavours [{', '.join(new)}], and {stored.name} has [{', '.join(old)}]; {way}"
    elif order != given_order and given.further.seas:
        cause = f"its parameters go by the order of the flavours, and {stored.name} has another order"
    elif (given.groups, given.lattice.time_boundary) != (stored.groups, stored.lattice.time_boundary):
        cause = f"the gauge group and the time boundary of an ensemble cannot change; {_START_AFRESH}"
    else:
        return
    raise CstardbError(f"{path}: {cause}")


def _of_flavour(
    session: Session, flavour: models.Flavour, given: FlavourDefinition, path: Path
) -> dict[Slot, Any]:
    """A target follows in all that it did not choose for itself."""
    family = with_variants(session, flavour.id)
    wanted: dict[Slot, Any] = {
        Slot("flavour", flavour.id, "multiplicity"): given.multiplicity,
        Slot("flavour", flavour.id, "operator"): msgspec.to_builtins(given.dirac),
        **{Slot("flavour", x.id, "kappa"): given.kappa for x in family if x.kappa == flavour.kappa},
    }
    before = rational_of(flavour) if flavour.rational else None
    if given.rational == before:
        return wanted
    if given.rational is None and len(family) > 1:
        raise CstardbError(f"{path}: it has no `rational` for {flavour.name}, which targets have reweighted")
    for relative in family:
        rational = given.rational
        if rational and relative is not flavour and (own := rational_of(relative)) != before:
            rational = own if own.power == rational.power else replace(own, power=rational.power, given=None)
        columns = rational_columns(new_rational(rational)) if rational else None
        wanted[Slot("flavour", relative.id, "rational")] = columns
    return wanted | {Slot("flavour", flavour.id, "term", "rat"): True if given.rational else None}


def _warnings(session: Session, ensemble: models.Ensemble, steps: list[Step]) -> list[str]:
    quarks = {x.slot.id for x in steps if x.slot.attribute in ("kappa", "operator") and not fills_in_cf(x)}
    warnings = [
        f"the signs and spectra of {flavour.name} were those of another quark, and no longer apply"
        for flavour in ensemble.flavours
        if flavour.id in quarks and all_configurations(session, ensemble)
    ]
    family = family_ids(ensemble)
    for what, view in (("weights", current_whole_weight), ("correlators", current_imported_correlator)):
        if session.scalar(select(view.c.id).where(view.c.ensemble_id.in_(family)).limit(1)):
            warnings.append(
                f"the imported {what} stay; retract them if they were made with the old parameters"
            )
    return [*warnings, *filter(None, [other_action(session, ensemble)])]
