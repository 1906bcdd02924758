"""Stores configurations and thermalisation cuts."""

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.activities import record_activity
from cstardb.models import (
    Configuration,
    Ensemble,
    GaugeField,
    Replica,
    Simulation,
    ThermalisationCut,
)
from cstardb.models.views import current_cut
from cstardb.rules import COUNT
from cstardb.selection import Selection, by_replica
from cstardb_compute.schema.job import FieldSummary

MAX_NUMBER = 2**31 - 1


def configurations_of(ensemble: Ensemble) -> Select[int]:
    return select(Configuration.id).join(Replica).filter_by(simulation_id=ensemble.simulation_id)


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


def current_cuts(session: Session, simulation_id: int) -> dict[str, int]:
    """The first thermalised number of each replica that has a cut."""
    query = select(Replica.name, current_cut.c.first_number).join(
        current_cut, current_cut.c.replica_id == Replica.id
    )
    return dict(
        session.execute(query.where(Replica.simulation_id == simulation_id).order_by(Replica.id)).all()
    )


def set_cut(session: Session, ensemble: Ensemble, first: int, selection: Selection) -> None:
    first, cuts = (
        COUNT.check("the first thermalised configuration", first),
        current_cuts(session, ensemble.simulation_id),
    )
    if names := [name for name in by_replica(selection.apply(session, ensemble)) if cuts.get(name) != first]:
        activity = record_activity(
            session, "ensemble cut", {"ensemble": ensemble.name, "first": first, "replicas": names}
        )
        for name in names:
            replica = find_replica(session, ensemble.simulation_id, name, activity.id)
            session.add(ThermalisationCut(replica_id=replica.id, first_number=first, activity_id=activity.id))
