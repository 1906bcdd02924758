"""No half-written file stays behind, however its writer ends."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from cstardb import JobFailedError
from cstardb_compute.formats.atomic import atomic_write
from support.ensembles import add_ensemble

# Sends itself a signal when it has written the N-th file, and before that is renamed.
SIGNALLED = """
import itertools, os, runpy, signal, sys
number, n, module = sys.argv[1:4]
del sys.argv[1:4]
calls = itertools.count(1)
os.fsync = lambda _: next(calls) == int(n) and signal.raise_signal(int(number))
runpy.run_module(module, run_name="__main__")
"""


def signalled(number, n, module):
    Path("signalled.py").write_text(SIGNALLED)
    return [sys.executable, str(Path("signalled.py").resolve()), str(int(number)), str(n), module]


def leftovers():
    return sorted(file for file in Path().rglob(".*") if file.suffix in (".partial", ".draft"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_program_that_is_told_to_end_while_it_writes(number):
    Path("writer.py").write_text(
        "from pathlib import Path\nfrom cstardb_compute.formats.atomic import atomic_write\n"
        "with atomic_write(Path('out')) as file:\n    file.write(b'new')\n"
    )
    Path("out").write_text("old")
    assert subprocess.run(signalled(number, 1, "writer")).returncode == -number
    assert (leftovers(), Path("out").read_text()) == ([], "old")


def test_the_handlers_of_a_program_are_left_as_they_were():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN), signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with atomic_write(Path("out")):
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGHUP, before[0])
        signal.signal(signal.SIGTERM, before[1])


def test_a_command_that_is_terminated_while_it_writes(local_catalogue):
    add_ensemble(local_catalogue)
    command = [*signalled(signal.SIGTERM, 1, "cstardb_cli"), "archive", "export", "--out", "all.cstardb"]
    assert subprocess.run(command).returncode == 130
    assert (leftovers(), Path("all.cstardb").exists()) == ([], False)


def test_a_rank_that_is_terminated_while_it_writes(local_catalogue):
    add_ensemble(local_catalogue, flavours="")
    job = local_catalogue.run_generate("tiny", count=1, thermalise=0, every=1, steps=8, on="folder")
    command = [*signalled(signal.SIGTERM, 1, "cstardb_compute"), job.folder]
    assert subprocess.run(command).returncode == -signal.SIGTERM
    assert leftovers() == []


@pytest.mark.parametrize("n", [1, 2], ids=["configuration", "result"])
def test_what_killed_ranks_leave_goes_with_their_job(local_catalogue, monkeypatch, n):
    add_ensemble(local_catalogue, flavours="")
    # Called as LAUNCHER -n 1 PYTHON -P -m cstardb_compute ...
    command = " ".join(signalled(signal.SIGKILL, n, "cstardb_compute"))
    Path("launcher").write_text(f'shift 6; {command} "$@"; find . -name "*.partial" > found')
    monkeypatch.setenv("CSTARDB_MPIEXEC", "bash launcher")
    Path("fields").mkdir()
    with atomic_write(Path("fields/of-another-job")):
        others = leftovers()
        with pytest.raises(JobFailedError):
            local_catalogue.run_generate("tiny", count=1, thermalise=0, every=1, steps=8, out="fields")
        assert len(Path("found").read_text().split()) == 2
        assert leftovers() == others
