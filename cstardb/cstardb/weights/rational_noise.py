"""Whether a rational approximation is fine enough for the volume.

One source η estimates the factor `rat` of one copy as exp(−η†(M − 1)η), so the logarithm has the variance
tr (M − 1)². The eigenvalues of M − 1 are the errors of the approximation. They swing between ±δ, with the mean
square δ²/2. All copies of a flavour with the power −α together have 3·multiplicity·V/α eigenvalues.
"""

import math

from cstardb.storage.models import Ensemble, Flavour, Rational

# From here on, the noise of the default 8 sources adds more than 8% to the variance of an average.
_LARGEST_VARIANCE = 0.5
# A pole more costs little, so the advice aims at a variance for which a single source is enough.
_GOOD_VARIANCE = 0.01


def single_source_variance(delta: float, alpha: float, multiplicity: int, volume: int) -> float:
    return 3 * multiplicity * volume / alpha * delta**2 / 2


def coarse_rationals(ensemble: Ensemble) -> list[str]:
    """A warning for each flavour whose weights would drown in noise."""
    volume, warnings = ensemble.simulation.lattice.volume, []
    for flavour in ensemble.flavours:
        # In a target, the factor `mass` undoes the simulated approximation, and takes on its noise.
        simulated = (flavour.simulated or flavour).rational
        if fault := _fault(flavour, simulated, volume):
            warnings.append(f"{fault} in the simulation; no target can make up for it later")
        elif fault := _fault(flavour, flavour.rational, volume):
            warnings.append(f"{fault}; give it to `cstardb target add` as --degree")
    return warnings


def _fault(flavour: Flavour, rational: Rational | None, volume: int) -> str | None:
    if rational is None:
        return None
    alpha = abs(rational.power_numerator / rational.power_denominator)
    variance = single_source_variance(rational.delta, alpha, flavour.multiplicity, volume)
    if variance <= _LARGEST_VARIANCE:
        return None
    from cstardb.ensembles.remez import degree_for  # Loads mpmath.

    low, high = rational.range_min, rational.range_max
    degree = degree_for(rational.delta * math.sqrt(_GOOD_VARIANCE / variance), alpha, low, high)
    return (
        f"the rational approximation of {flavour.name}, of degree {rational.degree} on [{low:g}, {high:g}], is too "
        f"coarse for this volume: its error of {rational.delta:.1e} gives ln W a variance of about {variance:.3g} "
        f"for each source. Degree {degree} would do"
    )
