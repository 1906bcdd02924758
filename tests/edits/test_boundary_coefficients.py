"""cF belongs to the identity of signs and spectra. It may be unknown at first, and may then be stated."""

import json
from pathlib import Path

import pytest
from sqlalchemy import MetaData, select

import cstardb_migrations
from cstardb import Catalogue, CstardbError
from cstardb.archive.rows import finish_loading
from cstardb.ensembles.definition import find_ensemble
from cstardb.kinds.program.recipe import parameters_of
from cstardb.storage.database import Database
from support.catalogues import TABLES
from support.collaboration import with_roles
from support.ensembles import column, rational, rows_of, tuples

FILE = """name = "{}"
size = [4, 4, 4, 4]
cstar = 0
time_boundary = "open"
[su3]
beta = 5.5
{}
[[flavour]]
name = "l"
multiplicity = 2
kappa = 0.12
csw_su3 = 1.5
{}
"""


@pytest.fixture
def run(reference):
    """It has cF = 1.25 and cG = 1."""
    return reference / "openqcd-cases" / "open-boundaries"


def file(name="O", cF=None, cG=None, extra=""):
    lines = (f"{key} = {x}\n" if x else "" for key, x in (("cG", cG), ("cF", cF)))
    Path("open.toml").write_text(FILE.format(name, *lines) + extra)
    return "open.toml"


def add(catalogue, run, name="O", **keys):
    catalogue.add_ensemble(file(name, **keys))
    catalogue.add_configurations(name, sorted(run.glob("cnfg/*")))


def import_signs(catalogue, name="O"):
    Path("signs.csv").write_text("config,sign_l\n1,1\n2,-1\n3,1\n")
    return catalogue.import_table(name, "signs.csv")


def signs(catalogue, name="O"):
    return column(catalogue, f"SELECT sign FROM v_signs WHERE ensemble = '{name}' ORDER BY number")


def coefficients(catalogue):
    return tuples(catalogue, "SELECT cg_su3, cg_u1, cf FROM v_ensembles ORDER BY ensemble")


def test_only_ensembles_with_one_cf_share_signs_and_spectra(local_catalogue, run):
    catalogue = local_catalogue
    catalogue.import_run(run, "O", flavours=["l"])
    import_signs(catalogue)
    for name, cF in (("same", 1.25), ("other", 1.0), ("unknown", None)):
        add(catalogue, run, name, cF=cF)
    for view in ("v_signs", "v_spectra"):
        assert column(catalogue, f"SELECT DISTINCT ensemble FROM {view} ORDER BY 1") == ["O", "same"]
    with pytest.raises(CstardbError, match=r"cF of flavour l is 1.0 in the ensemble other, but 1.25"):
        catalogue.import_run(run, "other")


def test_stating_cf_keeps_what_was_imported_and_changing_it_does_not(catalogue, run):
    add(catalogue, run, extra=rational("-1/2", 2))
    catalogue.add_target("O", "T", kappa={"l": 0.121})
    import_signs(catalogue)
    with rows_of(catalogue, "O") as rows:
        rows.factors(rows.existing(), "l", "rat", [0.1, 0.2, 0.3])

    def amend(**keys):
        return catalogue.amend_ensemble("O", file(extra=rational("-1/2", 2), **keys), reason="told")

    def state():
        factors = column(catalogue, "SELECT COUNT(*) FROM v_factors WHERE ensemble = 'O'")
        return coefficients(catalogue), signs(catalogue), *factors

    with pytest.raises(CstardbError, match=r"cF of flavour l is not known in the catalogue and 1.25"):
        catalogue.add_ensemble(file(cF=1.25, extra=rational("-1/2", 2)))
    stated = amend(cF=1.25, cG=0.9)
    assert "cF of flavour l: none → 1.25" in stated.changes
    assert state() == (known := ([(0.9, None, 1.25)] * 2, [1, -1, 1], 3))
    assert amend().id is None
    changed = amend(cF=1.3)
    assert state() == ([(0.9, None, 1.3)] * 2, [], 0)
    catalogue.undo(changed.id, reason="no")
    assert state() == known
    undone = catalogue.undo(stated.id, reason="no")
    assert state() == ([(None, None, None)] * 2, [1, -1, 1], 3)
    assert column(catalogue, "SELECT COUNT(*) FROM current_sign") == [3]
    catalogue.undo(undone.id, reason="yes")
    assert state() == known


