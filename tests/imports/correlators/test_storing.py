"""What later imports add or may not change, and imported correlators as results like any other."""

from array import array

import numpy as np
import pytest

from cstardb import CorrelatorInfo, CstardbError
from cstardb.imports.correlators.series import Series
from cstardb.imports.correlators.shape import Evidence, binned
from support.collaboration import with_roles
from support.correlators import EXPECTED, ROWS, T, add_registered, long_table, stored, wide_table, written
from support.ensembles import RATIONAL, add_ensemble, column, flavour, tuples

DOUBLED = {number: [2 * x for x in row] for number, row in ROWS.items()}
FOLDED = {number: row[: T // 2 + 1] for number, row in ROWS.items()}


def table(rows=ROWS):
    return written("c.csv", long_table(rows))


@pytest.mark.both_databases
def test_the_view_gives_every_bit_back(catalogue):
    add_ensemble(catalogue, size=(T, 2, 2, 2))
    rng = np.random.default_rng(2)
    rows = dict(enumerate((rng.normal(size=(300, T)) * 10 ** rng.uniform(-60, 20, (300, T))).tolist()))
    catalogue.import_correlators("tiny", written("c.csv", wide_table(rows)), "X")
    assert stored(catalogue) == {("r1", number, ""): row for number, row in rows.items()}


@pytest.mark.both_databases
def test_later_imports_add_sources_and_configurations(catalogue):
    add_registered(catalogue)
    options = {"symmetry": "even", "flavours": "s,u", "labels": {"p": 0}}
    first = catalogue.import_correlators("tiny", table({2: ROWS[2]}), "X", **options)
    second = catalogue.import_correlators("tiny", table(), "X")
    assert (second.added, second.known["correlators"], second.warnings) == ({"correlators": 2}, 1, [])
    assert catalogue.import_correlators("tiny", table(), "X", **options).id is None
    with pytest.raises(
        CstardbError,
        match=r"line 5: X\[3\] of configuration 4 differs from the one imported.*--again.*--source",
    ):
        catalogue.import_correlators("tiny", table({4: [*ROWS[4][:3], *DOUBLED[4][3:]]}), "X")
    third = catalogue.import_correlators("tiny", table(DOUBLED), "X", source="b")
    assert stored(catalogue) == EXPECTED | {("a", number, "b"): row for number, row in DOUBLED.items()}
    assert catalogue.ensemble("tiny").correlators == (
        CorrelatorInfo("X", "even", ("u", "d"), {"p": "0"}, T, 3, 6),
    )
    imports = tuples(catalogue, "SELECT import_id, kind FROM v_imports ORDER BY 1")
    assert imports == [(summary.id, "import correlators") for summary in (first, second, third)]

    assert catalogue.retract_import(third.id, reason="wrong").results == 3
    assert catalogue.retract("tiny", "imported correlator", configs=4, kind="X", reason="wrong").results == 1
    assert set(stored(catalogue)) == {("a", 2, ""), ("a", 12, "")}
    assert (
        "tiny: the correlator X is missing on configurations 4 of replica a" in catalogue.verify("tiny").notes
    )
    assert "stay so" in catalogue.import_correlators("tiny", table(), "X").warnings[0]
    catalogue.import_correlators("tiny", table(DOUBLED), "X", again=True)
    assert stored(catalogue) == {("a", number, ""): row for number, row in DOUBLED.items()}


def test_sources_from_columns_names_and_the_option(imported, refusal):
    by_column = written("c.csv", long_table({2: ROWS[2]}, "config,src,t,value", "{n},03,{t},{x}"))
    by_name = written("pion_src4.csv", long_table({2: DOUBLED[2]}))
    assert imported([by_column, by_name]) == {("a", 2, "3"): ROWS[2], ("a", 2, "4"): DOUBLED[2]}
    assert "source late/3 on configuration 2 of a has the same values as that of source 3" in refusal(
        by_column, source="late"
    )


def test_the_description_is_of_the_whole_correlator(tiny, imported, refusal):
    def described():
        (info,) = tiny.ensemble("tiny").correlators
        return info.symmetry, info.flavours, info.labels, info.slices

    imported(table(), labels={"p": "0"})
    assert described() == ("even", (), {"p": "0"}, T)
    assert imported(table(), flavours="u,u", labels={"smearing": "none"}) == EXPECTED
    assert described() == ("even", ("u", "u"), {"p": "0", "smearing": "none"}, T)
    assert "with the symmetry even, not odd" in refusal(table(), symmetry="odd")
    assert "with the flavours u,u, not u,d" in refusal(table(), flavours="d,u")
    assert "with the label p = 0, not 1" in refusal(table(), labels={"p": 1})
    assert "has 5 time slices, but the stored ones have 8" in refusal(table(FOLDED), source="b")
    assert "would keep 0-7" in refusal(table({2: FOLDED[2]}), again=True)
    assert "clearly not odd" in refusal(table(), symmetry="odd", again=True)
    summary = tiny.import_correlators("tiny", table(), "X", symmetry="odd", x0=0, again=True)
    assert "clearly not odd" in summary.warnings[0]
    assert set(column(tiny, "SELECT symmetry FROM v_imported_correlators")) == {"odd"}
    imported(table(FOLDED), symmetry="even", again=True)
    assert described() == ("even", ("u", "u"), {"p": "0", "smearing": "none"}, T // 2 + 1)
    assert tiny.verify("tiny").checked["imported correlators"] == 1


def test_verify_finds_rows_of_two_lengths(tiny, imported):
    imported(table({2: ROWS[2]}))
    shorter = tiny.import_correlators("tiny", table({2: FOLDED[2]}), "X", again=True)
    imported(table({4: FOLDED[4]}))
    tiny.retract_import(shorter.id, reason="wrong")
    assert any("X has rows with the times 0-4 and 0-7" in fault for fault in tiny.verify("tiny").faults)


def test_shorter_correlators_need_a_stated_symmetry(imported, refusal):
    short = {number: row[:3] for number, row in ROWS.items()}
    assert "or even or odd if it is already folded" in refusal(table(FOLDED))
    assert "needs --symmetry none" in refusal(table(short), symmetry="even")
    assert imported(table(short), symmetry="none")["a", 4, ""] == short[4]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "m_pi"}, "m_pi is a built-in observable"),
        ({"name": "P_u_d"}, "those of the correlators that cstardb measures"),
        ({"name": "a\tb"}, "must be printable"),
        ({"flavours": "u"}, "takes two flavours"),
        ({"flavours": "u,c"}, "tiny has no flavour 'c'"),
        ({"symmetry": "cosh"}, "must be even, odd or none"),
        ({"part": "abs"}, "must be real or imag"),
        ({"labels": {"": "x"}}, "the key of a label must be"),
        ({"source": ""}, "the label of a source must be"),
    ],
)
def test_bad_options(refusal, options, cause):
    assert cause in refusal(table(), **options)


