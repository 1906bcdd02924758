"""Undoing imports and additions, what stands in the way, and any sequence of edits."""

import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from cstardb import CstardbError
from support.catalogues import dump, state
from support.edits import NUMBERS, amend, current, filled, import_rows, quarks, undo
from support.ensembles import add_ensemble, add_with_files, column, rational, rows_of, write_fields
from support.openqxd import Run


def assert_reversible(catalogue, act, before=None):
    before = before or state(catalogue)
    act()
    after, done = state(catalogue), catalogue.log()[-1]
    assert after != before
    undone = undo(catalogue, done)
    assert state(catalogue) == before
    undo(catalogue, undone)
    assert state(catalogue) == after
    undo(catalogue, done)
    assert state(catalogue) == before


def test_whatever_is_added_can_be_undone(catalogue):
    assert_reversible(catalogue, lambda: add_ensemble(catalogue))
    add_with_files(catalogue, 2, flavours=quarks())
    shutil.copytree("cnfg", "copy")
    before = state(catalogue)
    for act in (
        lambda: catalogue.add_target("tiny", "moved", kappa={"u": 0.121}),
        lambda: catalogue.add_configurations(
            "tiny", write_fields("more", [3]) + write_fields("more", [4], "b")
        ),
        lambda: catalogue.add_configurations("tiny", "copy"),
        lambda: import_rows(catalogue, [1, 2, 3], create=True),
        lambda: catalogue.set_cut("tiny", 2),
        lambda: catalogue.define("twice", "2 * x"),
        lambda: catalogue.relocate("tiny", "/far", site="there", unchecked=True),
        lambda: catalogue.forget("tiny", "cnfg", force=True),
    ):
        assert_reversible(catalogue, act, before)


@pytest.mark.parametrize("is_known_elsewhere", [False, pytest.param(True, marks=pytest.mark.both_databases)])
def test_a_configuration_loses_the_wrong_file_and_keeps_its_sign(catalogue, is_known_elsewhere):
    add_ensemble(catalogue)
    Path("signs.csv").write_text("config,replica,sign_u\n1,a,-1\n")
    catalogue.import_table("tiny", "signs.csv")
    files = write_fields("cnfg", [1])
    if is_known_elsewhere:
        add_with_files(catalogue, 1, "other", quarks(0.13))
    assert_reversible(catalogue, lambda: catalogue.add_configurations("tiny", files))
    assert column(catalogue, "SELECT sign FROM v_signs") == [-1]


def test_an_undone_table_can_be_imported_again_unlike_a_retracted_one(local_catalogue):
    add_with_files(local_catalogue, 3)
    Path("all.csv").write_text("config,weight,sign_u,x\n1,0.5,1,7\n2,0.7,1,8\n3,0.9,1,9\n")
    first = local_catalogue.import_table("tiny", "all.csv")
    stored = current(local_catalogue)
    undo(local_catalogue, first)
    second = local_catalogue.import_table("tiny", "all.csv")
    assert (current(local_catalogue), second.warnings) == (stored, first.warnings)
    local_catalogue.retract_import(second.id, reason="wrong")
    assert local_catalogue.import_table("tiny", "all.csv").id is None


def test_a_run_can_be_undone_and_imported_again(catalogue, reference):
    def bring():
        return catalogue.import_run(reference / "openqcd-1.6", "run")

    assert_reversible(catalogue, bring)
    summary = bring()
    assert (summary.added["configurations"], catalogue.verify("run").checked["checksums"]) == (14, 14)


def test_the_later_part_of_a_run_can_be_undone(catalogue):
    def bring(count):
        Run(folder=Path("run"), last=count).write()
        return catalogue.import_run("run", "run")

    bring(1)
    assert_reversible(catalogue, lambda: bring(2))
    assert bring(2).added["configurations"] == 1


def test_later_work_is_named(local_catalogue):
    catalogue = local_catalogue
    add_with_files(catalogue, 2, flavours=quarks())
    created, added = catalogue.log()
    table = import_rows(catalogue, [1, 2])
    with rows_of(catalogue) as rows:
        rows.factors(rows.existing(), "u", "rat", [0.1, 0.2])
    factors = catalogue.log()[-1]
    retracted = catalogue.retract("tiny", "factor", configs=1, reason="doubt") and catalogue.log()[-1]
    amended = amend(catalogue, quarks(0.13))
    with rows_of(catalogue) as rows:
        rows.signs(rows.existing(), "u", [1, 1])
    signs = catalogue.log()[-1]
    renamed, again = (catalogue.rename_flavour("tiny", old, new) for old, new in ("ds", "sc"))
    before = dump(catalogue)
    for done, obstacles in [
        (created, [signs, table, added]),
        (added, [signs, table]),
        (retracted, [amended]),
        (amended, [signs]),
        (renamed, [again]),
    ]:
        with pytest.raises(CstardbError, match="later work rests on it") as refusal:
            undo(catalogue, done)
        assert [int(line.split()[1]) for line in str(refusal.value).splitlines()[1:]] == [
            x.id for x in obstacles
        ]
    assert dump(catalogue) == before
    for done in (again, renamed, signs, amended, retracted, factors, table, added, created):
        undo(catalogue, done)
    assert catalogue.ensembles() == []


