"""Finds the replicas of a simulation by name."""

import json

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import natural_order
from cstardb.storage.models import Change, Replica


def replicas_of(simulation_id: int) -> Select[Replica]:
    return select(Replica).where(Replica.simulation_id == simulation_id, ~Replica.removed)


def replica_names(session: Session, simulation_id: int) -> list[str]:
    return sorted((x.name for x in session.scalars(replicas_of(simulation_id))), key=natural_order)


def replica_named(session: Session, simulation_id: int, name: str) -> Replica | None:
    """Or the one that had this name last: its files keep their names, and must not become a second replica."""
    own = replicas_of(simulation_id)
    renamed = own.join(Change).where(
        Change.attribute == "name", Change.old_value == json.dumps(name, ensure_ascii=False)
    )
    return session.scalar(own.filter_by(name=name)) or session.scalar(
        renamed.order_by(Change.id.desc()).limit(1)
    )


def find_replica(session: Session, simulation_id: int, name: str, activity_id: int) -> Replica:
    """It is added if it is new."""
    if (replica := replica_named(session, simulation_id, name)) is None:
        session.add(replica := Replica(simulation_id=simulation_id, name=name, activity_id=activity_id))
        session.flush()
    return replica
