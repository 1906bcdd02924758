"""Tunes the number of steps during thermalisation, and notices a chain that no longer moves."""

import math

from cstardb_compute.errors import ComputeError
from cstardb_compute.hmc.integrator import SCHEMES
from cstardb_compute.schema.generate import Chain, StepTuning

# The geometric mean of |ΔH| at which about 80% are accepted. Rounding the steps up adds to that.
_TYPICAL_DELTA_H = 0.25
_MOST_TUNED_STEPS = 1000

_MOST_REJECTIONS = 40
# Such a ΔH is accepted once in 20,000 times, so a few in a row tell enough.
_HOPELESS_DELTA_H, _MOST_HOPELESS = 10.0, 6


def first_tuning(chain: Chain, volume: int) -> StepTuning:
    # The variance of ΔH grows as the volume times the step to twice the order.
    steps = chain.steps or math.ceil(2 * chain.length * volume ** (0.5 / SCHEMES[chain.integrator].order))
    return StepTuning(steps, steps)


def next_tuning(
    chain: Chain, tuning: StepTuning, trajectory: int, delta_h: float, accepted: bool
) -> StepTuning:
    rejected = () if accepted else (*tuning.rejected, delta_h)
    if chain.steps or trajectory > chain.thermalise:
        return StepTuning(tuning.steps, tuning.ideal_steps, rejected)
    excess = (abs(delta_h) / _TYPICAL_DELTA_H) ** (1 / SCHEMES[chain.integrator].order)
    suggested = tuning.steps * min(max(excess, 0.6), 2.0)
    # A single spike is part of any chain, but two in a row ask for a quick answer.
    gain = 1.0 if _ends_hopelessly(rejected, 2) else max(trajectory**-0.5, 0.15)
    ideal = min(tuning.ideal_steps ** (1 - gain) * suggested**gain, _MOST_TUNED_STEPS)
    # Towards the end there is no time left to find out that fewer steps are unstable.
    fewest = tuning.steps if 4 * trajectory > 3 * chain.thermalise else 1
    return StepTuning(max(math.ceil(ideal), fewest), ideal, rejected)


def require_movement(tuning: StepTuning, trajectory: int) -> None:
    if len(tuning.rejected) >= _MOST_REJECTIONS or _ends_hopelessly(tuning.rejected, _MOST_HOPELESS):
        raise ComputeError(
            f"the acceptance is near zero: the {len(tuning.rejected)} trajectories up to number {trajectory} were all "
            f"rejected, the last with ΔH = {tuning.rejected[-1]:.3g} at --steps {tuning.steps}. The chain is kept up "
            "to its last checkpoint. Begin another --replica with more --steps, or leave them to be tuned over a "
            "longer --thermalise; --start takes it on from a configuration"
        )


def _ends_hopelessly(rejected: tuple[float, ...], count: int) -> bool:
    return len(rejected) >= count and min(rejected[-count:]) > _HOPELESS_DELTA_H
