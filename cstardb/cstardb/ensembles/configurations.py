"""The configurations of an ensemble."""

from sqlalchemy import Select, select

from cstardb.storage.models import Configuration, Ensemble, Replica

MAX_NUMBER = 2**31 - 1


def configurations_of(ensemble: Ensemble, with_removed: bool = False) -> Select[int]:
    query = select(Configuration.id).join(Replica).filter_by(simulation_id=ensemble.simulation_id)
    return query if with_removed else query.where(~Configuration.removed)
