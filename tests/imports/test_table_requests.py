"""What a table may do only on request, and tables as other programs write them."""

from pathlib import Path

import numpy as np
import pytest

from cstardb import CstardbError
from support.ensembles import add_ensemble, add_with_files, column, row_counts


def load(catalogue, text, name="tiny", **options):
    Path("t.csv").write_text(text)
    return catalogue.import_table(name, "t.csv", **options)


def test_columns_that_look_like_weights_need_an_option(catalogue, reference, cli):
    folder = reference / "file-cases" / "weight-columns"
    catalogue.add_ensemble(folder / "ensemble.toml")
    catalogue.import_table("X", folder / "o.txt")
    factors = np.loadtxt(folder / "two-factors.txt")
    np.savetxt(
        "read2.txt", np.c_[factors, factors[:, 1] * factors[:, 2]], "%.8e", header="nc W[0] W[1] W[all]"
    )
    for file, weight in (
        (folder / "W.txt", "W"),
        (folder / "rwf.txt", "rwf"),
        (folder / "two-factors.txt", "RWTM2_EO,RWRAT"),
        ("read2.txt", "W[all]"),
        ("read2.txt", "W[0],W[1]"),
    ):
        with pytest.raises(CstardbError, match=r"line 1: the column.* would enter no weight.*--weight A,B"):
            catalogue.import_table("X", file)
        assert cli("import", "table", "X", str(file), "--weight", weight, "--again").status == 0
        assert catalogue.analyse("X", "o")["o"].value == pytest.approx(0.961637, abs=1e-6)
    assert column(catalogue, "SELECT DISTINCT name FROM v_measurements") == ["o"]
    with pytest.raises(CstardbError, match="the column rwrat would enter no weight"):
        catalogue.import_table("X", folder / "two-factors.txt", weight="RWTM2_EO", again=True)
    catalogue.import_table("X", folder / "W.txt", observables="W")
    catalogue.export_table("X", "export.csv")
    assert catalogue.import_table("X", "export.csv").added == {}


def test_a_product_of_columns_is_the_weight(catalogue):
    add_ensemble(catalogue)
    load(catalogue, "config;a;b(1,2);sign\n1;2;3;-1\n2;0;5;1\n3;4;;1\n", weight=["a,sign", "b(1,2)"])
    found = [(x.sign, x.ln_w) for x in catalogue.weights("tiny")]
    assert found == [(-1, pytest.approx(np.log(6))), (0, 0), (None, None)]


def test_options_that_do_not_fit_the_table_are_refused(catalogue):
    add_ensemble(catalogue)
    for text, options, cause in (
        ("config,a\n1,2\n", {"weight": "a,b"}, "no column 'b'; it has config, a"),
        ("config,a\n1,2\n", {"weight": "a,a"}, "a cannot be one of them"),
        ("config,a,b\n1,2,\n", {"weight": "a,b"}, "no row has all of a, b"),
        ("config,lnW\n1,2\n", {"weight": "lnW"}, "ln_w cannot be one of them"),
        ("config,a,weight\n1,2,3\n", {"weight": "a"}, "add it to --weight"),
        ("config,weight\n1,2\n", {"observables": "weight"}, "cannot be an observable"),
        ("config,a\n1,2\n", {"modulus": True}, "needs a weight"),
        ("config,weight\n1,-2\n", {"modulus": True}, "line 2: the weight is negative"),
        ("config,a,b\n1,1e-200,1e-200\n", {"weight": "a,b"}, "line 2: the product does not fit"),
        ("config,log10_w\n1,2\n", {}, "log10_w would enter no weight"),
    ):
        with pytest.raises(CstardbError, match=cause):
            load(catalogue, text, **options)


def test_a_table_creates_nothing_beside_files_unless_it_is_asked(catalogue):
    add_with_files(catalogue, 3)
    before = row_counts(catalogue)
    for text, cause in (
        ("config,x\n1,1\n22,2\n", "line 3: tiny has no configuration 22 in replica a; it has 1-3.*--create"),
        ("config,replica,x\n1,aa,1\n", "line 2: tiny has no replica aa; it has a.*--create"),
    ):
        with pytest.raises(CstardbError, match=cause):
            load(catalogue, text)
    assert row_counts(catalogue) == before
    assert load(catalogue, "config,replica,x\n4,a,1\n1,b,1\n", create=True).added["configurations"] == 2
    assert load(catalogue, "config,replica,x\n4,a,1\n2,b,1\n").added["configurations"] == 1
    catalogue.remove_configurations("tiny", configs=2, replicas="a", reason="damaged")
    assert load(catalogue, "config,replica,y\n1,a,1\n2,a,1\n").added.keys() == {"measurements"}


def test_a_row_that_is_still_being_written_waits_for_the_next_import(catalogue, reference):
    folder = reference / "file-cases" / "cut-last-number"
    catalogue.add_ensemble(folder / "ensemble.toml")
    for file, n, value in (("history.txt", 11, 0.00120045), ("history-complete.txt", 12, 0.00120079)):
        warnings = catalogue.import_table("X", folder / file).warnings
        assert any("inside the number 1.20" in x for x in warnings) == (n == 11)
        found = catalogue.analyse("X", "pbp").estimates["pbp"]
        assert (found.n, found.value) == (n, pytest.approx(value, abs=1e-8))


def test_a_column_thermalised_cuts_a_replica_that_has_no_cut(catalogue):
    add_ensemble(catalogue)
    load(catalogue, "config\n2\n4\n6\n")
    with pytest.raises(CstardbError, match="configuration 4 of r1 is not thermalised although 2 is"):
        load(catalogue, "config,thermalised\n2,1\n4,0\n")
    summary, query = load(catalogue, "config,thermalised\n2,0\n4,1\n"), "SELECT number FROM v_configurations"
    assert column(catalogue, f"{query} WHERE NOT thermalised") == [2]
    catalogue.undo(summary.id, reason="wrong")
    assert column(catalogue, f"{query} WHERE NOT thermalised") == []
