"""What commands may write over: their own earlier output, more with --force, and never a catalogue or a field."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import openpyxl
import pytest

from cstardb import Catalogue, CstardbError, demo
from support.ensembles import add_ensemble, flavour, write_fields

# The command, its --out, and the last file that it writes there.
WRITERS = {
    "table": (("export", "table", "tiny"), "out/t.csv", "out/t.csv"),
    "workbook": (("export", "table", "tiny"), "out/t.xlsx", "out/t.xlsx"),
    "view": (("export", "table", "tiny", "--view", "signs"), "out/t.csv", "out/t.csv"),
    "results": (("export", "results", "tiny", "--observable", "x"), "out/r", "out/r.json.gz"),
    "plain results": (("export", "results", "tiny", "--observable", "x"), "out/r.json", "out/r.json"),
    "results in a workbook": (("export", "results", "tiny", "--observable", "x"), "out/r.xlsx", "out/r.xlsx"),
    "weights": (("export", "weights", "tiny"), "out", "out/weights.json.gz"),
    "signs": (("export", "weights", "tiny"), "out", "out/r1.signs.csv"),
    "archive": (("archive", "export"), "out/a.cstardb", "out/a.cstardb"),
    "report": (("report", "empty"), "out", "out/tables/all.tex"),
}
TABLE = "config,sign_u,x\n" + "".join(f"{n},{-1 if n == 2 else 1},{n / 7}\n" for n in range(1, 9))


@pytest.fixture
def filled(local_catalogue):
    add_ensemble(local_catalogue)
    add_ensemble(local_catalogue, "empty", flavour("u"))
    Path("in.csv").write_text(TABLE)
    local_catalogue.import_table("tiny", "in.csv")
    Path("out/tables").mkdir(parents=True)
    return local_catalogue


def files_in(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("writer", WRITERS)
def test_each_command_keeps_the_rules(filled, cli, writer):
    command, out, file = WRITERS[writer]
    path = Path(file)

    def run(*options):
        return cli(*command, "--out", out, *options)

    for link in (path.symlink_to, path.hardlink_to):
        link(Path("cstardb.sqlite").absolute())
        assert "a catalogue" in run("--force").err
        assert (list(files_in("out")), path.samefile("cstardb.sqlite")) == ([file], True)
        path.unlink()
    path.write_text("my thesis")
    refused = run()
    assert (refused.status, files_in("out")) == (1, {file: b"my thesis"})
    assert file in refused.err
    assert "--force" in refused.err
    assert run("--force").status == 0
    assert path.read_bytes() != b"my thesis"
    filled.retract("tiny", "measurement", configs=8, reason="a slip")
    assert run().status == 0
    path.write_bytes(b"")
    assert (run().status, bool(path.read_bytes())) == (0, True)


def test_no_catalogue_and_no_configuration_is_ever_written_over(filled):
    Path("linked").symlink_to(Path.cwd())
    registered, damaged, on_tape = write_fields("cnfg", [1, 2, 3])
    filled.add_configurations("tiny", "cnfg")
    shutil.copy(registered, "unregistered")
    Path("an7_0").write_bytes(registered.read_bytes()[:500])
    Path("ildg").write_bytes(bytes.fromhex("456789ab0001"))
    Path("nersc").write_text("BEGIN_HEADER\n")
    damaged.write_bytes(bytes(damaged.stat().st_size))
    Path("twin").hardlink_to(damaged)
    on_tape.unlink()
    shutil.copy("cstardb.sqlite", "other")
    Path("to-journal").symlink_to("other-journal")
    with closing(sqlite3.connect("other")) as other:
        other.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
        Path("log").hardlink_to("other-wal")
        names = {
            "a catalogue or": ["cstardb.sqlite", "linked/cstardb.sqlite", "absent/../other", "other"],
            "the journal": ["cstardb.sqlite-journal", "other-wal", "other-shm", "to-journal", "log"],
            "a gauge": [
                "linked/cnfg/an1",
                damaged,
                on_tape,
                "twin",
                "unregistered",
                "an7_0",
                "ildg",
                "nersc",
            ],
        }
        before = sorted((path, path.stat().st_ino) for path in Path().rglob("*") if path.is_file())
        for what, paths in names.items():
            for path in paths:
                for export in (filled.export_table, filled.export_results):
                    with pytest.raises(CstardbError, match=what):
                        export("tiny", path, force=True)
        assert sorted((path, path.stat().st_ino) for path in Path().rglob("*") if path.is_file()) == before


def test_a_link_is_followed(filled):
    Path("latest.csv").symlink_to("out/first.csv")
    filled.export_table("tiny", "latest.csv")
    assert Path("latest.csv").is_symlink()
    assert Path("out/first.csv").read_text().startswith("replica,config")


def add_column(name, cell):
    return lambda text: text.replace("\n", f",{cell}\n").replace(f",{cell}\n", f",{name}\n", 1)


EDITS = {
    "a table of one's own": lambda text: "replica,config,weight,x\nr1,1,1.0,0.14285714285714285\n",
    "a new observable": add_column("y", 0.5),
    "remarks": add_column("note", "fine"),
    "an empty column": add_column("y", ""),
    "new signs": add_column("sign_d", 1),
    "new plaquettes": add_column("plaquette_u1", 0.9),
    "another value": lambda text: text.replace("0.14285714285714285", "0.15"),
    "another weight": lambda text: text.replace("-1.0", "-1.5"),
    "a comment": lambda text: text + "# checked\n",
    "saved by a spreadsheet": lambda text: text.replace("\n", "\r\n"),
}


def test_a_table_that_was_worked_on_is_kept(filled):
    filled.export_table("tiny", "t.csv")
    exported = Path("t.csv").read_text()
    for edit in EDITS.values():
        Path("t.csv").write_bytes(edited := edit(exported).encode())
        with pytest.raises(CstardbError, match="no earlier export"):
            filled.export_table("tiny", "t.csv")
        assert Path("t.csv").read_bytes() == edited

    filled.export_table("tiny", "t.xlsx")
    book = openpyxl.load_workbook("t.xlsx")
    book.active["K1"] = "mine"
    book.save("t.xlsx")
    with pytest.raises(CstardbError, match="no earlier export"):
        filled.export_table("tiny", "t.xlsx")


def test_an_edited_view_is_kept_and_one_that_would_not_change_needs_no_list(filled):
    filled.export_table("tiny", "t.csv", view="signs")
    Path(".cstardb-table").unlink()
    filled.export_table("tiny", "t.csv", view="signs")
    Path("t.csv").write_text(Path("t.csv").read_text().replace("-1", "1"))
    with pytest.raises(CstardbError, match="no earlier export"):
        filled.export_table("tiny", "t.csv", view="signs")


def test_any_archive_is_replaced_without_a_list(filled):
    shutil.copy(filled.export_archive("first.cstardb").path, "out/a.cstardb")
    filled.export_archive("out/a.cstardb")
    assert list(files_in("out")) == ["out/a.cstardb"]


def test_the_list_of_checksums_is_not_written_through_a_link(filled):
    Path("thesis").write_text("my thesis")
    Path(".cstardb-table").symlink_to("thesis")
    filled.export_table("tiny", "t.csv")
    filled.export_table("tiny", "t.csv", configs="1-4")
    assert Path("thesis").read_text() == "my thesis"


def test_signs_of_ones_own_do_not_pass_a_measured_ms1_file_for_an_export(filled):
    filled.export_weights("tiny", "out", layout="1.6")
    measured = bytearray(Path("out/r1.ms1.dat").read_bytes())
    measured[23] = 0x40  # The norm of the first source.
    Path("out/r1.ms1.dat").write_bytes(measured)
    before = files_in("out")
    with pytest.raises(CstardbError, match="no earlier export"):
        filled.export_weights("tiny", "out")
    assert files_in("out") == before


def test_a_report_keeps_what_was_edited(filled):
    filled.report("empty", "out")
    Path("out/tables/masses.tex").write_text("polished for the paper")
    with pytest.raises(CstardbError, match=r"masses\.tex .* edited"):
        filled.report("empty", "out")
    Path("out/.cstardb-report").unlink()
    with pytest.raises(CstardbError, match="no file of an earlier report"):
        filled.report("empty", "out")
    filled.report("empty", "out", force=True)
    assert "tabular" in Path("out/tables/masses.tex").read_text()


def test_the_demo_writes_through_no_link():
    Path("heavy.toml").symlink_to("elsewhere")
    with pytest.raises(CstardbError, match=r"already holds a heavy\.toml"):
        demo(".")
    assert not Path("elsewhere").exists()


def test_a_backup_is_not_written_through_a_link(old_file):
    shutil.copy(old_file, "old.sqlite")
    Path("thesis").write_text("my thesis")
    Path("old.sqlite.0002.backup.partial").symlink_to("thesis")
    Catalogue.upgrade("old.sqlite")
    assert Path("thesis").read_bytes() == b"my thesis"
