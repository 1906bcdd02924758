"""Has the installed cstardb write the test data of a release, into data/schema-NNNN.

    cd tests && RELEASE/.venv/bin/python -m release.record /srv/cstardb-example

The work is done in that folder, which must not exist yet and is removed at the end. Its path enters the data,
so choose one that says nothing of your machine. The user and the host get neutral names.
"""

import contextlib
import getpass
import gzip
import io
import json
import lzma
import os
import re
import shlex
import shutil
import socket
import sqlite3
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

from cstardb_cli.main import main
from cstardb_migrations import HEAD
from release import scenario, surface
from release.recorded import DATA, Release
from support.postgres import find_programs, running_server

_CATALOGUE = "cstardb.sqlite"
_RENAME_HOST = 'import socket\nsocket.gethostname = lambda: "workstation"\n'
_CORRECTIONS = """\
# Deliberate breaks of surface.json, which is never edited. `now` is what the failing test found, `changelog`
# quotes the words of CHANGELOG.md that name the break, and `use` is the option that replaces one that has gone.
"""


def record(folder, scratch, server):
    private = {socket.gethostname(), getpass.getuser(), sys.prefix, str(DATA.parents[2]), str(server.folder)}
    _take_neutral_names(scratch)
    folder.mkdir()
    os.chdir(folder)
    draft = Release(scratch / "draft")
    draft.folder.mkdir()

    printed = _fill_the_catalogue()
    jobs = [run(f"{command} --on folder --json")["job"] for command in scenario.UNFINISHED_WORK]
    printed |= _keep_the_catalogues(draft, server, jobs)
    printed["results of unfinished work"] = _finish(jobs)
    _keep_the_files(draft, jobs)
    draft.write("printed.json.gz", json.dumps(printed).encode())

    # From here on the catalogue is as the tests find it: its files are no longer where it has seen them.
    for entry in folder.iterdir():
        shutil.move(entry, scratch / f"used-{entry.name}")
    described = surface.describe(draft.restore_sqlite()) | _tour(draft, server)
    _require_every_json_command(described)
    draft.write("surface.json", f"{json.dumps(described, indent=1, ensure_ascii=False)}\n".encode())
    draft.write("corrections.toml", _CORRECTIONS.encode())
    _require_neutral(draft, private)
    print("Wrote", shutil.copytree(draft.folder, DATA / f"schema-{HEAD}"))
    shutil.rmtree(folder)


def run(command):
    """In this process, so that the catalogue notes the command as it would be typed."""
    print("cstardb", command, file=sys.stderr)
    sys.argv = ["cstardb", *shlex.split(command.removeprefix("!"))]
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)) as output:
        try:
            main()
        except SystemExit as end:
            if bool(end.code) != command.startswith("!"):
                sys.exit(f"unexpected exit status {end.code}")
    return json.loads(output.buffer.getvalue()) if "--json" in sys.argv else None


def _sql(query, url=_CATALOGUE):
    return run(shlex.join(["sql", query, "--db", url, "--json"]))


def _take_neutral_names(scratch):
    """Python runs `sitecustomize` when it starts, which renames the host for the ranks too."""
    (scratch / "sitecustomize.py").write_text(_RENAME_HOST)
    exec(_RENAME_HOST)
    for name in [name for name in os.environ if name.startswith("CSTARDB_")]:
        del os.environ[name]
    path = f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}"
    os.environ.update(dict.fromkeys(("PYTHONPATH", "XDG_CONFIG_HOME", "XDG_STATE_HOME"), str(scratch)))
    os.environ.update(LOGNAME="physicist", PATH=path)


def _fill_the_catalogue():
    scenario.write_inputs()
    for command in scenario.FILLING:
        run(command.format(last=run("log --json")[-1]["id"]) if "{last}" in command else command)
    analyses = {command: run(f"{command} --json") for command in scenario.ANALYSES}
    with contextlib.closing(sqlite3.connect(_CATALOGUE)) as connection:
        tables = [
            name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        ]
        for rows in (*tables, "sign WHERE sign < 0", "v_analyses WHERE stale"):
            if not connection.execute(f"SELECT 1 FROM {rows}").fetchall():
                sys.exit(f"the scenario gives no row of {rows}")
    return {
        "analyses": analyses,
        "verify": {name: run(f"verify {name} --json") for name in ("Q*D-4", "Q*D-4+RW", "Q*D-light", "open")},
        "places": scenario.PLACES,
        "finished work": [*scenario.FINISHED_WORK, *scenario.MORE_FINISHED_WORK],
        "unfinished work": scenario.UNFINISHED_WORK,
        "tour": scenario.JSON_TOUR,
    }