def test_an_import_fills_them_in_and_an_amendment_corrects_them_everywhere(catalogue, run):
    add(catalogue, run)
    table = import_signs(catalogue)
    catalogue.import_run(run, "O")
    assert (coefficients(catalogue), signs(catalogue)) == ([(1.0, None, 1.25)], [1, -1, 1])
    assert catalogue.add_ensemble(file()).su3["cG"] == 1.0
    catalogue.retract_import(table.id, reason="wrong")
    assert signs(catalogue) == []
    Path("shown.toml").write_text(catalogue.ensemble_file("O").replace("cF = 1.25", "cF = 1.5"))
    catalogue.amend_ensemble("O", "shown.toml", reason="a test")
    (numbers,) = column(catalogue, "SELECT numbers FROM v_parameters WHERE name = 'cF of flavour 0'")
    assert (json.loads(numbers), column(catalogue, "SELECT cf FROM v_flavours")) == ([1.5], [1.5])
    with catalogue._database.read() as session:
        given = parameters_of(find_ensemble(session, "O"))
    assert (given["cG"].text, given["l.cF"].text) == ("1.0", "1.5")


def test_a_contributor_may_fill_in_the_cf_of_a_colleague(postgres, run):
    people = with_roles(postgres)
    with people.open("keeper") as catalogue:
        add(catalogue, run)
        import_signs(catalogue)
    with people.open("author") as catalogue:
        imported = catalogue.import_run(run, "O")
        assert (coefficients(catalogue), signs(catalogue)) == ([(1.0, None, 1.25)], [1, -1, 1])
        catalogue.undo(imported.id, reason="a test")
        assert (coefficients(catalogue), signs(catalogue)) == ([(None, None, None)], [1, -1, 1])


@pytest.mark.parametrize("way", ["import", "amend"])
def test_a_merge_brings_cf_to_the_side_that_lacks_it(new, run, way):
    lacking, knowing = new(), new()
    add(lacking, run)
    knowing.merge_archive(lacking.export_archive("start").path)
    import_signs(lacking)
    if way == "import":
        knowing.import_run(run, "O")
    else:
        knowing.amend_ensemble("O", file(cF=1.25, cG=1.0), reason="told")
    archives = [side.export_archive(name).path for side, name in ((knowing, "a"), (lacking, "b"))]
    for side, archive in zip((lacking, knowing), archives, strict=True):
        side.merge_archive(archive)
        assert (coefficients(side), signs(side)) == ([(1.0, None, 1.25)], [1, -1, 1])
    again = lacking.merge_archive(knowing.export_archive("c").path)
    assert "sign" not in again.added


def as_before_cf(catalogue, url):
    """The same rows in a catalogue of revision 0013, where all had the first operator."""
    database, tables = Database(url), MetaData()
    with database.restructure() as session, catalogue._database.read() as source:
        cstardb_migrations.upgrade(connection := session.connection(), "0013")
        tables.reflect(connection)
        for table in (x for x in tables.sorted_tables if x.name != cstardb_migrations.VERSION_TABLE):
            kept = (x for x in table.c if x.name in TABLES[table.name].c)
            rows = [dict(row) for row in source.execute(select(*kept)).mappings()]
            for row in rows[:1] if table.name == "dirac_operator" else rows:
                connection.execute(table.insert(), row | {"operator_id": 1} if "operator_id" in row else row)
            finish_loading(connection, table)
    database.close()


@pytest.mark.both_databases
def test_an_upgrade_gives_each_sign_the_cf_of_the_ensemble_that_imported_it(local_catalogue, empty_url, run):
    old = local_catalogue
    old.import_run(run, "O", flavours=["l"])
    for name in ("other", "unknown"):
        add(old, run, name)
    first = import_signs(old, "unknown")
    old.retract_import(first.id, reason="wrong")
    Path("signs.csv").write_text("config,sign_l\n1,1\n2,-1\n")
    old.import_table("unknown", "signs.csv", again=True)
    with old._database.write() as session:
        session.connection().exec_driver_sql(
            "INSERT INTO simulation_parameter VALUES (2, 'cF of flavour 0', '[1.0]', 1)"
        )
    as_before_cf(old, empty_url)
    Catalogue.upgrade(empty_url)
    with Catalogue(empty_url) as catalogue:
        assert dict(tuples(catalogue, "SELECT ensemble, cf FROM v_flavours")) == {
            "O": 1.25,
            "other": 1.0,
            "unknown": None,
        }
        assert [signs(catalogue, name) for name in ("O", "other", "unknown")] == [[1, -1]] * 3
        assert dict(tuples(catalogue, "SELECT ensemble, COUNT(*) FROM v_spectra GROUP BY 1")) == {
            "O": 3,
            "unknown": 3,
        }
        assert not any(catalogue.import_run(run, "O").added.values())
