"""Oversized input is served, or refused quickly with its limit. A full disk is called one."""

import gzip
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from cstardb import Catalogue, CstardbError
from support.catalogues import OLD, OLD_ARCHIVE, dump
from support.ensembles import CSTARDB, add_ensemble, add_with_files, description, flavour
from support.jobs import compute, profile

LONG = "x" * 500_000
ENDLESS = "WITH RECURSIVE n(i, x) AS (SELECT 1, CAST('x' AS TEXT) UNION ALL SELECT i + 1, {} FROM n) SELECT * FROM n"
DIE_WHILE_MERGING = """
import os, sys, cstardb
die = lambda done, total: done == total and os.kill(os.getpid(), 9)
cstardb.Catalogue().merge_archive(sys.argv[1], progress=die)"""


def capped(*words):
    """With 2 GB, and 10 s of the processor."""
    command = ["prlimit", f"--as={2 << 30}", "--cpu=10", *CSTARDB, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


def archive_with(start, piece, count):
    """After `start` lines of a real one. gzip reads members one after the other, so this is quick to write."""
    lines = gzip.decompress(OLD_ARCHIVE.read_bytes()).splitlines(keepends=True)
    Path("large.cstardb").write_bytes(gzip.compress(b"".join(lines[:start])) + gzip.compress(piece) * count)
    return "large.cstardb"


def test_names_and_texts_have_a_limit(catalogue):
    add_with_files(catalogue, 1)
    Path("tags.toml").write_text(f'tags = ["a", "{LONG}"]\n{description("other")}')
    before = dump(catalogue)
    for limit, attempt in [
        (200, lambda: add_ensemble(catalogue, LONG)),
        (200, lambda: add_ensemble(catalogue, "other", flavour(LONG))),
        (200, lambda: catalogue.add_ensemble("tags.toml")),
        (200, lambda: catalogue.rename_ensemble("tiny", LONG)),
        (200, lambda: catalogue.add_tags("tiny", LONG)),
        (200, lambda: catalogue.run_sign("tiny", on="folder", site=profile(name=LONG))),
        (100_000, lambda: catalogue.add_note("tiny", LONG)),
        (100_000, lambda: catalogue.describe_ensemble("tiny", owner=LONG)),
        (100_000, lambda: catalogue.remove_ensemble("tiny", reason=LONG)),
    ]:
        with pytest.raises(
            CstardbError, match=f"has 500000 characters, and the limit is {limit}$"
        ) as refusal:
            attempt()
        assert len(str(refusal.value)) < 400
    with pytest.raises(CstardbError, match=r"^there is no ensemble 'x{99}… the catalogue has tiny"):
        catalogue.ensemble(LONG)
    assert dump(catalogue) == before
    catalogue.rename_ensemble("tiny", "β" * 200), catalogue.add_note("β" * 200, LONG[:100_000])


def test_a_long_name_that_is_stored_still_opens(catalogue, new):
    add_ensemble(catalogue)
    with catalogue._database.write() as session:
        session.connection().exec_driver_sql(f"UPDATE ensemble SET name = '{LONG}'")
    (other := new()).merge_archive(catalogue.export_archive("a.cstardb", LONG).path)
    other.rename_ensemble(LONG, "short")
    assert [x.name for x in other.ensembles()] == ["short"]


@pytest.mark.parametrize(
    ("piece", "cause"), [(b"x", "line 3 has over 64 MB, which is the limit"), (b" \r\n", "line 3 is blank")]
)
def test_an_archive_is_refused_at_its_first_wrong_line(catalogue, piece, cause):
    with pytest.raises(CstardbError, match=cause):
        catalogue.merge_archive(archive_with(2, piece * (1 << 20), 3000))


@pytest.mark.validation
@pytest.mark.parametrize("start", [0, 1, 3, None])
@pytest.mark.parametrize("piece", [b"x", b"\n", b"[1]\n", b"{}\n"])
def test_archives_of_3_gb(catalogue, start, piece):
    ended = capped("archive", "merge", archive_with(start, piece * ((1 << 20) // len(piece)), 3000))
    assert (ended.returncode, ended.stderr.startswith("error: large.cstardb is ")) == (1, True), ended.stderr


@pytest.mark.validation
def test_recursions_without_an_end_and_a_large_answer(url):
    growing = (ENDLESS.format(step) for step in ("x", "x || x", "x || 'xxxxxxxx'"))
    for query in (*growing, ENDLESS.format("x").replace("*", "COUNT(*)")):
        ended = capped("sql", query, "--db", url)
        assert (ended.returncode, "limit" in ended.stderr) == (1, True), ended.stderr
    ended = capped("sql", f"{ENDLESS.format('x')} LIMIT 1000000", "--json", "--time-limit", 60, "--db", url)
    assert [row["i"] for row in json.loads(ended.stdout)] == list(range(1, 1_000_001))


@pytest.mark.validation
def test_a_killed_merge_leaves_nothing(local_catalogue, full_archive):
    (scratch := Path("scratch").resolve()).mkdir()
    before, command = dump(local_catalogue), [sys.executable, "-c", DIE_WHILE_MERGING, full_archive]
    assert subprocess.run(command, env=os.environ | {"TMPDIR": str(scratch)}).returncode == -signal.SIGKILL
    assert dump(local_catalogue) == before
    assert OLD in local_catalogue.merge_archive(full_archive).ensembles
    assert sorted(path.name for path in Path().rglob("*")) == ["cstardb.sqlite", "scratch"]


@pytest.mark.validation
def test_a_full_disk_is_called_one(sqlite_template, full_archive, cli):
    (disk := Path("disk").resolve()).mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]).returncode:
        pytest.skip("a small disk can only be mounted by root")
    try:
        with Catalogue.create(file := disk / "c.sqlite") as catalogue:
            add_with_files(catalogue, 3)
            compute(catalogue.run_sign, "tiny", configs=1)
            before = dump(catalogue)
            with suppress(OSError):
                (disk / "filler").write_bytes(bytes(5 << 20))
            for words in [
                ("note", "add", "tiny", "text"),
                ("archive", "merge", full_archive),
                ("archive", "export", "--out", disk / "a.cstardb"),
                ("export", "table", "tiny", "--out", disk / "t.csv"),
            ]:
                assert "the disk is full" in cli(*words, "--db", file).err, words
            assert "the disk is full" in cli("init", "--db", disk / "new.sqlite").err
            assert dump(catalogue) == before
            with (disk / "out").open("w") as out:
                command = [*CSTARDB, "ensemble", "list", "--db", file]
                ended = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, text=True)
            assert (ended.returncode, ended.stderr.count("\n"), "the disk is full" in ended.stderr) == (
                1,
                1,
                True,
            )
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
