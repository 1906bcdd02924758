"""How much statistics the weights cost."""

import math
from collections.abc import Sequence

import numpy as np

from cstardb.analysis.gamma import Values
from cstardb.ensembles.selection import Selected
from cstardb.weights.composition import Weight

_NAMED_CONFIGURATIONS = 5


class WeightStatistics:
    def __init__(self, weights: Sequence[Weight]) -> None:
        logarithms = np.array([weight.ln_w if weight.sign else -1e300 for weight in weights])
        self.values: Values = np.array([weight.sign for weight in weights]) * np.exp(
            logarithms - logarithms.max()
        )
        """Scaled so that the largest is ±1: ln W itself may reach thousands."""
        self._variances = [weight.variance for weight in weights]

    @property
    def cancels(self) -> bool:
        return bool(abs(math.fsum(self.values)) <= 1e-14 * np.abs(self.values).sum())

    @property
    def effective_n(self) -> float:
        return _effective_size(self.values)

    @property
    def stochastic_share(self) -> float | None:
        """The part of the variance of W that more sources would remove. None if an error is unknown."""
        if None in self._variances:
            return None
        noise = float(np.mean(self.values**2 * np.array(self._variances)))
        # Both are estimates, so the part can come out larger than the whole.
        return noise and noise / max(noise, float(np.var(self.values, ddof=1)))

    def dominance(self, configurations: Sequence[Selected]) -> str | None:
        """A warning, if the moduli alone leave a small fraction of the configurations."""
        moduli, count = np.abs(self.values), len(self.values)
        if _effective_size(moduli) >= max(count / 10, min(count / 3, 10)):
            return None
        order = np.argsort(-moduli)
        shares = np.cumsum(moduli[order]) / moduli.sum()
        few = int(np.searchsorted(shares, 0.5)) + 1
        names = ", ".join(configurations[i].label for i in order[: min(few, _NAMED_CONFIGURATIONS)])
        return (
            f"a few configurations dominate the weights, so the errors are not reliable: {few} of {count} "
            f"({names}{', …' * (few > _NAMED_CONFIGURATIONS)}) carry {shares[few - 1]:.0%} of Σ|W|"
        )


def _effective_size(weights: Values) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())
