"""Warns of likely mistakes in the configurations that an activity has just added."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session, aliased

from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import Selected, all_configurations, describe
from cstardb.storage.activities import IMPORT_TABLE, ensembles_of
from cstardb.storage.models import Activity, Change, Configuration, Ensemble, GaugeField, Replica

# In standard deviations. No chain in equilibrium comes near it, however long.
_FAR = 8
_MAD_TO_DEVIATION = 1.48
# The mean plaquette of V sites varies by about this over √V. That serves until there are enough to measure it.
_SPREAD_OF_ONE_SITE = 0.1
_LEAST_FOR_A_SPREAD = 20


def arrivals(activity_id: int, *attributes: str) -> Select[Any]:
    """The configurations that it has made, or of which it has filled in one of these."""
    filled = select(Change.configuration_id).filter_by(activity_id=activity_id)
    made = select(Configuration.id).filter_by(activity_id=activity_id)
    return select(made.union(filled.where(Change.attribute.in_(attributes))).subquery())


def slips(session: Session, activity_id: int, is_stored: bool = True) -> list[str]:
    """Each ends with the command that takes the activity back."""
    session.flush()
    warnings: list[str] = []
    for key in ensembles_of(session, activity_id):
        ensemble = session.get_one(Ensemble, key)
        own = configurations_of(ensemble).where(Configuration.id.in_(arrivals(activity_id, "field")))
        if new_ids := set(session.scalars(own)):
            everything = all_configurations(session, ensemble)
            new, old = (
                [c for c in everything if (c.configuration_id in new_ids) == x] for x in (True, False)
            )
            warnings += _of_other_ensembles(session, ensemble, own, new)
            warnings += _of_plaquettes(ensemble, new, old)
            if session.get_one(Activity, activity_id).kind == IMPORT_TABLE and old:
                warnings.append(
                    f"{ensemble.name} had no configurations {describe(new)}; the table has created them"
                )
    way_back = f'. If that was a mistake, run `cstardb undo {activity_id} --reason "a mistake"`' * is_stored
    return [warning + way_back for warning in warnings]


def _of_other_ensembles(session: Session, home: Ensemble, new_ids: Any, new: list[Selected]) -> Iterator[str]:
    """By the checksum, whichever boundaries the file was read with."""
    own, its_field = aliased(Configuration), aliased(GaugeField)
    query = (
        select(own.id, Ensemble.name, Replica.name)
        .select_from(own)
        .join(its_field, own.field_id == its_field.id)
    )
    query = query.join(GaugeField, GaugeField.sha256 == its_field.sha256)
    query = query.join(Configuration, Configuration.field_id == GaugeField.id)
    query = query.join(Replica, Replica.id == Configuration.replica_id)
    query = query.join(Ensemble, Ensemble.simulation_id == Replica.simulation_id)
    query = query.where(own.id.in_(new_ids), Ensemble.parent_id.is_(None))
    query = query.where(Ensemble.simulation_id != home.simulation_id)
    twins = defaultdict(set)
    for key, *owner in session.execute(query.where(~Configuration.removed, ~Ensemble.removed)):
        twins[tuple(owner)].add(key)
    for (ensemble, replica), ids in sorted(twins.items()):
        yield (
            f"the files of configurations {describe(c for c in new if c.configuration_id in ids)} have the same "
            f"contents as files that already belong to replica {replica} of {ensemble}"
        )


def _of_plaquettes(ensemble: Ensemble, new: list[Selected], old: list[Selected]) -> Iterator[str]:
    """Against the thermalised ones that were there before, or else against the most of the new ones."""
    for group, name in (("SU(3)", "plaquette_su3"), ("U(1)", "plaquette_u1")):
        before, added = (
            {c: x for c in own if c.thermalised and (x := getattr(c, name))} for own in (old, new)
        )
        if not (added and (usual := list((before or added).values()))):
            continue
        centre = statistics.median(usual)
        spread = _SPREAD_OF_ONE_SITE / ensemble.simulation.lattice.volume**0.5
        measured = _MAD_TO_DEVIATION * statistics.median(abs(x - centre) for x in usual)
        spread = measured if measured and len(usual) >= _LEAST_FOR_A_SPREAD else max(spread, measured)
        if far := [c for c, x in added.items() if abs(x - centre) > _FAR * spread]:
            yield (
                f"the {group} plaquette of configurations {describe(far)} is about "
                f"{statistics.median(added[c] for c in far):.6f}, far from the {centre:.6f} of {ensemble.name}; "
                "they belong to another ensemble, or are not thermalised"
            )
