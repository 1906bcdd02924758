"""`archive merge`: adds what the catalogue lacks, in one transaction."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from sqlalchemy import Connection, func, select
from sqlalchemy.orm import Session

from cstardb.archive import file, order
from cstardb.archive.alignment import align, follow_through, share_known_cf
from cstardb.archive.identity import Identities
from cstardb.archive.layout import RESULT, TABLES, is_result
from cstardb.archive.rows import finish_loading
from cstardb.archive.theories import SharedEnsembles
from cstardb.archive.transfer import Transfer
from cstardb.edits.after_merge import settle
from cstardb.edits.unknown_cf import carry_over, fills_in_cf
from cstardb.ensembles.configurations import ContradictionError
from cstardb.ensembles.twins import comparable, require_counted_once
from cstardb.errors import CstardbError
from cstardb.records.administration import Merge
from cstardb.storage.activities import MERGE, may_write_for_others, record_activity
from cstardb.storage.database import Database, logged_changes
from cstardb.storage.models.base import traits_of


def merge(
    database: Database,
    path: Path,
    repair: Callable[[Session, str, int], tuple[str, ...]],
    check: Callable[[Session, int], None],
    progress: Callable[[int, int], None] | None,
) -> Merge:
    """`repair` is given the archive's schema revision. It and `check` get the last activity before the merge."""
    with database.read() as session:
        if not may_write_for_others(session):
            raise CstardbError(
                f"only an administrator of {database.name} can merge an archive, since its rows keep "
                "their authors' names"
            )
    header = file.header_of(path)
    with file.unpacked(path, header) as archive, database.write() as session:
        last_activity = session.scalar(select(func.max(TABLES["activity"].c.id))) or 0
        earlier = comparable(session)
        with logged_changes(session):
            outcome = _merge(archive, session, path, header, progress or (lambda done, total: None))
        if outcome.added or outcome.updated:
            origin = {"ensembles": header.ensembles, "by": header.user, "at": header.created_at.isoformat()}
            inputs = {str(path.resolve()): file.sha256_of(path)}
            record_activity(session, MERGE, origin, inputs=inputs)
        session.expire_all()
        repairs = outcome.repairs + repair(session, header.schema, last_activity)
        if outcome.added:
            settle(session)
        try:
            require_counted_once(session, comparable(session) - earlier)
            check(session, last_activity)
        except ContradictionError as error:
            raise CstardbError(
                f"{path} conflicts with the catalogue, and nothing was merged: {error}"
            ) from None
        return replace(outcome, repairs=repairs)


def _merge(
    archive: Connection,
    session: Session,
    path: Path,
    header: file.Header,
    progress: Callable[[int, int], None],
) -> Merge:
    catalogue = session.connection()
    adopted = align(archive, session, path)
    with_new_cf = share_known_cf(archive, session)
    identities = Identities(archive, catalogue)
    shared = SharedEnsembles(archive, session, identities)
    transfer = Transfer(archive, catalogue, identities)
    for clash in identities.clashes:
        transfer.conflicts.add(
            TABLES["ensemble"], partial("each side has its own {}; rename one".format, clash)
        )
    done, total = 0, sum(archive.scalar(select(func.count()).select_from(t)) or 0 for t in TABLES.values())
    for table in TABLES.values():
        for rows in transfer.copy(table):
            progress(done := done + rows, total)
    for obstacle in () if transfer.conflicts else shared.obstacles:
        transfer.conflicts.add(TABLES["ensemble"], partial(str, obstacle))
    transfer.conflicts.refuse(path)
    if transfer.added["result"] or transfer.added["retraction"]:
        transfer.added["retraction"] += _retract_dependants(catalogue)
    contests = order.contests_in_catalogue_ids(identities)
    # New changes must follow those of both sides, and need the ids of the results as they came.
    order.restore_order(catalogue, [x for x in contests if x.table.name == "change"])
    contests = [x for x in contests if x.table.name != "change"]
    if adopted:
        finish_loading(catalogue, TABLES["change"])
        transfer.added["retraction"] += follow_through(session, adopted, identities)
        transfer.updated.update(x.step.slot.record for x in adopted if x.by_catalogue)
    order.find_opposite_signs(catalogue, contests, transfer.conflicts)
    transfer.conflicts.refuse(path)
    order.restore_order(catalogue, contests)
    for name in +transfer.added:
        finish_loading(catalogue, TABLES[name])
    for flavour_id in {*with_new_cf, *(x.step.slot.id for x in adopted if fills_in_cf(x.step))}:
        carry_over(session, flavour_id, None)
    transfer.updated += Counter(flavour=sum(with_new_cf.values()))
    twice = sum(
        is_result(table)
        and not traits_of(table).is_evidence
        and not {e.id for e in ours} <= {e.id for e in theirs}
        for table, ours, theirs in contests
    )
    updated = transfer.updated + identities.updated
    return Merge(
        header.ensembles, dict(+transfer.added), dict(updated), twice, tuple(shared.retract_wrong_jobs())
    )


def _retract_dependants(catalogue: Connection) -> int:
    """What one side built on a result that the other retracted is retracted with it, as in one catalogue."""
    retraction = TABLES["retraction"]
    own = retraction.alias()
    dependants = (
        select(RESULT.c.id, retraction.c.activity_id, retraction.c.reason)
        .join_from(retraction, RESULT, RESULT.c.builds_on_id == retraction.c.result_id)
        .where(~select(own).where(own.c.result_id == RESULT.c.id).exists())
    )
    statement = retraction.insert().from_select(["result_id", "activity_id", "reason"], dependants)
    total = 0
    while added := len(catalogue.execute(statement.returning(retraction.c.result_id)).all()):
        total += added
    return total
