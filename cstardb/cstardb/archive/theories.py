"""Two ensembles of one name are merged only if `import run` would pool their runs."""

from collections.abc import Iterator

from sqlalchemy import Connection, select
from sqlalchemy.orm import Session

from cstardb.archive.identity import Identities
from cstardb.edits.dependants import retract_wrong_jobs
from cstardb.ensembles.comparison import Side, obstacles_to_pooling
from cstardb.ensembles.definition import definition_of, replicas_of
from cstardb.physics import Further
from cstardb.storage.models import Ensemble


class SharedEnsembles:
    """Those that both sides have. It looks at them before anything is copied."""

    def __init__(self, archive: Connection, catalogue: Session, identities: Identities) -> None:
        self._catalogue, self._ids = catalogue, identities.ids
        self._with_other_physics: list[int] = []
        self.obstacles = list(self._compare(Session(archive)))

    def _compare(self, archive: Session) -> Iterator[str]:
        for theirs in archive.scalars(select(Ensemble).filter_by(parent_id=None)).all():
            if ours := self._catalogue.get(Ensemble, self._ids["ensemble"][theirs.id]):
                names = {x.id: x.name for x in self._catalogue.scalars(replicas_of(ours.simulation_id))}
                replicas = archive.scalars(replicas_of(theirs.simulation_id))
                their_names = {names.get(self._ids["replica"][x.id], x.name) for x in replicas}
                here = Side("the catalogue", definition_of(ours), set(names.values()))
                there = Side("the archive", definition_of(theirs), their_names)
                yield from (f"ensemble {ours.name}: {x}" for x in obstacles_to_pooling(here, there))
                if here.definition.further.unimplemented != there.definition.further.unimplemented:
                    self._with_other_physics.append(ours.id)

    def retract_wrong_jobs(self) -> list[str]:
        """Once the side that lacked a setting has gained it."""
        self._catalogue.expire_all()
        told = []
        for key in self._with_other_physics:
            ensemble = self._catalogue.get_one(Ensemble, key)
            rows = ensemble.simulation.parameters
            author = max(x.activity_id for x in rows if Further.of({x.name: tuple(x.numbers)}).unimplemented)
            told += [f"{ensemble.name}: {x}" for x in retract_wrong_jobs(self._catalogue, ensemble, author)]
        return told
