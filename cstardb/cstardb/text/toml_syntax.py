"""Parses TOML. What would keep the parser busy is refused first, and an error names the character behind it."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cstardb.errors import CstardbError
from cstardb.text import files
from cstardb.text.characters import encoding_fault, odd_character

# tomllib takes quadratic time over the parts of a key, and recurses into brackets. Our files need three levels.
_DEEPEST = 16
_LONGEST_WORD = 1000

# No closing quote is required, so that a match never fails and is never tried again.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^\\"]|\\.|"(?!""))*+"{0,5}|"(?:[^\\"\n]|\\[^\n])*+"?'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
# A list of numbers that lacks its commas has many dots too, and the parser has the better message for it.
_DOTTED_KEY = re.compile(rf'(?:\s*+[-\w"]++\s*+\.){{{_DEEPEST}}}')
_LINE_OF_ERROR = re.compile(r"\(at line ([0-9]+), column [0-9]+\)$")


def loads(path: Path, data: bytes) -> dict[str, Any]:
    # A comment may be in any encoding, but a name that is misread would be stored.
    text = _STRING_OR_COMMENT.sub(lambda x: "" if x[0].startswith("#") else x[0], files.decode(path, data))
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if fault := encoding_fault(line):
            raise CstardbError(f"{path}: line {number} is {fault}")
    bare = _STRING_OR_COMMENT.sub(lambda x: '""' + "\n" * x[0].count("\n"), text).split("\n")
    for number, excess in _excesses(bare):
        raise CstardbError(f"{path}: line {number} has {excess}")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        # What stands outside strings is the likelier cause. An error without a line is at the end of the file.
        number = (
            int(found[1]) if (found := _LINE_OF_ERROR.search(str(error))) else len(text.rstrip().split("\n"))
        )
        odd = odd_character(bare[number - 1]) or odd_character(lines[number - 1])
        cause = f"line {number} has {odd}" if odd else error
        raise CstardbError(f"{path}: not valid TOML: {cause}") from None


def _excesses(lines: list[str]) -> Iterator[tuple[int, str]]:
    """With the number of the line. Strings must have been emptied."""
    depth = 0
    for number, line in enumerate(lines, 1):
        for piece in re.split(r"([=,\[\]{}])", line):
            depth += (piece in ("[", "{")) - (piece in ("]", "}"))
            if depth > _DEEPEST:
                yield number, f"brackets that are nested over {_DEEPEST} deep, which is the limit"
            if _DOTTED_KEY.match(piece):
                yield number, f"a key of over {_DEEPEST} dotted parts, which is the limit"
            if any(len(word) > _LONGEST_WORD for word in piece.split()):
                yield number, f"a key or number of over {_LONGEST_WORD} characters, which is the limit"
