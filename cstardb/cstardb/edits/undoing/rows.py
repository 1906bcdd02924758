"""The steps that bring results, configurations and replicas to what the standing entries make of them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from sqlalchemy import select

from cstardb.edits.dependants import with_descendants
from cstardb.ensembles.standing.entries import Fate, Standing
from cstardb.ensembles.standing.supplies import suppliers_of_results
from cstardb.storage.activities import RETRACT, UNDO, WITHDRAWS
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import Slot, Step, logged
from cstardb.storage.editing import present_values
from cstardb.storage.models import Activity, Change, Result, Retraction

SETTLES = "settles"
"""The parameter of an edit that only applies the other entries, and has no say of its own."""


def fates_of_results(standing: Standing, result_ids: Iterable[int]) -> dict[int, Fate]:
    suppliers = suppliers_of_results(standing.session, result_ids)
    covers = _covers(standing, suppliers)
    return {key: standing.fate(tuple(own), tuple(covers[key]), True) for key, own in suppliers.items()}


def _covers(standing: Standing, result_ids: Iterable[int]) -> Mapping[int, Iterable[int]]:
    """Each edit that retracts a row logs that, even if the row is retracted already."""
    session, found = standing.session, defaultdict[int, dict[int, None]](dict)
    for ids in batches(result_ids):
        rows = select(Retraction.result_id, Retraction.activity_id).where(among(Retraction.result_id, ids))
        steps = select(Change.result_id, Change.activity_id).filter_by(attribute="retraction")
        for key, activity_id in session.execute(rows.union(steps.where(among(Change.result_id, ids)))):
            # The undo of a retraction still names the rows of one that was not logged.
            entry = standing.root(activity_id)
            is_cover = entry.id == activity_id or entry.kind == RETRACT
            if is_cover and entry.kind != UNDO and entry.parameters.keys().isdisjoint((WITHDRAWS, SETTLES)):
                found[key][entry.id] = None
    return found


def steps_of_results(standing: Standing, result_ids: set[int]) -> list[Step]:
    """Also of those that build on them, since a result is retracted with its base."""
    session, ids = standing.session, with_descendants(standing.session, result_ids)
    links = select(Result.id, Result.builds_on_id, Result.activity_id)
    rows = {x.id: x for own in batches(ids) for x in session.execute(links.where(among(Result.id, own)))}
    fates, bases = fates_of_results(standing, ids), {row.builds_on_id for row in rows.values()} - {None}
    now: dict[int, str | None] = {
        slot.id: reason
        for slot, reason in present_values(
            session, (Slot("result", x, "retraction") for x in ids | bases)
        ).items()
    }

    def due(key: int) -> str | None:
        while key in fates and fates[key].suppliers and rows[key].builds_on_id:
            key = rows[key].builds_on_id
        if key not in fates:
            return now[key]
        if cause := fates[key].cause:
            return reason_of(cause)
        is_edit = "changes" in standing.entry(rows[key].activity_id).parameters
        return None if fates[key].suppliers else f"its {'edit' if is_edit else 'import'} was undone"

    steps = (Step(Slot("result", key, "retraction"), now[key], due(key)) for key in sorted(ids))
    return [step for step in steps if step.old != step.new]


def reason_of(cause: Activity) -> str:
    reason = cause.parameters.get("reason")
    return str(reason if cause.kind == RETRACT else f"{cause.kind}: {reason}")


def results_in_log(standing: Standing, activity_ids: Iterable[int]) -> set[int]:
    """Those that these entries have made, retracted or restored."""
    ids = list(activity_ids)
    changes = logged(standing.session, Change.activity_id.in_(ids), Change.attribute == "retraction")
    made = select(Result.id).where(Result.activity_id.in_(ids))
    retracted = select(Retraction.result_id).where(Retraction.activity_id.in_(ids))
    return {*standing.session.scalars(made.union(retracted)), *(x.step.slot.id for x in changes)}


def fates_in_replica(standing: Standing, replica_id: int) -> dict[Slot, Fate]:
    """Of the replica and of its configurations, by their slots `removed`."""
    own = standing.of_configurations(replica_id)
    fates = {Slot("configuration", key, "removed"): fate for key, fate in own.items()}
    return {Slot("replica", replica_id, "removed"): standing.of_replica(replica_id, own.values())} | fates


def steps_of_removals(standing: Standing, fates: Mapping[Slot, Fate]) -> list[Step]:
    now = present_values(standing.session, fates)
    steps = (Step(slot, now[slot], not fate.suppliers) for slot, fate in fates.items())
    return [step for step in steps if step.old != step.new]
