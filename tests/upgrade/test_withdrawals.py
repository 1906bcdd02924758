"""Rows that earlier releases lost or brought back, because they logged only the first to supply or withdraw one."""

from contextlib import nullcontext
from pathlib import Path

import pytest
from sqlalchemy import delete

from cstardb import CstardbError
from cstardb.storage import models
from cstardb.upgrade.repairs import repair
from support.edits import amend, current, import_rows, quarks, undo
from support.ensembles import add_ensemble, add_with_files, forging, rows_of
from support.jobs import compute
from support.openqxd import Run


def as_released(catalogue):
    """Takes out of the log what the releases did not write."""
    change = models.Change
    with forging(catalogue) as session:
        session.execute(
            delete(change).where((change.attribute == "supplied") | (change.old_value == change.new_value))
        )


def repaired(catalogue):
    with catalogue._database.write() as session:
        return repair(session, "0014")


@pytest.fixture(params=[40, 0], ids=["known configurations", "created configurations"])
def known(request):
    return range(1, request.param + 1)


def two_tables(catalogue, known, first_of_second):
    add_ensemble(catalogue)
    if known:
        with rows_of(catalogue) as rows:
            rows.configurations(known)
    first = import_rows(catalogue, range(1, 21))
    import_rows(catalogue, range(first_of_second, 41))
    as_released(catalogue)
    undo(catalogue, first)
    assert current(catalogue) == {"measurement x": 20}


@pytest.mark.parametrize(("first_of_second", "expected"), [(1, 40), (21, 20)])
def test_the_file_tells_which_rows_were_lost(catalogue, known, first_of_second, expected):
    two_tables(catalogue, known, first_of_second)
    repairs = repaired(catalogue)
    assert bool(repairs) == (expected == 40)
    assert catalogue.analyse("tiny", "x", unweighted=True).estimates["x"].n == expected
    if repairs:
        with pytest.raises(CstardbError, match="has only applied the other entries"):
            undo(catalogue, catalogue.log()[-2])


def test_without_the_file_the_user_is_asked(catalogue, known):
    two_tables(catalogue, known, 1)
    Path("table.csv").unlink()
    repaired(catalogue)
    doubt = catalogue.log()[-1]
    with pytest.raises(CstardbError, match="rows that both had are lost"):
        catalogue.analyse("tiny", "x", unweighted=True)
    import_rows(catalogue, range(1, 41), again=True), undo(catalogue, doubt)
    assert catalogue.analyse("tiny", "x", unweighted=True).estimates["x"].n == 40


@pytest.mark.parametrize("is_gone", [False, True])
def test_an_undo_after_the_upgrade_loses_no_row_of_a_grown_table(catalogue, is_gone):
    add_ensemble(catalogue)
    first, _ = (import_rows(catalogue, range(1, last + 1)) for last in (20, 40))
    as_released(catalogue)
    table = Path("table.csv")
    table.unlink() if is_gone else table.write_text(table.read_text() + "41,1\n")
    repaired(catalogue)
    with pytest.raises(CstardbError, match="later work rests on it") if is_gone else nullcontext():
        undo(catalogue, first)
    assert current(catalogue) == {"measurement x": 40}


@pytest.mark.validation
def test_a_grown_run_gets_its_first_results_back(catalogue):
    first, _ = (Run(last=last).write() and catalogue.import_run("tree", "run") for last in (2, 3))
    whole = current(catalogue, "run")
    as_released(catalogue)
    assert catalogue.retract_import(first.id, reason="it was too early").kept_results == 0
    assert len(repaired(catalogue)) == 1
    assert current(catalogue, "run") == whole


def test_rows_that_came_back_are_retracted_again(catalogue):
    add_ensemble(catalogue)
    import_rows(catalogue, range(1, 11))
    entries = []
    for numbers in ("1-3", "1-5"):
        catalogue.retract("tiny", "measurement", configs=numbers, reason="wrong")
        entries.append(catalogue.log()[-1])
    as_released(catalogue)
    undo(catalogue, entries[0])
    assert current(catalogue) == {"measurement x": 8}
    assert "3 measurements retracted" in repaired(catalogue)[0]
    assert current(catalogue) == {"measurement x": 5}
    undo(catalogue, entries[1])
    assert current(catalogue) == {"measurement x": 10}


@pytest.mark.validation
@pytest.mark.parametrize("is_of_a_release", [False, True])
def test_a_retracted_job_stays_so_when_an_amendment_is_undone(catalogue, is_of_a_release):
    add_with_files(catalogue, 2, flavours=quarks())
    compute(catalogue.run_flow, "tiny", t_max=0.1)
    amended = amend(catalogue, change=("invqel = 6", "invqel = 3"))
    assert catalogue.retract_job(1, reason="a faulty node").results == 2
    retraction = catalogue.log()[-1]
    if is_of_a_release:
        as_released(catalogue)
    undo(catalogue, amended)
    assert len(repaired(catalogue)) == is_of_a_release
    assert current(catalogue) == {}
    undo(catalogue, retraction)
    assert current(catalogue) == {"flow su3": 2, "flow u1": 2}


def test_configurations_that_came_back_are_in_doubt(catalogue):
    add_ensemble(catalogue)
    import_rows(catalogue, range(1, 11), replica="a")
    catalogue.remove_configurations("tiny", configs="2-3", reason="damaged")
    assert repaired(catalogue) == ()
    with rows_of(catalogue) as rows:
        rows.measurements(rows.configurations([2, 3]), "x", [2, 3])
    repaired(catalogue)
    with pytest.raises(CstardbError, match="config remove tiny --replica a --configs 2,3"):
        catalogue.analyse("tiny", "x", unweighted=True)
    catalogue.remove_configurations("tiny", configs="2,3", replicas="a", reason="damaged")
    assert catalogue.analyse("tiny", "x", unweighted=True).estimates["x"].n == 8
