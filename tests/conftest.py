import gc
import json
import os
import shutil
import sys
from contextlib import ExitStack, chdir
from functools import cache
from itertools import chain, count
from typing import NamedTuple
from urllib.parse import urlsplit

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import typer.main
from hypothesis import settings

from cstardb import Catalogue
from support.catalogues import fill_the_other_tables, write_old_catalogue
from support.jobs import jobs_on_the_lasting_rank
from support.places import REFERENCE
from support.postgres import find_programs, running_server
from support.scratch import memory_folder
from support.statements import schema_copied_from, share_compiled_statements

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

if folder := memory_folder():
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(folder))

# Building all commands takes longer than running most.
command_of = cache(typer.main.get_command)

share_compiled_statements()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Where the database hardly matters, a test runs on PostgreSQL only among the long checks."""
    for item in items:
        is_on_server = hasattr(item, "callspec") and item.callspec.params.get("backend") == "postgresql"
        if is_on_server and not item.get_closest_marker("both_databases"):
            item.add_marker("validation")


def pytest_collection_finish():
    """The libraries are loaded by now, and the collector need not walk through them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def reference():
    folder = REFERENCE
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CSTARDB_REQUIRE_REFERENCE") else pytest.skip
        stop(f"no reference data at {folder}; CSTARDB_REFERENCE names another folder")
    return folder


@pytest.fixture(scope="session")
def exact(reference):
    return json.loads((reference / "cstar" / "values.json").read_text())["configurations"]


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test may find the user's own catalogue, profiles or cluster."""
    monkeypatch.chdir(tmp_path)
    for name in ("CSTARDB_URL", "CSTARDB_WORK", "CSTARDB_SITE", "CSTARDB_DEBUG"):
        monkeypatch.setenv(name, "")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "settings"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    monkeypatch.setenv("SLURM_CONF", os.devnull)


@pytest.fixture(autouse=True)
def lasting_rank():
    """Tests that are about how ranks start and end override this fixture."""
    with jobs_on_the_lasting_rank(most_ranks=1):
        yield


@pytest.fixture(scope="session")
def postgres():
    if (programs := find_programs()) is None:
        stop = pytest.fail if os.environ.get("CSTARDB_REQUIRE_POSTGRESQL") else pytest.skip
        stop("no PostgreSQL server is installed; `apt install postgresql`, or put its initdb on the PATH")
    with running_server(programs) as server:
        yield server


@pytest.fixture(scope="session")
def postgres_template(postgres):
    name = postgres.new_database()
    Catalogue.create(postgres.url(name)).close()
    return name


@pytest.fixture(scope="session", autouse=True)
def sqlite_template(tmp_path_factory):
    file = tmp_path_factory.mktemp("template") / "cstardb.sqlite"
    Catalogue.create(file).close()
    with schema_copied_from(file):
        yield file


@pytest.fixture(params=["sqlite", "postgresql"])
def backend(request):
    return request.param


@pytest.fixture
def empty_url(backend, request, tmp_path):
    """A database without a catalogue in it."""
    if backend == "sqlite":
        return f"sqlite:///{tmp_path}/empty.sqlite"
    server = request.getfixturevalue("postgres")
    return server.url(server.new_database())


@pytest.fixture
def copy_of(request, tmp_path):
    """Copies the closed catalogue in a file or at a URL of the server, and gives the URL of the copy."""
    names = chain(["test.sqlite"], map("test-{}.sqlite".format, count(2)))

    def copy(source):
        if not str(source).startswith("postgresql://"):
            return f"sqlite:///{shutil.copy(source, tmp_path / next(names))}"
        server = request.getfixturevalue("postgres")
        return server.url(server.new_database(urlsplit(source).path.removeprefix("/")))

    return copy


@pytest.fixture
def url(backend, request, copy_of):
    """A new catalogue, once on each kind of database."""
    if backend == "sqlite":
        return copy_of(request.getfixturevalue("sqlite_template"))
    return copy_of(request.getfixturevalue("postgres").url(request.getfixturevalue("postgres_template")))


@pytest.fixture
def catalogue(url, monkeypatch):
    """It is also the one that `cli` uses."""
    monkeypatch.setenv("CSTARDB_URL", url)
    with Catalogue(url) as opened:
        yield opened


@pytest.fixture(scope="session")
def filled_once():
    return {}


@pytest.fixture
def prepared(request, filled_once, copy_of, tmp_path_factory, monkeypatch):
    """`prepared(fill)` opens a copy of a catalogue that `fill` has worked on once for the whole run.

    It is also the one that `cli` uses. It is in SQLite, unless the test asks for `backend` too.
    The files that `fill` has written are shared, and must stay as they are.
    """
    backend = request.getfixturevalue("backend") if "backend" in request.fixturenames else "sqlite"

    def open_copy(fill):
        if (fill, backend) not in filled_once:
            folder = tmp_path_factory.mktemp(fill.__name__)
            if backend == "sqlite":
                source = shutil.copy(request.getfixturevalue("sqlite_template"), folder)
            else:
                server = request.getfixturevalue("postgres")
                source = server.url(server.new_database(request.getfixturevalue("postgres_template")))
            with chdir(folder), Catalogue(source) as catalogue:
                fill(catalogue)
            filled_once[fill, backend] = source
        monkeypatch.setenv("CSTARDB_URL", url := copy_of(filled_once[fill, backend]))
        return stack.enter_context(Catalogue(url))

    with ExitStack() as stack:
        yield open_copy


@pytest.fixture
def local_catalogue(sqlite_template, tmp_path):
    """./cstardb.sqlite, for tests of what does not depend on the database."""
    with Catalogue(shutil.copy(sqlite_template, tmp_path)) as opened:
        yield opened


@pytest.fixture(scope="session")
def old_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("old") / "old.sqlite"
    write_old_catalogue(file)
    return file


@pytest.fixture(scope="session")
def full_file(old_file):
    """A catalogue with rows in every table."""
    file = shutil.copy(old_file, old_file.with_name("full.sqlite"))
    Catalogue.upgrade(file)
    with Catalogue(file) as catalogue:
        fill_the_other_tables(catalogue)
    return file


@pytest.fixture(scope="session")
def full_archive(full_file):
    with Catalogue(full_file) as catalogue:
        return catalogue.export_archive(full_file.with_name("full.cstardb")).path


@pytest.fixture
def figures_left_blank(monkeypatch):
    """Rendering them takes most of a report's time. The tests of the report and `make validate` do it."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the entry point of the command line in this process."""
    from cstardb_cli.main import main

    def run(*words):
        with monkeypatch.context() as patch:
            patch.setattr(typer.main, "get_command", command_of)
            patch.setattr(sys, "argv", ["cstardb", *map(str, words)])
            patch.setenv("CSTARDB_URL", os.environ["CSTARDB_URL"])
            with pytest.raises(SystemExit) as ended:
                main()
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def new(sqlite_template):
    """Makes SQLite catalogues, empty or as copies."""
    numbers = count()
    with ExitStack() as stack:
        yield lambda source=sqlite_template: stack.enter_context(
            Catalogue(shutil.copy(source, f"{next(numbers)}.sqlite"))
        )
