"""The one transaction of an import, and the rule for results that the catalogue may already have."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from operator import eq
from typing import Any, Literal, NamedTuple

from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import find_ensemble
from cstardb.ensembles.plausibility import arrivals, likely_mistakes, require_counted_once
from cstardb.ensembles.registration import Mention, Registrar, StoredReplica, note_supply
from cstardb.ensembles.standing.supplies import RELIED_ON, SUPPLIED, Supply, is_of_undone
from cstardb.errors import CstardbError
from cstardb.imports.journal import Journal
from cstardb.storage import bulk_rows, models
from cstardb.storage.activities import record_activity, standing_undos
from cstardb.storage.changes import Slot
from cstardb.storage.database import Database
from cstardb.storage.editing import apply_steps, steps_to


class Incoming(NamedTuple):
    key: tuple[Any, ...]
    value: Any
    """What is compared with earlier rows of the same key."""
    rest: tuple[Any, ...]
    """The columns after those of the key."""
    place: str
    what: str
    """With `place`, it names the row in a refusal."""
    path: str | None = None
    """The file, for kinds that can be measured twice."""


class Earlier(NamedTuple):
    value: Any
    is_retracted: bool
    is_computed: bool
    activity_id: int
    id: int


@dataclass(frozen=True)
class Kind:
    """A table of results. Its columns are listed with blanks between them."""

    noun: str
    model: Any
    key: str
    rest: str
    computed: Literal["superseded", "kept", "compared"]
    """What becomes of a row that a job made."""
    same: Callable[[Any, Any], bool] = eq
    repeats: Callable[[Any, Any], bool] = lambda _first, _second: False
    """Whether two values that are not the same can be two honest measurements of one thing."""
    quality: Callable[[Any], float] = lambda _value: 0
    """Of such measurements the best is current, and of equally good ones the first."""
    advice: str = ""
    """A sentence that ends the refusal of a row that differs from another."""


class Store:
    task_id: int | None = None

    def __init__(
        self, session: Session, journal: Journal, kind: str, parameters: Mapping[str, Any], again: bool
    ) -> None:
        self.session, self.journal, self._again = session, journal, again
        self._kind, self._parameters = kind, parameters
        self.supply = Supply()
        self.is_a_copy = False
        """Whether what is read was exported from a catalogue, so that it is no further source of its rows."""
        self._was_forced = cache(lambda key: session.get_one(models.Activity, key).parameters.get("again"))
        self._files_read: dict[int, dict[str, str]] = {}

    @cached_property
    def activity_id(self) -> int:
        """Recorded with the first change, so an import that is merely repeated leaves no trace."""
        return record_activity(self.session, self._kind, self._parameters).id

    @property
    def recorded_id(self) -> int | None:
        return vars(self).get("activity_id")

    def earlier(
        self,
        kind: Kind,
        value: Any,
        *conditions: ColumnElement[bool],
        points: Mapping[int, Any] | None = None,
    ) -> dict[tuple[Hashable, ...], list[Earlier]]:
        """By key, the oldest first. With `points`, the value is looked up there."""
        model, result = kind.model, models.Result
        query = select(
            value,
            models.Retraction.result_id,
            result.task_id,
            result.activity_id,
            result.id,
            *(getattr(model, x) for x in kind.key.split()),
        )
        query = query.select_from(model).join(result, result.id == model.id)
        query = query.outerjoin(models.Retraction, models.Retraction.result_id == model.id)
        query = query.where(models.Retraction.result_id.is_(None) | ~is_of_undone(self.session))
        found = defaultdict(list)
        for own, retraction, task, activity_id, result_id, *key in self.session.execute(
            query.where(*conditions).order_by(model.id)
        ):
            found[tuple(key)].append(
                Earlier(
                    points[own] if points else own,
                    retraction is not None,
                    task is not None,
                    activity_id,
                    result_id,
                )
            )
        return found

    def add(
        self, kind: Kind, rows: Iterable[Incoming], earlier: Mapping[tuple[Hashable, ...], Sequence[Earlier]]
    ) -> list[tuple[int, Incoming]]:
        """Stores those that are new, and gives them with their ids."""
        offered: dict[tuple[Hashable, ...], list[Incoming]] = defaultdict(list)
        for row in rows:
            offered[row.key].append(row)
        best = {key: self._best(kind, own) for key, own in offered.items()}
        new = []
        for key, row in best.items():
            if key not in earlier or self._is_new(kind, row, offered[key], earlier[key]):
                new.append(row)
            else:
                self._note_supply(kind, row, earlier[key])
        self.count(kind.noun, len(new), len(best))
        if not new:
            return []
        values = [(*row.key, *row.rest) for row in new]
        ids = bulk_rows.insert_results(
            self.session, kind.model, f"{kind.key} {kind.rest}", values, self.activity_id, self.task_id
        )
        return list(zip(ids, new, strict=True))

    def register(
        self, simulation: models.Simulation, name: str, mentions: Mapping[int, Mention]
    ) -> StoredReplica:
        registrar = Registrar(self.session, simulation, name, lambda: self.activity_id)
        notice = registrar.removals.notice(mentions)
        replica = registrar.register(mentions)
        note_supply(self.supply, replica.id, mentions)
        self.journal.added.update(registrar.added)
        self.journal.known.update(registrar.known)
        if (present := self.session.get_one(models.Replica, replica.id).name) != name:
            self.journal.warn(f"the replica {name} has been renamed, so its rows join {present}")
        self.journal.warnings += registrar.warnings + notice
        return replica

    def change(self, wanted: Mapping[Slot, Any]) -> None:
        """Gives stored rows these values, so that undoing the import takes them back."""
        if steps := steps_to(self.session, wanted):
            apply_steps(self.session, self.activity_id, steps)

    def count(self, noun: str, added: int, offered: int) -> None:
        self.journal.added[noun] += added
        self.journal.known[noun] += offered - added

    def finish(self) -> None:
        """An import that adds nothing is recorded if it is a further source of rows, and no mere repeat."""
        if self.recorded_id is None and (self.is_a_copy or not self._has_new_files()):
            return
        self.supply.log(self.session, self.activity_id)
        files = ((self.activity_id, *file) for file in self.journal.checksums.items())
        bulk_rows.insert_rows(self.session, models.InputFile, "activity_id path sha256", files)

    def _has_new_files(self) -> bool:
        """Whether no standing import into this ensemble has read all of them."""
        entry, file, link = models.Activity, models.InputFile, models.EnsembleActivity
        ensemble = find_ensemble(self.session, self._parameters["ensemble"])
        own = select(link.activity_id).filter_by(ensemble_id=ensemble.id)
        query = select(entry.id, file.sha256).join(file).where(entry.kind == self._kind, entry.id.in_(own))
        read = defaultdict(set)
        for key, sha256 in self.session.execute(query.where(entry.uuid.not_in(standing_undos(self.session)))):
            read[key].add(sha256)
        return not any(own.issuperset(self.journal.checksums.values()) for own in read.values())

    def _note_supply(self, kind: Kind, row: Incoming, earlier: Sequence[Earlier]) -> None:
        """Of a row that is not stored, because an earlier one is the same or better."""
        equal = [x for x in earlier if kind.same(x.value, row.value)]
        own = max(equal or earlier, key=lambda x: (not x.is_retracted, x.id))
        if equal:
            self.supply.results[SUPPLIED].add(own.id)
        # Without a row that --again has put over others, this one would have met those.
        if not equal or (len(earlier) > 1 and not self._again and self._was_forced(own.activity_id)):
            self.supply.results[RELIED_ON].add(own.id)

    def _best(self, kind: Kind, rows: Sequence[Incoming]) -> Incoming:
        first = rows[0]
        for row in rows[1:]:
            if not kind.same(first.value, row.value):
                if not kind.repeats(first.value, row.value):
                    raise CstardbError(
                        f"{row.place}: {row.what} differs from {first.what} in {first.place}{kind.advice}"
                    )
                self._note_repeats(kind)
        return max(rows, key=lambda row: kind.quality(row.value))

    def _note_repeats(self, kind: Kind) -> None:
        self.journal.warn(
            f"some of the {kind.noun} were measured twice, and only one measurement of each is current; "
            "to choose, import with --again and --exclude the other"
        )

    def _was_rewritten(self, row: Incoming, earlier: Earlier) -> bool:
        """Whether the import that stored the earlier value read the same file, and with other contents."""
        if earlier.activity_id not in self._files_read:
            query = select(models.InputFile.path, models.InputFile.sha256).filter_by(
                activity_id=earlier.activity_id
            )
            self._files_read[earlier.activity_id] = dict(self.session.execute(query).all())
        checksum = self._files_read[earlier.activity_id].get(row.path or "")
        return checksum not in (None, self.journal.checksums.get(row.path or ""))

    def _is_new(
        self, kind: Kind, row: Incoming, offered: Sequence[Incoming], earlier: Sequence[Earlier]
    ) -> bool:
        standing = [x for x in earlier if not x.is_retracted]
        if self._again:
            return not (standing and kind.same(standing[-1].value, row.value))
        if equal := [x for x in earlier if kind.same(x.value, row.value)]:
            if all(x.is_retracted for x in equal):
                self.journal.warn(
                    f"some of the {kind.noun} were retracted, and stay so; --again brings them back"
                )
            return False
        if kind.computed == "kept" and any(x.is_computed for x in standing):
            return False
        if rivals := [x for x in standing if not x.is_computed or kind.computed == "compared"]:
            rival = rivals[-1]
            is_still_there = any(kind.same(rival.value, x.value) for x in offered)
            if kind.repeats(rival.value, row.value) and (
                is_still_there or not self._was_rewritten(row, rival)
            ):
                self._note_repeats(kind)
                return kind.quality(row.value) > kind.quality(rival.value)
            numbers = (
                f" ({row.value!r} against {rival.value!r})" if isinstance(row.value, int | float) else ""
            )
            raise CstardbError(
                f"{row.place}: {row.what} differs from the one {'computed' if rival.is_computed else 'imported'} "
                f"before{numbers}; nothing was stored. --again makes the new values the current ones{kind.advice}"
            )
        return True


class TaskStore(Store):
    """For the files that a task of a job has left. What it has confirmed is stored too, so that it can be retracted."""

    def __init__(self, session: Session, job: models.Job, task: models.Task, again: bool) -> None:
        super().__init__(session, Journal(), job.kind, {}, again)
        self.activity_id, self.task_id = job.activity_id, task.id

    def _is_new(
        self, kind: Kind, row: Incoming, offered: Sequence[Incoming], earlier: Sequence[Earlier]
    ) -> bool:
        standing = [x for x in earlier if not x.is_retracted]
        if self._again or not standing or kind.same(standing[-1].value, row.value):
            return True
        return super()._is_new(kind, row, offered, standing)


class _RollBack(Exception):
    pass


@contextmanager
def importing(
    database: Database, journal: Journal, kind: str, parameters: Mapping[str, Any], again: bool, dry_run: bool
) -> Iterator[Store]:
    """A dry run does everything, and then takes it back."""
    with suppress(_RollBack), database.write() as session:
        store = Store(session, journal, kind, parameters, again)
        yield store
        store.finish()
        if store.recorded_id is not None:
            require_counted_once(
                session, session.scalars(arrivals(store.activity_id, "field", "trajectory")).all()
            )
            journal.warnings += likely_mistakes(session, store.activity_id, is_stored=not dry_run)
        if dry_run:
            raise _RollBack
