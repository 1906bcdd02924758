"""Numbers as physicists write them."""

import math


def with_error(value: float | None, error: float | None, digits: int = 2) -> str:
    """Write a value as in 0.0539(31), where the bracket is the error in the last digits. An unknown one is (?)."""
    if value is None:
        return "unknown"
    if error is None:
        return f"{value:.10g}(?)"
    if not error > 1e-14 * abs(value):
        return f"{value:.15g}"
    exponent = int(f"{error:.{digits - 1}e}".partition("e")[2])
    if exponent < -12 or exponent > 6:
        scale = math.floor(math.log10(max(abs(value), error)))
        if scale:
            return f"{with_error(value / 10**scale, error / 10**scale, digits)}e{scale}"
    places = max(digits - 1 - exponent, 0)
    shown = f"{error:.{places}f}" if exponent >= 0 else f"{error * 10**places:.0f}"
    return f"{value:.{places}f}({shown})"
