"""What was withdrawn stays so until that is undone, and what a standing import has supplied stays."""

import re
from pathlib import Path

import pytest

from cstardb import CstardbError
from support.catalogues import send, state
from support.collaboration import with_roles
from support.correlators import long_table, written
from support.edits import amend, current, filled, import_rows, quarks, undo
from support.ensembles import add_ensemble, add_with_files, column, description, tuples, write_fields
from support.openqxd import Run


def retracted(catalogue, act, *arguments, **options):
    act(*arguments, reason="wrong", **options)
    return catalogue.log()[-1]


def count(catalogue):
    return current(catalogue).get("measurement x", 0)


def numbers(catalogue, name="tiny"):
    return {x.name: x.numbers for x in catalogue.ensemble(name).replicas}


def run(catalogue, last, names=("Q1r001",), **options):
    for name in names:
        Run(name, last=last, **options).write()
    return catalogue.import_run("tree", "run")


@pytest.mark.both_databases
def test_the_grown_table_keeps_all_its_rows(catalogue):
    add_ensemble(catalogue)
    first, grown = (import_rows(catalogue, range(1, last + 1)) for last in (20, 40))
    undone = undo(catalogue, first)
    assert catalogue.analyse("tiny", "x", unweighted=True).estimates["x"].n == 40
    labels = [x.label for x in catalogue.provenance(analysis=1).children if x.kind == "import"]
    assert labels == [f"import {grown.id}: table"]
    # The rows of the undone import are now those of the other, and a retraction of them stands.
    catalogue.retract("tiny", "measurement", configs=1, reason="wrong")
    assert (import_rows(catalogue, range(1, 41)).id, count(catalogue)) == (None, 39)
    undo(catalogue, grown)
    assert numbers(catalogue) == {}
    undo(catalogue, undone)
    assert (numbers(catalogue), count(catalogue)) == ({"r1": "1-20"}, 19)


def test_a_row_goes_with_the_last_import_that_has_it(cli, catalogue):
    add_ensemble(catalogue)
    whole, part = (import_rows(catalogue, range(1, last + 1)) for last in (8, 3))
    told = cli("retract", "import", whole.id, "--reason", "wrong").out
    assert (told.splitlines(), count(catalogue)) == (
        ["Retracted 5 results.", "Kept 3 results that another import has supplied too."],
        3,
    )
    first = catalogue.log()[-1]
    assert (catalogue.retract_import(part.id, reason="wrong").results, count(catalogue)) == (3, 0)
    later = import_rows(catalogue, range(1, 10))
    assert count(catalogue) == 1
    with pytest.raises(CstardbError, match=rf"rests on it:\n  entry {later.id} "):
        undo(catalogue, whole)
    undo(catalogue, first)
    assert count(catalogue) == 9


def test_each_retraction_holds_by_itself(catalogue):
    add_ensemble(catalogue)
    table = import_rows(catalogue, range(1, 21))
    ten = retracted(catalogue, catalogue.retract, "tiny", "measurement", configs="1-10")
    whole = retracted(catalogue, catalogue.retract_import, table.id)
    assert "nothing changes for now" in undo(catalogue, ten).changes[0]
    assert count(catalogue) == 0
    undo(catalogue, whole)
    assert count(catalogue) == 20


def test_undoing_an_amendment_leaves_a_later_retraction(prepared, backend):
    catalogue = prepared(filled)
    before, amended = current(catalogue), amend(catalogue, quarks(0.13))
    withdrawn = retracted(catalogue, catalogue.retract, "tiny", "factor", configs="1-2", flavour="u")
    undo(catalogue, amended)
    assert current(catalogue) == before | {"factor u rat": 4}
    undo(catalogue, withdrawn)
    assert current(catalogue) == before


def test_an_undo_is_refused_where_later_entries_would_have_done_otherwise(catalogue):
    add_ensemble(catalogue)
    import_rows(catalogue, range(1, 6))

    def assert_refused(done):
        with pytest.raises(CstardbError, match=rf"rests on it:\n  entry {catalogue.log()[-1].id} "):
            undo(catalogue, done)

    removed = catalogue.remove_configurations("tiny", configs=2, reason="damaged")
    withdrawn = retracted(catalogue, catalogue.retract, "tiny", "measurement", configs="1-3")
    assert_refused(removed)
    forced = import_rows(catalogue, [1], again=True)
    import_rows(catalogue, [1, 6])
    assert_refused(forced)
    catalogue.import_table("tiny", written("other.csv", "config,x\n3,99\n"))
    assert_refused(withdrawn)


def test_an_undo_does_not_make_a_correlator_count_twice(catalogue):
    add_ensemble(catalogue)
    file = written("X.csv", long_table({1: [3.0, 1.0, 0.5, 1.0]}))
    first = catalogue.import_correlators("tiny", file, "X", source="a")
    withdrawn = retracted(catalogue, catalogue.retract_import, first.id)
    second = catalogue.import_correlators("tiny", file, "X", source="b")
    with pytest.raises(CstardbError, match=rf"rests on it:\n  entry {second.id} "):
        undo(catalogue, withdrawn)


