"""What a job that generates quenched fields is asked, and what it answers. Each task is one replica."""

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import Record, Su3Action, U1Action


class GenerateRequest(Record, frozen=True):
    replica: str
    folder: str
    su3: Su3Action | None
    u1: U1Action | None
    count: int
    every: int
    """Trajectories from one saved configuration to the next."""
    thermalise: int
    """Trajectories before the count starts."""


class TrajectoryRecord(Record, frozen=True):
    number: int
    delta_h: float
    accepted: bool


class SavedField(Record, frozen=True):
    number: int
    trajectory: int
    path: str
    summary: FieldSummary


class GenerateOutput(Record, frozen=True):
    history: tuple[TrajectoryRecord, ...]
    saved: tuple[SavedField, ...]


def peak_bytes(size: Footprint, request: object) -> float:
    return 8 * size.gauge_field
