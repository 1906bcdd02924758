"""Renaming, removing and amending."""

from pathlib import Path

import pytest

from cstardb import CstardbError
from cstardb.qcdml.ensemble_file import read_ensemble_file
from support.catalogues import dump, state
from support.edits import amend, analysed, current, filled, import_rows, quarks, undo
from support.ensembles import (
    add_ensemble,
    add_with_files,
    column,
    description,
    flavour,
    rational,
    tuples,
    write_fields,
)

OF_U = {"sign u", "factor u rat", "correlator u,d"}
OF_MOVED = {"factor u eo", "factor u mass", "factor u rat"}


def stale(catalogue):
    listed = [analysis.stale for analysis in catalogue.analyses()]
    assert listed == [bool(x) for x in column(catalogue, "SELECT stale FROM v_analyses ORDER BY analysis")]
    assert listed == [catalogue.provenance(analysis=x.id).details["stale"] for x in catalogue.analyses()]
    return listed


@pytest.mark.parametrize(
    ("changes", "lost", "lost_by_the_target"),
    [
        pytest.param({"flavours": quarks(0.13)}, OF_U, OF_MOVED, marks=pytest.mark.both_databases),
        ({"flavours": quarks(qhat=2)}, OF_U, OF_U | OF_MOVED),
        ({"flavours": quarks(multiplicity=3)}, {"factor u rat"}, OF_MOVED),
        ({"flavours": quarks(extra=rational(degree=3))}, {"factor u rat"}, OF_MOVED - {"factor u eo"}),
        ({"change": ("invqel = 6", "invqel = 3")}, {"flow u1"}, {"flow u1"}),
        ({"change": ("5.45", "5.4")}, set(), set()),
    ],
    ids=["kappa", "qhat", "multiplicity", "rational", "invqel", "beta"],
)
def test_an_amendment_costs_what_depends_on_it(prepared, backend, changes, lost, lost_by_the_target):
    catalogue = prepared(analysed)
    before, own, targets = state(catalogue), current(catalogue), current(catalogue, "moved")
    edit = amend(catalogue, **changes)
    assert current(catalogue) == {name: n for name, n in own.items() if name not in lost}
    assert current(catalogue, "moved") == {
        name: n for name, n in targets.items() if name not in lost_by_the_target
    }
    assert (edit.stale_analyses, stale(catalogue)) == ((1,), [True])
    assert catalogue.add_ensemble("amended.toml").name == "tiny"
    assert amend(catalogue, **changes).id is None
    after, undone = state(catalogue), undo(catalogue, edit)
    assert state(catalogue) == before
    undo(catalogue, undone)
    assert state(catalogue) == after


def test_an_amendment_is_in_the_log_and_in_the_provenance(local_catalogue):
    filled(local_catalogue).analyse("tiny", "plaquette_su3")
    edit = amend(local_catalogue, quarks(0.13))
    assert edit.changes == ("kappa of flavour u: 0.12 → 0.13", "24 factors, 6 correlators retracted")
    entry = local_catalogue.log("moved")[-1]
    assert (entry.id, entry.kind, entry.reason, entry.changes) == (
        edit.id,
        "ensemble amend",
        "a typo",
        edit.changes,
    )
    for tree in (local_catalogue.provenance("tiny"), local_catalogue.provenance(analysis=1)):
        (node,) = (x for x in tree.children if x.kind == "edit")
        assert (node.label, node.details["user"]) == (f"edit {edit.id}: ensemble amend (a typo)", entry.user)
        assert "amended.toml" in node.children[-1].label


def test_staleness_follows_the_parameters_and_not_the_order_of_edits(prepared):
    catalogue = prepared(analysed)
    first = amend(catalogue, change=("5.45", "5.4"))
    assert catalogue.analyse("tiny", "plaquette_su3").id == 2
    second = amend(catalogue, change=("5.45\n\n[u1]\nalpha = 0.05", "5.4\n\n[u1]\nalpha = 0.04"))
    undo(catalogue, first)
    assert stale(catalogue) == [True, True]
    undo(catalogue, second)
    assert stale(catalogue) == [False, True]


