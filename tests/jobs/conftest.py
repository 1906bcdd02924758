import os
import shlex
import shutil
from pathlib import Path

import pytest

from support import slurm

PREEMPTION = (
    "PreemptType=preempt/partition_prio",
    "PreemptMode=CANCEL",
    "PartitionName=urgent Nodes=localhost PriorityTier=2 State=UP",
)


@pytest.fixture
def lasting_rank():
    """Here every job starts its own ranks."""


@pytest.fixture(scope="session")
def cluster(reference):
    if obstacle := slurm.obstacle():
        (pytest.fail if os.environ.get("CSTARDB_REQUIRE_SLURM") else pytest.skip)(obstacle)
    with slurm.running_cluster((reference / "slurm.conf").read_text(), *PREEMPTION) as running:
        yield running


@pytest.fixture(name="slurm")
def idle_cluster(cluster, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(cluster.conf))
    yield cluster
    cluster.clear()


@pytest.fixture
def wrap(monkeypatch):
    """Puts shell text in the place of a program, in which `real` is the program. None restores it."""
    folder, path = Path("wrappers").resolve(), os.environ["PATH"]
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{path}")

    def put(program, text):
        (folder / program).unlink(missing_ok=True)
        if text is not None:
            real = shlex.quote(shutil.which(program, path=path) or program)
            (folder / program).write_text(f'#!/bin/bash\nreal() {{ {real} "$@"; }}\n{text}\n')
            (folder / program).chmod(0o755)

    return put
