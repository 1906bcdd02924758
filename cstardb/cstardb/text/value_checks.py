"""What a value from a file or a caller must be. Rules also turn numpy's numbers into Python's."""

import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Generic, TypeVar

from cstardb.errors import CstardbError

T = TypeVar("T")

NAME_CHARACTERS = 200
QUOTES = "‘’‚‛“”„‟«»‹›′″´"

_DASHES = "‐‑‒–—−"
_TEXT_CHARACTERS = 100_000
_LONGEST_SHOWN = 200


@dataclass(frozen=True)
class Rule(Generic[T]):
    """What a value must be. `convert` gives None for anything else."""

    description: str
    convert: Callable[[Any], T | None]
    longest: int | None = None
    """The most characters that `check` accepts in a text, or in each text of a list."""

    def up_to(self, characters: int) -> "Rule[T]":
        return replace(self, longest=characters)

    def where(self, description: str, condition: Callable[[T], object]) -> "Rule[T]":
        def convert(raw: Any) -> T | None:
            return x if (x := self.convert(raw)) is not None and condition(x) else None

        return Rule(description, convert, self.longest)

    def list_of(self, description: str) -> "Rule[tuple[T, ...]]":
        def convert(raw: Any) -> tuple[T, ...] | None:
            if isinstance(raw, str | dict) or not isinstance(raw, Collection):
                return None
            values = tuple(value for item in raw if (value := self.convert(item)) is not None)
            return values if len(values) == len(raw) else None

        return Rule(description, convert, self.longest)

    def check(self, what: str, raw: Any) -> T:
        for text in raw if isinstance(raw, list | tuple) else [raw]:
            if self.longest and isinstance(text, str) and len(text) > self.longest:
                raise CstardbError(
                    f"{what} is too long: {text[:20]!r}… has {len(text)} characters, and the limit is {self.longest}"
                )
        value = self.convert(raw)
        if value is None:
            shown = repr(raw) if len(repr(raw)) <= _LONGEST_SHOWN else f"{repr(raw)[:_LONGEST_SHOWN]}…"
            if isinstance(raw, str) and (odd := odd_character(raw)):
                shown += f": it has {odd}"
            raise CstardbError(f"{what} must be {self.description}, not {shown}")
        return value


def odd_character(text: str) -> str | None:
    """The first that only looks right on a screen, as from a word processor or a PDF, and what to do about it."""
    for character in text:
        if character in QUOTES:
            advice = "type a straight quote in its place"
        elif character in _DASHES:
            advice = "type - in its place"
        elif character.isprintable() or character in "\t\n":
            continue
        else:
            advice = "type a plain blank in its place" if character.isspace() else "delete it"
        name = unicodedata.name(character, "control character").lower()
        return f"the character U+{ord(character):04X} ({name}); {advice}"
    return None


def column_name(text: str) -> str:
    """The one spelling of a table's column, and of the observable that it gives."""
    return "_".join(text.lower().split()).replace("sign-", "sign_")


def _fraction(raw: Any) -> Fraction | None:
    try:
        # Fraction would expand an exponent such as 1e999999999 in full.
        return (
            Fraction(str(raw).replace(" ", ""))
            if len(str(raw)) < 30 and "e" not in str(raw).lower()
            else None
        )
    except (ValueError, ZeroDivisionError):
        return None


def _number(raw: Any) -> float | None:
    if isinstance(raw, str) and "/" in raw:
        raw = _fraction(raw)
    is_number = isinstance(raw, Real) and not isinstance(raw, bool)
    return float(raw) if is_number and -1e300 < raw < 1e300 else None


TEXT = Rule("text in quotes", lambda raw: str(raw) if isinstance(raw, str) else None, _TEXT_CHARACTERS)
NAME = TEXT.up_to(NAME_CHARACTERS).where(
    "printable text without blanks at its ends", lambda x: x and x.isprintable() and x == x.strip()
)
TAG = NAME.where("printable text without commas, or blanks at its ends", lambda x: "," not in x)
REPLICA_NAME = NAME.where("printable text without a slash or blanks at its ends", lambda x: "/" not in x)
FLAVOUR_NAME = NAME.where("a name without blanks, commas or =", lambda x: not set(x) & set(" ,="))
WHOLE: Rule[int] = Rule(
    "a whole number",
    lambda raw: int(raw) if isinstance(raw, Integral) and not isinstance(raw, bool) else None,
)
INTEGER = WHOLE.where("a whole number", lambda n: abs(n) < 2**31)
COUNT = INTEGER.where("a whole number from 1 up", lambda n: n >= 1)
FROM_ZERO = INTEGER.where("a whole number from 0 up", lambda n: n >= 0)
NUMBER = Rule("a finite number", _number)
POSITIVE = NUMBER.where("a positive number", lambda x: x > 0)
FRACTION = Rule("a fraction", _fraction)
PROSE = Rule(
    "printable text",
    lambda raw: raw.strip() if isinstance(raw, str) and "".join(raw.split()).isprintable() else None,
    _TEXT_CHARACTERS,
)