def test_a_target_follows_in_what_it_did_not_choose(local_catalogue):
    filled(local_catalogue).add_target("tiny", "finer", degree={"u": 3})
    amend(local_catalogue, quarks(0.13, extra=rational(degree=2)))
    query = "SELECT ensemble, kappa, degree FROM v_flavours WHERE flavour = 'u' ORDER BY 1"
    assert tuples(local_catalogue, query) == [("finer", 0.13, 3), ("moved", 0.121, 2), ("tiny", 0.13, 2)]


def test_a_forgotten_rational_brings_its_factor_into_the_weight(catalogue):
    add_ensemble(catalogue, flavours=flavour("d", multiplicity=2))
    import_rows(catalogue, [1])
    edit = amend(catalogue, flavour("d", multiplicity=2, extra=rational(degree=2)))
    assert (column(catalogue, "SELECT ln_w FROM v_weights"), catalogue.weights("tiny")[0].ln_w) == (
        [None],
        None,
    )
    undo(catalogue, edit)
    assert (column(catalogue, "SELECT ln_w FROM v_weights"), catalogue.weights("tiny")[0].ln_w) == (
        [0.0],
        0.0,
    )


def test_refused_amendments_change_nothing(local_catalogue):
    add_with_files(local_catalogue, 1, flavours=quarks())
    local_catalogue.add_target("tiny", "moved", kappa={"u": 0.121})
    before = dump(local_catalogue)
    for changes, cause in [
        ({"change": ('"tiny"', '"other"')}, "describes 'other'.*ensemble rename"),
        ({"change": ('"u"', '"up"')}, "flavour rename"),
        ({"flavours": flavour("u")}, "ensemble remove"),
        ({"size": (8, 2, 2, 2)}, "registered for another lattice"),
        ({"change": ("cstar = 3", 'cstar = 3\ntime_boundary = "open"')}, "time boundary"),
        ({"flavours": quarks(extra="")}, "no `rational` for u"),
        ({"flavours": quarks(0.3)}, "kappa"),
    ]:
        with pytest.raises(CstardbError, match=f"amended.toml.*{cause}"):
            amend(local_catalogue, **changes)
    with pytest.raises(CstardbError, match="is a target"):
        amend(local_catalogue, name="moved")
    with pytest.raises(CstardbError, match="needs a reason"):
        local_catalogue.remove_ensemble("tiny", reason=" ")
    assert dump(local_catalogue) == before


def test_the_file_of_an_ensemble_describes_it_exactly(local_catalogue, reference):
    local_catalogue.import_run(reference / "openqcd-1.6", "imported")
    given = local_catalogue.add_ensemble(reference / "cstar" / "ensemble.toml").name
    for name in ("imported", given, add_ensemble(local_catalogue, 'Q*D "é" \\', quarks()).name):
        Path("own.toml").write_text(local_catalogue.ensemble_file(name))
        assert read_ensemble_file(Path("own.toml"))[0].name == name
        assert local_catalogue.amend_ensemble(name, "own.toml", reason="none").id is None


