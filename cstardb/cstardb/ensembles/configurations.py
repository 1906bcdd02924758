"""Stores configurations, and gives a file to one that was known without it."""

import math
from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.storage.changes import Slot
from cstardb.storage.editing import apply_steps, contents_of, steps_to
from cstardb.storage.models import (
    Configuration,
    Ensemble,
    GaugeField,
    Replica,
    Result,
    Sign,
    Simulation,
    Spectrum,
)
from cstardb.storage.models.views import current_sign, current_spectrum
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Lattice

MAX_NUMBER = 2**31 - 1

# Single precision moves the mean plaquette of V sites by far less than the first over √V. Chains vary by 0.1/√V.
_ROUNDING_OF_ONE_SITE, _SAME_PLAQUETTE = 2e-6, 1e-9


Plaquettes = tuple[float | None, float | None]


class ContradictionError(CstardbError):
    """A file does not fit what is known of its configuration."""


def configurations_of(ensemble: Ensemble, with_removed: bool = False) -> Select[int]:
    query = select(Configuration.id).join(Replica).filter_by(simulation_id=ensemble.simulation_id)
    return query if with_removed else query.where(~Configuration.removed)


def store_configuration(
    session: Session,
    replica: Replica,
    number: int,
    summary: FieldSummary,
    activity_id: int,
    trajectory: int | None = None,
) -> Configuration:
    simulation = session.get_one(Simulation, replica.simulation_id)
    field = _field_of(session, summary, simulation.cstar, simulation.time_boundary)
    configuration = Configuration(
        replica=replica, number=number, trajectory=trajectory, field=field, activity_id=activity_id
    )
    configuration.removed = replica.removed
    session.add(configuration)
    session.flush()
    return configuration


def give_file(
    session: Session, configuration: Configuration, summary: FieldSummary, activity_id: int
) -> None:
    """For a configuration that was known without one. It keeps its signs and spectra."""
    old, label = configuration.field, f"{configuration.replica.name}n{configuration.number}"
    new = _field_of(session, summary, old.cstar, old.time_boundary)
    lattice = session.get_one(Simulation, configuration.replica.simulation_id).lattice
    require_as_logged(lattice, label, plaquettes_of(summary), plaquettes_of(old))
    contents = contents_of(new)
    if new.id is None:
        contents |= {name: x for name, x in contents_of(old).items() if x is not None}
    else:
        _carry_over(session, old.id, new.id, label, activity_id)
    apply_steps(
        session, activity_id, steps_to(session, {Slot("configuration", configuration.id, "field"): contents})
    )


def plaquettes_of(field: Any) -> Plaquettes:
    return field.plaquette_su3, field.plaquette_u1


def plaquette_tolerance(lattice: Lattice) -> float:
    """Between two files of one field."""
    return max(_ROUNDING_OF_ONE_SITE / math.sqrt(lattice.volume), _SAME_PLAQUETTE)


def plaquette_mismatch(lattice: Lattice, of_file: Plaquettes, of_history: Plaquettes) -> str | None:
    for group, own, logged in zip(("SU(3)", "U(1)"), of_file, of_history, strict=True):
        if own is not None and logged is not None and abs(own - logged) > plaquette_tolerance(lattice):
            return f"the {group} plaquette {own:.9f}, but the history has {logged:.9f} for its trajectory"
    return None


def require_as_logged(lattice: Lattice, label: str, of_file: Plaquettes, of_history: Plaquettes) -> None:
    """The run's factors and measurements would be paired with another field."""
    if mismatch := plaquette_mismatch(lattice, of_file, of_history):
        raise ContradictionError(
            f"the file of {label} has {mismatch}, so it is of another run or number. Rename it or leave it out; "
            "if the trajectories were stated with --trajectories, check that"
        )


def _field_of(session: Session, summary: FieldSummary, cstar: int, time_boundary: str) -> GaugeField:
    identity = {"sha256": summary.sha256, "cstar": cstar, "time_boundary": time_boundary}
    return session.scalar(select(GaugeField).filter_by(**identity)) or GaugeField(
        **identity,
        size_bytes=summary.size_bytes,
        plaquette_su3=summary.plaquette_su3,
        plaquette_u1=summary.plaquette_u1,
        landmarks=list(summary.landmarks) or None,
    )


def _carry_over(session: Session, old_id: int, new_id: int, label: str, activity_id: int) -> None:
    for model, view in ((Sign, current_sign), (Spectrum, current_spectrum)):
        old, new = (
            {(x.operator_id, x.kappa): x for x in session.execute(select(view).filter_by(field_id=field_id))}
            for field_id in (old_id, new_id)
        )
        for quark, row in old.items():
            if quark not in new:
                result = Result(activity_id=activity_id, builds_on_id=row.id)
                session.add(result)
                session.flush()
                session.add(model(**row._asdict() | {"id": result.id, "field_id": new_id}))
            elif model is Sign and {row.sign, new[quark].sign} == {1, -1}:
                raise ContradictionError(
                    f"{label} has the sign {row.sign:+d} at kappa = {row.kappa}, but the contents of its file "
                    f"are known to have {new[quark].sign:+d}; retract the wrong one"
                )
