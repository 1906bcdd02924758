import hashlib
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cstardb import Catalogue, CstardbError, FilesRefusedError
from cstardb.ensembles import config_add
from cstardb.ensembles.locations import sha256_of
from cstardb.ensembles.selection import format_numbers, parse_numbers
from support.ensembles import (
    RATIONAL,
    add_ensemble,
    add_with_files,
    column,
    flavour,
    row_counts,
    rows_of,
    tuples,
    write_fields,
)


def test_an_ensemble_comes_back_as_it_went_in(catalogue):
    info = add_ensemble(catalogue, "Q*D-4 (it's $HOME) <b>%", flavour("u", 0.1355368, extra=RATIONAL))
    assert catalogue.ensemble(info.name) == info
    assert (info.size, info.su3, info.flavours[0].kappa) == (
        (4, 2, 2, 2),
        {"beta": 5.45, "c0": 1.0},
        0.1355368,
    )
    assert (info.flavours[0].rational["power"], info.flavours[0].rational["range"]) == ("-1/4", (0.05, 9.0))
    assert [(e.name, e.gauge_group, e.configurations) for e in catalogue.ensembles()] == [
        (info.name, "SU(3)×U(1)", 0)
    ]
    assert column(catalogue, "SELECT sha256 FROM input_file") == [
        hashlib.sha256(Path("ensemble.toml").read_bytes()).hexdigest()
    ]


def test_adding_again_changes_nothing_or_names_the_difference(catalogue):
    add_ensemble(catalogue, flavours=flavour("u"))
    before = row_counts(catalogue)
    add_ensemble(catalogue, flavours=flavour("u"))
    with pytest.raises(
        CstardbError, match=r"kappa of flavour u is 0\.12 in the catalogue and 0\.121 in the file"
    ):
        add_ensemble(catalogue, flavours=flavour("u", 0.121))
    with pytest.raises(CstardbError, match="cstar is 3 in the catalogue and 1"):
        add_ensemble(catalogue, flavours=flavour("u"), cstar=1)
    with pytest.raises(CstardbError, match="list of flavours"):
        add_ensemble(catalogue)
    with pytest.raises(CstardbError, match="no ensemble 'Tiny'; the catalogue has tiny"):
        catalogue.ensemble("Tiny")
    assert row_counts(catalogue) == before


def test_reference_folder(catalogue, reference, exact):
    catalogue.add_ensemble(reference / "cstar" / "ensemble.toml")
    registration = catalogue.add_configurations("ref", reference / "cstar")
    assert (len(registration.added), len(registration.passed_over)) == (8, 5)
    for row in catalogue.sql("SELECT * FROM v_configurations"):
        path = reference / "cstar" / f"{row['replica']}n{row['number']}"
        assert (row["path"], row["sha256"]) == (str(path), hashlib.sha256(path.read_bytes()).hexdigest())
        assert row["plaquette_su3"] == pytest.approx(exact[path.name]["plaquette_su3"], abs=1e-14)
        assert row["thermalised"]


def test_names_give_replica_and_number(catalogue):
    add_ensemble(catalogue)
    for replica, numbers in {"r10": [1], "r2": [10, 2], "run5n7": [3]}.items():
        write_fields("cnfg", numbers, replica)
    for other in ("r2n4_0", "r2n4~", "r2n4.txt", "r2n04", ".r2n4"):
        Path("cnfg", other).write_text("not a field")
    Path("cnfg/foldern1").mkdir()
    assert len(catalogue.add_configurations("tiny", "cnfg").passed_over) == 6
    assert [(c.replica, c.number) for c in catalogue.configurations("tiny")] == [
        ("r2", 2),
        ("r2", 10),
        ("r10", 1),
        ("run5n7", 3),
    ]


def test_the_same_files_again_add_nothing(catalogue):
    paths = add_with_files(catalogue, 2)
    before = row_counts(catalogue)
    registration = catalogue.add_configurations("tiny", ["cnfg", "cnfg/../cnfg/an1"])
    assert (registration.added, registration.known) == ([], list(map(str, paths)))
    assert row_counts(catalogue) == before


@pytest.mark.both_databases
def test_a_copy_is_a_further_location(catalogue):
    add_with_files(catalogue, 1)
    catalogue.add_configurations("tiny", shutil.copytree("cnfg", "copy"))
    assert [c.path for c in catalogue.configurations("tiny")] == [str(Path("copy/an1").resolve())]
    assert row_counts(catalogue)["location"] == 2


def test_a_folder_is_read_again_only_where_it_has_changed(catalogue, monkeypatch):
    first, second, third = add_with_files(catalogue, 3)
    read = []
    monkeypatch.setattr(config_add, "sha256_of", lambda path: read.append(path) or sha256_of(path))
    second.write_bytes(first.read_bytes())
    with pytest.raises(CstardbError, match="already registered with other contents"):
        catalogue.add_configurations("tiny", [first.parent, third])
    assert read == [second, third]


@pytest.mark.both_databases
def test_bad_files_are_refused_and_the_good_ones_stay(catalogue):
    add_with_files(catalogue, 1)
    paths = write_fields("cnfg", [2, 3, 4])
    shutil.copy(paths[0], "cnfg/an1")
    paths[1].write_bytes(paths[1].read_bytes()[:5000])
    with pytest.raises(FilesRefusedError) as error:
        catalogue.add_configurations("tiny", "cnfg")
    changed, truncated = str(error.value).splitlines()
    assert "an1: configuration 1 of replica a is already registered with other contents" in changed
    assert "an3: the file is truncated" in truncated
    assert [c.number for c in catalogue.configurations("tiny")] == [1, 2, 4]


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("absent", "no such file"),
        ("empty", "no file named"),
        ("bn1_0", "dump of one process"),
        ("notes.txt", "the name must be"),
        ("bn00", "without padding"),
        ("bn99999999999", "the name must be"),
        ("bn1", "truncated"),
    ],
)
def test_a_refusal_stores_nothing(catalogue, path, cause):
    add_ensemble(catalogue)
    Path("empty").mkdir()
    if path not in ("absent", "empty"):
        Path(path).touch()
    before = row_counts(catalogue)
    with pytest.raises(CstardbError, match=f"{path}: .*{cause}"):
        catalogue.add_configurations("tiny", path)
    assert row_counts(catalogue) == before


