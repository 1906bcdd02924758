"""Archives between the databases, and files that must be refused."""

import gzip
import hashlib
import json
import random
import zlib
from contextlib import suppress
from pathlib import Path

import pytest

from cstardb import Catalogue, CstardbError
from cstardb.archive import file, identity, layout
from cstardb.storage import models
from cstardb.storage.models.base import traits_of
from cstardb_migrations import HEAD
from support.catalogues import OLD, OLD_ARCHIVE, OLD_TARGET, TABLES, contents, dump, views
from support.collaboration import with_roles
from support.ensembles import add_ensemble, column, row_counts, rows_of, tuples


def add_another_ensemble(catalogue):
    """So that the same ids mean other rows."""
    add_ensemble(catalogue, "other")
    with rows_of(catalogue, "other") as rows:
        configurations = rows.configurations([1, 2, 3])
        rows.signs(configurations, "u", [1, -1, 1])
        job = {"kind": "sign", "state": "succeeded", "backend": "local", "ranks": 1, "folder": "elsewhere"}
        rows.session.add(models.Job(activity_id=rows.activity_id, ensemble_id=rows.ensemble.id, **job))
        rows.factors(configurations, "d", "RWTM", [0.1, 0.2, 0.3])


def test_every_table_is_covered(full_file, full_archive):
    """A new table gets a made-up row, and so takes part in the round trip."""
    with Catalogue(full_file) as catalogue:
        assert [name for name, count in row_counts(catalogue).items() if not count] == []
    for table in TABLES.values():
        is_numbered = table.autoincrement_column is not None or layout.is_result(table)
        assert not is_numbered or layout.natural_key(table) or table.name in identity.WITHOUT_NATURAL_KEY
        travels = layout.owner(table) is not None or traits_of(table).is_global or layout.needing(table)
        assert travels or table.name in ("simulation", "change")
        assert is_numbered or layout.numbered_by(layout.first_key(table))


def test_every_result_shows_in_the_provenance(full_file):
    """A new table of results needs a part in the view `ensemble_result`."""
    with Catalogue(full_file) as catalogue:
        for model in (model for model in models.RESULTS if not model.traits.is_evidence):
            shown = f"SELECT id FROM {model.__tablename__} WHERE id IN (SELECT result FROM v_provenance)"
            assert catalogue.sql(shown), model.noun()


def test_there_and_back_again(full_file, full_archive, catalogue, url, local_catalogue):
    add_another_ensemble(catalogue)
    own = contents(catalogue)
    with Catalogue(full_file) as source:
        expected, counts = contents(source), row_counts(source)
    merge = catalogue.merge_archive(full_archive)
    assert merge.ensembles == (OLD, OLD_TARGET)
    # The two ensembles have one Dirac operator in common.
    assert merge.added == {name: n for name, n in counts.items() if name != "dirac_operator"}
    own["dirac_operator"] -= expected["dirac_operator"]
    assert contents(catalogue) == {name: own[name] + expected[name] for name in TABLES}

    merged = dump(catalogue)
    again = catalogue.merge_archive(full_archive)
    assert (again.added, again.updated, again.computed_twice) == ({}, {}, 0)
    assert dump(catalogue) == merged

    assert catalogue.export_archive("back.cstardb", OLD_TARGET).rows == counts
    local_catalogue.merge_archive("back.cstardb")
    assert contents(local_catalogue) == expected
    assert views(local_catalogue.location) == views(full_file)

    # Work goes on, with ids that follow those of the merge.
    assert catalogue.run_sign(OLD, replicas="a") is None
    assert catalogue.retract(OLD, "factor", configs=2, replicas="a", reason="doubtful").results == 2
    assert [analysis.stale for analysis in catalogue.analyses()] == [True, True]


def test_a_merge_is_recorded_with_the_checksum_of_its_file(full_archive, local_catalogue):
    local_catalogue.merge_archive(full_archive)
    query = "SELECT path, sha256 FROM input_file JOIN activity a ON a.id = activity_id WHERE kind = 'archive merge'"
    sha256 = hashlib.sha256(Path(full_archive).read_bytes()).hexdigest()
    assert tuples(local_catalogue, query) == [(full_archive, sha256)]


def test_an_archive_of_an_older_schema_is_upgraded_on_the_way(full_file, local_catalogue):
    assert local_catalogue.merge_archive(OLD_ARCHIVE).added["result"] == 36
    assert views(local_catalogue.location)["v_factors"] == views(full_file)["v_factors"]


