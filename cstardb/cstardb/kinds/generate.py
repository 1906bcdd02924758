"""Quenched gauge fields for the demo: one task for each new replica."""

from collections.abc import Sequence
from pathlib import Path

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb import models
from cstardb.configurations import find_replica, store_configuration
from cstardb.jobs.tasks import Delivery, PlannedTask, Work
from cstardb_compute.schema.generate import GenerateOutput, GenerateRequest


def quenched_work(replicas: Sequence[str], folder: Path, count: int, every: int, thermalise: int) -> Work:
    def plan(session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        simulation = ensemble.simulation
        existing = set(session.scalars(select(models.Replica.name).filter_by(simulation_id=simulation.id)))
        chain = (str(folder), simulation.su3, simulation.u1, count, every, thermalise)
        return [
            PlannedTask(name, None, GenerateRequest(name, *chain))
            for name in replicas
            if name not in existing
        ]

    return Work(
        "generate", {"quenched": True, "count": count, "every": every, "thermalise": thermalise}, plan
    )


def store(delivery: Delivery) -> None:
    session, activity_id, output = delivery.session, delivery.job.activity_id, delivery.output(GenerateOutput)
    replica = find_replica(
        session, delivery.ensemble.simulation_id, delivery.request(GenerateRequest).replica, activity_id
    )
    session.add_all(
        models.Trajectory(
            replica_id=replica.id,
            number=t.number,
            delta_h=t.delta_h,
            accepted=t.accepted,
            activity_id=activity_id,
        )
        for t in output.history
    )
    for saved in output.saved:
        configuration = store_configuration(
            session, replica, saved.number, saved.summary, activity_id, saved.trajectory
        )
        session.add(
            models.Location(configuration_id=configuration.id, path=saved.path, activity_id=activity_id)
        )
