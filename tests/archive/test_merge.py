"""Merges of catalogues that have grown apart."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import text

from cstardb import CstardbError
from cstardb.archive.identity import Entry
from cstardb.archive.order import interleave
from cstardb.storage import models
from support.catalogues import OLD, OLD_TARGET, contents, dump, send
from support.ensembles import RATIONAL, U_D, add_ensemble, column, flavour, rational, rows_of, tuples

SHA256 = "ab" * 32


def change(catalogue, statement):
    with catalogue._database.write() as session:
        session.execute(text(statement))


def small(catalogue, name="tiny", flavours=U_D, plaquettes=(0.5, 0.6), signs=()):
    add_ensemble(catalogue, name, flavours)
    with rows_of(catalogue, name) as rows:
        configurations = rows.configurations(range(1, len(plaquettes) + 1), plaquettes)
        rows.signs(configurations[: len(signs)], "u", signs)
    return catalogue


def give_a_file(catalogue, field_id, sha256=SHA256):
    change(catalogue, f"UPDATE gauge_field SET sha256 = '{sha256}', size_bytes = 8 WHERE id = {field_id}")


def measure(catalogue, value, name="tiny"):
    with rows_of(catalogue, name) as rows:
        return rows.measurements(rows.existing()[:1], "x", [value])[0]


def test_the_newest_row_is_current_on_both_sides(catalogue, new):
    here, there = small(catalogue), new()
    send(here, there)
    for side, value in ((there, 1), (here, 2), (there, 3), (here, 4)):
        newest = measure(side, value)
        side.set_cut("tiny", value)
    there.export_archive("there.cstardb")
    assert send(here, there).computed_twice == here.merge_archive("there.cstardb").computed_twice == 1
    for side in (here, there):
        assert column(side, "SELECT value FROM measurement ORDER BY id") == [1, 2, 3, 4]
        assert side.ensemble("tiny").replicas[0].first_thermalised == 4
    assert contents(here) == contents(there)
    with rows_of(here) as rows:
        newest = column(here, "SELECT MAX(id) FROM measurement")[0]
        rows.retract(newest)
    assert send(here, there).added == {"activity": 1, "ensemble_activity": 1, "retraction": 1}
    assert column(there, "SELECT value FROM v_measurements") == [3]
    assert send(there, here).added == {}


@pytest.mark.both_databases
def test_rows_that_move_behind_older_ones_keep_all_their_links(full_file, full_archive, catalogue, new):
    """The other side has made everything again, but long before."""
    there = new(full_file)
    change(there, "UPDATE activity SET uuid = 'twin ' || uuid, created_at = '2001-01-01 00:00:00.000000'")
    catalogue.merge_archive(full_archive)
    ours, current = contents(catalogue), "SELECT user_name, created_at FROM v_provenance WHERE is_current"
    before = sorted(tuples(catalogue, current))
    merge = send(there, catalogue)
    assert merge.computed_twice > 20
    assert sorted(tuples(catalogue, current)) == before
    assert all(ours[name] <= rows for name, rows in contents(catalogue).items())
    assert len(catalogue.jobs()) == 16
    assert send(there, catalogue).added == {}
    third = new()
    send(catalogue, third)
    assert contents(third) == contents(catalogue)


def test_what_builds_on_a_retracted_row_is_retracted_with_it(full_file, new):
    here, there = new(full_file), new(full_file)
    with rows_of(there, OLD) as rows:
        first = rows.existing()[:1]
        (extension,) = rows.factors(first, "u", "rat", [0.25])
        base = column(here, "SELECT id FROM factor WHERE configuration_id = 1 AND term_id = 1")
        rows.session.get_one(models.Result, extension).builds_on_id = base[0]
    here.retract(OLD, "factor", configs=1, replicas="a", reason="a wrong seed")
    there.export_archive("there.cstardb")
    send(here, there), here.merge_archive("there.cstardb")
    for side in (here, there):
        query = "SELECT retraction_reason FROM v_provenance WHERE record = 'factor' AND number = 1"
        assert column(side, f"{query} AND ensemble = '{OLD}'") == ["a wrong seed"] * 2
        assert [analysis.stale for analysis in side.analyses()] == [True, False]
    assert send(here, there).added == send(there, here).added == {}


@pytest.mark.both_databases
def test_each_conflict_is_named_and_nothing_is_stored(catalogue, new):
    here, there = small(catalogue), new()
    small(there, "harmless")
    small(
        there,
        flavours=flavour("u", kappa=0.13) + flavour("s", qhat=-2, multiplicity=2) + flavour("c"),
        plaquettes=(0.5, 0.7, 0.8),
    )
    change(there, "UPDATE simulation SET su3_beta = 3.24 WHERE id = 2")
    give_a_file(here, 1)
    give_a_file(there, 3, "cd" * 32)
    before = dump(here)
    with pytest.raises(CstardbError, match=r"sent.cstardb conflicts .* nothing was merged") as refusal:
        send(there, here)
    assert {line.strip() for line in str(refusal.value).splitlines()[1:]} == {
        "ensemble tiny: su3_beta is 5.45 in the catalogue and 3.24 in the archive",
        "flavour u of ensemble tiny: kappa is 0.12 in the catalogue and 0.13 in the archive",
        "flavour s of ensemble tiny: name is d in the catalogue and s in the archive",
        "ensemble tiny has other flavours in the archive",
        f"configuration 1 of replica a of ensemble tiny: field is SHA-256 {SHA256} in the catalogue and "
        f"SHA-256 {'cd' * 32} in the archive",
        "configuration 2 of replica a of ensemble tiny: plaquette_su3 is 0.6 in the catalogue and 0.7 in the archive",
    }
    assert dump(here) == before
    assert send(there, here, "harmless").added["configuration"] == 2


@pytest.mark.parametrize(
    ("alteration", "named"),
    [
        (
            "UPDATE factor SET ln_w = 9 WHERE id = (SELECT MIN(id) FROM factor)",
            "factor of configuration 1 .*ln_w",
        ),
        ("DELETE FROM flow_point WHERE t > 0", "flow su3 of configuration 1 .* has other points"),
        ("UPDATE correlator_point SET value = 9 WHERE t = 1", "correlator point 1 of correlator .*value is"),
        ("UPDATE trajectory SET accepted = TRUE", "trajectory 1 of replica a .*accepted is False"),
        ("UPDATE rational SET degree = 7", "the rational of flavour u of ensemble Q.D-old: degree is 6"),
        ("UPDATE activity SET user_name = 'another' WHERE id = 1", "user_name is author in the catalogue"),
        (
            "UPDATE flavour SET kappa = 0.1202 WHERE id = 2",
            "ensemble Q.D-old.RW: kappa is 0.1201 in the catalogue and 0.1202",
        ),
        ("UPDATE simulation_parameter SET numbers = '[1.0]'", "simulation parameter cF of ensemble"),
    ],
)
def test_a_row_that_differs_is_a_conflict(full_file, new, alteration, named):
    here, there = new(full_file), new(full_file)
    change(there, alteration)
    with pytest.raises(CstardbError, match=named):
        send(there, here)


def test_a_target_and_an_ensemble_of_one_name_conflict(full_file, new):
    with pytest.raises(
        CstardbError, match=r"ensemble Q.D-old.RW: .*parent is ensemble Q.D-old in the catalogue"
    ):
        send(small(new(), OLD_TARGET), new(full_file))


def test_opposite_signs_conflict_until_one_is_retracted(new):
    here, there = small(new(), signs=[1, 1]), small(new(), signs=[1, -1])
    before = dump(here)
    with pytest.raises(
        CstardbError, match=r"configuration 2 of .* is \+1 in the catalogue and -1 in the archive"
    ):
        send(there, here)
    assert dump(here) == before
    there.retract("tiny", "sign", configs=2, reason="too few modes")
    send(there, here)
    assert column(here, "SELECT sign FROM v_signs") == [1, 1]


@pytest.mark.both_databases
def test_one_side_may_know_more(catalogue, new):
    """Files, trajectory numbers and a rational. One file is already known, from another ensemble."""
    poor, rich = small(catalogue, flavours=flavour("u"), signs=[1, -1]), new()
    small(poor, "other", plaquettes=[0.6])
    give_a_file(poor, 3, "cd" * 32)
    small(rich, flavours=flavour("u", extra=RATIONAL), plaquettes=(0.5 + 1e-7, 0.6))
    give_a_file(rich, 1)
    give_a_file(rich, 2, "cd" * 32)
    change(rich, "UPDATE configuration SET trajectory = 4 * number")
    poor.export_archive("poor.cstardb", "tiny")
    assert set(send(rich, poor).updated) == {"gauge_field", "configuration", "flavour"}
    assert rich.merge_archive("poor.cstardb").updated == {}
    query = """
        SELECT trajectory, sha256, sign, degree
        FROM v_configurations NATURAL JOIN v_signs JOIN v_flavours USING (ensemble)
        WHERE ensemble = 'tiny' ORDER BY number"""
    for side in (poor, rich):
        assert tuples(side, query) == [(4, SHA256, 1, 6), (8, "cd" * 32, -1, 6)]
        before = dump(side)
        side.merge_archive("poor.cstardb")
        assert dump(side) == before


def test_equal_targets_share_their_factors_whoever_defined_them(new):
    sides = [small(new(), flavours=flavour("u", extra=rational(degree=2))) for _ in range(3)]
    for side, kappas in zip(sides, ([0.121], [0.122], [0.121, 0.122]), strict=True):
        for kappa in kappas:
            side.add_target("tiny", f"{kappa} of {len(kappas)}", kappa={"u": kappa}, degree={"u": 3})
    with rows_of(sides[2], "0.121 of 2") as rows:
        rows.factors(rows.existing()[:1], "u", "mass", [0.5])
    send(sides[1], sides[0])
    assert "flavour" not in send(sides[2], sides[0]).added
    assert column(sides[0], "SELECT ensemble FROM v_factors ORDER BY 1") == ["0.121 of 1", "0.121 of 2"]


def test_a_shared_sign_goes_along_and_finds_its_job_later(full_file, new):
    here, there = new(full_file), new()
    add_ensemble(here, "twin")
    with rows_of(here, "twin") as rows:
        rows.configurations([1])[0].field = rows.session.get_one(models.GaugeField, 1)
    assert "job" not in send(here, there, "twin").added
    query = "SELECT sign, job FROM v_signs WHERE ensemble = 'twin'"
    assert tuples(there, query) == [(1, None)]
    send(here, there, OLD)
    assert tuples(there, query) == [(1, 1)]


def test_an_unfinished_job_stays_with_its_catalogue_until_it_has_ended(full_file, new):
    running, finished, there = new(full_file), new(full_file), new()
    change(running, "UPDATE job SET state = 'running', finished_at = NULL WHERE id = 8")
    change(running, "UPDATE task SET state = 'pending', host = NULL, request = '{}' WHERE job_id = 8")
    send(running, there)
    assert (there.job(8).state, there.job(8).tasks[0].state) == ("cancelled", "pending")
    assert "still running in another catalogue" in there.job(8).message
    assert send(there, running).updated == {}
    assert send(finished, there).updated == {"job": 1, "task": 1}
    assert send(running, there).updated == {}
    assert contents(there) == contents(finished)


@pytest.mark.both_databases
def test_an_interrupted_merge_stores_nothing(full_archive, catalogue):
    def interrupt(done, total):
        if done > total // 2:
            raise KeyboardInterrupt

    before = dump(catalogue)
    with pytest.raises(KeyboardInterrupt):
        catalogue.merge_archive(full_archive, progress=interrupt)
    assert dump(catalogue) == before


@given(st.lists(st.tuples(st.sampled_from(["ours", "theirs", "both"]), st.integers(0, 9)), max_size=8))
def test_each_side_keeps_its_order_whatever_the_clocks_said(history):
    ours, theirs = (
        [Entry(n, n) for n, (side, _) in enumerate(history) if side != other] for other in ("theirs", "ours")
    )

    def time(entry):
        return history[entry.id][1], entry.id

    order = interleave(ours, theirs, time)
    assert sorted(order) == list(range(len(history)))
    assert order == interleave(theirs, ours, time)
    for side in (ours, theirs):
        assert [n for n in order if Entry(n, n) in side] == [entry.id for entry in side]
