"""`archive merge`: adds what the catalogue lacks, in one transaction."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sqlalchemy import Connection, func, select
from sqlalchemy.orm import Session

from cstardb.archive import file, order
from cstardb.archive.alignment import align, follow_through, share_known_cf
from cstardb.archive.conflicts import ConflictError
from cstardb.archive.identity import Contest, Identities
from cstardb.archive.layout import RESULT, TABLES, is_result
from cstardb.archive.rows import finish_loading
from cstardb.archive.transfer import Transfer
from cstardb.edits.after_merge import settle
from cstardb.edits.dependants import retract_wrong_jobs
from cstardb.edits.unknown_cf import carry_over, fills_in_cf
from cstardb.ensembles.comparison import Side, obstacles_to_pooling
from cstardb.ensembles.definition import definition_of, replicas_of
from cstardb.ensembles.plausibility import comparable, require_counted_once
from cstardb.ensembles.registration import ContradictionError
from cstardb.errors import CstardbError
from cstardb.physics import Further
from cstardb.records.administration import Merge
from cstardb.storage.activities import MERGE, may_write_for_others, record_activity
from cstardb.storage.database import Database, logged_changes
from cstardb.storage.models import Ensemble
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
    with _naming_conflicts(path), file.unpacked(path, header) as archive, database.write() as session:
        last_activity = session.scalar(select(func.max(TABLES["activity"].c.id))) or 0
        earlier = comparable(session)
        with logged_changes(session):
            outcome = _merge(archive, session, header, progress or (lambda done, total: None))
        if outcome.added or outcome.updated:
            origin = {"ensembles": header.ensembles, "by": header.user, "at": header.created_at.isoformat()}
            inputs = {str(path.resolve()): file.sha256_of(path)}
            record_activity(session, MERGE, origin, inputs=inputs)
        session.expire_all()
        repairs = outcome.repairs + repair(session, header.schema, last_activity)
        if outcome.added:
            settle(session)
        require_counted_once(session, comparable(session) - earlier)
        check(session, last_activity)
        return replace(outcome, repairs=repairs)


@contextmanager
def _naming_conflicts(path: Path) -> Iterator[None]:
    try:
        yield
    except (ConflictError, ContradictionError) as error:
        cause = str(error) if str(error).startswith("\n") else f" {error}"
        raise CstardbError(f"{path} conflicts with the catalogue, and nothing was merged:{cause}") from None


def _merge(
    archive: Connection, session: Session, header: file.Header, progress: Callable[[int, int], None]
) -> Merge:
    catalogue = session.connection()
    adopted = align(archive, session)
    with_new_cf = share_known_cf(archive, session)

    identities = Identities(archive, catalogue)
    shared = _SharedEnsembles(archive, session, identities)
    transfer = Transfer(archive, catalogue, identities)
    conflicts, added, updated = transfer.conflicts, transfer.added, transfer.updated
    conflicts.add_lines(f"each side has its own {name}; rename one" for name in identities.clashes)
    transfer.copy_all(progress)
    if not conflicts:
        conflicts.add_lines(shared.obstacles)
    conflicts.refuse()

    if added["result"] or added["retraction"]:
        added["retraction"] += _retract_dependants(catalogue)
    contests = order.contests_in_catalogue_ids(identities)
    # New changes must follow those of both sides, and need the ids of the results as they came.
    order.restore_order(catalogue, [x for x in contests if x.table.name == "change"])
    contests = [x for x in contests if x.table.name != "change"]
    if adopted:
        finish_loading(catalogue, TABLES["change"])
        added["retraction"] += follow_through(session, adopted, identities)
        updated.update(x.step.slot.record for x in adopted if x.by_catalogue)
    order.find_opposite_signs(catalogue, contests, conflicts)
    conflicts.refuse()
    order.restore_order(catalogue, contests)
    for name in +added:
        finish_loading(catalogue, TABLES[name])

    for flavour_id in {*with_new_cf, *(x.step.slot.id for x in adopted if fills_in_cf(x.step))}:
        carry_over(session, flavour_id, None)
    updated += identities.updated + Counter(flavour=sum(with_new_cf.values()))
    twice = sum(map(_was_computed_twice, contests))
    return Merge(header.ensembles, dict(+added), dict(updated), twice, tuple(shared.retract_wrong_jobs()))


def _was_computed_twice(contest: Contest) -> bool:
    table, ours, theirs = contest
    is_counted = is_result(table) and not traits_of(table).is_evidence
    return is_counted and not {x.id for x in ours} <= {x.id for x in theirs}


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


class _SharedEnsembles:
    """Two of one name are merged only if `import run` would pool their runs. It looks before anything is copied."""

    def __init__(self, archive: Connection, catalogue: Session, identities: Identities) -> None:
        self._catalogue, self._ids = catalogue, identities.ids
        self._with_other_physics: list[int] = []
        self.obstacles = list(self._compare(Session(archive)))

    def _compare(self, archive: Session) -> Iterator[str]:
        for theirs in archive.scalars(select(Ensemble).filter_by(parent_id=None)).all():
            if ours := self._catalogue.get(Ensemble, self._ids["ensemble"][theirs.id]):
                names = {x.id: x.name for x in self._catalogue.scalars(replicas_of(ours.simulation_id))}
                replicas = archive.scalars(replicas_of(theirs.simulation_id))
                their_names = {names.get(self._ids["replica"][x.id], x.name) for x in replicas}
                here = Side("the catalogue", definition_of(ours), set(names.values()))
                there = Side("the archive", definition_of(theirs), their_names)
                yield from (f"ensemble {ours.name}: {x}" for x in obstacles_to_pooling(here, there))
                if here.definition.further.unimplemented != there.definition.further.unimplemented:
                    self._with_other_physics.append(ours.id)

    def retract_wrong_jobs(self) -> list[str]:
        """Once the side that lacked a setting has gained it."""
        self._catalogue.expire_all()
        told = []
        for key in self._with_other_physics:
            ensemble = self._catalogue.get_one(Ensemble, key)
            rows = ensemble.simulation.parameters
            author = max(x.activity_id for x in rows if Further.of({x.name: tuple(x.numbers)}).unimplemented)
            told += [f"{ensemble.name}: {x}" for x in retract_wrong_jobs(self._catalogue, ensemble, author)]
        return told
