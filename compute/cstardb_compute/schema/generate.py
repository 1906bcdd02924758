"""What a job that generates fields is asked, and what it answers.

Each task is one stretch of a replica: it reads the field of a checkpoint, runs some trajectories and writes
the next. An uninterrupted chain takes the same way through the files, so an interruption changes nothing.
"""

from typing import Any, Literal

import msgspec

from cstardb_compute.schema.footprint import Footprint
from cstardb_compute.schema.job import FieldSource, FieldSummary
from cstardb_compute.schema.physics import DiracParameters, RationalFunction, Record, Su3Action, U1Action

Integrator = Literal["omf2", "omf4"]

UNSTABLE = 1e9
"""Stands for the ΔH of a trajectory whose integration broke down."""

_AS_STORED = {"tuning": "pace"}
"""The key in files and catalogues."""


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


class Chain(Record, frozen=True):
    """All that decides the fields of a replica, apart from its name and the theory."""

    seed: int
    start: str
    """That, "random", or the checksum of a configuration."""
    thermalise: int
    """Trajectories before the count starts."""
    every: int
    """Trajectories from one configuration to the next."""
    length: float
    integrator: Integrator
    steps: int | None
    """None to tune them during thermalisation."""


class StepTuning(Record, frozen=True):
    """What a chain remembers of its last trajectories."""

    steps: int
    """For the next one."""
    ideal_steps: float
    """The tuner's running estimate."""
    rejected: tuple[float, ...] = ()
    """The ΔH of all since the last accepted one."""


class Checkpoint(Record, frozen=True, rename=_AS_STORED):
    trajectory: int
    field: FieldSource | None
    """None for a unit or random start."""
    tuning: StepTuning | None
    """None before the first trajectory."""


class GenerateRequest(Record, frozen=True):
    replica: str
    theory: Theory
    chain: Chain
    max_iterations: int
    start: Checkpoint | None
    """None to go on from the task before."""
    last_trajectory: int
    configuration: int | None
    """The number of the field at the end. None during thermalisation."""
    path: str
    """For that field. A relative one is within the job's folder."""


class TrajectoryRecord(Record, frozen=True):
    number: int
    delta_h: float
    accepted: bool
    plaquette_su3: float | None = None
    plaquette_u1: float | None = None


class GenerateOutput(Record, frozen=True, rename=_AS_STORED):
    start_sha256: str | None
    history: tuple[TrajectoryRecord, ...]
    field: FieldSummary
    path: str
    tuning: StepTuning
    spectra: tuple[tuple[float, float], ...]
    """The ends of the spectrum of |Q̂| for each quark, on a configuration."""


def peak_bytes(size: Footprint, request: Any) -> float:
    quarks = msgspec.convert(request, GenerateRequest).theory.quarks
    if not quarks:
        return 8 * size.gauge_field + 3 * size.gauge_halo
    # The derivative is about as large as two operators, and needs four half fields for each pole.
    operators = len({quark.dirac for quark in quarks}) + 2
    spinors = (
        2 * max(len(quark.rational.mu) for quark in quarks) + sum(quark.copies for quark in quarks) / 2 + 3
    )
    return 13 * size.gauge_field + 6 * size.gauge_halo + operators * size.dirac + spinors * size.spinor
