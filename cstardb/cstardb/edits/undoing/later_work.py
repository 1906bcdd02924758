"""Finds the later work that rests on what an undo would take away, or on the absence of what it would bring back."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cached_property
from typing import Any

from sqlalchemy import Select, Text, cast, func, select
from sqlalchemy.orm import aliased

from cstardb.edits.dependants import (
    PHYSICS,
    changes_the_lattice,
    dependent_results,
    ensemble_of,
    family_ids,
    unretracted,
)
from cstardb.edits.undoing.plan import SUPPLYING, Plan
from cstardb.ensembles.selection import MAX_NUMBER, configurations_of, parse_numbers
from cstardb.ensembles.standing import supplies
from cstardb.storage import models
from cstardb.storage.activities import CONFIG_REMOVE, IMPORT_KINDS, RETRACT, UNDO
from cstardb.storage.bulk_rows import among, batches, rows_among, values_among
from cstardb.storage.changes import Slot, Step, in_slot, last_author, logged, net
from cstardb.storage.editing import HISTORIES, contents_of
from cstardb.storage.models import (
    Activity,
    Change,
    Configuration,
    Ensemble,
    EnsembleActivity,
    Replica,
    Result,
)

_NAMED_BY: dict[Any, tuple[str, ...]] = {
    Ensemble: ("name",),
    Replica: ("simulation_id", "name"),
    Configuration: ("replica_id", "number"),
}
_PARENTS: dict[Any, tuple[Any, Any]] = {
    Ensemble: (Ensemble, Ensemble.parent_id),
    Configuration: (Replica, Configuration.replica_id),
}
_ON_A_SELECTION = (RETRACT, CONFIG_REMOVE, "note add", "config forget")


def later_work(plan: Plan) -> set[int]:
    """The ids of those activities."""
    found = (*_OnWhatGoes(plan).find(), *_OnWhatReturns(plan).find())
    return {key for key in found if key and key not in (plan.activity.id, plan.root.id)} | plan.conflicts


class _Finder:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.session, self.root, self.after = plan, plan.session, plan.root, plan.after
        self.later = select(Activity.id).where(Activity.created_at > plan.activity.created_at)
        self.retracted = {x.slot.id for x in self.steps("result", "retraction") if x.new}
        self.restored = {x.slot.id for x in self.steps("result", "retraction") if not x.new}
        self.takes_a_supplier = self.root.kind in SUPPLYING and not plan.is_redo

    def steps(self, record: str, attribute: str) -> list[Step]:
        return [step for step in self.plan.steps if step.slot.kind == (record, attribute)]

    def going(self, record: str) -> list[int]:
        return [step.slot.id for step in self.steps(record, "removed") if step.new]

    def returning(self, record: str) -> list[int]:
        return [step.slot.id for step in self.steps(record, "removed") if not step.new]

    def all(self, query: Select[Any]) -> set[Any]:
        return set(self.session.scalars(query))

    def among(self, query: Select[Any], column: Any, ids: Iterable[int]) -> set[Any]:
        return values_among(self.session, query, column, ids)

    def suppliers(self, result_ids: set[int]) -> set[int]:
        """Those that keep any of these results once the undo is done."""
        return {key for fate in self.after.of_results(result_ids).values() for key in fate.suppliers}

    def makers(self, result_ids: set[int]) -> set[int]:
        """The same, for those results that count now and would still count."""
        return self.suppliers(unretracted(self.session, result_ids - self.retracted))

    def imports(self, result_ids: set[int]) -> set[int]:
        """The standing ones that have supplied any of them, even if it is retracted."""
        ids = {x for own in supplies.suppliers_of_results(self.session, result_ids).values() for x in own}
        return {x for x in ids if self.after.stands(x) and self.after.entry(x).kind in IMPORT_KINDS}


class _OnWhatGoes(_Finder):
    def find(self) -> Iterator[int | None]:
        yield from self._results_on_results()
        yield from self._results_on_configurations()
        yield from self._files_of_configurations()
        yield from self._work_in_ensembles()
        yield from self._work_with_parameters()
        yield from self._later_trajectories()
        yield from self._imports_that_met_it()

    def _results_on_results(self) -> set[int]:
        """The undo of an import must not take the work of others along."""
        if self.root.kind not in SUPPLYING:
            return set()
        ended = {x.slot.id for x in self.plan.steps if x.slot.record == "result" and x.old is None}
        return self.suppliers(self.among(select(Result.id), Result.builds_on_id, ended) & ended)

    @cached_property
    def _going(self) -> set[int]:
        return {*self.going("configuration"), *self._half_supplied}

    @cached_property
    def _with_other_file(self) -> set[int]:
        steps = self.steps("configuration", "field")
        return {slot.id for slot, old, new in steps if old["sha256"] != new["sha256"]}

    def _results_on_configurations(self) -> set[int]:
        own, going = Configuration, self._going
        computed = select(Result.id).join(models.Task)
        results = self.among(computed, models.Task.configuration_id, going | self._with_other_file)
        fields = self.among(select(own.field_id), own.id, going)
        staying = self.among(select(own.id).where(~own.removed), own.field_id, fields) - going
        fields -= self.among(select(own.field_id), own.id, staying)
        for model in models.RESULTS:
            if issubclass(model, models.OfConfiguration):
                results |= self.among(select(model.id), model.configuration_id, going)
            elif issubclass(model, models.OfOperator) and not model.traits.is_evidence:
                later = select(model.id).join(Result, Result.id == model.id)
                results |= self.among(later.where(Result.activity_id.in_(self.later)), model.field_id, fields)
        makers = self.makers(results)
        # What is removed once more had results before, too.
        return makers & self.all(self.later) if self.root.kind == CONFIG_REMOVE else makers

    def _files_of_configurations(self) -> Iterator[int | None]:
        filled = select(Change.configuration_id).filter_by(attribute="field")
        filled = filled.where(Change.activity_id.in_(self.later))
        for key in self.among(filled, Change.configuration_id, self._going - self._with_other_file):
            if self.session.get_one(Configuration, key).field.sha256:
                yield last_author(self.session, Slot("configuration", key, "field"))

    def _work_in_ensembles(self) -> Iterator[int]:
        session, removed = self.session, self.going("ensemble")
        for key in removed:
            targets = select(Ensemble).filter_by(parent_id=key, removed=False)
            yield from (x.activity_id for x in session.scalars(targets) if x.id not in removed)
            if self.root.kind == "ensemble remove":
                continue
            linked = select(EnsembleActivity.activity_id).filter_by(ensemble_id=key)
            yield from {x.id for x in self.plan.standing_since(self.root) if x.kind in SUPPLYING} & self.all(
                linked
            )
            yield from self.makers(self.all(select(Result.id).where(Result.activity_id.in_(linked))))
            if (ensemble := session.get_one(Ensemble, key)).parent is None:
                going, present = set(self.going("configuration")), configurations_of(ensemble)
                rows = session.execute(present.add_columns(Configuration.activity_id))
                yield from (maker for own, maker in rows if own not in going)

    def _work_with_parameters(self) -> Iterator[int]:
        session = self.session
        for step in (x for x in self.plan.steps if x.slot.attribute in PHYSICS and x.old != x.new):
            ensemble = ensemble_of(session, step.slot)
            yield from self.makers(dependent_results(session, step))
            if changes_the_lattice(step):
                added = configurations_of(ensemble).with_only_columns(Configuration.activity_id)
                yield from self.all(added.where(Configuration.activity_id.in_(self.later)))
            if step.slot.record == "flavour":
                targets = select(Ensemble.activity_id).filter_by(parent_id=ensemble.id, removed=False)
                targets = targets.where(Ensemble.flavours.any(simulated_id=step.slot.id))
                yield from self.all(targets.where(Ensemble.activity_id.in_(self.later)))
            if step.slot.attribute in ("kappa", "operator"):
                yield from self._work_on_quark(ensemble, session.get_one(models.Flavour, step.slot.id))

    def _work_on_quark(self, ensemble: Ensemble, flavour: models.Flavour) -> set[int]:
        fields, found = configurations_of(ensemble).with_only_columns(Configuration.field_id), set[int]()
        for model in (models.Sign, models.Spectrum):
            query = select(model.id).filter_by(operator_id=flavour.operator_id, kappa=flavour.kappa)
            found |= self.all(query.where(model.field_id.in_(fields)))
        here = self.later.join(EnsembleActivity).where(EnsembleActivity.ensemble_id.in_(family_ids(ensemble)))
        return (self.makers(found) | self.imports(found)) & self.all(here)

    def _later_trajectories(self) -> Iterator[int]:
        """A history gets no gap."""
        for slot, old, new in self.steps("replica", "history"):
            if len(new) < len(old):
                table, _, last = slot.item.split()
                model = HISTORIES[table]
                authors = select(model.activity_id).filter_by(replica_id=slot.id).distinct()
                yield from (self.after.root(x).id for x in self.all(authors.where(model.number > int(last))))

    def _imports_that_met_it(self) -> Iterator[int]:
        """They would have stored something else, had this one not come before."""
        if not self.takes_a_supplier:
            return
        for entry in self.plan.standing_since(self.root):
            if supplies.marked_results(self.session, entry.id, supplies.RELIED_ON) & self.plan.results:
                yield entry.id
        for key in self._half_supplied:
            fate = self.plan.fates[Slot("configuration", key, "removed")]
            yield from [fate.cause.id] if fate.cause else fate.suppliers

    @cached_property
    def _half_supplied(self) -> list[int]:
        """The configurations that would stay, but without what they were made with."""
        fates = self.plan.fates.items() if self.takes_a_supplier else ()
        staying = (slot.id for slot, fate in fates if slot.record == "configuration" and fate.is_supplied)
        return [key for key in staying if not self._is_supplied_in_full(key)]

    def _is_supplied_in_full(self, configuration_id: int) -> bool:
        """A table names a configuration, but does not supply the file or the trajectory that it was made with."""
        own = self.session.get_one(Configuration, configuration_id)
        if self.after.stands(own.activity_id):
            return True

        def as_made(attribute: str, present: Any) -> Any:
            changes = logged(self.session, *in_slot(Slot("configuration", own.id, attribute)))
            return next((x.step.old for x in changes), present)

        needs = [] if as_made("trajectory", own.trajectory) is None else [supplies.TRAJECTORY_NUMBERS]
        if any((field := as_made("field", contents_of(own.field))).values()):
            needs.append(supplies.FILES if field["sha256"] else supplies.PLAQUETTES)
        return all(own.number in self.plan.supplied_numbers(own.replica_id, what) for what in needs)


class _OnWhatReturns(_Finder):
    def find(self) -> Iterator[int | None]:
        yield from self._amendments()
        yield from self._offers_of_withdrawn_rows()
        yield from self._rival_imports()
        yield from self._copied_correlators()
        yield from self._selections_without_them()
        yield from self._holders_of_names()
        yield from self._removals_of_parents()

    def _amendments(self) -> Iterator[int]:
        """Nothing comes back under other parameters than those that it had when it first went."""
        session, then = self.session, self.plan.activity.created_at
        if returning := self.returning("configuration"):
            owner = ensemble_of(session, Slot("configuration", returning[0], "removed")).id
            yield from (
                key for x, key in self._amended_since(then) if changes_the_lattice(x) and x.slot.id == owner
            )
        went = dict.fromkeys(self.restored, then)
        for ids in batches(self.restored):
            for key, step in logged(session, among(Change.result_id, ids), Change.attribute == "retraction"):
                went[step.slot.id] = min(went[step.slot.id], self.after.entry(key).created_at)
        for time in set(went.values()):
            own = {key for key in went if went[key] == time}
            yield from (x for step, x in self._amended_since(time) if dependent_results(session, step) & own)
        if self.root.kind == RETRACT and not self.plan.is_redo:
            for step, author in self._amended_since(then):
                if (
                    self.after.entry(author).kind != UNDO
                    and dependent_results(session, step) & self.plan.results
                ):
                    yield author

    def _amended_since(self, time: datetime) -> Iterator[tuple[Step, int]]:
        """Once the undo is done. Each step comes with its last author."""
        entries = select(Activity.id).where(Activity.created_at >= time)
        since = list(logged(self.session, Change.activity_id.in_(entries), Change.attribute.in_(PHYSICS)))
        authors = {x.step.slot: x.activity_id for x in since}
        for step in net([*(x.step for x in since), *(x for x in self.plan.steps if x.slot in authors)]):
            yield step, authors[step.slot]

    def _offers_of_withdrawn_rows(self) -> Iterator[int]:
        """What was withdrawn does not come back merely because it was offered again."""
        if not self.takes_a_supplier:
            return
        session, root = self.session, self.root
        own = supplies.results_made_by(session, root.id) | supplies.marked_results(session, root.id)
        yield from self.suppliers(self.restored & own)
        if self.restored - own:  # It has found those wrong, as a later import of the run would have.
            yield from (x.id for x in self.plan.standing_since(root) if x.kind == root.kind)
        for key in self.returning("configuration"):
            yield from self.plan.fates[Slot("configuration", key, "removed")].suppliers

    def _rival_imports(self) -> Iterator[int]:
        """They have found the place of a result free. One with --again would have superseded it anyway."""
        is_import_redone = self.plan.is_redo and self.root.kind in SUPPLYING
        if not (returning := self.plan.results if is_import_redone else self.restored):
            return
        later, older, newer = self.all(self.later), set[int](), set[int]()
        for model in models.RESULTS:
            own, other = model.__table__, model.__table__.alias()
            query = select(own.c.id, other.c.id).where(*(own.c[x] == other.c[x] for x in model.traits.slot))
            for key, rival in rows_among(self.session, query, own.c.id, returning):
                if rival not in returning:
                    (newer if rival > key else older).add(rival)
        yield from self.imports(older) & later
        yield from (x for x in self.imports(newer) & later if not self.after.entry(x).parameters["again"])

    def _copied_correlators(self) -> set[int]:
        """One that was imported again under another label would count twice."""
        own, other = models.ImportedCorrelator, aliased(models.ImportedCorrelator)
        twins = select(other.id).where(
            *(getattr(other, x) == getattr(own, x) for x in ("ensemble_id", "name", "configuration_id")),
            other.source != own.source,
            cast(other.points, Text) == cast(own.points, Text),
        )
        return self.makers(self.among(twins, own.id, self.restored)) & self.all(self.later)

    def _selections_without_them(self) -> Iterator[int]:
        """Entries that would have included the configurations that come back, had those been there."""
        ids = self.returning("configuration")
        if not (returning := self.among(select(Configuration), Configuration.id, ids)):
            return
        names = {x.replica_id: {x.replica.name} for x in returning}
        for _, rename in logged(self.session, Change.replica_id.in_(names), Change.attribute == "name"):
            names[rename.slot.id].add(rename.old)
        removals = select(func.max(Change.activity_id)).filter_by(attribute="removed", old_value="false")
        went = self.among(removals.group_by(Change.configuration_id), Change.configuration_id, ids)
        first = min(map(self.after.entry, went), key=lambda x: x.created_at, default=self.plan.activity)
        for entry in self.plan.standing_since(first):
            numbers, replicas = entry.parameters.get("configs"), entry.parameters.get("replicas")
            if entry.kind == "ensemble cut" and self.returning("replica"):
                yield entry.id
            elif entry.kind in _ON_A_SELECTION and (numbers or replicas):
                own = [x for x in returning if not replicas or not names[x.replica_id].isdisjoint(replicas)]
                if any(x.number in span for span in parse_numbers(numbers or f"0-{MAX_NUMBER}") for x in own):
                    yield entry.id

    def _holders_of_names(self) -> Iterator[int | None]:
        session = self.session
        for model, key in _NAMED_BY.items():
            record, other = model.__tablename__, aliased(model)
            twins = select(other).where(
                ~other.removed, *(getattr(other, x) == getattr(model, x) for x in key)
            )
            holders = self.among(twins, model.id, self.returning(record))
            for slot, _, name in self.steps(record, "name"):
                same = {x: getattr(session.get_one(model, slot.id), x) for x in key} | {"name": name}
                holders |= self.all(select(model).filter_by(**same, removed=False))
            yield from (last_author(session, Slot(record, x.id, "name")) or x.activity_id for x in holders)
        for slot, _, name in self.steps("flavour", "name"):
            taken = (x for x in ensemble_of(session, slot).flavours if x.name == name)
            yield from (last_author(session, Slot("flavour", x.id, "name")) for x in taken)

    def _removals_of_parents(self) -> Iterator[int | None]:
        for model, (parent, link) in _PARENTS.items():
            ids = self.among(select(link), model.id, self.returning(model.__tablename__)) - {None}
            for key in ids.difference(self.returning(parent.__tablename__)):
                if self.session.get_one(parent, key).removed:
                    yield last_author(self.session, Slot(parent.__tablename__, key, "removed"))
