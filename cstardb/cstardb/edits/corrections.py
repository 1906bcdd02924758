"""Renames, removes and cuts."""

from sqlalchemy.orm import Session

from cstardb.edits.edit import checked_reason, perform
from cstardb.ensembles.definition import ensemble_named, family_of, find_replica, replica_names, replicas_of
from cstardb.ensembles.plausibility import require_counted_once
from cstardb.ensembles.selection import Selection, all_configurations, by_replica, current_cuts
from cstardb.ensembles.standing.removals import removals_of
from cstardb.errors import CstardbError
from cstardb.records.edits import Edit
from cstardb.storage.activities import CONFIG_REMOVE, record_activity
from cstardb.storage.changes import Slot, Step
from cstardb.storage.editing import steps_to
from cstardb.storage.models import Ensemble, Replica, ThermalisationCut
from cstardb.text.value_checks import FLAVOUR_NAME, FROM_ZERO, NAME, REPLICA_NAME


def rename_ensemble(session: Session, ensemble: Ensemble, new: str, reason: str | None) -> Edit:
    if ensemble_named(session, NAME.check("the new name", new)) not in (None, ensemble):
        raise CstardbError(f"{new!r} is already the name of an ensemble or a target")
    return _rename(session, ensemble, "ensemble", ensemble.id, new, reason)


def rename_replica(session: Session, ensemble: Ensemble, old: str, new: str, reason: str | None) -> Edit:
    names = replica_names(session, ensemble.simulation_id)
    _require_renamable(ensemble, "replica", names, old, REPLICA_NAME.check("the new name", new))
    replica = session.scalars(replicas_of(ensemble.simulation_id).filter_by(name=old)).one()
    return _rename(session, ensemble.simulated, "replica", replica.id, new, reason)


def rename_flavour(session: Session, ensemble: Ensemble, old: str, new: str, reason: str | None) -> Edit:
    """In the targets too."""
    ids = {flavour.name: flavour.id for flavour in ensemble.simulated.flavours}
    _require_renamable(ensemble, "flavour", list(ids), old, FLAVOUR_NAME.check("the new name", new))
    return _rename(session, ensemble.simulated, "flavour", ids[old], new, reason)


def _require_renamable(ensemble: Ensemble, record: str, names: list[str], old: str, new: str) -> None:
    if old not in names:
        raise CstardbError(f"{ensemble.name} has no {record} {old!r}; it has {', '.join(names) or 'none'}")
    if new in names and new != old:
        raise CstardbError(f"{ensemble.name} already has a {record} {new!r}")


def _rename(
    session: Session, ensemble: Ensemble, record: str, key: int, new: str, reason: str | None
) -> Edit:
    steps = steps_to(session, {Slot(record, key, "name"): new})
    return perform(session, f"{record} rename", [ensemble.id], steps, reason)


def remove_ensemble(session: Session, ensemble: Ensemble, reason: str) -> Edit:
    """An ensemble takes its targets along."""
    going = [ensemble] if ensemble.parent else family_of(session, ensemble)
    steps = [removal("ensemble", x.id) for x in going]
    return perform(session, "ensemble remove", [ensemble.id], steps, checked_reason(reason))


def remove_configurations(session: Session, ensemble: Ensemble, selection: Selection, reason: str) -> Edit:
    """A replica goes with its last configuration. Without numbers, its future ones go too."""
    if selection == Selection():
        raise CstardbError("say which configurations to remove, with --configs or --replica")
    chosen = selection.of_one_replica(session, ensemble)
    ids = {c.configuration_id for c in chosen}
    kept = {c.replica for c in all_configurations(session, ensemble) if c.configuration_id not in ids}
    emptied = replicas_of(ensemble.simulation_id).where(Replica.name.in_({c.replica for c in chosen} - kept))
    steps = [removal("configuration", c.configuration_id) for c in chosen]
    steps += [removal("replica", replica.id) for replica in session.scalars(emptied)]
    # Those that are removed already stay so if their first removal is undone.
    for name in dict.fromkeys(c.replica for c in chosen) if selection.numbers else ():
        steps += [
            Step(Slot("configuration", removed.configuration_id, "removed"), True, True)
            for number, removed in removals_of(session, ensemble.simulation_id, name).configurations.items()
            if any(number in span for span in selection.numbers or ())
        ]
    about = [ensemble.simulated.id]
    return perform(session, CONFIG_REMOVE, about, steps, checked_reason(reason), selection.parameters)


def removal(record: str, key: int) -> Step:
    return Step(Slot(record, key, "removed"), False, True)


def set_cut(session: Session, ensemble: Ensemble, first: int, selection: Selection) -> list[str]:
    """Gives the warnings. A cut beyond the last configuration stands, because the replica may still grow."""
    first = FROM_ZERO.check("the first thermalised configuration", first)
    cuts, chosen = current_cuts(session, ensemble.simulation_id), selection.apply(session, ensemble)
    replicas = by_replica(chosen)
    # Those that have this cut already get it again, so that they keep it if the earlier one is undone.
    names = list(replicas)
    if any(cuts.get(name) != first for name in names):
        activity = record_activity(
            session, "ensemble cut", {"ensemble": ensemble.name, "first": first, "replicas": names}
        )
        for name in names:
            replica = find_replica(session, ensemble.simulation_id, name, activity.id)
            session.add(ThermalisationCut(replica_id=replica.id, first_number=first, activity_id=activity.id))
        require_counted_once(session, (c.configuration_id for c in chosen if not c.thermalised))
    return [
        f"replica {name} ends at configuration {own[-1].number}, so the cut leaves nothing of it"
        for name, own in replicas.items()
        if own[-1].number < first
    ]
