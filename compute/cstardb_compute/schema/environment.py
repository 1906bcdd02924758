"""The processes of a job: what they take, which code they run, and where."""

import hashlib
import json
import platform
import re
import socket
import subprocess
from collections.abc import Sequence
from functools import cache
from importlib import metadata, util
from pathlib import Path, PurePath

from cstardb_compute.schema.physics import Record

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""Each rank has one core."""

MEMORY_OPTION = re.compile(r"--mem(=|$|-per-)")
"""Of Slurm's programs, which take only one."""

_PACKAGES = ("cstardb", "cstardb_cli", "cstardb_compute", "cstardb_migrations")
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "mpi4py", "msgspec", "sqlalchemy", "pyerrors")


class Resources(Record, frozen=True):
    """Of one task that starts processes of its own, and so is no work of cstardb's MPI ranks."""

    ranks: int | None = None
    """None without MPI."""
    threads: int = 1
    memory: int | None = None
    seconds: int | None = None
    needs_launcher: bool = False


def as_shared_step(command: Sequence[str]) -> list[str]:
    """Left to itself, srun holds all cores and all memory of the job, and other runs wait for them."""
    if PurePath(command[0]).name != "srun":
        return list(command)
    cores = ["--exact"] * ("--exact" not in command)
    memory = ["--mem=0"] * (not any(map(MEMORY_OPTION.match, command)))
    return [command[0], *cores, *memory, *command[1:]]


class Environment(Record, frozen=True):
    host: str
    code_version: str
    """The release, the git commit if known, and a digest of the source, which also covers local edits."""
    libraries: dict[str, str]


@cache
def current_environment() -> Environment:
    libraries = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            libraries[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue  # A compute node needs no database libraries.
    return Environment(socket.gethostname(), _code_version(), libraries)


def _code_version() -> str:
    digest = hashlib.sha256()
    for package in _PACKAGES:
        spec = util.find_spec(package)
        if spec and spec.origin:
            for source in sorted(Path(spec.origin).parent.rglob("*.py")):
                digest.update(source.read_bytes())
    commit = _git_commit()
    return (
        metadata.version("cstardb")
        + (f"+git.{commit[:12]}." if commit else "+")
        + f"src.{digest.hexdigest()[:12]}"
    )


def _git_commit() -> str | None:
    origin = json.loads(metadata.distribution("cstardb").read_text("direct_url.json") or "{}")
    if not origin.get("dir_info", {}).get("editable"):
        return origin.get("vcs_info", {}).get("commit_id") or None
    try:
        command = ["git", "-C", str(Path(__file__).parent), "rev-parse", "HEAD"]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return None
