"""A program that was written against a release keeps working, unless the changelog names the break."""

import shutil

import pytest

from cstardb import Catalogue, DiracBenchmark
from release.recorded import RELEASES, Release
from release.surface import arguments, breaks, describe, json_keys

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def assert_no_breaks(release, released, today):
    found = breaks(released, today)
    advice = f"Restore these, or name each in CHANGELOG.md and in {release.folder / 'corrections.toml'}:"
    assert not found, "\n".join([advice, *found])


@each_release
def test_functions_records_flags_views_and_migrations(release, sqlite_template):
    released = {subject: x for subject, x in release.surface().items() if not subject.endswith(" --json")}
    assert_no_breaks(release, released, describe(sqlite_template))


@pytest.mark.both_databases
@each_release
def test_the_json_keys_of_every_command(release, backend, cli, request, monkeypatch, figures_left_blank):
    if backend == "sqlite":
        url, login = release.restore_sqlite(), None
    else:
        server = request.getfixturevalue("postgres")
        url, login = release.restore_postgresql(server), server.new_login("guest")
    Catalogue.upgrade(url)
    release.unpack_files()
    monkeypatch.setenv("CSTARDB_URL", url)
    # The real benchmark takes seconds, and only what the command prints of it matters here.
    monkeypatch.setattr(
        "cstardb.kinds.bench.bench_dirac", lambda *_, **__: DiracBenchmark("any", 1, 1, 4, 8, None, None)
    )
    commands, released = (
        [f"{command} --json" for command in release.printed("tour")[backend]],
        release.surface(),
    )
    today = {
        command: json_keys(cli(*release.words(command.format(login=login))).json) for command in commands
    }
    assert_no_breaks(release, {command: released[command] for command in commands}, today)


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda name, count=1, *, seed=0: None, []),
        (lambda name, count=1, more=2, *, fast=False, seed=0: None, []),
        (lambda name=None, count=1, *, seed=0: None, []),
        (lambda name, count=1: None, ["seed"]),
        (lambda name, count=2, *, seed=0: None, ["count"]),
        (lambda name, count, *, seed=0: None, ["count"]),
        (lambda name, more=2, count=1, *, seed=0: None, ["count"]),
        (lambda name, *, count=1, seed=0: None, ["count"]),
        (lambda name, count=1, *, seed=0, more: None, ["more"]),
        (lambda title, count=1, *, seed=0: None, ["name", "title"]),
    ],
)
def test_which_changes_of_a_signature_are_breaks(changed, broken):
    found = breaks({"f()": arguments(lambda name, count=1, *, seed=0: None)}, {"f()": arguments(changed)})
    assert [line.split('"')[3] for line in found] == broken


def test_a_nested_json_key_may_be_added_but_not_dropped():
    fewer, more = ({"job": json_keys({"tasks": [task]})} for task in ({"rank": 0}, {"rank": 0, "host": None}))
    assert breaks(fewer, more) == []
    assert breaks(more, fewer) == ['["job"] ".tasks[].host" was "key", and is now "absent"']


def test_a_break_is_accepted_only_if_the_changelog_names_it(tmp_path):
    release = Release(shutil.copytree(RELEASES[0].folder, tmp_path / "release"))
    release.write("corrections.toml", b"")
    without = release.surface()
    del without["cstardb sql"]["--time-limit"]
    assert breaks(release.surface(), without) == [
        '["cstardb sql"] "--time-limit" was "value, default 60.0", and is now "absent"'
    ]
    correction = b'["cstardb sql"]\n"--time-limit" = {now = "absent", use = "--limit", changelog = "%s"}'
    release.write("corrections.toml", correction % b"# Changelog")
    assert breaks(release.surface(), without) == []
    assert release.words("sql 'SELECT 1' --time-limit 5") == ["sql", "SELECT 1", "--limit", "5"]
    release.write("corrections.toml", correction % b"`sql --time-limit` has gone")
    with pytest.raises(AssertionError, match="the changelog does not say"):
        release.surface()
