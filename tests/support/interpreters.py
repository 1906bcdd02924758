"""Other versions of Python: those that are installed, and those that conda-forge has."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_CHANNEL = ("--override-channels", "--channel", "conda-forge")


def available_versions():
    """The y of each Python 3.y that `new_environment` can provide, newest first."""
    return sorted(_installed().keys() | _from_conda(), reverse=True)


def new_environment(minor, folder):
    """Gives its interpreter, which has pip and nothing else."""
    folder = Path(folder).resolve()
    if python := _installed().get(minor):
        command = [python, "-m", "venv", folder]
    else:
        command = [
            _conda(),
            "create",
            "--yes",
            "--quiet",
            "--prefix",
            folder,
            *_CHANNEL,
            f"python=3.{minor}",
            "pip",
        ]
    subprocess.run(command, check=True)
    return folder / "bin" / "python"


@cache
def _installed():
    found = {}
    for minor in range(11, sys.version_info.minor + 10):
        # pyenv puts names on the PATH that it then refuses to run.
        python = shutil.which(f"python3.{minor}")
        if python and subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            found[minor] = python
    return found | {sys.version_info.minor: sys.executable}


def _conda():
    return next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)


@cache
def _from_conda():
    if _conda():
        answer = subprocess.run(
            [_conda(), "search", "--json", *_CHANNEL, "python>=3.11"], capture_output=True
        )
        with suppress(ValueError):  # Without a network, the installed versions must do.
            listing = json.loads(answer.stdout)
            # mamba and conda answer in different forms.
            packages = listing.get("result", {}).get("pkgs") or listing.get("python", [])
            releases = (re.fullmatch(r"3\.(\d+)\.\d+", package["version"]) for package in packages)
            return {int(release[1]) for release in releases if release}
    return set()
