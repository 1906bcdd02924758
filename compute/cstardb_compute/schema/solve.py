"""What the benchmark of one solve is asked, and what it answers."""

from cstardb_compute.schema.physics import DiracParameters, Record

TOLERANCE = 1e-10


class SolveRequest(Record, frozen=True):
    max_iterations: int
    dirac: DiracParameters
    kappa: float


class SolveOutput(Record, frozen=True):
    setup_s: float
    solve_s: float
    iterations: int
    residual: float
