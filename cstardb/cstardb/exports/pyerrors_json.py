"""Named `Obs` in the JSON format of pyerrors, which keeps all fluctuations and configuration numbers."""

import copy
import gzip
import json
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyerrors import Obs
from pyerrors.input.json import dump_dict_to_json

from cstardb.storage.output_files import writing

_GZIP = b"\x1f\x8b"


def as_json(named: Mapping[str, Obs], description: dict[str, Any], compressed: bool) -> bytes:
    tagged = {name: copy.copy(obs) for name, obs in named.items()}
    for name, obs in tagged.items():
        obs.tag = name
    with writing(Path("a temporary file")), tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / ("draft.json.gz" if compressed else "draft.json")
        dump_dict_to_json(tagged, str(draft), description, gz=compressed)
        return draft.read_bytes()


def is_described_by(keys: set[str], path: Path) -> bool:
    """Whether it comes from `as_json`, with these keys in its description."""
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek().startswith(_GZIP) else raw
        try:
            start = file.read(100)
            return b'"pyerrors' in start and keys <= set(
                json.loads(start + file.read())["description"]["description"]
            )
        except (gzip.BadGzipFile, EOFError, zlib.error, ValueError, LookupError, TypeError, RecursionError):
            return False
