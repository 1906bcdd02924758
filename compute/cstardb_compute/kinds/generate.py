"""One Markov chain of quenched gauge fields, from a unit field, saved as export files."""

import math
from pathlib import Path

import numpy as np

from cstardb_compute.errors import ComputeError
from cstardb_compute.formats import export_parts
from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.gauge.field import GaugeField, as_matrices, unit_field
from cstardb_compute.gauge.hmc import Dynamics, Su3Dynamics, U1Dynamics, trajectory
from cstardb_compute.kinds import Assignment
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.generate import GenerateOutput, GenerateRequest, SavedField, TrajectoryRecord
from cstardb_compute.schema.physics import Groups

# In units of 1/sqrt(β/n), which is the time scale of the fastest oscillations of n×n links.
_TRAJECTORY_LENGTH = 2.0


def compute(assignment: Assignment) -> GenerateOutput:
    with assignment.part() as part:
        return _chain(part, assignment.job.groups, assignment.request(GenerateRequest), assignment.noise)


def _chain(part: Part, groups: Groups, request: GenerateRequest, noise: Noise) -> GenerateOutput:
    lattice = part.lattice
    if lattice.time_boundary != "periodic":
        raise ComputeError("generating fields needs periodic time boundaries")
    start = unit_field(lattice, groups, part.team)
    links = [x for x in (start.su3, None if start.u1 is None else as_matrices(start.u1)) if x is not None]
    del start  # Or it would stay in memory for the whole chain.
    dynamics, noise = _dynamics(part, request), noise.child(request.replica)
    history, saved = [], []
    for number in range(1, request.thermalise + request.count * request.every + 1):
        # Far from equilibrium ΔH is large and of one sign, so the chain would never leave its start.
        step = trajectory(
            dynamics, links, noise.child(number), always_accept=2 * number <= request.thermalise
        )
        links = step.links
        history.append(TrajectoryRecord(number, step.delta_h, step.accepted))
        configuration, overshoot = divmod(number - request.thermalise, request.every)
        if configuration > 0 and not overshoot:
            path = Path(request.folder) / f"{request.replica}n{configuration}"
            u1 = np.angle(links[-1][..., 0, 0]) if groups.u1 else None
            field = GaugeField(lattice, links[0] if groups.su3 else None, u1, part.team)
            saved.append(SavedField(configuration, number, str(path), export_parts.write(path, field)))
    return GenerateOutput(tuple(history), tuple(saved))


def _dynamics(part: Part, request: GenerateRequest) -> list[Dynamics]:
    # The variance of ΔH grows as volume·step⁴.
    steps = math.ceil(2.5 * part.lattice.volume**0.25)
    return [
        kind(
            GaugeAction(part, action.beta, action.c0),
            _TRAJECTORY_LENGTH / math.sqrt(action.beta / n),
            steps,
        )
        for kind, action, n in ((Su3Dynamics, request.su3, 3), (U1Dynamics, request.u1, 1))
        if action is not None
    ]
