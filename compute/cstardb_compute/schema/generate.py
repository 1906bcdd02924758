"""What a job that generates fields is asked, and what it answers. Each task is one replica."""

from typing import Literal

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.job import FieldSummary
from cstardb_compute.schema.physics import DiracParameters, RationalFunction, Record, Su3Action, U1Action

Integrator = Literal["omf2", "omf4"]

UNSTABLE = 1e9
"""Stands for the ΔH of a trajectory whose integration broke down."""


class SeaQuark(Record, frozen=True):
    name: str
    dirac: DiracParameters
    kappa: float
    rational: RationalFunction
    copies: int
    """Independent pseudofermion fields."""


class Theory(Record, frozen=True):
    su3: Su3Action | None
    u1: U1Action | None
    quarks: tuple[SeaQuark, ...] = ()

    @property
    def actions(self) -> dict[Literal["su3", "u1"], Su3Action | U1Action]:
        both: dict[Literal["su3", "u1"], Su3Action | U1Action | None] = {"su3": self.su3, "u1": self.u1}
        return {group: action for group, action in both.items() if action is not None}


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
