"""The reweighting factors of one configuration, and any signs that its weight still lacks."""

from itertools import groupby

import numpy as np

from cstardb_compute.dirac.operator import Dirac
from cstardb_compute.errors import ComputeError
from cstardb_compute.gauge.field import GaugeField
from cstardb_compute.kinds import Assignment
from cstardb_compute.kinds.sign import find_signs
from cstardb_compute.noise import Noise
from cstardb_compute.reweight.factors import estimate
from cstardb_compute.schema.reweight import ReweightOutput, ReweightRequest


def compute(assignment: Assignment) -> ReweightOutput:
    with assignment.field() as field:
        return _reweight(field, assignment.request(ReweightRequest), assignment.noise)


def _reweight(field: GaugeField, request: ReweightRequest, noise: Noise) -> ReweightOutput:
    signs = find_signs(field, request.signs, noise) if request.signs else None
    factors = []
    for parameters, group in groupby(request.factors, key=lambda factor: factor.dirac):
        dirac = Dirac(field, parameters)
        for factor in group:
            factors.append(estimate(dirac, factor, noise, request.max_iterations))
            if not all(np.isfinite(values).all() for values in factors[-1].values()):
                raise ComputeError(
                    f"an estimate of the factor {factor.kind} of {factor.flavour} is not finite"
                )
        del dirac  # Before the next one is built.
    return ReweightOutput(tuple(factors), signs)
