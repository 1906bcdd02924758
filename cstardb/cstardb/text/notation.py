"""How values are written for people: numbers with their errors, and long lists."""

import math
from collections.abc import Iterable, Sequence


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


def with_unit(observable: str, value: float, error: float | None) -> str:
    """As `with_error`, with MeV or fm if the name says so. The text of a formula is no name."""
    units = {"mev": " MeV", "fm": " fm"} if observable.isidentifier() else {}
    return with_error(value, error) + units.get(observable.rpartition("_")[2], "")


def some(items: Sequence[object], most: int = 8, separator: str = ", ", total: int | None = None) -> str:
    """The first few, as in "a, b and 3 more". Give `total` if `items` holds only the first of them."""
    shown = items[:most]
    text = separator.join(map(str, shown))
    hidden = (len(items) if total is None else total) - len(shown)
    if not hidden:
        return text
    return text + (separator if "\n" in separator else " ") + and_more(hidden)


def and_more(hidden: int) -> str:
    """The last entry of a list that is cut short."""
    return f"and {hidden} more"


def in_quark_order(names: Iterable[str]) -> list[str]:
    """Each flavour once, with those that are named after quarks in the order u, d, s, c. Others keep their places."""
    flavours = list(dict.fromkeys(names))
    quarks = [name for name in flavours if set(name) <= set("udsc")]
    ordered = iter(sorted(quarks, key=lambda name: "udsc".index(name[0])))
    return [next(ordered) if name in quarks else name for name in flavours]
