"""Plans an undo: the steps to the catalogue that the log would have given without the entry."""

from functools import cache, cached_property

from sqlalchemy import select, union
from sqlalchemy.orm import Session

from cstardb.edits.dependants import PHYSICS
from cstardb.edits.undoing.rows import histories_of, results_in_log, steps_of_removals, steps_of_results
from cstardb.edits.undoing.values import due_value, settings_of, slots_of
from cstardb.ensembles.standing import supplies
from cstardb.ensembles.standing.fates import Fate, Standing, planned
from cstardb.storage import models
from cstardb.storage.activities import (
    CONFIG_ADD,
    IMPORT_KINDS,
    IMPORT_RUN,
    UNDO,
    UNDOES,
    WITHDRAWS,
    ensembles_of,
)
from cstardb.storage.changes import Logged, Slot, Step, net
from cstardb.storage.editing import HISTORIES, present_values

SUPPLYING = (*IMPORT_KINDS, CONFIG_ADD)


class Plan:
    """The undo of an undo is about the entry at the end of that chain, which is its root."""

    def __init__(self, session: Session, activity: models.Activity) -> None:
        self.session, self.activity = session, activity
        self.before, self.after = Standing(session), Standing(session, planned(UNDO, {UNDOES: activity.uuid}))
        self.root: models.Activity = self.before.root(activity.id)
        self.is_redo = self.after.stands(self.root.id)
        self.conflicts: set[int] = set()
        """The activities that have set the same values otherwise."""
        self.supplied_numbers = cache(self.after.supplied_numbers)
        chain = self._with_undos([self.root.id])
        self.results = self._results(chain)
        """Those that the root has supplied or retracted."""
        self.fates: dict[Slot, Fate] = {}
        """Of the replicas and configurations whose suppliers change."""
        self.replicas = self._replicas(chain)
        of_replicas = [step for key in self.replicas for step in self._of_replica(key)]
        self.slots = self._slots()
        self.steps = [*self._of_values(), *of_replicas, *steps_of_results(self.after, self.results)]

    @cached_property
    def family(self) -> list[models.Activity]:
        """All that concerns the root's ensemble or its targets, the oldest first."""
        link, ensemble = models.EnsembleActivity, models.Ensemble
        simulations = select(ensemble.simulation_id).where(
            ensemble.id.in_(ensembles_of(self.session, self.root.id))
        )
        linked = select(link.activity_id).join(ensemble).where(ensemble.simulation_id.in_(simulations))
        query = select(models.Activity).where(
            models.Activity.id.in_(linked), models.Activity.kind != "analyse"
        )
        return list(self.session.scalars(query.order_by(models.Activity.created_at)))

    def standing_since(self, entry: models.Activity) -> list[models.Activity]:
        return [x for x in self.family if x.created_at > entry.created_at and self.after.stands(x.id)]

    def _with_undos(self, activity_ids: list[int]) -> list[int]:
        undos = self.session.scalars(select(models.Activity.id).filter_by(kind=UNDO)).all()
        return activity_ids + [key for key in undos if self.before.root(key).id in activity_ids]

    def _results(self, chain: list[int]) -> set[int]:
        subject = select(models.Activity.id).filter_by(uuid=self.root.parameters.get(WITHDRAWS, ""))
        supplier = self.session.scalar(subject) or self.root.id
        found = results_in_log(self.session, {*chain, supplier})
        return found | supplies.marked_results(self.session, supplier)

    def _replicas(self, chain: list[int]) -> list[int]:
        change, own = models.Change, models.Configuration
        steps = select(change.replica_id).where(change.activity_id.in_(chain))
        removed = steps.filter_by(attribute="removed").with_only_columns(change.configuration_id)
        queries = [
            select(models.Replica.id).where(models.Replica.activity_id.in_(chain)),
            select(own.replica_id).where(own.activity_id.in_(chain) | own.id.in_(removed)),
            steps.where(change.attribute.in_(("removed", "history", supplies.SUPPLIED))),
        ]
        if self.root.kind == IMPORT_RUN:
            queries += [select(x.replica_id).where(x.activity_id.in_(chain)) for x in HISTORIES.values()]
        return sorted(key for key in self.session.scalars(union(*queries)) if key)

    def _of_replica(self, replica_id: int) -> list[Step]:
        before, after = (x.in_replica(replica_id) for x in (self.before, self.after))
        own = Slot("replica", replica_id, "removed")
        if after[own].cause and before[own].suppliers:  # It takes along what has joined it since.
            after = {slot: after[own] if fate.suppliers else fate for slot, fate in after.items()}
        returns = after[own].suppliers and not before[own].suppliers
        fates = {slot: fate for slot, fate in after.items() if returns or fate != before[slot]}
        self.fates |= fates
        steps = steps_of_removals(self.session, fates)
        for history in histories_of(self.after, replica_id, after[own]):
            steps += history.steps()
            self.conflicts |= history.contradicted_by
        return steps

    def _slots(self) -> list[Slot]:
        """An import may have kept what an undone one had filled in."""
        sources = [self.root.id]
        if self.root.kind in SUPPLYING:
            sources += [x.id for x in self.family if x.kind in SUPPLYING and not self.before.stands(x.id)]
        gone = {
            slot.id
            for slot, fate in self.fates.items()
            if slot.record == "configuration" and not fate.is_supplied
        }
        return slots_of(self.session, self._with_undos(sources), gone)

    def _of_values(self) -> list[Step]:
        steps, now = [], present_values(self.session, self.slots)
        for slot, settings in settings_of(self.after, self.slots).items():
            step = Step(slot, now[slot], due_value(self.after, settings, self._is_repeated))
            own = net(x.step for x in settings if x.activity_id == self.root.id)
            is_overwritten = bool(own) and step.old not in (own[0].old, own[0].new)
            if is_overwritten or (own and step.old == step.new and self._must_move(slot)):
                others = [x.activity_id for x in settings if x.activity_id != self.root.id]
                self.conflicts.update(
                    others[-1:] or [x.id for x in self._heirs(self.root)] or [self.activity.id]
                )
            # A parameter that stays is logged too, so that the log tells who had made it.
            if step.old != step.new or (own and slot.attribute == "parameter"):
                steps.append(step)
        return steps

    def _must_move(self, slot: Slot) -> bool:
        """Results were retracted or copied for the sake of this step, so it cannot be left to another entry."""
        if self.before.stands(self.root.id) == self.is_redo:
            return False
        if self.root.kind not in SUPPLYING:
            return slot.attribute in PHYSICS
        return slot.attribute in ("field", "operator") and not self.is_redo and self._has_copied

    @cached_property
    def _has_copied(self) -> bool:
        made = select(models.Result.builds_on_id).filter_by(activity_id=self.root.id)
        return bool(self.session.scalar(made.where(models.Result.builds_on_id.is_not(None)).limit(1)))

    def _heirs(self, entry: models.Activity) -> list[models.Activity]:
        """The later entries that could have filled in the same."""
        return [x for x in self.standing_since(entry) if x.kind in (IMPORT_RUN, CONFIG_ADD)]

    def _is_repeated(self, setting: Logged) -> bool:
        """Whether a standing entry has supplied what this undone one had filled in."""
        author, (slot, old, new) = self.after.entry(setting.activity_id), setting.step
        if author.kind not in SUPPLYING:
            return False
        if slot.record == "location":
            copy = self.session.get_one(models.Location, slot.id)
            key, what = copy.configuration_id, supplies.files_beside(copy.path)
        elif slot.attribute == "field":
            key, what = slot.id, supplies.FILES if old["sha256"] != new["sha256"] else supplies.PLAQUETTES
        elif slot.attribute == "trajectory":
            key, what = slot.id, supplies.TRAJECTORY_NUMBERS
        else:  # All runs of an ensemble have its theory.
            return author.kind == IMPORT_RUN and any(x.kind == IMPORT_RUN for x in self._heirs(author))
        configuration = self.session.get_one(models.Configuration, key)
        return configuration.number in self.supplied_numbers(configuration.replica_id, what)
