"""Finds the later work that rests on what an undo would take back."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session, aliased

from cstardb.edits import accessors
from cstardb.edits.consequences import PHYSICS, changes_the_lattice, dependent_results, ensemble_of, matching
from cstardb.edits.effects import UNDO
from cstardb.ensembles.configurations import configurations_of
from cstardb.storage import models
from cstardb.storage.activities import IMPORT_RUN
from cstardb.storage.bulk_rows import among, batches
from cstardb.storage.changes import Slot, Step, in_slot, logged, net

_NAMED_WITHIN: dict[str, tuple[Any, tuple[str, ...], Any, str]] = {
    "ensemble": (models.Ensemble, ("name",), models.Ensemble, "parent_id"),
    "replica": (models.Replica, ("simulation_id", "name"), None, ""),
    "configuration": (models.Configuration, ("replica_id", "number"), models.Replica, "replica_id"),
}
"""For each record: its model, the columns that name it, and the model of its parent with the link to that."""


def last_author(session: Session, slot: Slot) -> int | None:
    """The activity that gave the slot its present value, if it was changed at all."""
    model, conditions = models.Change, in_slot(slot)
    if slot.attribute in accessors.APPENDED:
        _, model, key, _ = accessors.APPENDED[slot.attribute]
        conditions = [getattr(model, key) == (slot.item or slot.id)]
    return session.scalar(select(model.activity_id).where(*conditions).order_by(model.id.desc()).limit(1))


class Obstacles:
    """`steps` are those of the undo. Each method gives ids of activities."""

    def __init__(self, session: Session, activity: models.Activity, steps: Sequence[Step]) -> None:
        self._session, self._activity, self._steps = session, activity, steps
        self._later = select(models.Activity.id).where(models.Activity.created_at > activity.created_at)
        self._retracted, self._lifted = (set(self._ids("result", "retraction", x)) for x in (True, False))

    def find(self) -> set[int]:
        finders = (
            self._on_results,
            self._on_configurations,
            self._on_ensembles,
            self._on_theory,
            self._on_runs,
        )
        found = {key for finder in (*finders, self._on_names) for key in finder()}
        return {key for key in found if key is not None and key != self._activity.id}

    def _ids(self, record: str, attribute: str, is_set: bool) -> list[int]:
        steps = (x for x in self._steps if (x.slot.record, x.slot.attribute) == (record, attribute))
        return [step.slot.id for step in steps if bool(step.new) == is_set]

    def _among(self, query: Select[Any], column: Any, ids: Iterable[int]) -> set[Any]:
        return {x for batch in batches(ids) for x in self._session.scalars(query.where(among(column, batch)))}

    def _makers(self, result_ids: set[int]) -> set[int]:
        """Of those that would still stand."""
        retraction, result = models.Retraction.result_id, models.Result
        standing = result_ids - self._retracted - matching(self._session, retraction, retraction, result_ids)
        return matching(self._session, result.activity_id, result.id, standing)

    def _on_results(self) -> Iterator[int]:
        session, result, retraction = self._session, models.Result, models.Retraction
        yield from self._makers(matching(session, result.id, result.builds_on_id, self._retracted))
        bases = matching(session, result.builds_on_id, result.id, self._lifted) - {None, *self._lifted}
        yield from matching(session, retraction.activity_id, retraction.result_id, bases)
        # Nothing comes back under other parameters than it was computed or checked with.
        returning = self._ids("configuration", "removed", False)[:1]
        owners = [ensemble_of(session, Slot("configuration", key, "")).id for key in returning]
        since = list(
            logged(session, models.Change.activity_id.in_(self._later), models.Change.attribute.in_(PHYSICS))
        )
        for step in net(x.step for x in since) if self._lifted or owners else ():
            if (changes_the_lattice(step) and step.slot.id in owners) or dependent_results(
                session, step
            ) & self._lifted:
                yield next(x.activity_id for x in reversed(since) if x.step.slot == step.slot)

    def _on_configurations(self) -> Iterator[int | None]:
        going, own = self._ids("configuration", "removed", True), models.Configuration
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
        if self._activity.kind == UNDO:  # Configurations that it brought back had results before.
            makers &= set(self._session.scalars(self._later))
        yield from makers
        filled = select(models.Change.configuration_id).filter_by(attribute="field")
        filled = filled.where(models.Change.activity_id.in_(self._later))
        for key in self._among(filled, models.Change.configuration_id, going):
            if self._session.get_one(own, key).field.sha256:
                yield last_author(self._session, Slot("configuration", key, "field"))

    def _on_ensembles(self) -> Iterator[int]:
        session, going = self._session, set(self._ids("configuration", "removed", True))
        for key in (removed := self._ids("ensemble", "removed", True)):
            ensemble = session.get_one(models.Ensemble, key)
            targets = select(models.Ensemble).filter_by(parent_id=key, removed=False)
            yield from (x.activity_id for x in session.scalars(targets) if x.id not in removed)
            if ensemble.activity_id != self._activity.id:
                continue
            if ensemble.parent is None:
                query = select(models.Configuration.id, models.Configuration.activity_id).filter_by(
                    removed=False
                )
                query = query.join(models.Replica).filter_by(simulation_id=ensemble.simulation_id)
                yield from (maker for x, maker in session.execute(query) if x not in going)
            linked = select(models.EnsembleActivity.activity_id).filter_by(ensemble_id=key)
            yield from self._makers(
                set(session.scalars(select(models.Result.id).where(models.Result.activity_id.in_(linked))))
            )

    def _on_theory(self) -> Iterator[int]:
        session = self._session
        for step in (x for x in self._steps if x.slot.attribute in PHYSICS):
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
                query = query.join(models.Result, models.Result.id == model.id)
                query = query.where(models.Result.activity_id.in_(self._later_in(ensemble)))
                yield from self._makers(set(session.scalars(query)))

    def _later_in(self, ensemble: models.Ensemble) -> Select[int]:
        query = self._later.join(models.EnsembleActivity).join(
            models.Ensemble, models.Ensemble.id == models.EnsembleActivity.ensemble_id
        )
        return query.where(models.Ensemble.simulation_id == ensemble.simulation_id)

    def _on_runs(self) -> Iterator[int]:
        """A later import of a run has taken the earlier trajectories and parameters as known."""
        for slot, _, new in self._steps:
            if slot.attribute == "history":
                model, _ = accessors.stretch_of(slot)
                after = select(model.activity_id).filter_by(replica_id=slot.id).distinct()
                yield from self._session.scalars(after.where(model.number > int(slot.item.split()[2])))
            elif slot.attribute in PHYSICS and new is None and self._activity.kind == IMPORT_RUN:
                runs = self._later_in(ensemble_of(self._session, slot)).where(
                    models.Activity.kind == IMPORT_RUN
                )
                standing = select(models.Configuration.activity_id).filter_by(removed=False)
                yield from self._session.scalars(runs.where(models.Activity.id.in_(standing)))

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