def test_configurations_are_created_only_where_none_are_registered(local_catalogue):
    add_ensemble(local_catalogue, size=(T, 2, 2, 2))
    assert local_catalogue.import_correlators("tiny", table(), "X", dry_run=True).added["configurations"] == 3
    assert local_catalogue.import_correlators("tiny", table({2: ROWS[2]}), "X").added["configurations"] == 1
    assert local_catalogue.import_correlators("tiny", table(), "X").added["configurations"] == 2
    local_catalogue.import_table("tiny", written("w.csv", "config,weight\n2,1\n6,1\n"))
    with pytest.raises(CstardbError, match="tiny has no configuration 7"):
        local_catalogue.import_correlators("tiny", table({7: ROWS[2]}), "X")


def test_several_replicas(local_catalogue):
    add_registered(local_catalogue, replicas=("a", "b"))
    with pytest.raises(CstardbError, match="has the replicas a, b, and the file does not say which"):
        local_catalogue.import_correlators("tiny", table(), "X")
    local_catalogue.import_correlators("tiny", table(), "X", replica="A")
    local_catalogue.import_correlators("tiny", written("bn4.dat", "\n".join(map(str, DOUBLED[4]))), "X")
    assert stored(local_catalogue) == EXPECTED | {("b", 4, ""): DOUBLED[4]}


