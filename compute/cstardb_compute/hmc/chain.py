"""A Markov chain: its first field, and its trajectories from one checkpoint to the next."""

import math

import msgspec

from cstardb_compute.errors import ComputeError, ConvergenceError
from cstardb_compute.gauge.action import GaugeAction
from cstardb_compute.gauge.field import GaugeField, gaussian_matrices, project_to_su3, unit_field
from cstardb_compute.hmc.dynamics import Dynamics
from cstardb_compute.hmc.links import links_of
from cstardb_compute.hmc.step_tuning import first_tuning, next_tuning, require_movement
from cstardb_compute.noise import Noise
from cstardb_compute.parallel.part import Part
from cstardb_compute.schema.generate import Checkpoint, GenerateRequest, TrajectoryRecord
from cstardb_compute.schema.physics import Groups

# Far from equilibrium ΔH has one sign and grows with the volume, so a chain might never leave its start.
_FORGIVEN_PER_SITE = 0.05


class MarkovChain:
    def __init__(
        self, part: Part, request: GenerateRequest, start: Checkpoint, field: GaugeField | None
    ) -> None:
        """`field` is that of the checkpoint, if it has one."""
        theory, chain = request.theory, request.chain
        self._part, self._theory, self._chain = part, theory, chain
        self._dynamics = Dynamics(part, theory, chain.integrator, chain.length, request.max_iterations)
        self._plaquette = GaugeAction(part, beta=1 / (6 * part.lattice.volume), c0=1.0)
        # Chains of nearby theories would be correlated if they shared their random numbers.
        physics = (part.lattice, theory.su3, theory.u1, [(q.dirac, q.kappa, q.copies) for q in theory.quarks])
        self._noise = Noise((chain.seed, "generate", msgspec.json.encode(physics).decode(), request.replica))
        self.trajectory, self.tuning = (
            start.trajectory,
            start.tuning or first_tuning(chain, part.lattice.volume),
        )
        self.field = field or self._first_field()

    def advance(self) -> TrajectoryRecord:
        """By one trajectory."""
        number, chain = self.trajectory + 1, self._chain
        forgiven = _FORGIVEN_PER_SITE * self._part.lattice.volume if 2 * number <= chain.thermalise else 0.0
        try:
            step = self._dynamics.trajectory(
                self.field, self.tuning.steps, self._noise.child(number), forgiven
            )
        except ConvergenceError as error:
            raise solver_failure(f"in trajectory {number}", error) from None
        self.trajectory, self.field = number, step.field
        self.tuning = next_tuning(chain, self.tuning, number, step.delta_h, step.accepted)
        require_movement(self.tuning, number)
        mean = {group: 1 - self._plaquette.value(links) for group, links in links_of(self.field).items()}
        return TrajectoryRecord(number, step.delta_h, step.accepted, mean.get("su3"), mean.get("u1"))

    def _first_field(self) -> GaugeField:
        part, su3, u1 = self._part, self._theory.su3, self._theory.u1
        field = unit_field(part.lattice, Groups(su3 is not None, u1 is not None), part.team)
        if self._chain.start == "random":
            noise, sites = self._noise.child("start"), part.global_sites()
            if su3 is not None:
                field.su3 = project_to_su3(gaussian_matrices(noise.child("su3"), sites))
            if u1 is not None:
                # Uniform angles would leave magnetic flux, which at weak coupling no trajectory removes.
                field.u1 = noise.child("u1").normal(sites, 4) / math.sqrt(8 * u1.beta)
        return field


def solver_failure(when: str, error: ConvergenceError) -> ComputeError:
    return ComputeError(
        f"{when}, {error}. The chain is kept up to its last checkpoint, and goes on from there with a larger "
        "--max-iterations. If that does not help, a quark is too light for this lattice: check its kappa and "
        "the range of its rational"
    )
