"""Whether the spectrum of |Q̂| stays within the range of a flavour's rational approximation."""

import math
from collections.abc import Callable, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import Selected, describe
from cstardb.storage.models import Ensemble, Flavour
from cstardb.storage.models.views import current_spectrum
from cstardb.weights.signs import is_of_quark

# Room for configurations yet to come. The lower end fluctuates much more than the upper.
_MARGINS = (0.8, 1.05)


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