def test_a_target_has_correlators_of_its_own(local_catalogue):
    add_ensemble(local_catalogue, flavours=flavour("u", extra=RATIONAL), size=(T, 2, 2, 2))
    local_catalogue.add_target("tiny", "lighter", kappa={"u": 0.121})
    local_catalogue.import_correlators("tiny", table(), "X")
    assert stored(local_catalogue, ensemble="lighter") == {}
    local_catalogue.import_correlators("lighter", table(DOUBLED), "X", flavours="u,u")
    assert stored(local_catalogue, ensemble="lighter")["r1", 4, ""] == DOUBLED[4]
    assert stored(local_catalogue)["r1", 4, ""] == ROWS[4]


@pytest.mark.parametrize("file", ["out.csv", "out.xlsx"])
def test_an_export_is_read_back(tiny, imported, refusal, file):
    imported(table(), source="=b", flavours="u,d", labels={"p": '#1, "é"'})
    tiny.import_correlators("tiny", table(FOLDED), "Y", symmetry="odd")
    for _ in range(2):  # It may replace its own file.
        tiny.export_table("tiny", file, view="imported_correlators")
    assert "the column `name` has X, Y; choose one with --as" in refusal(file, "Z")
    add_registered(tiny, "copy")
    for name in "XY":
        assert tiny.import_correlators("tiny", file, name).id is None
        assert tiny.import_correlators("copy", file, name).warnings == []
        assert stored(tiny, name, "copy") == stored(tiny, name)
    assert tiny.ensemble("copy").correlators == tiny.ensemble("tiny").correlators


def test_a_contributor_imports_and_a_reader_does_not(postgres, new):
    collaboration = with_roles(postgres)
    with collaboration.open("author") as catalogue:
        add_ensemble(catalogue, size=(T, 2, 2, 2))
        catalogue.import_correlators("tiny", table(), "X")
    with collaboration.open("reader") as catalogue:
        assert stored(catalogue)["r1", 4, ""] == ROWS[4]
        with pytest.raises(CstardbError, match="may only read"):
            catalogue.import_correlators("tiny", table(), "Y")
        catalogue.export_archive("all.cstardb")
    with new() as copy:
        copy.merge_archive("all.cstardb")
        assert stored(copy) == {("r1", number, ""): row for number, row in ROWS.items()}


def test_the_commands(cli, tiny):
    words = "import", "correlators", "tiny", table(), "--as", "Pion"
    outcome = cli(*words, "--label", "smearing = gauss", "--json")
    assert outcome.json["added"] == {"correlators": 3}
    assert "taken to be even" in outcome.json["warnings"][0]
    assert "takes KEY=VALUE" in cli(*words, "--label", "gauss").err
    assert "smearing=gauss" in cli("ensemble", "show", "tiny").out
    assert (
        "Retracted 1 result"
        in cli("retract", "correlator", "tiny", "--as", "Pion", "--configs", 4, "--reason", "no").out
    )
    tree = cli("provenance", "tiny").out
    assert all(text in tree for text in ("c.csv  sha256", "an4: imported correlator Pion (retracted: no)"))


def evidence(mean, noise, count, seed, memory=0.0):
    """The noise is autocorrelated, and does not fall with the signal."""
    rng, state, rows = np.random.default_rng(seed), 0, []
    for number in range(count):
        state = memory * state + np.sqrt(1 - memory**2) * rng.normal(size=len(mean))
        rows.append(Series("a", number, "", array("d", mean + noise * state), ""))
    return Evidence(binned(rows, len(mean)))


@pytest.mark.parametrize(("count", "memory"), [(1, 0), (3, 0), (10, 0), (400, 0.9)])
def test_the_symmetry_is_judged_against_the_noise(count, memory):
    forward, backward = np.exp(-0.4 * np.arange(64)), np.exp(-0.4 * (64 - np.arange(64)))
    noise = 0.01 * (forward + backward) + 1e-3 * (count > 1)
    for seed in range(10):
        for symmetry, other, sign in (("even", "odd", 1), ("odd", "even", -1)):
            mean = forward + sign * backward
            found = evidence(mean, noise * (count > 1), count, seed, memory)
            assert (found.contradicts(symmetry), found.contradicts(other)) == (False, True)
            assert found.clear_symmetry() == symmetry
        baryon = evidence(forward - 0.3 * backward**1.5, noise, count, seed, memory)
        assert baryon.clear_symmetry() == "none"
        assert baryon.contradicts("even") or count < 10
