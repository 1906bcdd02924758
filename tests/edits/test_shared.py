"""Edits beside other people, other catalogues and running jobs."""

from contextlib import closing

import psycopg
import pytest

from cstardb import CstardbError
from support.catalogues import contents, dump, send, state
from support.collaboration import with_roles
from support.edits import amend, current, filled, import_rows, quarks, undo
from support.ensembles import add_ensemble, add_with_files, column, flavour, rational, rows_of
from support.jobs import run_folder
from support.openqxd import Run


def all_kinds_of_edit(catalogue):
    yield catalogue.rename_replica("tiny", "a", "b")
    yield amend(catalogue, quarks(0.13, rational(degree=2), qhat=2, multiplicity=3), change=("5.45", "5.4"))
    yield catalogue.rename_flavour("tiny", "u", "up")
    yield catalogue.remove_configurations("tiny", configs=2, reason="damaged")
    yield catalogue.add_note("tiny", "a note", configs=3)
    yield import_rows(catalogue, [3, 30])
    yield catalogue.remove_ensemble("moved", reason="too far")
    yield catalogue.rename_ensemble("tiny", "moved")


def described(catalogue):
    add_ensemble(catalogue, flavours=quarks())
    catalogue.add_target("tiny", "moved", kappa={"u": 0.121})


def exchange(here, there):
    send(here, there), send(there, here)
    assert state(here) == state(there)


def assert_at_rest(here, there):
    for merge in (send(here, there), send(there, here)):
        assert (merge.added, merge.updated) == ({}, {})


@pytest.mark.both_databases
@pytest.mark.parametrize("backend", [pytest.param("sqlite", marks=pytest.mark.validation), "postgresql"])
def test_edits_and_undos_travel_in_archives(catalogue, new):
    """The other side is always in SQLite."""
    here, there = filled(new()), catalogue
    here.analyse("tiny", "plaquette_su3")
    send(here, there)
    here.export_archive("old.cstardb")
    before = state(here)
    edits = list(all_kinds_of_edit(here))
    add_ensemble(here, "tiny", flavour("s"))
    after = state(here)
    assert here.merge_archive("old.cstardb").added == {}
    exchange(here, there)
    assert state(there) == after
    assert contents(here) == contents(there)
    for entry in [x for x in there.log() if x.kind != "archive merge"][: -len(edits) - 2 : -1]:
        undo(there, entry)
    exchange(there, here)
    assert state(here) == before
    assert_at_rest(here, there)


@pytest.mark.parametrize("amender_sends_first", [True, False])
def test_what_was_computed_elsewhere_with_a_wrong_kappa_stops_being_current(prepared, amender_sends_first):
    here, there = prepared(filled), prepared(filled)
    amend(here, quarks(0.13))
    with rows_of(there) as rows:
        rows.factors(rows.existing(), "u", "rat", [9.0] * 6)
        rows.measurements(rows.existing(), "x", [1, 2, 4, 1, 2, 5])
    there.analyse("tiny", "x", unweighted=True)
    exchange(*((here, there) if amender_sends_first else (there, here)))
    assert ("factor u rat" in current(there), current(there)["measurement x"]) == (False, 6)
    assert [analysis.stale for analysis in here.analyses()] == [True]
    if amender_sends_first:
        assert_at_rest(here, there)


def test_of_two_names_the_newer_holds_and_two_kappas_conflict(prepared):
    here, there = prepared(described), prepared(described)
    here.rename_ensemble("moved", "older"), there.rename_ensemble("moved", "newer")
    here.add_tags("tiny", "a"), there.add_tags("tiny", "b")
    exchange(here, there)
    assert [(x.name, x.tags) for x in here.ensembles()] == [("newer", ()), ("tiny", ("a", "b"))]
    amend(here, quarks(0.13)), amend(there, quarks(0.14))
    before = dump(there)
    with pytest.raises(CstardbError, match=r"kappa is 0\.14 in the catalogue and 0\.13 in the archive"):
        send(here, there)
    assert dump(there) == before
    amend(there, quarks(0.13))
    exchange(here, there)
    assert_at_rest(here, there)


