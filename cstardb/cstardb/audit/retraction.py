"""Withdraws wrong results. They stay in the catalogue, with who withdrew them and why."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selection
from cstardb.errors import CstardbError
from cstardb.jobs.ingest import ACTIVE_STATES, find_job
from cstardb.records.results import Retraction
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_KINDS, record_activity
from cstardb.storage.models.views import ensemble_result
from cstardb.text.value_checks import COUNT, column_name

# Well below the limits of both databases on the number of parameters.
_IDS_PER_QUERY = 5000


def retract_job(session: Session, job_id: int, reason: str) -> Retraction:
    job = find_job(session, job_id)
    if job.state in ACTIVE_STATES:
        raise CstardbError(f"job {job_id} is still {job.state}; retract it when it has ended")
    result_ids = set(session.scalars(select(models.Result.id).filter_by(activity_id=job.activity_id)))
    if not result_ids:
        raise CstardbError(f"job {job_id} has stored no sign, factor or measurement")
    return _retract(session, result_ids, reason, {"job": job.id})


def retract_import(session: Session, import_id: int, reason: str) -> Retraction:
    activity = session.get(models.Activity, COUNT.check("the number of an import", import_id))
    if activity is None or activity.kind not in IMPORT_KINDS:
        raise CstardbError(f"there is no import {import_id}; the view v_imports lists them")
    result_ids = set(session.scalars(select(models.Result.id).filter_by(activity_id=activity.id)))
    if not result_ids:
        raise CstardbError(f"import {import_id} has stored no sign, factor or measurement")
    return _retract(session, result_ids, reason, {"import": activity.id})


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
    chosen = selection.apply(session, ensemble)
    if len({c.replica for c in chosen}) > 1 and not selection.replicas:
        raise CstardbError(
            f"several replicas of {ensemble.name} have such configurations; name them with --replica"
        )
    kind = column_name(kind) if kind and record == "measurement" else kind
    view, wanted = ensemble_result.c, {c.configuration_id for c in chosen}
    query = select(view.result_id, view.configuration_id, view.flavour, view.kind)
    result_ids = {
        row.result_id
        for row in session.execute(query.where(view.ensemble_id == ensemble.id, view.record == record))
        if row.configuration_id in wanted and flavour in (None, row.flavour) and kind in (None, row.kind)
    }
    if not result_ids:
        what = " ".join(filter(None, [record, kind, flavour and f"of {flavour}"]))
        raise CstardbError(f"{ensemble.name} has no {what} on the chosen configurations")
    parameters = {"ensemble": ensemble.name, "record": record, "flavour": flavour, "kind": kind}
    return _retract(session, result_ids, reason, parameters | selection.parameters)


def _retract(
    session: Session, result_ids: set[int], reason: str, parameters: dict[str, object]
) -> Retraction:
    if not reason.strip():
        raise CstardbError("a retraction needs a reason")
    affected, added = set(), result_ids
    while added:
        affected |= added
        added = _matching(session, models.Result.id, models.Result.builds_on_id, added) - affected
    affected -= _matching(session, models.Retraction.result_id, models.Retraction.result_id, affected)
    if affected:
        shared = {"activity_id": record_activity(session, "retract", parameters).id, "reason": reason.strip()}
        session.execute(
            insert(models.Retraction), [shared | {"result_id": result_id} for result_id in affected]
        )
    # Scans are retracted with their signs, but users do not count them.
    counted = affected - _matching(session, models.Scan.id, models.Scan.id, affected)
    stale = _matching(session, models.AnalysisResult.analysis_id, models.AnalysisResult.result_id, affected)
    return Retraction(len(counted), len(counted - result_ids), tuple(sorted(stale)))


def _matching(session: Session, wanted: Any, key: Any, ids: Iterable[int]) -> set[int]:
    found: set[int] = set()
    remaining = iter(ids)
    while batch := list(islice(remaining, _IDS_PER_QUERY)):
        found.update(session.scalars(select(wanted).where(key.in_(batch))))
    return found
