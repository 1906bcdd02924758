"""The file that `ensemble add` and `ensemble amend` take: a QCDml document, or else TOML."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from cstardb.ensembles.file import EnsembleFile, from_toml
from cstardb.errors import CstardbError
from cstardb.options.common import Names, listed_words
from cstardb.text import toml_table
from cstardb.text.value_checks import INTEGER

# Byte order marks, the zeros of UTF-16, and blanks.
_BEFORE_XML = b"\xef\xbb\xbf\xfe\xff\0 \t\r\n"


class Hints(NamedTuple):
    """The user's word on what a QCDml document leaves open."""

    name: str | None = None
    flavours: tuple[str, ...] = ()
    qhats: tuple[int, ...] = ()

    @classmethod
    def of(cls, name: str | None, flavours: Names | None, qhats: str | Iterable[int] | None) -> "Hints":
        names = tuple(listed_words(flavours))
        if isinstance(qhats, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,9}(\s*,\s*[+-]?[0-9]{1,9})*\s*", qhats):
            qhats = [int(word) for word in qhats.split(",")]
        rule = INTEGER.list_of("whole numbers, such as 4,-2")
        return cls(name, names, () if qhats is None else rule.check("--qhat", qhats))


def read_ensemble_file(path: Path, hints: Hints | None = None) -> EnsembleFile:
    data, hints = toml_table.read_bytes(path), hints or Hints()
    if not (start := data.lstrip(_BEFORE_XML)):
        raise CstardbError(f"{path}: the file is empty")
    if start.startswith(b"<"):
        from cstardb.qcdml.reader import read_document  # Loads lxml.

        definition = read_document(path, data, *hints)
    elif hints != Hints():
        raise CstardbError(f"{path}: it is no QCDml document, so it takes no --name, --flavours or --qhat")
    else:
        definition = from_toml(path, data)
    return EnsembleFile(definition, path, hashlib.sha256(data).hexdigest())
