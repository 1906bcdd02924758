"""Withdraws wrong results. They stay in the catalogue, with who withdrew them and why."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.dependants import covering, unretracted
from cstardb.edits.edit import checked_reason, perform
from cstardb.edits.undoing.rows import steps_of_results
from cstardb.ensembles.selection import Selection
from cstardb.ensembles.standing.fates import Standing, planned
from cstardb.ensembles.standing.supplies import marked_results, results_made_by
from cstardb.errors import CstardbError
from cstardb.records.results import Retraction
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_KINDS, RETRACT, WITHDRAWS, ensembles_of
from cstardb.storage.bulk_rows import values_among
from cstardb.storage.models.provenance import ACTIVE_STATES
from cstardb.storage.models.views import ensemble_result
from cstardb.text.value_checks import COUNT, column_name


def retract_job(session: Session, job: models.Job, reason: str) -> Retraction:
    if job.state in ACTIVE_STATES:
        raise CstardbError(f"job {job.id} is still {job.state}; retract it when it has ended")
    if not (result_ids := results_made_by(session, job.activity_id)):
        raise CstardbError(f"job {job.id} has stored no sign, factor or measurement")
    return _retract(session, result_ids, reason, {"job": job.id}, [job.ensemble_id])


def retract_import(session: Session, import_id: int, reason: str) -> Retraction:
    """Rows that another import has supplied too stay."""
    activity = session.get(models.Activity, COUNT.check("the number of an import", import_id))
    if activity is None or activity.kind not in IMPORT_KINDS:
        raise CstardbError(f"there is no import {import_id}; the view v_imports lists them")
    if not (result_ids := results_made_by(session, activity.id) | marked_results(session, activity.id)):
        raise CstardbError(f"import {import_id} has stored no sign, factor or measurement")
    parameters: dict[str, object] = {"import": activity.id, WITHDRAWS: activity.uuid}
    return _retract(session, result_ids, reason, parameters, ensembles_of(session, activity.id))


def retract_rows(
    session: Session,
    ensemble: models.Ensemble,
    record: str,
    selection: Selection,
    flavour: str | None,
    kind: str | None,
    reason: str,
) -> Retraction:
    """Superseded rows go too. Otherwise they would become current, and the work would count as done."""
    if selection.numbers is None:
        raise CstardbError("name the configurations whose rows are to be retracted")
    kind = column_name(kind) if kind and record == "measurement" else kind
    result_ids = chosen_rows(session, ensemble, record, selection, flavour, kind)
    if not result_ids:
        what = " ".join(filter(None, [record, kind, flavour and f"of {flavour}"]))
        raise CstardbError(f"{ensemble.name} has no {what} on the chosen configurations")
    parameters = {"ensemble": ensemble.name, "record": record, "flavour": flavour, "kind": kind}
    return _retract(session, result_ids, reason, parameters | selection.parameters, [ensemble.id])


def chosen_rows(
    session: Session,
    ensemble: models.Ensemble,
    record: str,
    selection: Selection,
    flavour: str | None,
    kind: str | None,
) -> set[int]:
    chosen = selection.of_one_replica(session, ensemble)
    view, wanted = ensemble_result.c, {c.configuration_id for c in chosen}
    query = select(view.result_id, view.configuration_id, view.flavour, view.kind)
    return {
        row.result_id
        for row in session.execute(query.where(view.ensemble_id == ensemble.id, view.record == record))
        if row.configuration_id in wanted and flavour in (None, row.flavour) and kind in (None, row.kind)
    }


def _retract(
    session: Session, result_ids: set[int], reason: str, parameters: dict[str, object], about: list[int]
) -> Retraction:
    reason = checked_reason(reason)
    if WITHDRAWS in parameters:
        after = Standing(session, planned(RETRACT, parameters | {"reason": reason}))
        steps = [step for step in steps_of_results(after, result_ids) if step.old is None]
    else:
        steps = covering(session, result_ids, reason)
    perform(session, RETRACT, about, steps, reason, parameters)
    affected = {step.slot.id for step in steps if step.old is None}
    counted, used = set(affected), models.AnalysisResult
    for model in (x for x in models.RESULTS if x.traits.is_evidence):
        counted -= values_among(session, select(model.id), model.id, affected)
    stale = values_among(session, select(used.analysis_id), used.result_id, affected)
    kept = unretracted(session, result_ids)
    return Retraction(len(counted), len(counted - result_ids), tuple(sorted(stale)), len(kept))