def test_the_grown_run_keeps_its_history_and_files(catalogue):
    first, grown = (run(catalogue, last, on_disk=(1,)) for last in (2, 3))
    before = state(catalogue)
    undone = undo(catalogue, first)
    assert state(catalogue) == before
    undo(catalogue, grown)
    assert catalogue.ensembles() == []
    undo(catalogue, undone)
    assert (numbers(catalogue, "run"), catalogue.verify("run").checked["checksums"]) == ({"Q1r001": "1,2"}, 1)


def test_a_run_does_not_bring_back_what_was_removed(catalogue):
    names = "Q1r001", "Q1r002"
    run(catalogue, 2, names[:1], on_disk=(1,)), run(catalogue, 2, names[1:])
    one = catalogue.remove_configurations("run", configs=1, replicas=names[0], reason="damaged")
    whole = catalogue.remove_configurations("run", replicas=names[1], reason="not thermalised")
    Run(names[0], last=3, on_disk=(1,)).write()
    Path("tree/cnfg/Q1r001n1").write_bytes(b"damaged")
    grown = run(catalogue, 3, names[1:])
    assert numbers(catalogue, "run") == {names[0]: "2,3"}
    assert all(f"`cstardb undo {x.id} " in " ".join(grown.warnings) for x in (one, whole))
    assert column(catalogue, "SELECT DISTINCT replica FROM v_trajectories") == [names[0]]
    undo(catalogue, one), undo(catalogue, whole)
    assert numbers(catalogue, "run") == dict.fromkeys(names, "1-3")
    assert set(current(catalogue, "run").values()) == {6}


def test_files_tables_and_correlators_do_not_bring_it_back(catalogue):
    add_with_files(catalogue, 3)
    catalogue.add_configurations("tiny", write_fields("cnfg", [4], "b"))
    one = catalogue.remove_configurations("tiny", configs=2, reason="damaged")
    whole = catalogue.remove_configurations("tiny", replicas="b", reason="not thermalised")
    write_fields("cnfg", [5], "b")
    assert catalogue.add_configurations("tiny", "cnfg").added == []
    import_rows(catalogue, [1, 2, 3]), import_rows(catalogue, [4, 5], replica="b")
    rows = {n: [n + 2.0, 1.0, 0.5, 1.0] for n in (1, 2)}
    catalogue.import_correlators("tiny", written("X.csv", long_table(rows)), "X")
    assert (numbers(catalogue), count(catalogue)) == ({"a": "1,3"}, 2)
    undo(catalogue, one), undo(catalogue, whole)
    assert (numbers(catalogue), count(catalogue)) == ({"a": "1-3", "b": "4,5"}, 5)
    assert column(catalogue, "SELECT DISTINCT number FROM v_imported_correlators ORDER BY 1") == [1, 2]


def test_a_removal_of_numbers_takes_no_others(catalogue):
    add_ensemble(catalogue)
    import_rows(catalogue, [1, 2], replica="a")
    first = catalogue.remove_configurations("tiny", configs=1, reason="hot")
    catalogue.remove_configurations("tiny", configs="1-2", reason="hot")
    undo(catalogue, first)
    assert numbers(catalogue) == {}
    import_rows(catalogue, [1, 2, 3])
    assert numbers(catalogue) == {"a": "3"}


def test_a_removal_that_is_done_again_takes_what_has_joined_the_replica(catalogue):
    add_ensemble(catalogue)
    import_rows(catalogue, [1], replica="a")
    removed = catalogue.remove_configurations("tiny", replicas="a", reason="hot")
    import_rows(catalogue, [2])
    undo(catalogue, undo(catalogue, removed))
    assert column(catalogue, "SELECT number FROM v_configurations") == []


def test_an_undone_import_frees_what_was_removed_of_it(catalogue):
    add_ensemble(catalogue)
    wrong = import_rows(catalogue, [1, 2], replica="a")
    catalogue.remove_configurations("tiny", replicas="a", reason="the wrong chain")
    undo(catalogue, wrong)
    import_rows(catalogue, [1, 2], replica="a")
    assert numbers(catalogue) == {"a": "1,2"}


def test_nothing_changes_in_a_removed_ensemble(catalogue):
    add_ensemble(catalogue)
    table = import_rows(catalogue, [1, 2])
    removed = catalogue.remove_ensemble("tiny", reason="a test")
    with pytest.raises(
        CstardbError, match=f"tiny was removed by entry {removed.id}.*cstardb undo {removed.id}"
    ):
        catalogue.retract_import(table.id, reason="wrong")
    undo(catalogue, removed)
    assert count(catalogue) == 2


