"""The reweighting factors of one configuration, and any signs that its weight still lacks."""

import numpy as np

from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.kinds import Assignment
from cstardb_compute.kinds.sign import scans_of
from cstardb_compute.multigrid.choice import Solvers
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.factors import estimate
from cstardb_compute.schema.footprint import SolverChoice
from cstardb_compute.schema.physics import Quarks, by_operator
from cstardb_compute.schema.reweight import Estimates, ReweightOutput, ReweightRequest
from cstardb_compute.schema.sign import ScanResult, SignOutput
from cstardb_compute.solvers.tally import TALLY


def compute(assignment: Assignment) -> ReweightOutput:
    with assignment.field() as field:
        return _reweight(field, assignment.request(ReweightRequest), assignment.job.solver, assignment.noise)


def _reweight(
    field: GaugeField, request: ReweightRequest, choice: SolverChoice, noise: Noise
) -> ReweightOutput:
    """Operator by operator, so that signs and factors share a set-up."""
    signed: tuple[Quarks, ...] = request.signs.quarks if request.signs else ()
    moved = (Quarks(x.dirac, (x.simulated.kappa, x.target.kappa)) for x in request.factors)
    scans: list[ScanResult] = []
    factors: dict[int, Estimates] = {}
    for quarks in by_operator([*signed, *moved]):
        solvers = Solvers(field, quarks, choice, noise, request.max_iterations)
        for own in signed:
            if request.signs and own.dirac == quarks.dirac:
                scans += scans_of(solvers, own, request.signs, noise)
        for position, factor in enumerate(request.factors):
            if factor.dirac == quarks.dirac:
                with TALLY.part(factor.part):
                    factors[position] = estimate(solvers, factor, noise)
                if not all(np.isfinite(values).all() for values in factors[position].values()):
                    raise ComputeError(
                        f"an estimate of the factor {factor.kind} of {factor.flavour} is not finite"
                    )
        del solvers  # Before the next operator is built.
    signs = SignOutput(tuple(scans)) if request.signs else None
    return ReweightOutput(tuple(factors[position] for position in sorted(factors)), signs)
