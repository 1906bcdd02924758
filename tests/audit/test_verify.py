"""`verify`, and following files that move."""

import shutil
from pathlib import Path

import pytest
from sqlalchemy import text

from cstardb import CstardbError
from support.ensembles import RATIONAL, add_with_files, column, flavour, row_counts, tuples
from support.jobs import compute

EVEN = flavour("d", multiplicity=2)


def flip_a_bit(path):
    data = bytearray(Path(path).read_bytes())
    data[-20] ^= 1
    Path(path).write_bytes(data)


def test_each_kind_of_fault_is_found(local_catalogue, cli):
    paths = add_with_files(local_catalogue, 2, flavours=flavour("u", extra=RATIONAL))
    assert "weights of tiny are incomplete" in cli("verify").err
    compute(local_catalogue.run_reweight, "tiny", sources=2)
    assert cli("verify", "tiny", "--json").json["checked"] == {
        "certificates": 2,
        "factors": 2,
        "weights": 2,
        "checksums": 2,
    }

    flip_a_bit(paths[0])
    paths[1].write_bytes(b"cut")
    with local_catalogue._database.write() as session:
        session.execute(text("UPDATE factor SET ln_w = ln_w + 1e-9 WHERE configuration_id = 1"))
        session.execute(text("UPDATE sign SET sign = -sign, crossings = NULL WHERE field_id = 2"))
    assert len(local_catalogue.verify(quick=True).faults) == 3
    faults = local_catalogue.verify().faults
    causes = ("of u on an2; retract", "rat of u on an1", "an1: its SHA-256", "an2: it has 3 bytes")
    assert [cause in fault for cause, fault in zip(causes, faults, strict=True)] == [True] * 4
    assert cli("verify").status == 1


@pytest.mark.both_databases
def test_files_are_followed_to_other_folders_and_sites(catalogue):
    add_with_files(catalogue, 3, flavours=EVEN)
    Path("cnfg").rename("moved")
    assert "configurations 1-3 of replica a are missing" in catalogue.verify().faults[0]
    shutil.copytree("moved", "damaged")
    flip_a_bit("damaged/an3")
    before = row_counts(catalogue)
    with pytest.raises(CstardbError, match="an3: its SHA-256"):
        catalogue.relocate("tiny", "damaged")
    assert row_counts(catalogue) == before

    outcome = catalogue.relocate("tiny", "moved")
    assert (len(outcome.found), len(outcome.forgotten), outcome.missing) == (3, 3, [])
    assert catalogue.relocate("tiny", "moved").found == []
    catalogue.relocate("tiny", "/no/such/scratch", site="cluster", unchecked=True, configs="1-2")
    assert tuples(catalogue, "SELECT path, site FROM v_locations WHERE number = 1 ORDER BY site IS NULL") == [
        ("/no/such/scratch/an1", "cluster"),
        (str(Path("moved/an1").resolve()), None),
    ]
    found = catalogue.verify()
    assert (found.faults, found.notes) == ([], ["tiny: 2 files at cluster cannot be reached from here"])

    assert len(catalogue.forget("tiny", "moved", configs="2-3", force=True).forgotten) == 2
    paths = column(catalogue, "SELECT path FROM v_configurations ORDER BY number")
    assert paths == [str(Path("moved/an1").resolve()), "/no/such/scratch/an2", None]
    catalogue.add_configurations("tiny", "moved")
    assert catalogue.verify().checked["checksums"] == 3


def test_folders_that_do_not_fit_are_refused(local_catalogue):
    add_with_files(local_catalogue, 1, flavours=EVEN)
    Path("empty").mkdir()
    before = row_counts(local_catalogue)
    for act, folder, options, cause in [
        (local_catalogue.relocate, "far", {"unchecked": True, "site": "there"}, "give its absolute path"),
        (local_catalogue.relocate, "/far", {"unchecked": True}, "and its site"),
        (local_catalogue.relocate, "far", {}, "far: no such folder"),
        (local_catalogue.relocate, "empty", {}, "no registered file of tiny, such as an1"),
        (local_catalogue.forget, "empty", {}, "no such configuration of tiny is registered there"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            act("tiny", folder, **options)
    assert row_counts(local_catalogue) == before