def _keep_the_catalogues(draft, server, jobs):
    """The server gets its rows from the archive, so that the same job folders belong to both catalogues."""
    draft.write("catalogue.sqlite.gz", Path(_CATALOGUE).read_bytes())
    run("archive export --out archive.cstardb")
    shutil.copy("archive.cstardb", draft.archive)
    urls, jobs_after_merge = {"sqlite": "merged.sqlite", "postgresql": server.url(server.new_database())}, {}
    for backend, url in urls.items():
        with mock.patch.dict(os.environ, CSTARDB_URL=url):  # As an argument, it would enter the catalogue.
            run("init")
            run("archive merge archive.cstardb")
            jobs_after_merge[backend] = _sql("SELECT * FROM v_jobs", url)
            for job in jobs:  # A merge marks unfinished jobs as cancelled.
                run(f"job retry {job['id']} --work-dir retried-{backend}")
    dump = subprocess.check_output(
        [server.programs / "pg_dump", "--inserts", "--no-owner", urls["postgresql"]]
    )
    draft.write(
        "postgresql.sql.gz", re.sub(rb"(?m)^\\(un)?restrict .*\n", b"", dump)
    )  # Only psql knows these.
    names = [subject.removeprefix("view ") for subject, _ in surface.view_columns(_CATALOGUE)]
    views = {
        backend: {view: _sql(f"SELECT * FROM {view}", url) for view in names}
        for backend, url in (urls | {"sqlite": _CATALOGUE}).items()
    }
    return {"views": views, "jobs after a merge": jobs_after_merge}


def _finish(jobs):
    for job in jobs:
        subprocess.run(["bash", Path(job["folder"], "job.sh")], check=True)
    run("job sync")
    return {query: _sql(query) for query in scenario.RESULTS_OF_UNFINISHED_WORK}


def _keep_the_files(draft, jobs):
    """Each job loses all trace of its last task."""
    for job in jobs:
        folder, label = (
            shutil.copytree(job["folder"], Path("half-finished", job["kind"])),
            job["tasks"][-1]["label"],
        )
        for file in (max(folder.glob("results/*.json"), key=lambda x: int(x.stem)), *folder.rglob(label)):
            file.unlink()
        log = folder / "log.txt"
        log.write_text(re.match(rf"(?s).*: done in [^\n]*\n(?=.*{label}: done)", log.read_text())[0])
    folders = {*scenario.PLACES.values(), "own", "runs/Q2", "half-finished"}
    patterns = ("*.toml", "*.csv", *(f"{folder}/**/*" for folder in folders))
    with tarfile.open(draft.folder / "files.tar.xz", "w:xz") as files:
        for file in sorted(file for pattern in patterns for file in Path().glob(pattern) if file.is_file()):
            entry = tarfile.TarInfo(str(file))  # Unlike `add`, this names no owner.
            entry.size, entry.mode = file.stat().st_size, file.stat().st_mode
            files.addfile(entry, io.BytesIO(file.read_bytes()))


def _tour(draft, server):
    draft.unpack_files()
    login, keys = server.new_login("guest"), {}
    for backend, url in (("sqlite", _CATALOGUE), ("postgresql", draft.restore_postgresql(server))):
        os.environ["CSTARDB_URL"] = url
        for command in scenario.JSON_TOUR[backend]:
            keys[f"{command} --json"] = surface.json_keys(run(f"{command.format(login=login)} --json"))
    return keys


def _require_every_json_command(described):
    toured = [
        f"cstardb {command} " for command in described if command.endswith(" --json") and described[command]
    ]
    for words, members in described.items():
        if "--json" in members and not any(command.startswith(f"{words} ") for command in toured):
            sys.exit(f"the tour shows no key of `{words} --json`")


def _require_neutral(draft, private):
    for file in draft.folder.iterdir():
        content = file.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        elif file.suffix == ".xz":
            content = lzma.decompress(content)
        # Only runs of text count, since binary numbers spell a short name now and then.
        text = b"\n".join(re.findall(rb"[ -~]{16,}", content)).decode()
        for word in private:
            if found := re.search(rf".{{0,40}}(?<!\w){re.escape(word)}(?!\w).{{0,40}}", text):
                sys.exit(f"{file.name} names {word}: {found[0]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, running_server(find_programs()) as postgres:
        record(Path(sys.argv[1]).resolve(), Path(temporary), postgres)
