"""Which code ran, and where."""

import hashlib
import json
import platform
import socket
import subprocess
from functools import cache
from importlib import metadata, util
from pathlib import Path

from cstardb_compute.schema.physics import Record

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""Each rank has one core."""

_PACKAGES = ("cstardb", "cstardb_cli", "cstardb_compute", "cstardb_migrations")
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "mpi4py", "msgspec", "sqlalchemy", "pyerrors")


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
