import hashlib
import os
from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb_compute.formats import conversion, field_files
from support import exchange
from support.catalogues import send
from support.ensembles import add_ensemble, add_plain_ensemble, add_with_files, row_counts, tuples
from support.fields import SU3_ONLY, rough_field


def plain_with_files(catalogue, count=2):
    add_plain_ensemble(catalogue)
    paths = [Path(f"an{number}") for number in range(1, count + 1)]
    for seed, path in enumerate(paths):
        field_files.write(path, rough_field((4, 2, 2, 2), 0, 0.3, SU3_ONLY, seed))
    catalogue.add_configurations("plain", paths)
    return paths


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def sha256(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def test_a_round_trip_through_all_formats(cli, local_catalogue):
    originals, name = plain_with_files(local_catalogue), "plain"
    for format in ("ildg", "nersc", "openqcd"):
        written = cli("export", "configs", name, "--format", format, "--out", format, "--json").json
        assert written["warnings"] == []
        add_plain_ensemble(local_catalogue, name := format)
        assert local_catalogue.add_configurations(name, format).added == written["files"]
        assert [(c.replica, c.number) for c in local_catalogue.configurations(name)] == [("a", 1), ("a", 2)]
    assert list(map(sha256, written["files"])) == list(map(sha256, originals))


@pytest.mark.both_databases
def test_exports_are_recorded_and_not_repeated(catalogue, new):
    sources = plain_with_files(catalogue)
    (first,) = catalogue.export_configurations("plain", "out", "ildg", configs=1).files
    stamp, (_, second) = (
        Path(first).stat().st_mtime_ns,
        catalogue.export_configurations("plain", "out", "ildg").files,
    )
    before = row_counts(catalogue)
    assert "2 files were already there" in catalogue.export_configurations("plain", "out", "ildg").warnings[0]
    assert (row_counts(catalogue), Path(first).stat().st_mtime_ns) == (before, stamp)
    assert names_in("out") == ["an1.lime", "an2.lime"]
    send(catalogue, other := new())
    for own in (catalogue, other):
        query = "SELECT path, sha256, lfn FROM v_file_formats WHERE is_export ORDER BY number"
        assert tuples(own, query) == [(x, sha256(x), Path(x).name) for x in (first, second)]
    _, (node,) = (x.children for x in catalogue.provenance("plain").children if x.kind == "export")
    assert [node.details["sha256"], node.children[1].details["sha256"]] == [
        sha256(second),
        sha256(sources[1]),
    ]
    entry = catalogue.log("plain")[-1]
    assert (entry.kind, "format ildg" in entry.changes) == ("export configs", True)
    with pytest.raises(CstardbError, match="only written files"):
        catalogue.undo(entry.id, reason="test")
    Path(first).unlink()
    catalogue.export_configurations("plain", "out", "ildg")
    assert Path(first).exists()


def test_nothing_precious_is_written_over(local_catalogue):
    paths = plain_with_files(local_catalogue)
    sums = list(map(sha256, paths))
    with pytest.raises(CstardbError, match="not even --force"):
        local_catalogue.export_configurations("plain", ".", "openqcd", force=True)
    assert list(map(sha256, paths)) == sums
    Path("an2.nersc").write_text("my notes")
    with pytest.raises(CstardbError, match=r"an2\.nersc exists .* --force"):
        local_catalogue.export_configurations("plain", ".", "nersc")
    assert not Path("an1.nersc").exists()
    assert len(local_catalogue.export_configurations("plain", ".", "nersc", force=True).files) == 2
    again = local_catalogue.add_configurations("plain", ".")
    assert (len(again.known), {"an1.nersc", "an2.nersc"} <= {*again.passed_over}) == (2, True)


def test_a_changed_source_fails_alone(local_catalogue):
    first, second, third = plain_with_files(local_catalogue, 3)
    second.write_bytes(first.read_bytes())
    with pytest.raises(CstardbError, match=r"an2: the file has changed .*\nThe other 2 files are in"):
        local_catalogue.export_configurations("plain", "out", "nersc")
    assert names_in("out") == ["an1.nersc", "an3.nersc"]
    assert tuples(local_catalogue, "SELECT number FROM v_file_formats ORDER BY 1") == [(1,), (3,)]
    third.unlink()
    with pytest.raises(CstardbError, match="no file of plain is here for configurations 3 of replica a"):
        local_catalogue.export_configurations("plain", "elsewhere", "ildg")
    assert not Path("elsewhere").exists()


@pytest.mark.parametrize("format", ["ildg", "nersc", "openqcd"])
def test_a_file_that_does_not_read_back_does_not_count(local_catalogue, monkeypatch, format):
    plain_with_files(local_catalogue, 1)
    monkeypatch.setattr(conversion.os, "fsync", lambda file: os.pwrite(file, b"\x01", 5000))
    with pytest.raises(CstardbError, match="does not read back"):
        local_catalogue.export_configurations("plain", "out", format)
    assert (names_in("out"), local_catalogue.sql("SELECT * FROM v_file_formats")) == ([], [])


def test_what_a_format_cannot_state_is_refused_or_said(local_catalogue):
    add_with_files(local_catalogue, 1)
    with pytest.raises(CstardbError, match=r"NERSC cannot state C\* boundaries or a U\(1\) field"):
        local_catalogue.export_configurations("tiny", "out", "nersc")
    with pytest.raises(CstardbError, match="one of openqcd, ildg, nersc, not 'milc'"):
        local_catalogue.export_configurations("tiny", "out", "milc")
    of_cstar, of_u1 = local_catalogue.export_configurations("tiny", "out", "ildg").warnings
    assert "cannot state C*" in of_cstar
    assert "unverified" in of_u1
    add_ensemble(local_catalogue, "back")
    assert local_catalogue.add_configurations("back", "out").warnings == []
    (back,) = local_catalogue.export_configurations("back", "back", "openqcd").files
    assert sha256(back) == sha256("cnfg/an1")


def test_rounded_links_are_written_as_jobs_see_them(local_catalogue):
    add_plain_ensemble(local_catalogue)
    Path("conf.1").write_bytes(exchange.ildg(rough_field((4, 2, 2, 2), 0, 0.3, SU3_ONLY), bits=32))
    local_catalogue.add_configurations("plain", "conf.1")
    (warning,) = local_catalogue.export_configurations("plain", "out", "openqcd").warnings
    assert "projected onto SU(3)" in warning
    add_plain_ensemble(local_catalogue, "back")
    local_catalogue.add_configurations("back", "out")
    (one,), (other,) = map(local_catalogue.configurations, ("plain", "back"))
    assert one.plaquette_su3 == other.plaquette_su3
