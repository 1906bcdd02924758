"""A command that has to wait says for whom, and carries on when its turn comes."""

import getpass
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from cstardb import Catalogue, CstardbError
from cstardb.storage import database as opening
from cstardb.storage import sqlite
from support.collaboration import with_roles
from support.ensembles import add_ensemble

on_linux = pytest.mark.skipif(not Path("/proc/locks").exists(), reason="only Linux lists who locks a file")

HOLD_A_FILE = """
import sqlite3, sys
connection = sqlite3.connect("cstardb.sqlite")
connection.executescript(sys.argv[1])
print(flush=True)
input()"""
CSTARDB_THAT_SPEAKS_SOON = """
from cstardb.storage import database
from cstardb_cli.main import main
database.SILENT_SECONDS = 0.2
main()"""


@contextmanager
def holding(statements):
    """Another process, whose transaction stays open."""
    command = [sys.executable, "-c", HOLD_A_FILE, statements]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield process
        finally:
            process.kill()


def write_nothing(url):
    with Catalogue(url) as catalogue, catalogue._database.write():
        pass


@pytest.fixture
def remark_of(caplog, monkeypatch):
    """Starts the work in a thread, and gives what it says first. The work must succeed before the test ends."""
    monkeypatch.setattr(opening, "SILENT_SECONDS", 0.2)
    started = []

    def start(work, *arguments, about="process"):
        caplog.clear()
        started.append(threads.submit(work, *arguments))
        while not (remarks := [message for message in caplog.messages if about in message]):
            assert not started[-1].done(), started[-1].result()
            time.sleep(0.02)
        return remarks[0]

    with ThreadPoolExecutor() as threads:
        yield start
    for work in started:
        work.result()


@on_linux
@pytest.mark.both_databases
def test_a_command_names_the_writer_on_standard_error(catalogue, url):
    add_ensemble(catalogue)
    Path("t.csv").write_text("config,x\n1,2\n")
    command = [
        sys.executable,
        "-c",
        CSTARDB_THAT_SPEAKS_SOON,
        "import",
        "table",
        "tiny",
        "t.csv",
        "--json",
        "--db",
        url,
    ]
    with catalogue._database.write():
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        remark = process.stderr.readline()
    out, _ = process.communicate()
    assert remark.startswith(f"{catalogue.location}: waiting for ")
    assert f"process {os.getpid()}" in remark
    assert (process.returncode, json.loads(out)["added"]["configurations"]) == (0, 1)


def test_a_colleague_is_named_though_another_is_ahead_in_the_queue(postgres, remark_of):
    people = with_roles(postgres)
    with people.open("author") as catalogue, catalogue._database.write():
        for person in ("keeper", "colleague"):
            remark = remark_of(write_nothing, people.url(person))
            assert f"waiting for {people.logins['author']} (cstardb, process {os.getpid()} on " in remark
            assert " and " not in remark


def test_a_lock_that_is_not_cstardbs_is_named_too(postgres, database, remark_of):
    url = postgres.url(database)
    with Catalogue(url) as catalogue, psycopg.connect(url, application_name="psql") as other:
        other.execute("LOCK ensemble")
        assert remark_of(catalogue.ensembles).endswith(
            f"postgres (psql; server process {other.info.backend_pid})"
        )


@pytest.mark.parametrize(
    ("sessions", "words"), [(3, "postgres (cstardb, process"), (2, "no free connection")]
)
def test_behind_a_pooler(start_pooler, database, remark_of, sessions, words):
    url = start_pooler(sessions).url(database)
    with Catalogue(url) as catalogue, catalogue._database.write():
        assert "waiting for" in remark_of(write_nothing, url, about=words)


def test_lock_timeout_ends_the_wait(postgres, database):
    with (
        Catalogue(f"{postgres.url(database)}&options=-c%20lock_timeout%3D50") as catalogue,
        catalogue._database.write(),
        pytest.raises(CstardbError, match="longer than lock_timeout allows"),
    ):
        add_ensemble(catalogue)


@on_linux
@pytest.mark.parametrize("mode", ["DELETE", "WAL"])
def test_a_suspended_writer_of_a_file(local_catalogue, remark_of, mode):
    with holding(f"PRAGMA journal_mode = {mode}; BEGIN IMMEDIATE") as other:
        other.send_signal(signal.SIGSTOP)
        remark = remark_of(add_ensemble, local_catalogue)
    assert f"waiting for {getpass.getuser()} (" in remark
    assert f"process {other.pid}, suspended while writing" in remark


@on_linux
def test_readers_and_writers_of_a_file_wait_for_each_other(local_catalogue, remark_of):
    with holding("BEGIN EXCLUSIVE") as other:
        for work in ((Catalogue,), (local_catalogue.jobs,), (local_catalogue.sql, "SELECT 1")):
            assert f"process {other.pid}, writing" in remark_of(*work)
    with holding("BEGIN; SELECT * FROM ensemble") as other:
        assert remark_of(add_ensemble, local_catalogue, about=f"process {other.pid}, reading")


def test_a_writer_on_another_machine_is_waited_for_only_so_long(local_catalogue, caplog, monkeypatch):
    monkeypatch.setattr(sqlite, "_locks_on", lambda file: set())
    monkeypatch.setattr(opening, "SILENT_SECONDS", 0.05)
    monkeypatch.setattr(opening, "PATIENCE_SECONDS", 1)
    with holding("BEGIN IMMEDIATE"), pytest.raises(CstardbError, match="database is locked"):
        add_ensemble(local_catalogue)
    (remark,) = caplog.messages
    assert "perhaps on another machine" in remark
