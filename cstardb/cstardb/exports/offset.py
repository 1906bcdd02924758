"""Scales weights so that other programs can exponentiate them."""

from collections.abc import Iterable

from cstardb.weights.composition import Weight
from cstardb.weights.history import LARGEST_LOGARITHM


def common_offset(weights: Iterable[Weight], warnings: list[str]) -> int:
    """What to take from each ln W. A common factor cancels in ⟨O·W⟩/⟨W⟩."""
    largest = max((weight.ln_w for weight in weights if weight.sign), default=0.0)
    if abs(largest) <= LARGEST_LOGARITHM:
        return 0
    warnings.append(
        f"all weights are divided by exp({round(largest)}), so that they fit floating-point numbers"
    )
    return round(largest)
