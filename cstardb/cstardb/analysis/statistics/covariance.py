"""The covariance of several results of one history, and the χ² that a fit to them should have."""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincc

from cstardb.analysis.statistics.chains import Values
from cstardb.analysis.statistics.gamma import gamma_method


class Covariance(NamedTuple):
    matrix: Values
    """With the autocorrelation summed up."""
    tau_int: float = 0.5
    noise: float = 0.0
    """The variance of an estimated correlation whose true value is zero."""

    @classmethod
    def of(cls, shares: Values) -> Self:
        """`shares` is [measurement][result]. All results get the summation window of their sum."""
        norms = np.maximum(np.linalg.norm(shares, axis=0), 1e-150)
        scaled = shares / norms
        common = gamma_method("sum", scaled.sum(axis=1))
        width = 2 * common.e_windowsize["sum"] + 1
        noise = width / len(shares)
        summed = scaled.T @ uniform_filter1d(scaled, width, axis=0, mode="constant") * width * (1 + noise)
        # A sum that is cut off at a window need not be positive.
        variances, directions = np.linalg.eigh(summed)
        positive = directions * variances.clip(0) @ directions.T
        return cls(positive * np.outer(norms, norms), float(common.e_tauint["sum"]), noise)


class Goodness(NamedTuple):
    chi2: float
    chi2_expected: float
    p_value: float | None
    """None if the fit has no freedom left, so that nothing tests it."""

    @classmethod
    def of(cls, residuals: Values, jacobian: Values, covariance: Covariance) -> Self:
        """For a fit with any weights, after Bruno and Sommer (arXiv:2209.14188). All three carry those weights."""
        chi2, freedom = float(residuals @ residuals), len(residuals) - jacobian.shape[1]
        rest = np.linalg.qr(jacobian, mode="complete").Q[:, jacobian.shape[1] :]
        spread = rest.T @ covariance.matrix @ rest
        if not (expected := float(np.trace(spread))) > 0:
            return cls(chi2, 0.0, None)
        # χ² is a weighted sum of squares. Match its mean and variance to a scaled χ² distribution.
        scale = max(float(np.sum(spread**2)) / expected - covariance.noise * expected, expected / freedom)
        return cls(chi2, expected, float(gammaincc(expected / scale / 2, chi2 / scale / 2)))