def test_formulas_follow_a_rename(catalogue):
    for name in ("A", "B"):
        add_ensemble(catalogue, name)
        import_rows(catalogue, range(1, 9) if name == "A" else range(1, 7), name)
    catalogue.define("r", "x / on('B', x) + 0 * on(B, x)")

    def ratio():
        return catalogue.analyse("A", "r", unweighted=True).estimates["r"].value

    renamed = catalogue.rename_ensemble("B", 'Q*D "2"')
    add_ensemble(catalogue, "B")
    catalogue.define("s", 'on("B", x)')
    assert ratio() == pytest.approx((16 / 8) / (11 / 6))
    assert [x.text.count('Q*D "2"') for x in catalogue.formulas()] == [2, 0]
    catalogue.rename_ensemble("B", "C"), undo(catalogue, renamed)
    assert [x.text for x in catalogue.formulas()] == ["x / on('B', x) + 0 * on(B, x)", 'on("C", x)']


@pytest.mark.parametrize("is_sent_back", [False, pytest.param(True, marks=pytest.mark.validation)])
def test_the_entries_of_both_sides_hold_after_a_merge(new, is_sent_back):
    here, there = new(), new()
    add_ensemble(here)
    first, _ = (import_rows(here, range(1, 5), replica=name) for name in "ab")
    withdrawn = retracted(here, here.retract, "tiny", "measurement", configs=1, replicas="b")
    send(here, there)
    undo(here, first), import_rows(there, range(2, 7), replica="a")
    undo(here, withdrawn), there.retract("tiny", "measurement", configs="1-2", replicas="b", reason="wrong")
    removed = here.remove_configurations("tiny", replicas="b", reason="hot")
    import_rows(there, [5], replica="b")
    send(there, here)
    assert (numbers(here), count(here)) == ({"a": "2-6"}, 5)
    if is_sent_back:
        send(here, there)
        assert state(here) == state(there)
        assert (send(there, here).added, send(here, there).added) == ({}, {})
    undo(here, removed)
    assert tuples(here, "SELECT number FROM v_measurements WHERE replica = 'b' ORDER BY 1") == [
        (3,),
        (4,),
        (5,),
    ]


@pytest.mark.validation
def test_a_removal_holds_for_what_a_colleague_has_imported_apart(new):
    here, there = new(), new()
    for side in (here, there):
        add_ensemble(side)
        import_rows(side, [1, 2, 3], replica="a"), import_rows(side, [1], replica="b")
    here.remove_configurations("tiny", configs=2, reason="damaged")
    here.remove_configurations("tiny", replicas="b", reason="hot")
    send(there, here), send(here, there)
    assert numbers(here) == numbers(there) == {"a": "1,3"}


def test_a_rational_that_an_import_has_filled_in_goes_with_it(catalogue):
    Run(last=1).simulation().ms1([1])
    first = catalogue.import_run("tree", "run")
    text = catalogue.ensemble_file("run")
    undo(catalogue, first)
    Path("bare.toml").write_text(
        re.sub(r"(?s)twisted_masses = \[\]|\[flavour.rational\].*?(\n\n|$)", "", text)
    )
    catalogue.add_ensemble("bare.toml")
    filled_in, degrees = catalogue.import_run("tree", "run"), "SELECT DISTINCT degree FROM v_flavours"
    assert column(catalogue, degrees) == [6]
    undo(catalogue, filled_in)
    assert column(catalogue, degrees) == [None]


@pytest.mark.validation
def test_generated_configurations_follow_the_parameters_that_made_them(catalogue):
    add_ensemble(catalogue, flavours="")
    catalogue.run_generate("tiny", count=6, thermalise=2)
    right = catalogue.analyse("tiny", "plaquette_su3").estimates
    Path("other.toml").write_text(description(flavours="").replace("5.45", "5.4"))
    amended = catalogue.amend_ensemble("tiny", "other.toml", reason="a typo")
    with pytest.raises(CstardbError, match=f"job 1 has generated.*cstardb undo {amended.id} "):
        catalogue.analyse("tiny", "plaquette_su3")
    undo(catalogue, amended)
    assert catalogue.analyse("tiny", "plaquette_su3").estimates == right
    catalogue.amend_ensemble("tiny", "other.toml", reason="the first part was only to thermalise")
    catalogue.run_generate("tiny", count=12)
    catalogue.set_cut("tiny", 7)
    assert catalogue.analyse("tiny", "plaquette_su3").estimates["plaquette_su3"].n >= 6


@pytest.mark.validation
def test_contributors_supply_and_withdraw_the_rows_of_each_other(postgres):
    collaboration = with_roles(postgres)
    with collaboration.open("author") as author, collaboration.open("colleague") as colleague:
        first = run(author, 2)
        removed = author.remove_configurations("run", configs="1-2", reason="hot")
        grown = run(colleague, 4)
        assert numbers(author, "run") == {"Q1r001": "3,4"}
        undo(colleague, removed)
        whole = current(author, "run")
        factors = retracted(author, author.retract, "run", "factor", configs=1)
        imported = retracted(colleague, colleague.retract_import, grown.id)
        undo(author, first), undo(colleague, factors), undo(author, imported)
        assert current(author, "run") == whole
