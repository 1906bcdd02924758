import shutil
from pathlib import Path

import pytest

from cstardb import CstardbError, FilesRefusedError
from cstardb.ensembles.file_names import in_exchange_name
from cstardb_compute.formats import field_files
from support import exchange
from support.ensembles import add_plain_ensemble, row_counts, tuples
from support.fields import SU3_ONLY, rough_field


def field(seed):
    return rough_field((4, 2, 2, 2), 0, 0.3, SU3_ONLY, seed)


def places(catalogue):
    return [(c.replica, c.number) for c in catalogue.configurations("plain")]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("conf.0230", ("conf", 230)),
        ("ckpoint_lat.1000", ("ckpoint_lat", 1000)),
        ("run_b6.0.lime1200", ("run_b6.0", 1200)),
        ("conf_00000100.ildg", ("conf", 100)),
        ("cl3_32_64_b5p0_cfg_1010.lime", ("cl3_32_64_b5p0_cfg", 1010)),
        ("l3248f211b580m002426m06730m8447a.1005.ildg", ("l3248f211b580m002426m06730m8447a", 1005)),
        ("qcdsf.743.00310.lime", ("qcdsf.743", 310)),
        ("cfg12.NERSC", ("cfg", 12)),
        ("H101r001n12", ("H101r001", 12)),
        ("run-2n5.lime", ("run-2", 5)),
        ("run_n5.lime", ("run_", 5)),
        ("my_confn5.nersc", ("my_conf", 5)),
        ("0230.lime", ("", 230)),
        ("ildg.l8t4b3360", ("ildg.l8t4b3360", None)),
        ("lat.32x4x4x8.nersc", ("lat.32x4x4x8", None)),
        ("conf.save", ("conf.save", None)),
    ],
)
def test_what_a_name_says(name, expected):
    assert in_exchange_name(name) == expected


@pytest.mark.both_databases
def test_a_folder_of_another_program(catalogue):
    add_plain_ensemble(catalogue)
    (folder := Path("run")).mkdir()
    for number in (10, 20):
        (folder / f"ckpoint_lat.{number}").write_bytes(exchange.nersc(field(number), 32, 2))
        (folder / f"ckpoint_rng.{number}").write_bytes(exchange.nersc(field(1), DATATYPE="SITMO"))
        (folder / f"prop.{number}").write_bytes(exchange.scidac(field(1), typesize=192, datacount=3))
    for other in ("ckpoint_lat.save", "ckpoint_lat.20~", ".ckpoint_lat.20"):
        shutil.copy(folder / "ckpoint_lat.20", folder / other)
    (folder / "log.10").write_text("text")
    (folder / "ckpoint_lat.30").touch()
    with pytest.raises(FilesRefusedError, match=r"ckpoint_lat\.30: it is empty") as error:
        catalogue.add_configurations("plain", folder)
    registration = error.value.registration
    assert (len(registration.refused), len(registration.passed_over)) == (1, 8)
    assert places(catalogue) == [("ckpoint_lat", 10), ("ckpoint_lat", 20)]
    (note,) = registration.warnings
    assert "ckpoint_lat.10 and 1 more: the links are rounded" in note
    query = "SELECT format, bits, stored_rows, has_checksum, is_export, su3_distance FROM v_file_formats"
    assert tuples(catalogue, query) == [("nersc", 32, 2, True, False, pytest.approx(7e-8, abs=5e-8))] * 2
    (node,) = (x for x in catalogue.provenance("plain").children if x.label == "config add")
    assert "nersc, 2 rows of 32 bits, up to" in node.children[0].children[0].label
    (folder / "ckpoint_lat.30").unlink()
    before = row_counts(catalogue)
    assert len(catalogue.add_configurations("plain", folder).known) == 2
    assert row_counts(catalogue) == before
    catalogue.undo(registration.id, reason="test")
    assert catalogue.sql("SELECT * FROM v_file_formats") == []


def test_numbers_from_the_contents_and_from_options(cli, local_catalogue):
    add_plain_ensemble(local_catalogue)
    files = {
        "a.lime": exchange.lime(("xlf-info", "trajectory nr = 230"), *exchange.ildg_records(field(1))),
        "b.lime": exchange.lime(*exchange.ildg_records(field(2)), ("ildg-data-lfn", "lfn://x/y/conf.07")),
        "c": exchange.nersc(field(3), SEQUENCE_NUMBER=0),
        "d.5": exchange.nersc(field(4), SEQUENCE_NUMBER=1),
        "e.lime": exchange.lime(exchange.ildg_records(field(5))[1]),
    }
    for name, data in files.items():
        Path(name).write_bytes(data)
    field_files.write(Path("f.dat"), field(6))
    status, _, err = cli("config", "add", "plain", *files, "f.dat")
    assert status == 1
    assert "e.lime: neither its name nor its contents give a configuration number; give --number" in err
    assert "f.dat: it is no ILDG, SciDAC or NERSC file" in err
    assert "--number is for one file" in cli("config", "add", "plain", "e.lime", "c", "--number", 3).err
    assert "the replica must be" in cli("config", "add", "plain", "c", "--replica", "x/y").err
    bare = cli("config", "add", "plain", "e.lime", "--number", 3, "--replica", "r", "--json").json
    assert ["no checksum" in bare["warnings"][0], "no lattice size" in bare["warnings"][1]] == [True, True]
    assert cli("config", "add", "plain", "f.dat", "--number", 4, "--replica", "r").status == 0
    assert places(local_catalogue) == [("a", 230), ("b", 7), ("c", 0), ("d", 5), ("r", 3), ("r", 4)]
    assert local_catalogue.configurations("plain")[0].trajectory == 230


def test_two_streams_with_the_same_names(local_catalogue):
    add_plain_ensemble(local_catalogue)
    for seed, stream in enumerate("ab"):
        Path(stream).mkdir()
        Path(stream, "conf.0001").write_bytes(exchange.ildg(field(seed)))
    local_catalogue.add_configurations("plain", "a")
    with pytest.raises(CstardbError, match="give --replica"):
        local_catalogue.add_configurations("plain", "b")
    assert local_catalogue.add_configurations("plain", "b", replica="b").warnings == []


def test_an_export_is_not_taken_for_another_chain(local_catalogue):
    add_plain_ensemble(local_catalogue)
    field_files.write(Path("an1"), field(1))
    local_catalogue.add_configurations("plain", "an1")
    local_catalogue.export_configurations("plain", "out", format="nersc")
    with pytest.raises(CstardbError, match="is an export of configuration 1 of replica a, which is already"):
        local_catalogue.add_configurations("plain", "out")
