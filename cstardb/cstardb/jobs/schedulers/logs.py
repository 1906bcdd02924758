"""Reads what the ranks of a job printed."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb_compute.schema.job import FATAL_PREFIX

_KILLED = re.compile(
    r"EXIT STRING: (.+)|exited on (signal .+)|srun: error: .*: tasks? [-,\d]+: (Killed|Segm.+)"
)
_TAIL_BYTES = 1 << 20


def read_logs(folder: Path) -> dict[str, str]:
    """By path, in the order of attempts and parts."""
    try:
        files = [f for f in folder.iterdir() if re.fullmatch(r"log(-attempt\d+)?(-part\d+)?\.txt", f.name)]
        files.sort(key=lambda file: ("attempt" in file.name, natural_order(file.stem)))
        return {str(file): file.read_text(errors="replace") for file in files}
    except OSError as error:
        raise CstardbError(f"{error.filename}: cannot be read: {error.strerror}") from None


def last_lines(files: Iterable[Path]) -> list[str]:
    lines = []
    for file in files:
        try:
            with file.open("rb") as stream:
                stream.seek(max(0, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
                text = stream.read().decode(errors="replace")
        except OSError:
            continue
        lines += [line.strip() for line in text.replace("\0", "").splitlines() if line.strip()]
    return lines


def cause_of_death(files: Iterable[Path], ending: str) -> str:
    """Why the ranks stopped early, as far as the logs tell. `ending` is what is known without them."""
    lines = last_lines(files)
    if fatal := [line.partition(FATAL_PREFIX)[2] for line in lines if FATAL_PREFIX in line]:
        return fatal[0]
    if killed := [match for line in lines if (match := _KILLED.search(line))]:
        return f"a rank died: {next(filter(None, killed[0].groups()))}"
    errors = [line for line in lines if re.match(r"\w+Error\b", line)]
    errors = errors or [line for line in lines if not re.search(r": done in [\d.]+ s$", line)]
    return f"{ending}: {errors[-1]}" if errors else ending