def test_a_later_cut_file_or_removal_is_named(local_catalogue):
    add_ensemble(local_catalogue)
    table = import_rows(local_catalogue, [1, 2], replica="a")
    first, second = (local_catalogue.set_cut("tiny", n) or local_catalogue.log()[-1] for n in (1, 2))
    files = local_catalogue.add_configurations("tiny", write_fields("cnfg", [1]))
    for done, later in ((first, second), (table, files)):
        with pytest.raises(CstardbError, match=rf"rests on it:\n  entry {later.id} "):
            undo(local_catalogue, done)
    one = local_catalogue.remove_configurations("tiny", configs=2, reason="damaged")
    replica = local_catalogue.remove_configurations("tiny", replicas="a", reason="not thermalised")
    with pytest.raises(CstardbError, match=rf"rests on it:\n  entry {replica.id} "):
        undo(local_catalogue, one)


def test_what_cannot_be_undone(local_catalogue):
    filled(local_catalogue).analyse("tiny", "plaquette_su3")
    analysis, tagged = local_catalogue.log()[-1], local_catalogue.add_tags("tiny", "x")
    undone, noted = undo(local_catalogue, tagged), local_catalogue.add_note("tiny", "a note")
    removed = local_catalogue.remove_ensemble("tiny", reason="gone")
    for entry, cause in [
        (analysis.id, "changes nothing"),
        (tagged.id, f"already been undone, by entry {undone.id}"),
        (noted.id, rf"entry {removed.id} \(ensemble remove\)"),
        (999, "no entry 999"),
        (2**40, "whole number"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            local_catalogue.undo(entry, reason="why not")
    entries = {entry.id: entry for entry in local_catalogue.log()}
    assert (entries[tagged.id].undone_by, entries[undone.id].undoes) == (undone.id, tagged.id)


def test_a_removal_is_done_again_unless_work_has_followed(prepared, backend):
    catalogue = prepared(filled)
    removed = catalogue.remove_configurations("tiny", configs=1, reason="damaged")
    without = state(catalogue)
    again = undo(catalogue, undo(catalogue, removed))
    assert state(catalogue) == without
    restored = undo(catalogue, again)
    later = import_rows(catalogue, [1])
    with pytest.raises(CstardbError, match=rf"rests on it:\n  entry {later.id} \(import table\)[^\n]*$"):
        undo(catalogue, restored)


def test_an_undo_leaves_the_retractions_of_others(local_catalogue):
    filled(local_catalogue).retract("tiny", "factor", configs=1, flavour="u", reason="doubt")
    undo(local_catalogue, amend(local_catalogue, quarks(0.13)))
    assert current(local_catalogue)["factor u rat"] == len(NUMBERS) - 1


def random_edit(catalogue, rng, done):
    theories = catalogue.ensembles()
    name = rng.choice([x.name for x in theories] or ["none"])
    number, word = rng.choice(NUMBERS), rng.choice("abcdu")

    def amend_at_random():
        flavours = quarks(
            rng.choice([0.12, 0.121, 0.13]), rational(degree=rng.choice([2, 6])), qhat=rng.choice([4, 2])
        )
        names = list(catalogue.ensembles(where=f"ensemble = '{name}'")[0].kappas)
        flavours = (
            flavours.replace('"u"', "FIRST").replace('"d"', f'"{names[1]}"').replace("FIRST", f'"{names[0]}"')
        )
        amend(catalogue, flavours, name, ("5.45", rng.choice(["5.45", "5.4"])))

    acts = [
        lambda: catalogue.rename_ensemble(name, rng.choice(["tiny", "moved", word])),
        lambda: catalogue.rename_replica(name, rng.choice("aab"), word),
        lambda: catalogue.rename_flavour(name, rng.choice("ud"), word),
        lambda: catalogue.remove_configurations(
            name, configs=[number, 7][: rng.choice([1, 1, 2])], reason="x"
        ),
        lambda: rng.random() < 0.4 and catalogue.remove_ensemble(name, reason="x"),
        lambda: catalogue.retract(name, rng.choice(["sign", "factor"]), configs=number, reason="x"),
        lambda: import_rows(catalogue, [number, 7], name, column=f"x{word}"),
        lambda: catalogue.set_cut(name, number),
        lambda: (catalogue.add_tags if rng.random() < 0.7 else catalogue.remove_tags)(name, word),
        lambda: catalogue.add_note(name, word, configs=rng.choice([None, number])),
        lambda: catalogue.describe_ensemble(name, owner=rng.choice(["", word])),
        lambda: add_ensemble(catalogue, rng.choice(["tiny", word]), quarks()),
        *[lambda: theories and amend_at_random()] * 2,
        *[lambda: done and undo(catalogue, rng.choice(done))] * 3,
    ]
    with suppress(CstardbError):
        rng.choice(acts)()


@pytest.mark.parametrize(
    ("seed", "length"), [(0, 8), *(pytest.param(n, 14, marks=pytest.mark.validation) for n in range(20))]
)
def test_random_edits_are_undone_step_by_step(catalogue, seed, length):
    filled(catalogue).analyse("moved", "plaquette_su3")
    rng, done, states = random.Random(seed), [], [state(catalogue)]
    while len(done) < length:
        newest = catalogue.log()[-1]
        random_edit(catalogue, rng, done)
        if (entry := catalogue.log()[-1]).id != newest.id:
            done.append(entry)
            states.append(state(catalogue))
    assert len({entry.kind for entry in done}) >= 5
    for entry, before in zip(reversed(done), reversed(states[:-1]), strict=True):
        undo(catalogue, entry)
        assert state(catalogue) == before, entry


def test_an_undone_import_of_correlators_leaves_the_status_as_it_was(catalogue):
    before = filled(catalogue).status("tiny")
    rows = (f"1,{t},{1 + abs(t - 2)}\n" for t in range(4))
    Path("c.csv").write_text("config,t,value\n" + "".join(rows))
    undo(catalogue, catalogue.import_correlators("tiny", "c.csv", "X", flavours=["u", "d"]))
    assert catalogue.status("tiny") == before