def test_renaming_keeps_all_results(prepared, backend):
    catalogue = prepared(analysed)
    weights = tuples(catalogue, "SELECT number, sign, ln_w FROM v_weights ORDER BY ensemble, number")
    catalogue.rename_ensemble("tiny", "Q*D/1")
    catalogue.rename_ensemble("moved", "Q*D/1+RW")
    catalogue.rename_replica("Q*D/1", "a", "first")
    catalogue.rename_flavour("Q*D/1+RW", "u", "up")
    query = "SELECT number, sign, ln_w FROM v_weights WHERE replica = 'first' ORDER BY ensemble DESC, number"
    assert tuples(catalogue, query) == weights
    assert set(column(catalogue, "SELECT flavour FROM v_signs")) == {"up"}
    assert stale(catalogue) == [False]
    Path("old.toml").write_text(description(flavours=quarks().replace('"u"', '"up"')))
    assert catalogue.amend_ensemble("Q*D/1", "old.toml", reason="its file has the old name").id is None
    assert add_ensemble(catalogue, "tiny").replicas == ()
    assert [entry.kind for entry in catalogue.log("tiny")] == ["ensemble add"]
    for rename, names, cause in [
        (catalogue.rename_ensemble, ("tiny", "Q*D/1"), "already the name"),
        (catalogue.rename_ensemble, ("tiny", " x"), "printable"),
        (catalogue.rename_flavour, ("tiny", "u", "d"), "already has a flavour"),
        (catalogue.rename_flavour, ("tiny", "s", "c"), "no flavour 's'; it has u, d"),
        (catalogue.rename_replica, ("Q*D/1", "first", "../x"), "slash"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            rename(*names)


def test_the_files_of_a_renamed_replica_still_join_it(local_catalogue):
    add_with_files(local_catalogue, 2)
    local_catalogue.rename_replica("tiny", "a", "first")
    added = local_catalogue.add_configurations("tiny", write_fields("cnfg", [1, 2, 3]))
    assert (len(added.added), len(added.known), added.warnings) == (1, 2, [])
    assert "join first" in import_rows(local_catalogue, [1], replica="a").warnings[-1]
    assert [(x.name, x.numbers) for x in local_catalogue.ensemble("tiny").replicas] == [("first", "1-3")]
    Path("cnfg").rename("moved")
    assert len(local_catalogue.relocate("tiny", "moved").found) == 3


def test_a_removed_ensemble_leaves_the_views_and_frees_its_name(catalogue):
    empty = state(catalogue)
    filled(catalogue).analyse("moved", "plaquette_su3")
    catalogue.add_tags("tiny", "old")
    before, removed = state(catalogue), catalogue.remove_ensemble("tiny", reason="a test")
    assert removed.changes == ("ensemble tiny removed", "target moved removed")
    assert state(catalogue) | {"v_analyses": []} == empty
    assert (catalogue.ensembles(), catalogue.verify().faults, stale(catalogue)) == ([], [], [True])
    assert catalogue.log("tiny")[-1].reason == "a test"
    add_ensemble(catalogue, "tiny", quarks(0.13))
    again = catalogue.log()[-1]
    with pytest.raises(CstardbError, match=rf"later work rests on it:\n  entry {again.id} \(ensemble add\)"):
        undo(catalogue, removed)
    undo(catalogue, again), undo(catalogue, removed)
    assert state(catalogue) == before


def test_a_folder_does_not_bring_back_a_removed_file(catalogue):
    first, second, _ = add_with_files(catalogue, 3)
    catalogue.remove_configurations("tiny", configs="1-2", reason="damaged")
    first.touch()
    again = catalogue.add_configurations("tiny", first.parent)
    assert (again.added, len(again.known), again.id) == ([], 1, None)
    assert "configurations 1,2 of replica a: passed over, because of `config remove`" in again.warnings[0]
    second.write_bytes(write_fields("mended", [7], "b")[0].read_bytes())
    mended = catalogue.add_configurations("tiny", first.parent)
    assert mended.added == [str(second.resolve())]
    catalogue.undo(mended.id, reason="a mistake")
    assert catalogue.add_configurations("tiny", first.parent).added == mended.added


def test_a_removed_configuration_leaves_the_analysis_and_stays_out(catalogue):
    (path, *_) = add_with_files(catalogue, 6)
    catalogue.analyse("tiny", "plaquette_su3", unweighted=True)
    catalogue.analyse("tiny", "plaquette_su3", unweighted=True, configs="2-6")
    assert catalogue.remove_configurations("tiny", configs=1, reason="damaged").stale_analyses == (1,)
    assert catalogue.analyse("tiny", "plaquette_su3", unweighted=True).estimates["plaquette_su3"].n == 5
    assert (path.exists(), catalogue.ensembles()[0].configurations) == (True, 5)
    path.write_bytes(path.read_bytes()[:100])
    assert "`cstardb undo 5 --reason TEXT`" in catalogue.add_configurations("tiny", path).warnings[0]
    assert catalogue.ensembles()[0].configurations == 5
    catalogue.add_configurations("tiny", write_fields("cnfg", [7], "b"))
    with pytest.raises(CstardbError, match="name them with --replica"):
        catalogue.remove_configurations("tiny", configs="6-7", reason="damaged")
    with pytest.raises(CstardbError, match="say which"):
        catalogue.remove_configurations("tiny", reason="damaged")
    assert catalogue.remove_configurations("tiny", replicas="b", reason="x").changes[0] == "replica b removed"
    assert import_rows(catalogue, [1]).replicas == ["a"]
