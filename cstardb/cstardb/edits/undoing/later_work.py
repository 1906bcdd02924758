"""Finds the later work that rests on what an undo would take back."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property
from typing import Any

from sqlalchemy import Select, Text, cast, func, select
from sqlalchemy.orm import aliased

from cstardb.edits.dependants import PHYSICS, changes_the_lattice, dependent_results, ensemble_of, matching
from cstardb.edits.undoing.plan import SUPPLYING, Reversal
from cstardb.edits.undoing.rows import fates_of_results
from cstardb.ensembles.selection import MAX_NUMBER, configurations_of, parse_numbers
from cstardb.ensembles.standing import supplies
from cstardb.storage import models
from cstardb.storage.activities import CONFIG_REMOVE, IMPORT_KINDS, RETRACT, UNDO
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import Slot, Step, in_slot, last_author, logged, net
from cstardb.storage.editing import HISTORIES, contents_of

_NAMED_WITHIN: dict[str, tuple[Any, tuple[str, ...], Any, str]] = {
    "ensemble": (models.Ensemble, ("name",), models.Ensemble, "parent_id"),
    "replica": (models.Replica, ("simulation_id", "name"), None, ""),
    "configuration": (models.Configuration, ("replica_id", "number"), models.Replica, "replica_id"),
}
"""For each record: its model, the columns that name it, and the model of its parent with the link to that."""
_ON_A_SELECTION = (RETRACT, CONFIG_REMOVE, "note add", "config forget")


class Obstacles:
    """Each method gives ids of activities."""

    def __init__(self, reversal: Reversal) -> None:
        self._session, self._activity, self._steps = reversal.session, reversal.activity, reversal.steps
        self._reversal, self._root, self._after = reversal, reversal.root, reversal.after
        self._later = select(models.Activity.id).where(models.Activity.created_at > self._activity.created_at)
        self._retracted, self._lifted = (set(self._ids("result", "retraction", x)) for x in (True, False))
        self._takes_a_supplier = self._root.kind in SUPPLYING and not reversal.is_redo

    def find(self) -> set[int]:
        finders = (
            self._on_results,
            self._on_parameters,
            self._on_configurations,
            self._on_ensembles,
            self._on_theory,
            self._on_runs,
            self._on_names,
            self._on_supplies,
            self._on_rivals,
            self._on_copies,
            self._on_absence,
        )
        found = {key for finder in finders for key in finder()} - {self._activity.id, self._root.id}
        return {key for key in found if key is not None} | self._reversal.conflicts

    def _ids(self, record: str, attribute: str, is_set: bool) -> list[int]:
        steps = (x for x in self._steps if (x.slot.record, x.slot.attribute) == (record, attribute))
        return [step.slot.id for step in steps if bool(step.new) == is_set]

    def _among(self, query: Select[Any], column: Any, ids: Iterable[int]) -> set[Any]:
        return {x for batch in batches(ids) for x in self._session.scalars(query.where(among(column, batch)))}

    def _makers(self, result_ids: set[int]) -> set[int]:
        """The suppliers of those that would still count."""
        retraction = models.Retraction.result_id
        gone = self._retracted | matching(self._session, retraction, retraction, result_ids)
        return {
            x for fate in fates_of_results(self._after, result_ids - gone).values() for x in fate.suppliers
        }

    def _imports(self, result_ids: set[int]) -> set[int]:
        """The standing ones that have supplied any of them, even if it is retracted."""
        ids = {x for own in supplies.suppliers_of_results(self._session, result_ids).values() for x in own}
        return {x for x in ids if self._after.stands(x) and self._after.entry(x).kind in IMPORT_KINDS}

    def _on_results(self) -> Iterator[int]:
        session, result = self._session, models.Result
        if self._root.kind in SUPPLYING:  # Then it would take the work of others along.
            ended = {x.slot.id for x in self._steps if x.slot.record == "result" and x.old is None}
            built = matching(session, result.id, result.builds_on_id, ended) & ended
            yield from (x for fate in fates_of_results(self._after, built).values() for x in fate.suppliers)

    def _on_parameters(self) -> Iterator[int]:
        """Nothing comes back under other parameters than those that it had when it first went."""
        session, change = self._session, models.Change
        returning = self._ids("configuration", "removed", False)[:1]
        owners = [ensemble_of(session, Slot("configuration", key, "")).id for key in returning]
        for step, author in self._amended_since(self._activity.created_at) if owners else ():
            if changes_the_lattice(step) and step.slot.id in owners:
                yield author
        went = dict.fromkeys(self._lifted, self._activity.created_at)
        for ids in batches(self._lifted):
            for key, step in logged(session, among(change.result_id, ids), change.attribute == "retraction"):
                went[step.slot.id] = min(went[step.slot.id], self._after.entry(key).created_at)
        for time in set(went.values()):
            own = {key for key in went if went[key] == time}
            yield from (x for step, x in self._amended_since(time) if dependent_results(session, step) & own)
        if self._root.kind == RETRACT and not self._reversal.is_redo:
            for step, author in self._amended_since(self._activity.created_at):
                is_amendment = self._after.entry(author).kind != UNDO
                if is_amendment and dependent_results(session, step) & self._reversal.results:
                    yield author

    def _amended_since(self, time: datetime) -> Iterator[tuple[Step, int]]:
        """Once the undo is done. Each step comes with its last author."""
        entries = select(models.Activity.id).where(models.Activity.created_at >= time)
        since = list(
            logged(
                self._session, models.Change.activity_id.in_(entries), models.Change.attribute.in_(PHYSICS)
            )
        )
        authors = {x.step.slot: x.activity_id for x in since}
        for step in net([*(x.step for x in since), *(x for x in self._steps if x.slot in authors)]):
            yield step, authors[step.slot]

    def _made(self) -> set[int]:
        return set(self._session.scalars(select(models.Result.id).filter_by(activity_id=self._root.id)))

    def _on_configurations(self) -> Iterator[int | None]:
        going, own = self._ids("configuration", "removed", True) + self._half_supplied, models.Configuration
        files = [
            x.slot.id
            for x in self._steps
            if x.slot.attribute == "field" and x.old["sha256"] != x.new["sha256"]
        ]
        computed = select(models.Result.id).join(models.Task)
        results = self._among(computed, models.Task.configuration_id, going + files)
        for model in (
            models.Factor,
            models.WholeWeight,
            models.Measurement,
            models.Flow,
            models.Correlator,
            models.ImportedCorrelator,
        ):
            results |= self._among(select(model.id), model.configuration_id, going)
        fields = self._among(select(own.field_id), own.id, going)
        staying = self._among(select(own.id).where(~own.removed), own.field_id, fields) - set(going)
        fields -= self._among(select(own.field_id), own.id, staying)
        for of_field in (models.Sign, models.Spectrum):
            later = select(of_field.id).join(models.Result, models.Result.id == of_field.id)
            results |= self._among(
                later.where(models.Result.activity_id.in_(self._later)), of_field.field_id, fields
            )
        makers = self._makers(results)
        if self._root.kind == CONFIG_REMOVE:  # They had results before, too.
            makers &= set(self._session.scalars(self._later))
        yield from makers
        filled = select(models.Change.configuration_id).filter_by(attribute="field")
        filled = filled.where(models.Change.activity_id.in_(self._later))
        for key in self._among(filled, models.Change.configuration_id, set(going) - set(files)):
            if self._session.get_one(own, key).field.sha256:
                yield last_author(self._session, Slot("configuration", key, "field"))

    def _on_ensembles(self) -> Iterator[int]:
        session, going = self._session, set(self._ids("configuration", "removed", True))
        for key in (removed := self._ids("ensemble", "removed", True)):
            ensemble = session.get_one(models.Ensemble, key)
            targets = select(models.Ensemble).filter_by(parent_id=key, removed=False)
            yield from (x.activity_id for x in session.scalars(targets) if x.id not in removed)
            if self._root.kind == "ensemble remove":
                continue
            linked = select(models.EnsembleActivity.activity_id).filter_by(ensemble_id=key)
            own = set(session.scalars(linked))
            yield from (
                x.id for x in self._reversal.standing_since(self._root) if x.kind in SUPPLYING and x.id in own
            )
            if ensemble.parent is None:
                query = select(models.Configuration.id, models.Configuration.activity_id).filter_by(
                    removed=False
                )
                query = query.join(models.Replica).filter_by(simulation_id=ensemble.simulation_id)
                yield from (maker for x, maker in session.execute(query) if x not in going)
            yield from self._makers(
                set(session.scalars(select(models.Result.id).where(models.Result.activity_id.in_(linked))))
            )

    def _on_theory(self) -> Iterator[int]:
        session = self._session
        for step in (x for x in self._steps if x.slot.attribute in PHYSICS and x.old != x.new):
            yield from self._makers(dependent_results(session, step))
            if changes_the_lattice(step):
                added = configurations_of(ensemble_of(session, step.slot)).with_only_columns(
                    models.Configuration.activity_id
                )
                yield from session.scalars(added.where(models.Configuration.activity_id.in_(self._later)))
            if step.slot.record != "flavour":
                continue
            flavour, ensemble = session.get_one(models.Flavour, step.slot.id), ensemble_of(session, step.slot)
            targets = select(models.Ensemble.activity_id).filter_by(parent_id=ensemble.id, removed=False)
            targets = targets.where(models.Ensemble.flavours.any(simulated_id=flavour.id))
            yield from session.scalars(targets.where(models.Ensemble.activity_id.in_(self._later)))
            for model in (
                (models.Sign, models.Spectrum) if step.slot.attribute in ("kappa", "operator") else ()
            ):
                query = select(model.id).filter_by(operator_id=flavour.operator_id, kappa=flavour.kappa)
                fields = configurations_of(ensemble).with_only_columns(models.Configuration.field_id)
                found = set(session.scalars(query.where(model.field_id.in_(fields))))
                yield from (self._makers(found) | self._imports(found)) & set(
                    session.scalars(self._later_in(ensemble))
                )

    def _later_in(self, ensemble: models.Ensemble) -> Select[int]:
        query = self._later.join(models.EnsembleActivity).join(
            models.Ensemble, models.Ensemble.id == models.EnsembleActivity.ensemble_id
        )
        return query.where(models.Ensemble.simulation_id == ensemble.simulation_id)

    def _on_runs(self) -> Iterator[int]:
        """A history gets no gap."""
        for slot, old, new in self._steps:
            if slot.attribute == "history" and len(new) < len(old):
                table, _, last = slot.item.split()
                model = HISTORIES[table]
                after = select(model.activity_id).filter_by(replica_id=slot.id).distinct()
                authors = self._session.scalars(after.where(model.number > int(last))).all()
                yield from (self._after.root(key).id for key in authors)

    def _on_supplies(self) -> Iterator[int]:
        """Later imports that would have stored something else, had this one not come before."""
        if not self._takes_a_supplier:
            return
        session, reversal = self._session, self._reversal
        # What was withdrawn does not come back merely because it was offered again.
        offered = self._lifted & (self._made() | supplies.marked_results(session, self._root.id))
        yield from (x for fate in fates_of_results(self._after, offered).values() for x in fate.suppliers)
        if self._lifted - offered:  # It has found those wrong, as a later import of the run would have.
            yield from (x.id for x in reversal.standing_since(self._root) if x.kind == self._root.kind)
        for key in self._ids("configuration", "removed", False):
            yield from reversal.fates[Slot("configuration", key, "removed")].suppliers
        for entry in reversal.standing_since(self._root):
            if supplies.marked_results(session, entry.id, supplies.RELIED_ON) & reversal.results:
                yield entry.id
        for key in self._half_supplied:
            fate = reversal.fates[Slot("configuration", key, "removed")]
            yield from fate.suppliers or [x.id for x in [fate.cause] if x]

    @cached_property
    def _half_supplied(self) -> list[int]:
        """The configurations that would stay, but without what they were made with."""
        fates = self._reversal.fates.items() if self._takes_a_supplier else ()
        staying = (slot.id for slot, fate in fates if slot.record == "configuration" and any(fate))
        return [key for key in staying if not self._is_supplied_in_full(key)]

    def _is_supplied_in_full(self, configuration_id: int) -> bool:
        """A table names a configuration, but does not supply the file or the trajectory that it was made with."""
        own = self._session.get_one(models.Configuration, configuration_id)
        if self._after.stands(own.activity_id):
            return True
        made: dict[str, Any] = {"field": contents_of(own.field), "trajectory": own.trajectory}
        for name in made:
            changes = logged(self._session, *in_slot(Slot("configuration", own.id, name)))
            made[name] = next((x.step.old for x in changes), made[name])
        needs = [supplies.TRAJECTORY_NUMBERS] * (made["trajectory"] is not None)
        if any((field := made["field"]).values()):
            needs.append(supplies.FILES if field["sha256"] else supplies.PLAQUETTES)
        return all(own.number in self._reversal.supplied_numbers(own.replica_id, what) for what in needs)

    def _on_rivals(self) -> Iterator[int]:
        """An import has taken the place of a result that comes back as free."""
        reversal, later = self._reversal, set(self._session.scalars(self._later))
        returning = reversal.results if reversal.is_redo and self._root.kind in SUPPLYING else self._lifted
        for model in models.RESULTS if returning else ():
            own, slot = model.__table__, model.traits.slot
            other = own.alias()
            query = select(own.c.id, other.c.id).where(
                *(own.c[x] == other.c[x] for x in slot), own.c.id != other.c.id
            )
            pairs = [
                x
                for ids in batches(returning)
                for x in self._session.execute(query.where(among(own.c.id, ids)))
            ]
            for is_newer in (True, False):
                rivals = {rival for key, rival in pairs if (rival > key) == is_newer} - returning
                for key in self._imports(rivals) & later:
                    if not (is_newer and self._after.entry(key).parameters["again"]):
                        yield key

    def _on_copies(self) -> Iterator[int]:
        """A correlator that was imported again under another label would count twice."""
        own, other = models.ImportedCorrelator, aliased(models.ImportedCorrelator)
        twins = select(other.id).where(
            *(getattr(other, x) == getattr(own, x) for x in ("ensemble_id", "name", "configuration_id")),
            other.source != own.source,
            cast(other.points, Text) == cast(own.points, Text),
        )
        yield from self._makers(self._among(twins, own.id, self._lifted)) & set(
            self._session.scalars(self._later)
        )

    def _on_absence(self) -> Iterator[int]:
        """Entries that would have included the configurations that come back, had those been there."""
        session, change, ids = self._session, models.Change, self._ids("configuration", "removed", False)
        if not (returning := self._among(select(models.Configuration), models.Configuration.id, ids)):
            return
        renames = logged(
            session, change.replica_id.in_({x.replica_id for x in returning}), change.attribute == "name"
        )
        names = {(x.step.slot.id, x.step.old) for x in renames} | {
            (x.replica_id, x.replica.name) for x in returning
        }
        went = self._among(
            select(func.max(change.activity_id))
            .filter_by(attribute="removed", old_value="false")
            .group_by(change.configuration_id),
            change.configuration_id,
            ids,
        )
        first = min(map(self._after.entry, went), key=lambda x: x.created_at, default=self._activity)
        for entry in self._reversal.standing_since(first):
            spans, chosen = entry.parameters.get("configs"), entry.parameters.get("replicas")
            if entry.kind == "ensemble cut" and self._ids("replica", "removed", False):
                yield entry.id
            elif entry.kind in _ON_A_SELECTION and (spans or chosen):
                own = [
                    x
                    for x in returning
                    if not chosen or any((x.replica_id, name) in names for name in chosen)
                ]
                if any(x.number in span for span in parse_numbers(spans or f"0-{MAX_NUMBER}") for x in own):
                    yield entry.id

    def _on_names(self) -> Iterator[int | None]:
        """A row that returns needs its name to be free, and its parent to be there."""
        session = self._session
        for record, (model, key, parent, link) in _NAMED_WITHIN.items():
            other, returning = aliased(model), self._ids(record, "removed", False)
            twins = select(other).where(
                ~other.removed, *(getattr(other, x) == getattr(model, x) for x in key)
            )
            holders = self._among(twins, model.id, returning)
            for step in (x for x in self._steps if (x.slot.record, x.slot.attribute) == (record, "name")):
                same = {x: getattr(session.get_one(model, step.slot.id), x) for x in key} | {"name": step.new}
                holders.update(session.scalars(select(model).filter_by(**same, removed=False)))
            yield from (last_author(session, Slot(record, x.id, "name")) or x.activity_id for x in holders)
            for parent_id in (
                self._among(select(getattr(model, link)), model.id, returning) - {None} if parent else ()
            ):
                is_returning = parent_id in self._ids(parent.__tablename__, "removed", False)
                if session.get_one(parent, parent_id).removed and not is_returning:
                    yield last_author(session, Slot(parent.__tablename__, parent_id, "removed"))
        for step in (x for x in self._steps if (x.slot.record, x.slot.attribute) == ("flavour", "name")):
            taken = (x for x in ensemble_of(session, step.slot).flavours if x.name == step.new)
            yield from (last_author(session, Slot("flavour", x.id, "name")) for x in taken)
