"""Names the characters that look right on a screen but are not: from word processors, PDFs and old encodings."""

import re
import unicodedata

_UNDECODED = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
QUOTES = "‘’‚‛“”„‟«»‹›′″´"
_DASHES = "‐‑‒–—−"


def encoding_fault(text: str) -> str | None:
    """For text from `files.decode`, which keeps each byte that is no UTF-8."""
    if not (found := _UNDECODED.search(text)):
        return None
    byte = found[0].encode(errors="surrogateescape")
    guess = byte.decode("cp1252", "replace")
    meaning = repr(guess) if guess.isprintable() else f"a {unicodedata.name(guess).lower()}"
    return (
        f"not valid UTF-8: it has the byte 0x{byte.hex().upper()}, which in Windows-1252 is {meaning}; "
        "save the file as UTF-8"
    )


def odd_character(text: str) -> str | None:
    """The first one, and what to do about it."""
    for character in text:
        if advice := _advice(character):
            name = unicodedata.name(character, "control character").lower()
            return f"the character U+{ord(character):04X} ({name}); {advice}"
    return None


def without_invisible(text: str) -> str:
    return text if text.isascii() else _INVISIBLE.sub("", text)


def _advice(character: str) -> str | None:
    if character in QUOTES:
        return "type a straight quote in its place"
    if character in _DASHES:
        return "type - in its place"
    if character.isprintable() or character in "\t\n":
        return None
    return "type a plain blank in its place" if character.isspace() else "delete it"
