"""What users stored with a release opens whole: its catalogues, its archives and its unfinished jobs."""

from collections import Counter
from pathlib import Path

import pytest

from cstardb import Catalogue
from release.recorded import RELEASES
from support.catalogues import LOCAL_IDS
from support.jobs import run_shell, task_states

ASSUMED_SIGNS = "Q*D-copy"
"""The second release took its unknown signs for +1. Nothing else that was recorded needs a repair."""


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def templates():
    return {}


@pytest.fixture
def upgraded(release, backend, templates, copy_of, request, tmp_path_factory, monkeypatch):
    """The release's catalogue after `db upgrade`. It is also the one that `cli` uses."""
    if (release, backend) not in templates:
        templates[release, backend] = old = (
            release.restore_sqlite(tmp_path_factory.mktemp("release") / "cstardb.sqlite")
            if backend == "sqlite"
            else release.restore_postgresql(request.getfixturevalue("postgres"))
        )
        repairs = Catalogue.upgrade(old).repairs
        assert all(x.startswith(f"{ASSUMED_SIGNS}: the weights that came as ln_w") for x in repairs), repairs
    url = copy_of(templates[release, backend])
    monkeypatch.setenv("CSTARDB_URL", url)
    with Catalogue(url) as catalogue:
        yield catalogue


@pytest.fixture
def with_files(release, upgraded):
    release.unpack_files()
    for name, folder in release.printed("places").items():
        upgraded.relocate(name, folder)
    return upgraded


@pytest.fixture(scope="module")
def finished_folders(release, tmp_path_factory):
    """Real ranks finish each job, by the script that the release wrote, and leave its earlier results alone."""
    root = tmp_path_factory.mktemp("jobs")
    release.unpack_files(root)
    folders = sorted(root.glob("half-finished/*"))
    assert len(folders) == len(release.printed("unfinished work"))
    for folder in folders:
        earlier = {file: file.read_bytes() for file in folder.glob("results/*")}
        run_shell(folder / "job.sh", "--configs-dir", root / "cnfg")
        assert {file: file.read_bytes() for file in earlier} == earlier
        assert len(list(folder.glob("results/*"))) == len(earlier) + 1 > 1
    return folders


def assert_same_views(cli, released, hidden=()):
    def counted(rows, columns):
        # A sum may end in other digits when its terms come in another order.
        cells = ([row[name] for name in columns if name not in hidden] for row in rows)
        return Counter(tuple(f"{x:.12g}" if isinstance(x, float) else repr(x) for x in row) for row in cells)

    for view, expected in released.items():
        rows, columns = cli("sql", f"SELECT * FROM {view}", "--json").json, list(expected[0])
        if view in ("v_weights", "v_status", "v_provenance"):
            assert all(
                x["sign"] is None for x in rows if view == "v_weights" and x["ensemble"] == ASSUMED_SIGNS
            )
            rows, expected = ([x for x in own if x["ensemble"] != ASSUMED_SIGNS] for own in (rows, expected))
        assert len(rows) == len(expected), view
        assert list(rows[0])[: len(columns)] == columns, view
        assert counted(rows, columns) == counted(expected, columns), view


def to_solver_precision(row):
    """Another solver or processor gives the same numbers only to the precision that was asked for."""
    return {k: pytest.approx(x, rel=1e-4, abs=1e-8) if isinstance(x, float) else x for k, x in row.items()}


def assert_nothing_is_computed(cli, release, work):
    for command in release.printed(work):
        assert cli(*release.words(command), "--json").json["job"] is None, command


@pytest.mark.both_databases
def test_its_catalogue_shows_the_same_rows_in_every_view(cli, release, backend, upgraded):
    assert_same_views(cli, release.printed("views")[backend])


@pytest.mark.both_databases
def test_its_log_gives_the_reason_of_each_retraction(upgraded):
    reasons = [entry.reason for entry in upgraded.log() if entry.kind == "retract"]
    assert reasons[:3] == ["the wrong file", "only a cross-check", "a node’s memory was faulty"]


@pytest.mark.both_databases
def test_its_archive_gives_the_same_rows_in_every_view(cli, release, backend, catalogue):
    catalogue.merge_archive(release.archive)
    expected = release.printed("views")[backend] | {"v_jobs": release.printed("jobs after a merge")[backend]}
    expected.pop("v_status", None)  # A merge cancels the jobs that it counts as running.
    assert_same_views(cli, expected, hidden=LOCAL_IDS)


def test_its_catalogue_already_has_all_of_its_archive(release, upgraded):
    merge = upgraded.merge_archive(release.archive)
    assert (merge.added, merge.updated) == ({}, {})


@pytest.mark.both_databases
def test_its_files_certificates_and_factors_are_verified(release, with_files):
    for name, expected in release.printed("verify").items():
        found = with_files.verify(name)
        assert found.faults == []
        assert found.checked.items() >= expected["checked"].items()


@pytest.mark.both_databases
def test_its_analyses_give_the_same_values(cli, release, upgraded):
    """Errors are not compared, since their estimates may improve. They weight a fit, so a mass may move a little."""
    for command, expected in release.printed("analyses").items():
        found = cli(*release.words(command), "--json").json
        for name, estimate in expected.items():
            tolerance = {"abs": estimate["error"] / 2} if estimate["fit"] else {"rel": 1e-10}
            assert found[name]["value"] == pytest.approx(estimate["value"], **tolerance), command
            assert found[name]["n"] == estimate["n"], command


def test_its_finished_work_is_not_computed_again(cli, release, with_files):
    assert_nothing_is_computed(cli, release, "finished work")


@pytest.mark.both_databases
def test_its_unfinished_jobs_are_ingested_and_finished(cli, release, with_files, finished_folders):
    for folder in finished_folders:
        *earlier, last = task_states(with_files.ingest_job(Path("half-finished", folder.name)))
        assert (set(earlier), last) == ({"done"}, "pending"), folder.name
    for folder in finished_folders:
        assert with_files.ingest_job(folder).state == "succeeded", folder.name
    for query, expected in release.printed("results of unfinished work").items():
        assert with_files.sql(query) == [to_solver_precision(row) for row in expected], query
    assert_nothing_is_computed(cli, release, "unfinished work")


def test_a_retry_of_its_unfinished_jobs_asks_only_for_the_rest(with_files):
    ids = sorted(with_files.ingest_job(folder).id for folder in Path("half-finished").iterdir())
    for job in [with_files.cancel_job(job_id) for job_id in ids]:
        recipe = "own/values.toml" if job.kind == "program" else None
        retried = with_files.retry_job(job.id, recipe=recipe, notify=print)
        assert (retried.state, retried.tasks) == ("queued", job.tasks), job.kind
