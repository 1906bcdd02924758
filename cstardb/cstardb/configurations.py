"""Stores configurations and thermalisation cuts."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.activities import record_activity
from cstardb.errors import CstardbError
from cstardb.models import (
    Configuration,
    Ensemble,
    GaugeField,
    Replica,
    Simulation,
    ThermalisationCut,
)
from cstardb.models.views import current_cut
from cstardb.selection import Selection, by_replica
from cstardb_compute.schema.job import FieldSummary

MAX_NUMBER = 2**31 - 1


def find_replica(session: Session, simulation_id: int, name: str, activity_id: int) -> Replica:
    """It is added if it is new."""
    replica = session.scalar(select(Replica).filter_by(simulation_id=simulation_id, name=name))
    if replica is None:
        replica = Replica(simulation_id=simulation_id, name=name, activity_id=activity_id)
        session.add(replica)
        session.flush()
    return replica


def store_configuration(
    session: Session,
    replica: Replica,
    number: int,
    summary: FieldSummary,
    activity_id: int,
    trajectory: int | None = None,
) -> Configuration:
    simulation = session.get_one(Simulation, replica.simulation_id)
    identity = {
        "sha256": summary.sha256,
        "cstar": simulation.cstar,
        "time_boundary": simulation.time_boundary,
    }
    field = session.scalar(select(GaugeField).filter_by(**identity)) or GaugeField(
        **identity,
        size_bytes=summary.size_bytes,
        plaquette_su3=summary.plaquette_su3,
        plaquette_u1=summary.plaquette_u1,
    )
    configuration = Configuration(
        replica=replica, number=number, trajectory=trajectory, field=field, activity_id=activity_id
    )
    session.add(configuration)
    session.flush()
    return configuration


def set_cut(session: Session, ensemble: Ensemble, first: int, selection: Selection) -> None:
    if not 1 <= first <= MAX_NUMBER:
        raise CstardbError(f"the first thermalised configuration must be a number from 1 up, not {first}")
    if ensemble.parent:
        raise CstardbError(
            f"{ensemble.name} is a target and shares the cuts of {ensemble.parent.name}; set them there"
        )
    names = list(by_replica(selection.apply(session, ensemble)))
    unchanged = select(current_cut.c.replica_id).where(current_cut.c.first_number == first)
    query = select(Replica.id).filter_by(simulation_id=ensemble.simulation_id)
    if replica_ids := session.scalars(
        query.where(Replica.name.in_(names), Replica.id.not_in(unchanged))
    ).all():
        activity = record_activity(
            session, "ensemble cut", {"ensemble": ensemble.name, "first": first, "replicas": names}
        )
        session.add_all(
            ThermalisationCut(replica_id=n, first_number=first, activity_id=activity.id) for n in replica_ids
        )
