"""A copy counts only while nothing is known against it, and the last good one is not forgotten."""

import shutil
from pathlib import Path

import pytest
from sqlalchemy import text, update

from cstardb import Catalogue, CstardbError
from cstardb.storage import models
from cstardb.storage.database import Database
from release.recorded import RELEASES
from support.catalogues import send
from support.ensembles import add_with_files, column, flavour, forging, row_counts, tuples
from support.jobs import content_of

LAST = "last good copy of configurations"


def with_copy(catalogue):
    add_with_files(catalogue, 3, flavours=flavour("d", multiplicity=2))
    shutil.copytree("cnfg", "scratch")
    catalogue.relocate("tiny", "scratch", site="hlrn")


def damage(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-1] + b"!")


def faults(catalogue):
    return [
        (c.number, x.site, x.fault) for c in catalogue.configurations("tiny") for x in c.copies if x.fault
    ]


def as_if_read_elsewhere(catalogue):
    with forging(catalogue) as session:
        kinds = models.Activity.kind.in_(("config relocate", "verify"))
        session.execute(update(models.Activity).where(kinds).values(host="hlrn-login"))


@pytest.mark.both_databases
def test_files_that_are_gone_from_a_site_are_a_fault_and_no_copies(catalogue):
    with_copy(catalogue)
    Path("scratch/an2").unlink()
    with pytest.raises(CstardbError, match=f"{LAST} 2 of replica a"):
        catalogue.forget("tiny", "cnfg")
    found = catalogue.verify()
    assert ("configurations 2 of replica a are missing at hlrn" in found.faults[0], found.notes) == (True, [])

    as_if_read_elsewhere(catalogue)
    Path("scratch").rename("unseen")
    assert (len(catalogue.verify().faults), faults(catalogue)) == (1, [(2, "hlrn", "missing")])
    before = row_counts(catalogue)
    with pytest.raises(CstardbError, match=f"{LAST} 2 of replica a"):
        catalogue.forget("tiny", "cnfg")
    assert row_counts(catalogue) == before
    assert len(catalogue.forget("tiny", "cnfg", configs="1,3").forgotten) == 2
    assert len(catalogue.forget("tiny", "scratch", configs=2).forgotten) == 1


def test_what_forget_takes_for_a_good_copy(catalogue, cli):
    with_copy(catalogue)
    catalogue.relocate("tiny", "/tape", site="tape", unchecked=True)
    damage("scratch/an1")
    Path("scratch/an2").unlink()
    Path("scratch/an2").symlink_to(Path("cnfg/an2").resolve())
    assert f"{LAST} 1,2 of replica a" in cli("config", "forget", "tiny", "cnfg").err
    shutil.rmtree("scratch")
    assert f"{LAST} 1-3 of replica a" in cli("config", "forget", "tiny", "cnfg").err
    assert cli("config", "forget", "tiny", "/tape").status == 0
    assert cli("config", "forget", "tiny", "cnfg", "--configs", "1", "--force").status == 0
    shutil.rmtree("cnfg")
    assert len(catalogue.forget("tiny", "cnfg").forgotten) == 2


def test_a_folder_that_was_purged_has_no_copies_for_any_login_node(catalogue):
    with_copy(catalogue)
    as_if_read_elsewhere(catalogue)
    for path in Path("scratch").iterdir():
        path.unlink()
    with pytest.raises(CstardbError, match=f"{LAST} 1-3 of replica a"):
        catalogue.forget("tiny", "cnfg")


def test_one_path_at_several_sites(catalogue, local_catalogue):
    add_with_files(catalogue, 2, flavours="")
    folder = Path("cnfg").resolve()
    for site in ("lumi", "alps"):
        catalogue.relocate("tiny", folder, site=site, unchecked=True)
    damage("cnfg/an1")
    found = catalogue.verify()
    assert (len(found.faults), len(found.notes), faults(catalogue)) == (1, 2, [(1, None, "damaged")])
    with pytest.raises(CstardbError, match="only a damaged one"):
        catalogue.export_configurations("tiny", "out", format="ildg")
    catalogue.forget("tiny", folder, site="lumi", configs=2)
    send(catalogue, local_catalogue)
    query = "SELECT number, COALESCE(site, '') AS own FROM v_locations ORDER BY 1, 2"
    expected = [(1, "alps"), (1, "lumi"), (2, ""), (2, "alps")]
    assert tuples(catalogue, query) == tuples(local_catalogue, query) == expected
    with forging(catalogue) as session:
        session.execute(update(models.Activity).values(host="another"))
    assert "several sites have paths such as" in catalogue.verify().notes[-1]


@pytest.mark.parametrize("finder", [pytest.param("verify", marks=pytest.mark.validation), "relocate", "add"])
def test_a_damaged_copy_is_given_to_nobody_until_it_is_mended(catalogue, finder):
    with_copy(catalogue)
    shutil.copytree("cnfg", "newest")
    catalogue.relocate("tiny", "newest")
    damage("newest/an1")
    if finder == "verify":
        assert "newest/an1: its SHA-256" in catalogue.verify().faults[0]
    else:
        with pytest.raises(CstardbError, match=r"newest/an1: .*SHA-256"):
            (catalogue.relocate if finder == "relocate" else catalogue.add_configurations)("tiny", "newest")
    assert (catalogue.configurations("tiny")[0].copies[-1].confirmed_at, faults(catalogue)) == (
        None,
        [(1, None, "damaged")],
    )
    catalogue.forget("tiny", "newest")
    catalogue.undo(catalogue.log()[-1].id, reason="too early")
    assert faults(catalogue) == [(1, None, "damaged")]
    (task,) = content_of(catalogue.run_flow("tiny", configs=1, on="folder")).tasks
    assert [Path(path).parent.name for path in task.field.paths] == ["cnfg", "scratch"]
    assert len(catalogue.export_configurations("tiny", "out", format="openqcd", configs=1).files) == 1

    shutil.copy("cnfg/an1", "newest")
    {
        "verify": lambda: catalogue.verify(quick=True),
        "relocate": lambda: catalogue.relocate("tiny", "newest"),
        "add": lambda: catalogue.add_configurations("tiny", "newest"),
    }[finder]()
    assert faults(catalogue) == []
    assert Path(column(catalogue, "SELECT path FROM v_configurations")[0]).parent.name == "newest"


def test_the_upgrade_brings_back_a_site_that_another_had_replaced(backend, request):
    release = max(RELEASES, key=str)
    is_file = backend == "sqlite"
    url = (
        release.restore_sqlite()
        if is_file
        else release.restore_postgresql(request.getfixturevalue("postgres"))
    )
    database = Database(str(url))
    with database.restructure() as session:
        notes = "SELECT location_id, activity_id FROM location_note WHERE site = 'cluster' ORDER BY id"
        rows = session.execute(text(notes)).all()
        (forgotten, _), last = rows[-1], next(x for x in rows[::-1] if [y[0] for y in rows].count(x[0]) == 1)
        for key in (forgotten, last[0]):
            again = f"VALUES ({key}, TRUE, 'second', {last[1]})"
            session.execute(
                text(f"INSERT INTO location_note (location_id, is_there, site, activity_id) {again}")
            )
    database.close()
    Catalogue.upgrade(url)
    with Catalogue(url) as upgraded:
        sites = "SELECT site FROM current_location WHERE path = (SELECT path FROM location WHERE id = {}) ORDER BY 1"
        assert column(upgraded, sites.format(last[0])) == ["cluster", "second"]
        assert column(upgraded, sites.format(forgotten)) == ["second"]