def test_all_may_export_and_an_administrator_merges(postgres, full_archive):
    collaboration = with_roles(postgres)
    with (
        collaboration.open("author") as catalogue,
        pytest.raises(CstardbError, match="only an administrator"),
    ):
        catalogue.merge_archive(full_archive)
    with collaboration.open("keeper") as catalogue:
        added = catalogue.merge_archive(full_archive).added
    with collaboration.open("reader") as catalogue:
        assert catalogue.export_archive("copy.cstardb").rows == added
        assert set(column(catalogue, "SELECT user_name FROM v_jobs")) == {"author"}
    with collaboration.open("colleague") as catalogue:
        add_another_ensemble(catalogue)


def test_the_commands(cli, full_file, local_catalogue):
    exported = cli("archive", "export", OLD, "--out", "it's.cstardb", "--db", full_file)
    assert f"Wrote {OLD}, {OLD_TARGET} to it's.cstardb" in exported.out
    assert cli("archive", "merge", "it's.cstardb", "--json").json["added"]["configuration"] == 7
    assert "already has all" in cli("archive", "merge", "it's.cstardb").out


def test_what_cannot_be_exported(full_file, local_catalogue):
    Path("notes.txt").write_text("precious")
    with pytest.raises(CstardbError, match="no ensemble to export"):
        local_catalogue.export_archive("empty.cstardb")
    with Catalogue(full_file) as catalogue:
        for arguments, cause in [
            (("notes.txt",), "notes.txt exists and is not an archive"),
            (("cstardb.sqlite",), "exists and is not an archive"),
            (("nowhere/x.cstardb",), "cannot write nowhere/x.cstardb"),
            ((".",), "cannot write"),
            (("x.cstardb", "absent"), "there is no ensemble 'absent'"),
        ]:
            with pytest.raises(CstardbError, match=cause):
                catalogue.export_archive(*arguments)
    assert sorted(path.name for path in Path().iterdir()) == ["cstardb.sqlite", "notes.txt"]
    assert Path("notes.txt").read_text() == "precious"


def edited(archive, old, new, checksum=True):
    *lines, last = gzip.decompress(Path(archive).read_bytes()).splitlines(keepends=True)
    assert old.encode() in b"".join(lines)
    data = b"".join(lines).replace(old.encode(), new.encode(), 1)
    last = (
        json.dumps({"sha256": hashlib.sha256(data).hexdigest()}, separators=",:").encode()
        if checksum
        else last
    )
    Path("edited.cstardb").write_bytes(gzip.compress(data + last, 1))
    return "edited.cstardb"


def test_damaged_and_newer_archives_are_refused(full_archive, local_catalogue):
    before = dump(local_catalogue)
    for edit, cause in [
        (('"version":1', '"version":2'), "version 2: install a newer cstardb"),
        ((f'"schema":"{HEAD}"', '"schema":"9999"'), "schema version 9999.*install a newer cstardb"),
        (("5.45", "5.46", False), "checksum is wrong"),
        (("5.45", '"high"'), "damaged.*high"),
        (("5.45", "-5.45"), "damaged.*CHECK constraint"),
        (('"table":"sign"', '"table":"sine"'), "damaged.*sine"),
        (('[1,1,"a",', '[1,7,"a",'), "damaged.*replica points to a missing row of simulation"),
        (('"{\\"name\\"', '"{name\\"'), "damaged"),
    ]:
        with pytest.raises(CstardbError, match=f"edited.cstardb .*{cause}"):
            local_catalogue.merge_archive(edited(full_archive, *edit))
    Path("empty").touch()
    for path, cause in [
        ("empty", "not a cstardb archive"),
        ("cstardb.sqlite", "not a cstardb archive"),
        ("absent", "No such file"),
        (".", "Is a directory"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.merge_archive(path)
    assert dump(local_catalogue) == before


def test_any_cut_or_flipped_bit_is_noticed(full_archive):
    data, rng, path = Path(full_archive).read_bytes(), random.Random(1), Path("broken.cstardb")
    # The first ten bytes are gzip's own, and some of them are free.
    for position in rng.sample(range(10, len(data) - 16), 12):
        flipped = data[:position] + bytes([data[position] ^ 1 << rng.randrange(8)]) + data[position + 1 :]
        for broken in (data[:position], flipped):
            with suppress(OSError, EOFError, zlib.error):
                # A flip may only make gzip copy the same text from another place.
                if gzip.decompress(broken) == gzip.decompress(data):
                    continue
            path.write_bytes(broken)
            with pytest.raises(CstardbError, match="damaged"), file.unpacked(path, file.header_of(path)):
                pass
