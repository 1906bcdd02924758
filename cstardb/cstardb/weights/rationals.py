"""Whether a flavour's rational approximation is fine enough for the volume, and wide enough for the spectrum of |Q̂|.

One source η estimates the factor `rat` of one copy as exp(−η†(M − 1)η), so the logarithm has the variance
tr (M − 1)². The eigenvalues of M − 1 are the errors of the approximation. They swing between ±δ, with the mean
square δ²/2. All copies of a flavour with the power −α together have 3·multiplicity·V/α eigenvalues.
"""

import math
from collections.abc import Callable, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, describe, is_of_quark
from cstardb.storage.models import Ensemble, Flavour, Rational
from cstardb.storage.models.views import current_spectrum

# From here on, the noise of the default 8 sources adds more than 8% to the variance of an average.
_LARGEST_VARIANCE = 0.5
# A pole more costs little, so the advice aims at a variance for which a single source is enough.
_GOOD_VARIANCE = 0.01
# Room for configurations yet to come. The lower end fluctuates much more than the upper.
_MARGINS = (0.8, 1.05)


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
    from cstardb.ensembles.rationals import degree_for  # Loads mpmath.

    low, high = rational.range_min, rational.range_max
    degree = degree_for(rational.delta * math.sqrt(_GOOD_VARIANCE / variance), alpha, low, high)
    return (
        f"the rational approximation of {flavour.name}, of degree {rational.degree} on [{low:g}, {high:g}], is too "
        f"coarse for this volume: its error of {rational.delta:.1e} gives ln W a variance of about {variance:.3g} "
        f"for each source. Degree {degree} would do"
    )


def current_spectra(
    session: Session, ensemble: Ensemble, flavour: Flavour, chosen: Sequence[Selected] | None = None
) -> dict[int, tuple[float, float]]:
    """By gauge field."""
    view = current_spectrum.c
    query = select(view.field_id, view.qhat_min, view.qhat_max).where(
        is_of_quark(current_spectrum, ensemble, flavour, chosen)
    )
    return {field_id: (low, high) for field_id, low, high in session.execute(query)}


def range_warnings(session: Session, ensemble: Ensemble, configurations: Sequence[Selected]) -> list[str]:
    warnings = []
    for flavour in ensemble.flavours:
        if flavour.rational is None:
            continue
        low, high = flavour.rational.function.range
        spectra = current_spectra(session, ensemble, flavour, configurations)
        ends = {c: spectra[c.field_id] for c in configurations if c.field_id in spectra}
        if outside := [c for c, (least, most) in ends.items() if least < low or most > high]:
            least, most = min(x for x, _ in ends.values()), max(x for _, x in ends.values())
            suggested = (
                _two_digits(least * _MARGINS[0], math.floor),
                _two_digits(most * _MARGINS[1], math.ceil),
            )
            warnings.append(
                f"the spectrum of |Q̂| for {flavour.name} lies outside the range [{low:g}, {high:g}] of its rational "
                f"approximation on configurations {describe(outside)}: it spans [{least:.4g}, {most:.4g}]; "
                f"suggested range: [{suggested[0]:g}, {suggested[1]:g}]"
            )
    return warnings


def has_spectra_out_of_range(session: Session, ensemble: Ensemble) -> bool:
    view = current_spectrum.c
    return any(
        session.scalar(
            select(view.id)
            .where(is_of_quark(current_spectrum, ensemble, flavour))
            .where(
                (view.qhat_min < flavour.rational.range_min) | (view.qhat_max > flavour.rational.range_max)
            )
            .limit(1)
        )
        for flavour in ensemble.flavours
        if flavour.rational
    )


def _two_digits(value: float, rounding: Callable[[float], int]) -> float:
    unit = 10.0 ** (math.floor(math.log10(max(value, 1e-300))) - 1)
    return rounding(value / unit) * unit
