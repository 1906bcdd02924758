"""The observables that `analyse` knows, and their values on each configuration."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.models import Configuration, Ensemble, Measurement, Replica
from cstardb.models.views import current_measurement
from cstardb.selection import Selected

SIGN = "sign"


@dataclass(frozen=True)
class Samples:
    configurations: list[Selected]
    """Those on which the observable is known."""
    values: list[float] | None
    """None for the mean sign, which is a property of the weights."""
    result_ids: Sequence[int] = ()


class Observables:
    def __init__(self, session: Session, ensemble: Ensemble) -> None:
        self._session, self._ensemble = session, ensemble
        self._own = select(Configuration.id).join(Replica).filter_by(simulation_id=ensemble.simulation_id)
        groups = ensemble.simulation.groups
        self._plaquettes = ["plaquette_su3"] * groups.su3 + ["plaquette_u1"] * groups.u1
        measured = select(Measurement.name).where(Measurement.configuration_id.in_(self._own)).distinct()
        self.names = [*self._plaquettes, SIGN, *sorted(session.scalars(measured))]

    def samples(self, name: str, configurations: list[Selected]) -> Samples:
        if name not in self.names:
            raise CstardbError(
                f"{self._ensemble.name} has no observable {name!r}; it has {', '.join(self.names)}"
            )
        if name == SIGN:
            return Samples(configurations, None)
        if name in self._plaquettes:
            known = [c for c in configurations if getattr(c, name) is not None]
            return Samples(known, [getattr(c, name) for c in known])
        view = current_measurement.c
        query = select(view.configuration_id, view.id, view.value).where(view.name == name)
        rows = {
            row.configuration_id: row
            for row in self._session.execute(query.where(view.configuration_id.in_(self._own)))
        }
        known = [c for c in configurations if c.configuration_id in rows]
        used = [rows[c.configuration_id] for c in known]
        return Samples(known, [row.value for row in used], [row.id for row in used])