@pytest.mark.both_databases
def test_two_people_register_the_same_folder_at_once(catalogue, url):
    add_ensemble(catalogue)
    write_fields("cnfg", range(1, 5))
    added = []

    def register():
        with Catalogue(url) as own:
            added.extend(own.add_configurations("tiny", "cnfg").added)

    threads = [threading.Thread(target=register) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(added) == row_counts(catalogue)["configuration"] == 4


def test_each_replica_has_its_own_cut(catalogue):
    add_with_files(catalogue, 3)
    catalogue.add_configurations("tiny", write_fields("cnfg", [4, 5], "b"))
    assert catalogue.set_cut("tiny", 5) == [
        "replica a ends at configuration 3, so the cut leaves nothing of it"
    ]
    assert catalogue.set_cut("tiny", 2, replicas="a") == []
    query = "SELECT replica, number FROM v_configurations WHERE thermalised ORDER BY number"
    assert tuples(catalogue, query) == [("a", 2), ("a", 3), ("b", 5)]
    assert [(r.name, r.numbers, r.first_thermalised) for r in catalogue.ensemble("tiny").replicas] == [
        ("a", "1-3", 2),
        ("b", "4,5", 5),
    ]
    with pytest.raises(CstardbError, match="no replica 'c'; it has a, b"):
        catalogue.set_cut("tiny", 2, replicas="c")
    with pytest.raises(CstardbError, match="from 0 up"):
        catalogue.set_cut("tiny", -1)
    with pytest.raises(CstardbError, match="no configuration 7-9; it has 1-3 of replica a; 4,5 of replica b"):
        catalogue.configurations("tiny", configs=range(7, 10))


def test_a_new_replica_without_a_cut_draws_a_warning(catalogue):
    add_with_files(catalogue, 2)
    catalogue.set_cut("tiny", 2)
    registration = catalogue.add_configurations("tiny", write_fields("cnfg", [3, 4], "b"))
    assert (registration.new_replicas, len(registration.warnings)) == (["b"], 1)


def test_numbers_may_come_from_numpy_but_must_be_whole(local_catalogue):
    add_with_files(local_catalogue, 3)
    local_catalogue.set_cut("tiny", np.int64(2))
    job = local_catalogue.run_sign(
        "tiny", configs=np.arange(1, 3), seed=np.int64(3), ranks=np.int32(1), on="folder"
    )
    assert local_catalogue.job(np.int64(job.id)).seed == 3
    assert [c.thermalised for c in local_catalogue.configurations("tiny", configs=np.int64(2))] == [True]
    with pytest.raises(CstardbError, match="whole number"):
        local_catalogue.set_cut("tiny", 2.5)
    for configs, cause in (([1.5], "whole number"), ("1,50", "no configuration 50")):
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.configurations("tiny", configs=configs)


def test_lists_and_texts_may_come_from_numpy(local_catalogue):
    add_with_files(local_catalogue, 5)
    local_catalogue.add_configurations("tiny", write_fields("cnfg", range(6, 11), "b"))
    replicas = np.unique([c.replica for c in local_catalogue.configurations("tiny")])
    assert len(local_catalogue.configurations("tiny", replicas=replicas)) == 10
    job = local_catalogue.run_mesons(
        "tiny", x0=np.array([0, 2]), dressing=np.str_("string"), replicas=list(replicas), on="folder"
    )
    assert job.parameters["x0"] == [0, 2]
    names = np.array(["plaquette_su3", "plaquette_u1"])
    assert len(local_catalogue.analyse("tiny", names, unweighted=True, tau_exp=np.int64(0)).estimates) == 2


@given(st.sets(st.integers(1, 60), min_size=1))
def test_numbers_survive_their_notation(numbers):
    assert [n for span in parse_numbers(format_numbers(numbers)) for n in span] == sorted(numbers)


def test_notation_of_numbers():
    assert format_numbers([1, 2, 3, 7, 10, 12, 14, 16, 18]) == "1-3,7,10-18:2"
    for text in ("", "8-1", "1-", "a", "1,,2", "1-8:0", "-3", "1.5"):
        with pytest.raises(CstardbError, match="cannot read"):
            parse_numbers(text)


@pytest.mark.both_databases
def test_the_summary_counts_only_what_stands(catalogue):
    add_ensemble(catalogue)
    with rows_of(catalogue) as rows:
        chain = rows.configurations([1, 2, 3, 4])
        rows.signs(chain[:3], "u", [1, 1, None])
        rows.signs(chain[:1], "u", [-1])
        rows.retract(*rows.signs(chain[1:2], "u", [-1]))
        rows.factors(chain + chain[:1], "u", "RWTM", [0.1] * 5)
        rows.retract(rows.factors(chain[:3], "u", "RWTM_EO", [0.1] * 3)[-1])
    up, down = catalogue.ensemble("tiny").flavours
    assert (up.positive_signs, up.negative_signs, up.undetermined_signs, up.complete_factors) == (1, 1, 1, 2)
    assert (down.positive_signs, down.complete_factors) == (0, None)
