"""Descriptions, tags, notes, filters, and the copies of files."""

from datetime import UTC, datetime
from pathlib import Path

import pytest

from cstardb import CstardbError
from support.edits import filled, undo
from support.ensembles import add_ensemble, add_with_files, description, tuples


@pytest.mark.both_databases
def test_ensembles_are_found_by_parameters_and_tags(catalogue, url, cli):
    remarks = 'description = "it\'s \\"é\\""\nowner = "ana"\ntags = ["b", "Q*D run"]\n'
    Path("big.toml").write_text(remarks + description("big", size=(64, 32, 32, 32)).replace("5.45", "3.24"))
    catalogue.add_ensemble("big.toml")
    filled(catalogue).add_tags("tiny", ["b", "b"])
    catalogue.set_cut("tiny", 3)

    def found(*words):
        return [x["name"] for x in cli("ensemble", "list", *words, "--json", "--db", url).json]

    assert found("--where", "beta = 3.24 AND l1 = 32 -- a comment") == ["big"]
    assert found("--where", "ensemble LIKE 't%' OR owner IS NULL") == ["tiny"]
    assert "a tag has no commas" in cli("ensemble", "list", "--tag", "a,b", "--db", url).err
    assert (found("--tag", "b"), found("--tag", "b", "--tag", "Q*D run"), found("--tag", "Q")) == (
        ["big", "tiny"],
        ["big"],
        [],
    )
    columns = "ensemble, parent, nt, kappas, nf, configurations, thermalised, targets, description, tags"
    assert sorted(tuples(catalogue, f"SELECT {columns} FROM v_ensembles")) == [
        ("big", None, 64, "0.12, 0.12", 3, 0, 0, 0, 'it\'s "é"', "Q*D run, b"),
        ("moved", "tiny", 4, "0.121, 0.12", 3, 6, 4, 0, None, None),
        ("tiny", None, 4, "0.12, 0.12", 3, 6, 4, 1, None, "b"),
    ]
    for where in ("betta = 3", "1 = 1); DELETE FROM change; --", ""):
        with pytest.raises(
            CstardbError, match=r"cannot use the condition.*The columns are ensemble, parent, nt"
        ):
            catalogue.ensembles(where=where)
    catalogue.describe_ensemble("big", owner="", reference="arXiv:2108.11989")
    catalogue.remove_tags("big", "b")
    info = catalogue.ensemble("big")
    assert (info.owner, info.reference, info.tags) == (None, "arXiv:2108.11989", ("Q*D run",))
    for act, cause in [
        (catalogue.remove_tags, "no tag 'a'"),
        (lambda x, y: catalogue.add_tags(x, "a,b"), "commas"),
    ]:
        with pytest.raises(CstardbError, match=cause):
            act("big", "a")


def test_notes(catalogue, url, cli):
    filled(catalogue)
    first = catalogue.add_note("tiny", "two\nlines")
    assert cli("note", "add", "tiny", "<b>é</b>", "--configs", "4-5", "--db", url).status == 0
    notes = [(x.text, x.number) for x in catalogue.ensemble("tiny").notes]
    assert notes == [("two\nlines", None), ("<b>é</b>", 4), ("<b>é</b>", 5)]
    assert (
        tuples(catalogue, "SELECT note, number FROM v_notes WHERE ensemble = 'tiny' ORDER BY log_id, 2")
        == notes
    )
    assert "an4, an5" in cli("ensemble", "show", "tiny", "--db", url).out
    undo(catalogue, first)
    assert [x.number for x in catalogue.ensemble("tiny").notes] == [4, 5]
    for text in (" ", "\0", "\x1b[2J"):
        with pytest.raises(CstardbError, match="note"):
            catalogue.add_note("tiny", text)


@pytest.mark.both_databases
def test_each_copy_tells_when_its_checksum_was_confirmed(catalogue, url, cli):
    _, damaged = add_with_files(catalogue, 2, flavours="")
    catalogue.relocate("tiny", "/far", site="tape", unchecked=True)
    damaged.write_bytes(damaged.read_bytes()[::-1])
    start = datetime.now(UTC)
    catalogue.verify(quick=True)
    assert all(c.copies[0].confirmed_at < start for c in catalogue.configurations("tiny"))
    catalogue.verify()
    copies = [
        (x.site, x.confirmed_at and x.confirmed_at > start)
        for c in catalogue.configurations("tiny")
        for x in c.copies
    ]
    assert copies == [(None, True), ("tape", None), (None, None), ("tape", None)]
    assert cli("config", "list", "tiny", "--db", url).out.splitlines()[-1].split()[-3:] == [
        "tape",
        "never",
        "/far/an2",
    ]


def test_an_unknown_name_in_the_log(local_catalogue):
    add_ensemble(local_catalogue)
    with pytest.raises(CstardbError, match="no ensemble 'absent'"):
        local_catalogue.log("absent")
