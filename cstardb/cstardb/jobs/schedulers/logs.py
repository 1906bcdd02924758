"""Reads what the ranks of a job and their launcher printed."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb_compute.schema.job import COMPILING, FATAL_PREFIX, OUT_OF_TIME, STALLED

RESTARTED = "cstardb: Slurm has started this job again"
"""The line between the runs of a job that was requeued."""

GIVEN_UP = "the job is not submitted again, since "
"""Starts a line."""

_KILLED = re.compile(
    r"EXIT STRING: (.+)|exited\s+on\s+(signal\s+\d+\s+\([^)]*\))"
    r"|srun: error: .*: tasks? [-,\d]+: (Killed|Segm.+)"
)
_NO_FAULT = re.compile(rf": done in [\d.]+ s$|{re.escape(COMPILING)}|{STALLED}|{GIVEN_UP}|^\W*$")
# What Open MPI, MPICH and srun go on to print once something else has gone wrong.
_AFTERMATH = re.compile(
    r"processes exited with non-zero|Primary job +terminated|MPI_ABORT was invoked|has exited due to process"
    r"|It looks like MPI_INIT failed|^\*\*\* (An error occurred|on |reported by|MPI_ERRORS|  )|Local abort before"
    r"|sent help message|to see all help|^= |^\[mpiexec@\S+\] (HYD\w+|parse_args|main) \("
    r"|^srun: error: .*: Exited with exit code"
)
_HEAD_BYTES, _TAIL_BYTES = 1 << 16, 1 << 20
_MESSAGE_LENGTH = 1000


def read_logs(folder: Path) -> dict[str, str]:
    """By path, in the order of attempts and parts."""
    try:
        files = [f for f in folder.iterdir() if re.fullmatch(r"log(-attempt\d+)?(-part\d+)?\.txt", f.name)]
        files.sort(key=lambda file: ("attempt" in file.name, natural_order(file.stem)))
        return {str(file): file.read_text(errors="replace") for file in files}
    except OSError as error:
        raise CstardbError(f"{error.filename}: cannot be read: {error.strerror}") from None


def tells_of_compiling(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        return COMPILING.encode() in stream.read(_HEAD_BYTES)
    return False


def last_run(files: Iterable[Path]) -> str:
    """The end of each log, without the runs that were requeued."""
    tails = []
    for file in files:
        with suppress(OSError), file.open("rb") as stream:
            stream.seek(max(0, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
            tails.append(stream.read().decode(errors="replace").replace("\0", "").rpartition(RESTARTED)[2])
    return "\n".join(tails)


def cause_of_death(files: Iterable[Path], ending: str) -> str:
    """Why the ranks stopped early, as far as the logs tell. `ending` is what is known without them."""
    log = last_run(files)
    if fatal := re.search(f"{FATAL_PREFIX}(.*)", log):
        return fatal[1].strip()
    if killed := _KILLED.search(log):
        return f"a rank died: {_one_line(next(filter(None, killed.groups())))}"
    if OUT_OF_TIME in log:
        return OUT_OF_TIME
    messages = [message for message in _messages(log) if not _NO_FAULT.search(message)]
    errors = re.findall(r"(?m)^\s*(\w+Error\b.*)", log)
    causes = errors or [message for message in messages if not _AFTERMATH.search(message)] or messages[:1]
    return f"{ending}: {_one_line(causes[-1])}" if causes else ending


def _messages(log: str) -> Iterator[str]:
    """Each line, except that Open MPI puts a message of many lines between two rows of dashes."""
    pieces = re.split(r"(?m)^ *-{40,} *$", log)
    for position, piece in enumerate(pieces):
        # Counted from the end, since the very first row may be missing.
        if (len(pieces) - position) % 2:
            yield from map(str.strip, piece.splitlines())
        else:
            first, *rest = re.split(r"\n\s*\n", piece.strip())
            has_details = rest and (first.endswith(":") or re.match(r" *\w+:", rest[0]))
            yield _one_line(f"{first} {rest[0]}" if has_details else first).rstrip(".")


def _one_line(text: str) -> str:
    return " ".join(text.split())[:_MESSAGE_LENGTH]