def test_a_name_that_two_things_would_have_is_a_conflict(prepared):
    here, there = prepared(described), prepared(described)
    here.rename_ensemble("tiny", "A1"), add_ensemble(there, "A1")
    for sides in ((here, there), (there, here)):
        with pytest.raises(CstardbError, match=r"nothing was merged.*'A1'"):
            send(*sides)
    there.rename_ensemble("A1", "B1")
    exchange(here, there)


def test_what_two_people_registered_apart_stays_one_through_edits(new):
    here, there = new(), new()
    add_with_files(here, 3), add_with_files(there, 3)
    here.remove_configurations("tiny", configs=2, reason="damaged")
    send(here, there)
    there.rename_ensemble("tiny", "A1"), there.rename_replica("A1", "a", "r0")
    send(there, here)
    for side in (here, there):
        assert [(x.name, x.configurations) for x in side.ensembles()] == [("A1", 2)]
        assert [(x.name, x.numbers) for x in side.ensemble("A1").replicas] == [("r0", "1,3")]


def test_contributors_edit_through_the_log_and_readers_not_at_all(postgres, reference):
    collaboration = with_roles(postgres)
    with collaboration.open("author") as author, collaboration.open("colleague") as colleague:
        before = state(filled(author))
        for edit in reversed(list(all_kinds_of_edit(colleague))):
            undo(author, edit)
        assert state(author) == before
        assert {x.user for x in author.log() if x.kind == "ensemble amend"} == {
            collaboration.logins["colleague"]
        }
        undo(author, undo(colleague, author.import_run(reference / "openqcd-1.6", "run")))
        for last in (2, 4):
            Run(last=last).write()
            continued = author.import_run("tree", "Q1")
        undo(author, undo(colleague, continued))
    with collaboration.open("reader") as reader:
        for act in (lambda: reader.rename_ensemble("tiny", "x"), lambda: reader.add_tags("tiny", "x")):
            with pytest.raises(CstardbError, match="may only read"):
                act()
        assert reader.verify("run").checked["checksums"] == 14
    logged = """
        INSERT INTO change (activity_id, record, ensemble_id, attribute, item, new_value)
        SELECT MAX(id), 'ensemble', 1, 'name', '', '"x"' FROM activity WHERE user_name = session_user;"""
    with closing(collaboration.connect("colleague")) as connection:
        for statement in (
            "UPDATE ensemble SET name = 'y' WHERE id = 1",
            "UPDATE ensemble SET name = 'x' WHERE id = 2",
            "UPDATE ensemble SET name = 'x', removed = TRUE WHERE id = 1",
            "UPDATE flavour SET kappa = 0.1",
            "DELETE FROM retraction",
            "DELETE FROM trajectory",
            "DELETE FROM change",
        ):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                connection.execute(logged + statement)
            connection.rollback()
        connection.execute(logged + "UPDATE ensemble SET name = 'x' WHERE id = 1")


def test_a_job_that_is_under_way_holds_back_only_what_would_spoil_it(local_catalogue):
    catalogue = local_catalogue
    add_with_files(catalogue, 2, flavours=quarks())
    job = catalogue.run_mesons("tiny", configs=1, sources=1, on="folder")
    for act in (
        lambda: amend(catalogue, quarks(0.11)),
        lambda: catalogue.rename_flavour("tiny", "u", "up"),
        lambda: catalogue.remove_configurations("tiny", configs=1, reason="x"),
        lambda: catalogue.remove_ensemble("tiny", reason="x"),
        lambda: catalogue.undo(2, reason="x"),
    ):
        with pytest.raises(CstardbError, match=r"job 1 \(mesons.*is still queued.*job cancel 1"):
            act()
    amend(catalogue, change=("5.45", "5.4"))
    catalogue.remove_configurations("tiny", configs=2, reason="x")
    catalogue.rename_replica("tiny", "a", "b")

    # It is given up here, but still runs elsewhere, and its results come back.
    catalogue.cancel_job(job.id)
    amend(catalogue, quarks(0.11))
    assert run_folder(job.folder).returncode == 0
    assert "has been amended" in catalogue.ingest_job(job.folder).tasks[0].message
    assert column(catalogue, "SELECT COUNT(*) FROM v_correlators") == [0]
    catalogue.retry_job(job.id, on="local")
    assert set(column(catalogue, "SELECT replica FROM v_correlators")) == {"b"}
    with pytest.raises(CstardbError, match="is a job; `cstardb retract job 1`"):
        catalogue.undo(3, reason="x")
